"""What the plots share: colours, axes, and a fit's figures by path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bao_xr._arrays import Floats, Ints
from bao_xr.errors import InputError, raise_all, suggestion
from bao_xr.panel.paths import path_label
from bao_xr.panel.roles import as_list

# Okabe and Ito's palette, which survives the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000")
GREY, FAINT = "#777777", "#E6E6E6"
SMALL = 8.5
#: The most rows or lines that one panel shows.
MOST_ROWS, MOST_GROUPS = 60, 21


@dataclass(frozen=True)
class Groups:
    """A fit's paths, or a pooled fit's terms."""

    dim: str
    names: list[str]
    n_units: Ints
    ess: Floats
    status: list[str]

    @classmethod
    def of(cls, dim: str, values: Mapping[str, Any]) -> "Groups":
        names, status = (list(map(str, values[name])) for name in (dim, "status"))
        return cls(dim, names, np.asarray(values["n_units"]), np.asarray(values["ess"]), status)

    def pick(self, wanted: str | Sequence[str] | None, most: int | None = None) -> Ints:
        """Return the places of the groups asked for; by default, of the largest."""
        if wanted is None:
            return np.sort(np.argsort(-self.n_units, kind="stable")[:most])
        names = as_list(wanted)
        if self.dim == "path":
            names = [path_label(name, len(self.names[0]), "binary") for name in names]
        raise_all(
            [
                f"The fit has no {self.dim} {name!r}. {suggestion(name, self.names)}"
                for name in names or [None]
                if name not in self.names
            ]
        )
        return np.array([self.names.index(name) for name in names])

    def label(self, place: int) -> str:
        size = f" (n = {self.n_units[place]:,})" if self.dim == "path" else ""
        return plain(self.names[place]) + size

    def scope(self, places: Ints) -> str:
        """Say which groups are shown."""
        if len(places) == 1:
            return f"{self.dim} {self.label(places[0])}"
        every = len(places) == len(self.names)
        return f"{'all' if every else f'{len(places)} of'} {len(self.names)} {self.dim}s"


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def label_room(texts: Sequence[str]) -> float:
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
