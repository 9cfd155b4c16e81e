"""Each method's curves, in a panel for each strategy."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bao_xr.display.canvas import PALETTE, SMALL, finish, get_axes, label_room, one_or_all
from bao_xr.display.forest import choose_outcomes
from bao_xr.display.groups import plain
from bao_xr.display.reports import spaced
from bao_xr.study.times import time_labels

_MARKERS = "os^DvPX*"
#: Every curve starts with few events, so that is not marked.
_SOUND = ["ok", "few events"]


def plot_method_curves(
    table: pd.DataFrame, measure: str, level: float, outcome: str | None, ax: Any
) -> Any:
    table = table[table["outcome"].isin(choose_outcomes(table, outcome))]
    panels = list(table.groupby(["outcome", "strategy"], sort=False))
    times, methods = table["time"].drop_duplicates(), table["method"].unique().tolist()
    numbered = times.dtype.kind in "iuf"
    x = times.to_numpy(float) if numbered else np.arange(len(times)) * 1.0
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    size = max(label_room(methods), 1.7) + 1.2 + 3.1 * columns, 3.2 * -(-len(panels) // columns)
    axes, first = get_axes(ax, size, len(panels), columns), dict[object, Axes]()
    for panel, ((name, strategy), rows) in zip(axes, panels, strict=True):
        if ax is None and first.setdefault(name, panel) is not panel:
            panel.sharey(first[name])
        handles = [
            _draw(panel, x, rows[rows["method"] == method], k, len(methods))
            for k, method in enumerate(methods)
        ]
        shown = spaced(len(x), 6)
        panel.set_xticks(x[shown], [plain(label) for label in time_labels(times.iloc[shown])])
        finish(panel, plain(str(strategy)), "Period", plain(f"{measure.capitalize()} of {name}"))
    key = [f"Bars: {100 * level:g}% intervals"] * bool(table["conf_low"].notna().any())
    key += ["Hollow: see its status"] * bool(
        (table["estimate"].notna() & ~table["status"].isin(_SOUND)).any()
    )
    estimated = table.groupby("method")["estimate"].count()
    axes[columns - 1].legend(
        handles,
        [plain(method) + " (no estimate)" * int(estimated[method] == 0) for method in methods],
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=SMALL,
        title="\n".join(key),
        title_fontsize=SMALL,
        alignment="left",
    )
    return one_or_all(axes)


def _draw(ax: Axes, x: np.ndarray, rows: pd.DataFrame, k: int, count: int) -> Any:
    """Draw one method's curve, a little to the side so that its bars can be seen."""
    marked = spaced(len(x), 8)
    gap = np.diff(x[marked]).min() if len(x) > 1 else 1.0
    x = x + 0.5 * gap * (k - (count - 1) / 2) / count
    look: dict[str, Any] = {"color": PALETTE[k % len(PALETTE)], "ms": 4, "lw": 1.1}
    look["marker"] = _MARKERS[k % len(_MARKERS)]
    (line,) = ax.plot(x, rows["estimate"].to_numpy(), markevery=marked, **look)
    x, rows = x[marked], rows.iloc[marked]
    ax.vlines(x, rows["conf_low"], rows["conf_high"], color=look["color"], lw=0.8)
    doubted = ~rows["status"].isin(_SOUND).to_numpy()
    ax.plot(x[doubted], rows["estimate"][doubted], ls="", mfc="white", **look)
    return line
