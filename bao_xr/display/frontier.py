"""Effective sample size against imbalance."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bao_xr._arrays import Floats, Ints
from bao_xr.core.frontier import Frontier, mean_imbalance
from bao_xr.display.canvas import MARKERS, PALETTE, SMALL, finish, key_beside, plain_log_axis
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
    measure: str = "Mean absolute imbalance",
) -> None:
    """Draw a curve for each program, with the fit's own point on it.

    ``tuning`` holds the candidates, and programs by candidates of scores. Among many programs,
    those that no delta can balance closely get the point alone: their curves would tangle.
    """
    handles = []
    thin = frontier.imbalance[:, 0] > frontier.deltas[0] + 0.001
    thin[
        places[np.argsort(-groups.n_units[places], kind="stable")[: 1 if len(places) > 4 else 4]]
    ] = False
    for k, place in enumerate(places):
        colour, style = PALETTE[k % len(PALETTE)], _STYLES[k // len(PALETTE) % len(_STYLES)]
        x, y = np.maximum(frontier.imbalance[place], _FLOOR), 100 * frontier.ess_share[place]
        own = max(mean_imbalance(imbalance.reshape(len(groups.names), -1)[place]), _FLOOR)
        point = own, 100 * groups.ess[place] / groups.n_units[place]
        look: dict[str, Any] = {"color": colour, "marker": MARKERS[k % len(MARKERS)], "ms": 6}
        if thin[place]:
            handles += ax.plot(*point, ls="", mfc="none", label=groups.label(place), **look)
            continue
        ax.plot(x, y, style, color=colour, lw=1.3)
        handles += ax.plot(*point, ls=style, lw=1.3, label=groups.label(place), **look)
        if len(places) == 1:
            _name_deltas(ax, x, y, frontier.deltas, colour)
        if tuning:
            scores, at = tuning[1][place], y[[frontier.deltas.index(c) for c in tuning[0]]]
            ax.plot(scores, at, ":D", color=colour, mfc="white", ms=4, lw=0.8)
            ax.plot(np.nanmin(scores), at[np.nanargmin(scores)], "D", color=colour, ms=4)

    if tuning:
        label = "Tuning scores: imbalance in\nresamples (filled: chosen)"
        handles.append(
            Line2D([], [], ls=":", marker="D", color="black", mfc="white", ms=4, label=label)
        )
    ax.set_xscale("log")
    ax.margins(x=0.13 if len(places) == 1 else 0.05)
    plain_log_axis(ax, "x")
    ax.xaxis.set_major_formatter(lambda x, _: "≤ " * bool(np.isclose(x, _FLOOR)) + f"{x:g}")
    ax.set_ylim(0, 110)
    span = f"delta from {frontier.deltas[0]:g} to {frontier.deltas[-1]:g}"
    finish(
        ax,
        f"The price of balance in {groups.scope(places)}",
        f"{measure} (SDs), for {span}",
        "ESS, % of units",
    )
    alone = ".\nOpen: too thin to balance;\npick it for its curve" * bool(thin[places].any())
    key_beside(ax, handles, "Marks show this fit" + alone)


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
