"""How units flow through treatment histories."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from bao_xr._arrays import Bools, Floats
from bao_xr.display.canvas import BLUE, GREY, PALETTE, SMALL, finish, key_beside, narrow
from bao_xr.display.groups import plain
from bao_xr.study.paths import path_labels
from bao_xr.study.schema import COMPETING, EVENT, Study

_LEVELS = ("#F3D9A4", BLUE, *PALETTE[1:], "#F0E442", "#882255")
_LOST = "#BDBDBD"
_ENDS = {"Lost": _LOST, "Complete": "#333333", "Event": "#A50F15", "Competing event": "#B39DDB"}
_MOST_LABELS = 20


def draw_flow(ax: Axes, study: Study, complete: Bools) -> None:
    """Stack the units by history: each block splits in the next period, ends, or is lost."""
    n, n_periods = study.treatment.shape
    ends = np.zeros((2, n), dtype=bool)
    if study.events is not None:
        ends = np.array([(study.events == code).any(axis=1) for code in (EVENT, COMPETING)])
        complete = study.events[:, -1] == 0
    lost = int(np.sum(~complete & ~ends.any(axis=0)))
    title = f"Treatment histories of {n:,} units" + (f", {lost:,} of them lost" if lost else "")
    finish(ax, title, "Period", "Units")
    if study.kind == "continuous":
        _doses(ax, study.treatment, complete, bool(ends.any()))
    else:
        _histories(ax, study, complete, ends)
    step = -(-n_periods // (6 if narrow(ax) else 12))
    names = [*map(plain, study.times), "End"]
    places = [*range(0, n_periods - step + 1, step), n_periods]
    crowded = sum(len(names[p]) + 2 for p in places) > (20 if narrow(ax) else 55)
    ax.set_xticks(
        [p + (0.5 if p < n_periods else 0.2) for p in places],
        [names[p] for p in places],
        rotation=90 * crowded,
    )
    ax.set_ylim(n, 0)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.spines[["left", "bottom"]].set_visible(False)


def _doses(ax: Axes, treatment: Floats, complete: Bools, events: bool) -> None:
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
    ax.figure.colorbar(image, ax=ax, label=f"Dose (grey: lost{', or after an event' * events})")


def _histories(ax: Axes, study: Study, complete: Bools, ends: Bools) -> None:
    """``ends`` flags the units with an event, and those with a competing one."""
    n, n_periods = study.treatment.shape
    n_levels = len(study.levels)
    seen = n_levels + 1
    fate = n_levels + np.select([*ends, complete], [2, 3, 1], 0)
    gone = np.isnan(study.treatment)
    if study.events is not None:
        gone[:, 1:] |= np.logical_or.accumulate(study.events > 0, axis=1)[:, :-1]
    states = np.column_stack([np.where(gone, fate[:, None], study.treatment), fate])
    flows, counts = np.unique(states.astype(np.int8), axis=0, return_counts=True)
    edges = np.append(0, counts.cumsum())
    colours = [*_LEVELS[:n_levels], *_ENDS.values()]
    x = np.append(np.arange(n_periods + 1), n_periods + max(0.4, 0.03 * n_periods))
    ax.pcolormesh(
        x,
        edges,
        flows,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(colours) - 0.5,
        rasterized=len(flows) > 200,
    )
    if n_periods <= 24:
        ax.vlines(x[1:-1], 0, n, "white", linewidth=1.5 if n_periods <= 12 else 0.6)

    most = _MOST_LABELS // (1 + narrow(ax))
    paths = np.flatnonzero(flows[:, -1] == seen)
    shown = np.sort(paths[np.argsort(-counts[paths], kind="stable")[:most]])
    if n_periods > 12:
        shown = shown[:0]  # Such labels would be too long to read.
    margin = (
        (n_periods + 0.4) * (0.3 + 0.025 * n_periods) * bool(len(shown)) * (1 + 1.5 * narrow(ax))
    )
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
    labels = [*(f"{word} ({code})" for code, word in enumerate(words)), *_ENDS]
    handles = [Patch(color=c, label=label) for c, label in zip(colours, labels, strict=True)]
    handles = [h for code, h in enumerate(handles) if code < n_levels or code in flows[:, -1]]
    cut = (
        f"The {len(shown)} largest of\n{len(paths):,} paths are named"
        if 0 < len(shown) < len(paths)
        else None
    )
    key_beside(ax, handles, cut)
