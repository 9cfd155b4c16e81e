"""Plots of a comparison of methods."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bao_xr.display.canvas import (
    GREY,
    PALETTE,
    SMALL,
    finish,
    get_axes,
    key_beside,
    label_room,
    one_or_all,
)
from bao_xr.display.forest import choose_outcomes, draw_intervals, effects, interval_label
from bao_xr.display.groups import plain
from bao_xr.errors import InputError

_MARKERS = "os^DvPX*"


def plot_estimates(
    table: pd.DataFrame, link: str, level: float, outcome: str | None, ax: Any
) -> Any:
    table = effects(table[table["outcome"].isin(choose_outcomes(table, outcome))])
    panels = list(table.groupby(["outcome", "term"], sort=False))
    methods, columns = table["method"].unique().tolist(), min(len(panels), 3)
    height = -(-len(panels) // columns) * (1.4 + 0.24 * len(methods))
    axes = get_axes(ax, (label_room(methods) + 0.8 + 3.2 * columns, height), len(panels), columns)
    for k, (panel, ((name, term), rows)) in enumerate(zip(axes, panels, strict=True)):
        flawed = (rows["status"] != "ok").to_numpy()
        draw_intervals(
            panel,
            rows,
            [plain(m) + " †" * int(f) for m, f in zip(methods, flawed, strict=True)],
            "",
        )
        panel.axvline(0, color=GREY, lw=0.8, ls="--")
        for y in np.flatnonzero(rows["estimate"].isna()).tolist():
            panel.text(
                0.02,
                y,
                "failed",
                va="center",
                fontsize=SMALL,
                color=GREY,
                transform=panel.get_yaxis_transform(),
            )
        footnote = "\n† see its status in the table" * int(flawed.any() and k == 0)
        finish(panel, plain(f"Effect on {name}: {term}"), interval_label(link, level) + footnote)
        panel.tick_params(labelleft=k % columns == 0 or ax is not None)
    return one_or_all(axes)


def plot_balance(table: pd.DataFrame, ax: Any) -> Axes:
    rows = table.drop_duplicates("method").dropna(subset="weight_cv")
    if not len(rows):
        raise InputError('No method here has weights. Add one, such as "bao" or "ipw".')
    (ax,) = get_axes(ax, (7.4, 4.0))
    handles = []
    for k, row in enumerate(rows.to_dict("records")):
        colour, x = PALETTE[k % len(PALETTE)], row["weight_cv"]
        ax.plot(
            [x, x],
            [row["mean_asmd"], row["worst_asmd"]],
            "-_",
            color=colour,
            lw=0.9,
            markevery=[1],
        )
        look: dict[str, Any] = {"color": colour, "mfc": "none", "mew": 1.6, "ms": 8}
        handles += ax.plot(
            x,
            row["mean_asmd"],
            _MARKERS[k % len(_MARKERS)],
            label=plain(row["method"]),
            **look,
        )
    key_beside(ax, handles, "Mark: mean ASMD\nLine: up to the worst")
    finish(
        ax,
        "Balance against stability (lower left is better)",
        "Weights' coefficient of variation",
        "Imbalance (ASMD)",
    )
    return ax
