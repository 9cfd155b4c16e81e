"""How units flow through treatment histories."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from bao_xr._arrays import Bools, Floats
from bao_xr.display.canvas import BLUE, GREY, PALETTE, SMALL, finish, key_beside
from bao_xr.display.groups import plain
from bao_xr.study.paths import path_labels
from bao_xr.study.schema import Study

_LEVELS = ("#F3D9A4", BLUE, *PALETTE[1:], "#F0E442", "#882255")
_LOST = "#BDBDBD"
_MOST_LABELS = 20


def draw_flow(ax: Axes, study: Study, complete: Bools) -> None:
    """Stack the units by history: each block splits in the next period, or is lost."""
    n, n_periods = study.treatment.shape
    if study.kind == "continuous":
        _doses(ax, study.treatment, complete)
    else:
        _histories(ax, study, complete)
    step = -(-n_periods // 12)
    names = [*map(plain, study.times), "End"]
    places = [*range(0, n_periods - step + 1, step), n_periods]
    crowded = sum(len(names[p]) + 2 for p in places) > 55
    ax.set_xticks(
        [p + (0.5 if p < n_periods else 0.2) for p in places],
        [names[p] for p in places],
        rotation=90 * crowded,
    )
    ax.set_ylim(n, 0)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    lost = n - int(complete.sum())
    finish(
        ax,
        f"Treatment histories of {n:,} units" + (f", {lost:,} of them lost" if lost else ""),
        "Period",
        "Units",
    )
    ax.spines[["left", "bottom"]].set_visible(False)


def _doses(ax: Axes, treatment: Floats, complete: Bools) -> None:
    n, n_periods = treatment.shape
    order = np.lexsort([np.nansum(treatment, axis=1), np.isnan(treatment).sum(axis=1), ~complete])
    ax.set_facecolor(_LOST)
    image = ax.imshow(
        treatment[order],
        cmap="cividis",
        aspect="auto",
        extent=(0, n_periods, n, 0),
        interpolation="nearest",
    )
    ax.fill_between([n_periods, n_periods + 0.4], 0, complete.sum(), color="#333333", linewidth=0)
    ax.set_xlim(0, n_periods + 0.4)
    ax.figure.colorbar(image, ax=ax, label="Dose (grey: lost)")


def _histories(ax: Axes, study: Study, complete: Bools) -> None:
    n, n_periods = study.treatment.shape
    n_levels = len(study.levels)
    lost, seen = n_levels, n_levels + 1
    states = np.column_stack(
        [np.nan_to_num(study.treatment, nan=lost), np.where(complete, seen, lost)]
    )
    flows, counts = np.unique(states.astype(np.int8), axis=0, return_counts=True)
    edges = np.append(0, counts.cumsum())
    colours = [*_LEVELS[:n_levels], _LOST, "#333333"]
    x = np.append(np.arange(n_periods + 1), n_periods + 0.4)
    ax.pcolormesh(
        x,
        edges,
        flows,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=seen + 0.5,
        rasterized=len(flows) > 200,
    )
    ax.vlines(x[1:-1], 0, n, "white", linewidth=1.5)

    paths = np.flatnonzero(flows[:, -1] == seen)
    shown = np.sort(paths[np.argsort(-counts[paths], kind="stable")[:_MOST_LABELS]])
    if n_periods > 12:
        shown = shown[:0]  # Such labels would be too long to read.
    margin = (n_periods + 0.4) * (0.3 + 0.025 * n_periods) * bool(len(shown))
    start = x[-1] + 0.3 * margin
    names = path_labels(flows[shown, :-1].astype(float))
    for k, (flow, name) in enumerate(zip(shown, names, strict=True)):
        y = n * (k + 0.5) / len(shown)
        ax.plot([x[-1], start], [edges[flow] + counts[flow] / 2, y], color=GREY, lw=0.5)
        ax.text(start, y, f" {name}: {counts[flow]:,}", va="center", fontsize=SMALL)
    ax.set_xlim(0, x[-1] + margin)

    words = [plain(level) for level in study.levels]
    if study.kind == "binary":
        words = ["Untreated", "Treated"] if words == ["0", "1"] else words
    labels = [*(f"{word} ({code})" for code, word in enumerate(words)), "Lost", "Complete"]
    handles = [Patch(color=c, label=label) for c, label in zip(colours, labels, strict=True)]
    if complete.all():
        del handles[lost]
    cut = (
        f"The {len(shown)} largest of\n{len(paths):,} paths are named"
        if 0 < len(shown) < len(paths)
        else None
    )
    key_beside(ax, handles, cut)
