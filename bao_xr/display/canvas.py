"""What the plots share: colours and axes."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bao_xr.errors import InputError

# Okabe and Ito's palette, which survives the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000")
GREY, FAINT = "#777777", "#E6E6E6"
SMALL = 8.5
#: The most rows or lines that one panel shows.
MOST_ROWS, MOST_GROUPS = 60, 21


def label_room(texts: Iterable[str]) -> float:
    """Return roughly the inches that the longest label needs."""
    return 0.075 * max(map(len, texts), default=0)


def get_axes(ax: Any, size: tuple[float, float], count: int = 1, columns: int = 1) -> list[Axes]:
    """Return the user's axes, or as many new ones in a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]
    given = list(np.ravel(ax))
    if len(given) != count or not all(isinstance(each, Axes) for each in given):
        raise InputError(
            f"This plot needs {count} matplotlib axes in ax=, but got {len(given)} objects."
        )
    return given


def one_or_all(axes: list[Axes]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def finish(ax: Axes, title: str, xlabel: str, ylabel: str = "") -> None:
    ax.set_title(title, loc="left", fontsize=10.5)
    ax.set_xlabel(xlabel, fontsize=9.5)
    ax.set_ylabel(ylabel, fontsize=9.5)
    ax.tick_params(labelsize=SMALL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label rows from the top down."""
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def key_beside(ax: Axes, handles: list[Any], title: str | None = None) -> None:
    """Put a legend to the right of the axes, where it hides nothing."""
    ax.legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=SMALL,
        title=title,
        title_fontsize=SMALL,
        alignment="left",
        borderaxespad=0,
    )


def root_axis(ax: Axes, top: float, ticks: Sequence[float]) -> None:
    """Give the x axis a square-root scale, with those of the ticks that have room."""
    ax.set_xscale(
        "function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x))
    )
    ax.set_xlim(-top * 0.0006, top * 1.06)
    gap = np.sqrt(top) * (0.4 / max(ax.bbox.width / ax.figure.dpi, 1.5) + 0.03)
    kept = [0.0]
    for tick in ticks:
        if tick <= top * 1.06 and np.sqrt(tick) - np.sqrt(kept[-1]) > gap:
            kept.append(tick)
    ax.set_xticks(kept, [f"{tick:g}" for tick in kept])
