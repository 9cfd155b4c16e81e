"""Forest plots of a result."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bao_xr.display.canvas import (
    BLUE,
    FAINT,
    GREY,
    MOST_ROWS,
    SMALL,
    VERMILION,
    finish,
    label_room,
    name_rows,
    one_or_all,
    stacked_axes,
)
from bao_xr.display.groups import plain
from bao_xr.errors import InputError, check_choice, suggestion

_ROWS = {"terms": "term", "means": "path"}
_UNITS = {"identity": "Coefficient", "logit": "Log odds ratio", "log": "Log ratio"}


def draw_intervals(ax: Axes, table: pd.DataFrame, names: list[str], label: str) -> Any:
    """Draw a row for each estimate, and return its legend entry."""
    y = np.arange(len(table))
    ax.hlines(y, table["conf_low"], table["conf_high"], BLUE, linewidth=1.6)
    (points,) = ax.plot(table["estimate"], y, "o", color=BLUE, ms=5, label=label)
    name_rows(ax, names)
    ax.grid(axis="x", color=FAINT)
    ax.locator_params(axis="x", nbins=6)
    return points


def choose_outcomes(table: pd.DataFrame, outcome: str | None) -> list[str]:
    names = table["outcome"].unique().tolist()
    if outcome is not None and outcome not in names:
        raise InputError(f"There is no outcome {outcome!r}. {suggestion(outcome, names)}")
    return names if outcome is None else [outcome]


def effects(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the intercept, which is on another scale, unless it is all there is."""
    rest = table[table["term"] != "Intercept"]
    return rest if len(rest) else table


def interval_label(link: str, level: float) -> str:
    return f"{_UNITS[link]}, with its {100 * level:g}% interval"


def plot_result(
    terms: pd.DataFrame,
    means: pd.DataFrame,
    link: str,
    level: float,
    kind: str | None,
    outcome: str | None,
    ax: Any,
) -> Any:
    """Draw a model's terms and means. Means without a column ``fitted`` are the model's own."""
    if kind is not None:
        check_choice("kind", kind, ("terms", "means"))
    kinds = [kind] if kind else ["terms", "means"]
    tables = {"terms": effects(terms), "means": means}
    outcomes = choose_outcomes(tables["terms"], outcome)
    # An outcome's panels are stacked, each as tall as its rows need.
    rows = {k: min(int(tables[k]["outcome"].value_counts().max()), MOST_ROWS) for k in kinds}
    heights = [
        2.4 if "dose" in tables[k] else 0.2 + 0.22 * (rows[k] + (k == "means")) for k in kinds
    ]
    width = 4.4 + max(label_room(tables[k].get(_ROWS[k], [])) for k in kinds)
    axes = stacked_axes(ax, width, heights, len(outcomes))

    panels = [(name, each) for name in outcomes for each in kinds]
    for panel, (name, each) in zip(axes, panels, strict=True):
        whole = tables[each][tables[each]["outcome"] == name]
        if "dose" in whole:
            _draw_doses(panel, whole, plain(name), level)
            continue
        table = whole.loc[
            whole["std_error"].fillna(np.inf).nsmallest(MOST_ROWS).index.sort_values()
        ]
        cut = (
            f"\n(the {len(table)} most precise of {len(whole)})" if len(table) < len(whole) else ""
        )
        points = draw_intervals(panel, table, list(map(plain, table.iloc[:, 1])), "Estimate")
        if each == "terms":
            panel.axvline(0, color=GREY, lw=0.8, ls="--")
            finish(panel, f"Effects on {plain(name)}{cut}", interval_label(link, level))
            continue
        xlabel = f"Mean, with its {100 * level:g}% interval"
        finish(
            panel,
            f"Mean {plain(name)} by path{cut}",
            xlabel if "fitted" in table else f"Model's {xlabel.lower()}",
        )
        if "fitted" in table:
            look: dict[str, Any] = {"color": VERMILION, "mfc": "none", "ms": 6, "label": "Model"}
            (fit,) = panel.plot(table["fitted"], range(len(table)), "D", **look)
            panel.set_ylim(top=-1.7)  # Room for the legend.
            panel.legend(
                handles=[points, fit],
                loc="upper right",
                ncols=2,
                frameon=False,
                fontsize=SMALL,
                borderaxespad=0,
            )
    return one_or_all(axes)


def _draw_doses(ax: Axes, table: pd.DataFrame, outcome: str, level: float) -> None:
    ax.fill_between(
        table["dose"], table["conf_low"], table["conf_high"], color=BLUE, alpha=0.2, lw=0
    )
    ax.plot(table["dose"], table["estimate"], color=BLUE)
    ax.grid(color=FAINT)
    ax.margins(x=0)
    ax.locator_params(nbins=6)
    ylabel = f"Mean, with its {100 * level:g}% interval"
    finish(ax, f"Mean {outcome} by dose", "Dose, held in every period", ylabel)
