"""What the widget shows for a trial: a picture, a table, and reasons."""

import io

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bao_xr.steps.refit import Choice, Refitter, Trial
from bao_xr.views.plots.canvas import MOST_GROUPS, Groups
from bao_xr.views.plots.frontier import draw_frontier
from bao_xr.views.plots.love import FeatureRows, draw_love, love_key
from bao_xr.views.plots.spread import draw_weights
from bao_xr.views.plots.study import frontier_size, weights_size
from bao_xr.views.reports import html_table, literal

VIEWS = ("balance", "frontier", "weights")
DPI = 96


class Painter:
    """Draws on private figures: pyplot's state is not safe in a widget's callbacks."""

    def __init__(self, refitter: Refitter) -> None:
        self._refitter = refitter
        self._layouts: dict[object, tuple[float, ...]] = {}

    def picture(self, view: str, path: str | None, choice: Choice, trial: Trial) -> bytes:
        """Return one view as a PNG."""
        weigher, values = trial.weigher, trial.values
        groups = Groups.of(weigher.dim, values)
        places = groups.pick(path, None if view == "balance" else MOST_GROUPS)
        figure = Figure(dpi=DPI)
        ax = figure.add_subplot()
        if view == "balance":
            stages = np.abs([weigher.unweighted_imbalance(), values["imbalance"]])
            rows = FeatureRows.of(weigher.arrays.features.labels, stages[0, places].max(axis=0))
            figure.set_size_inches(rows.size(6.0))
            love_key(ax, draw_love(ax, stages, rows, groups, places, [0.1]), groups, places)
        elif view == "frontier":
            figure.set_size_inches(frontier_size(groups, places))
            tuning = (values["candidate"], values["tuning_score"]) if choice.tuned else None
            traced = self._refitter.frontier(choice.features)
            draw_frontier(ax, traced, groups, places, values["imbalance"], tuning)
        else:
            programs = places if groups.dim == "path" else [0]
            figure.set_size_inches(weights_size(len(programs)))
            draw_weights(
                ax, [trial.outcomes[p].fit.solution.weights for p in programs], groups, places
            )

        # Laying out costs as much as drawing, and moves the axes about: do it once for each kind.
        key = view, path, choice.features, choice.tuned, frozenset(groups.status)
        if view == "weights" or key not in self._layouts:
            figure.set_layout_engine("constrained")
            figure.draw_without_rendering()
            figure.set_layout_engine(None)
            self._layouts[key] = ax.get_position().bounds
        ax.set_position(self._layouts[key])  # type: ignore[arg-type]
        buffer = io.BytesIO()
        figure.canvas.print_figure(
            buffer,
            format="png",
            dpi=DPI,
            facecolor="white",
            bbox_inches=figure.bbox_inches,
            pil_kwargs={"compress_level": 3},
        )
        return buffer.getvalue()


def status_table(trial: Trial) -> str:
    groups = Groups.of(trial.weigher.dim, trial.values)
    columns = {
        groups.dim: groups.names,
        "units": groups.n_units,
        "ESS": groups.ess.round(1),
        "status": groups.status,
    }
    if "tuning_choice" in trial.values:
        columns["tuned delta"] = trial.values["tuning_choice"]
    return html_table(pd.DataFrame(columns).iloc[groups.pick(None, 32)])


def reasons(trial: Trial, path: str | None) -> str:
    """Say in plain words why the chosen path, or the largest few, cannot be balanced."""
    chosen = zip(trial.weigher.groups, trial.outcomes, strict=False)
    shortfalls = [
        outcome.shortfall
        for name, outcome in chosen
        if outcome.shortfall and (path in (None, name) or trial.weigher.dim == "term")
    ]
    if not shortfalls:
        return f"<p>{'Everything' if path is None else literal(path)} is balanced to delta.</p>"
    shortfalls.sort(key=lambda shortfall: -shortfall.n_units)
    lines = [f"{shortfall.describe()} {shortfall.reason()}" for shortfall in shortfalls[:3]]
    if len(shortfalls) > 3:
        lines.append(f"{len(shortfalls) - 3} more cannot be balanced: pick a path to see why.")
    return "".join(
        f'<p style="line-height:1.35;margin:0 0 4px">{literal(line)}</p>' for line in lines
    )
