"""What the widget shows for a trial: a picture, a table, and reasons."""

import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from bao_xr._arrays import Ints
from bao_xr.display.canvas import MOST_GROUPS
from bao_xr.display.frontier import draw_frontier, frontier_size
from bao_xr.display.groups import Groups
from bao_xr.display.love import FeatureRows, Love, love_key
from bao_xr.display.reports import html_table, literal
from bao_xr.display.spread import draw_weights, weights_size
from bao_xr.widget.refit import Choice, Refitter, Trial

VIEWS = ("balance", "frontier", "weights")
DPI = 96


class Painter:
    """Draws on private figures: pyplot's state is not safe in a widget's callbacks."""

    def __init__(self, refitter: Refitter) -> None:
        self._refitter = refitter
        self._layouts: dict[object, Any] = {}
        self._backdrop: tuple[object, FigureCanvasAgg, Any] | None = None

    def picture(self, view: str, path: str | None, choice: Choice, trial: Trial) -> bytes:
        """Return one view as a PNG."""
        design = trial.weigher.design
        if view == "balance":
            groups = design.describe(trial.values)[0]
            places = groups.pick(path)
        else:
            groups, places = design.pick_programs(trial.values, path, MOST_GROUPS)
        kind = view, path, choice.features, frozenset(groups.status[p] for p in places)
        if view == "balance":
            canvas = self._balance(kind, trial, groups, places)
        elif view == "frontier":
            values, ax = trial.values, _new_axes(frontier_size(places))
            tuning = (values["candidate"], values["tuning_score"]) if choice.tuned else None
            traced = self._refitter.frontier(choice.features)
            draw_frontier(ax, traced, groups, places, values["imbalance"], tuning)
            canvas = self._render(ax, (kind, choice.tuned))
        else:
            ax = _new_axes(weights_size(len(places)))
            draw_weights(
                ax, [trial.outcomes[p].fit.solution.weights for p in places], groups, places
            )
            canvas = self._render(ax, (kind, max(len(t.get_text()) for t in ax.get_yticklabels())))
        buffer = io.BytesIO()
        imsave(
            buffer, np.asarray(canvas.buffer_rgba()), format="png", pil_kwargs={"compress_level": 3}
        )
        return buffer.getvalue()

    def _balance(self, kind: object, trial: Trial, groups: Groups, places: Ints) -> FigureCanvasAgg:
        """Paint the weighted marks over a kept picture of the rest."""
        stages = np.abs([trial.weigher.unweighted_imbalance(), trial.values["imbalance"]])
        rows = FeatureRows.of(
            trial.weigher.design.projected.features.labels, stages[0, places].max(axis=0)
        )
        love = Love(stages, rows, groups, places)
        if self._backdrop is None or self._backdrop[0] != (kind, love.top):
            ax = _new_axes(rows.size(6.0))
            love_key(ax, love.draw_frame(ax, [0.1]), groups, places)
            canvas = self._render(ax, kind)
            self._backdrop = (kind, love.top), canvas, canvas.copy_from_bbox(canvas.figure.bbox)
        _, canvas, pixels = self._backdrop
        canvas.restore_region(pixels)
        for artist in love.draw_after(canvas.figure.axes[0]):
            canvas.figure.draw_artist(artist)
            artist.remove()
        return canvas

    def _render(self, ax: Axes, kind: object) -> FigureCanvasAgg:
        """Lay out each kind of picture once: that is slow, and would move the axes about."""
        figure: Any = ax.figure
        if kind in self._layouts:
            ax.set_position(self._layouts[kind])
        else:
            figure.set_layout_engine("constrained")
        figure.canvas.draw()
        self._layouts[kind] = ax.get_position()
        return figure.canvas


def _new_axes(size: tuple[float, float]) -> Axes:
    figure = Figure(size, DPI)
    figure.set_layout_engine("none")
    return FigureCanvasAgg(figure).figure.add_subplot()


def status_table(trial: Trial) -> str:
    groups = trial.weigher.design.describe(trial.values)[0]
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
    places = trial.weigher.design.pick_programs(trial.values, path, len(trial.outcomes))[1]
    shortfalls = [found for place in places if (found := trial.outcomes[place].shortfall)]
    if not shortfalls:
        return f"<p>{'Everything' if path is None else literal(path)} is balanced to delta.</p>"
    shortfalls.sort(key=lambda shortfall: -shortfall.n_units)
    lines = [f"{shortfall.describe()} {shortfall.reason()}" for shortfall in shortfalls[:3]]
    if len(shortfalls) > 3:
        lines.append(f"{len(shortfalls) - 3} more cannot be balanced: pick a path to see why.")
    return "".join(
        f'<p style="line-height:1.35;margin:0 0 4px">{literal(line)}</p>' for line in lines
    )
