"""Effective sample size against imbalance."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from bao_xr._arrays import Floats, Ints
from bao_xr.core.frontier import Frontier, mean_imbalance
from bao_xr.display.canvas import PALETTE, SMALL, finish, key_beside
from bao_xr.display.groups import Groups

_STYLES = ("-", "--", "-.")
_FLOOR = 1e-4


def draw_frontier(
    ax: Axes,
    frontier: Frontier,
    groups: Groups,
    places: Ints,
    imbalance: Floats,
    tuning: tuple[list[float], Floats] | None,
) -> None:
    """Draw a curve for each program, with the fit's own point on it.

    ``tuning`` holds the candidates, and programs by candidates of scores.
    """
    handles = []
    for k, place in enumerate(places):
        colour, style = PALETTE[k % len(PALETTE)], _STYLES[k // len(PALETTE) % len(_STYLES)]
        x, y = np.maximum(frontier.imbalance[place], _FLOOR), 100 * frontier.ess_share[place]
        handles += ax.plot(x, y, style, color=colour, lw=1.3, label=groups.label(place))
        own = max(mean_imbalance(imbalance.reshape(len(groups.names), -1)[place]), _FLOOR)
        ax.plot(own, 100 * groups.ess[place] / groups.n_units[place], "o", color=colour, ms=6)
        if len(places) == 1:
            _name_deltas(ax, x, y, frontier.deltas, colour)
        if tuning:
            scores, at = tuning[1][place], y[[frontier.deltas.index(c) for c in tuning[0]]]
            ax.plot(scores, at, ":D", color=colour, mfc="white", ms=4, lw=0.8)
            ax.plot(np.nanmin(scores), at[np.nanargmin(scores)], "D", color=colour, ms=4)

    handles.append(Line2D([], [], ls="", marker="o", color="black", label="This fit"))
    if tuning:
        label = "Tuning scores: imbalance in\nresamples (filled: chosen)"
        handles.append(
            Line2D([], [], ls=":", marker="D", color="black", mfc="white", ms=4, label=label)
        )
    key_beside(ax, handles)
    ax.set_xscale("log")
    ax.margins(x=0.13 if len(places) == 1 else 0.05)
    ax.xaxis.set_major_formatter("{x:g}")
    narrow = np.divide(*ax.get_xlim()[::-1]) < 10
    ax.xaxis.set_minor_formatter("{x:g}" if narrow else NullFormatter())
    ax.tick_params(which="minor", labelsize=SMALL - 1)
    ax.set_ylim(0, 110)
    span = f"delta from {frontier.deltas[0]:g} to {frontier.deltas[-1]:g}"
    finish(
        ax,
        f"The price of balance in {groups.scope(places)}",
        f"Mean absolute imbalance (SDs), for {span}",
        "ESS, % of units",
    )


def _name_deltas(ax: Axes, x: Floats, y: Floats, deltas: list[float], colour: str) -> None:
    """Mark the tolerances along a lone curve, skipping those that would collide."""
    room, last = max(np.ptp(np.log(x)) / 5, 0.3), -np.inf
    for at, height, delta in zip(x, y, deltas, strict=True):
        if np.log(at) - last > room:
            last = np.log(at)
            ax.plot(at, height, ".", color=colour)
            ax.annotate(
                f"δ = {delta:g}",
                (at, height),
                (3, -12),
                textcoords="offset points",
                ha="left",
                fontsize=SMALL,
            )


def frontier_size(places: Ints) -> tuple[float, float]:
    return 8.0, max(4.0, 1.5 + 0.2 * len(places))
