"""Risks, means and their contrasts over time, with the numbers at risk below."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bao_xr._arrays import Ints
from bao_xr.display.canvas import (
    GREY,
    SMALL,
    finish,
    get_axes,
    key_above,
    line_look,
    narrow,
    one_or_all,
    period_ticks,
    plain_log_axis,
)
from bao_xr.display.forest import choose_outcomes
from bao_xr.display.groups import plain
from bao_xr.errors import InputError, as_list, check_choice, raise_all, suggestion

_BANDS = {"pointwise": ("conf", "interval"), "simultaneous": ("band", "simultaneous band")}
_CONTRASTS = {
    "difference": "Difference in {}",
    "ratio": "Ratio of {}s",
    "hazard_ratio": "Ratio of cumulative hazards",
    "time_free": "Difference in periods free",
}
_DOUBTS = {"thin": "Little support", "softened": "Not balanced"}
_DOUBT_MARKERS = {"thin": "o", "softened": "^"}
#: In points, the height of a line of the table.
_LINE = 11


@dataclass(frozen=True)
class CurvePlot:
    """What a result's panels share.

    Attributes
    ----------
    times, places
        Every period's label, and the places of those that have estimates.
    at_risk
        Strategies by periods.
    scale
        A contrast's, or None for the curves themselves.
    target
        The population that the curves are for, if not the whole sample.
    """

    times: list[str]
    places: Ints
    at_risk: pd.DataFrame
    measure: str
    level: float
    band: str | None
    scale: str | None
    target: str | None = None

    def plot(self, tables: dict[str, pd.DataFrame], shown: list[str], outcome: Any, ax: Any) -> Any:
        """Draw each strategy's table. The strategies ``shown`` get their numbers at risk."""
        if self.band is not None:
            check_choice("band", self.band, _BANDS)
        outcomes = choose_outcomes(next(iter(tables.values())), outcome)
        height = 3.4 + 0.16 * len(shown) * (1 + _stacked(shown)) * (not self._single)
        width = 2.0 + 0.9 * max(len(tables), 2) if self._single else 5.6
        axes = get_axes(ax, (width, height * len(outcomes)), len(outcomes))
        for panel, name in zip(axes, outcomes, strict=True):
            self._panel(panel, {k: t[t["outcome"] == name] for k, t in tables.items()}, name)
            if self._single:
                self._name_strategies(panel, tables)
            else:
                self._count(panel, shown)
        return one_or_all(axes)

    @property
    def _single(self) -> bool:
        """With one time, the strategies stand side by side."""
        return len(self.places) == 1

    @property
    def _ratio(self) -> bool:
        return self.scale in ("ratio", "hazard_ratio")

    @property
    def _from_zero(self) -> bool:
        return self.measure != "mean" and not self._ratio and not self._single

    @property
    def _steps(self) -> bool:
        """Only a risk that is known in every period is known to stay level between them."""
        whole = self.places[-1] < len(self.places)
        return self._from_zero and whole and self.scale != "time_free"

    def _look(self, strategy: str) -> dict[str, Any]:
        return line_look(list(self.at_risk.index).index(strategy))

    def _panel(self, ax: Axes, tables: dict[str, pd.DataFrame], outcome: str) -> None:
        handles: list[Any] = []
        for k, (name, table) in enumerate(tables.items()):
            x = np.array([k]) if self._single else self.places + 1
            line = self._curve(ax, table, self._look(name), x)
            line.set_label(plain(self._label(name, table)))
            handles += [line] * (not self._single)
        whole = pd.concat(tables.values())
        handles += self._explain(whole)

        what = _CONTRASTS.get(self.scale or "", "{}").format(self.measure).capitalize()
        whose = f"({outcome})" if self.scale else "of " * (self.measure != "mean") + outcome
        gap = "\n" if len(what + whose) > 27 else " "
        finish(
            ax,
            "",
            "End of period" + (plain(f"; target: {self.target}") if self.target else ""),
            plain(what + gap + whose),
        )
        if handles:
            key_above(ax, handles)
        if self.scale:
            ax.axhline(int(self._ratio), color=GREY, lw=0.8, zorder=0)
        if self._ratio:
            plain_log_axis(ax, "y")
        elif self.measure != "mean" and self.scale != "time_free":
            ax.yaxis.get_major_locator().set_params(steps=[1, 2, 5, 10], nbins=6)  # type: ignore[call-arg]
            ax.yaxis.set_major_formatter(
                lambda y, _: f"{100 * y:.4g}%".replace("-", "\N{MINUS SIGN}")
            )
            if not self.scale:
                ax.set_ylim(0, min(ax.get_ylim()[1], self._ceiling(whole)))

    def _label(self, name: str, table: pd.DataFrame) -> str:
        label = str(table["contrast"].iloc[0]) if self.scale else name
        return label + " (no estimate)" * bool(table["estimate"].isna().all())

    def _ceiling(self, table: pd.DataFrame) -> float:
        """Let a thin stretch's interval run off the top, lest it flatten every curve."""
        firm = table.loc[table["status"] != "thin", _BANDS[self.band or "pointwise"][0] + "_high"]
        if self._single or firm.isna().all():
            return np.inf
        return float(1.3 * max(firm.max(), table["estimate"].max()))

    def _curve(self, ax: Axes, table: pd.DataFrame, look: dict[str, Any], x: Ints) -> Line2D:
        prefix = _BANDS[self.band or "pointwise"][0]
        rows = table[["estimate", f"{prefix}_low", f"{prefix}_high"]].to_numpy(float)
        status, colour = table["status"].to_numpy(), look["color"]
        known = np.isfinite(rows[:, 0])
        points = np.column_stack([x, rows])[known]
        if self._from_zero:
            points = np.vstack([np.zeros(4), points])
        if self._steps:  # The last step needs some width, for its interval to show.
            points = np.vstack([points, points[-1] + [self._overhang * known.any(), 0, 0, 0]])
            look = look | {"marker": "", "drawstyle": "steps-post"}
        at, estimate, low, high = points.T
        if self._single:
            look = look | {"linestyle": "", "marker": "o", "ms": 5.5}
        (line,) = ax.plot(at, estimate, **look)
        if not self._steps:
            line.set_markevery(slice(int(self._from_zero), None, -(-len(x) // 24)))
        if self.band and len(at) == 1:
            ax.vlines(at, low, high, colour, linewidth=1.4)
        elif self.band:
            step: Any = "post" if self._steps else None
            ax.fill_between(at, low, high, step=step, color=colour, alpha=0.13, lw=0)

        for doubt, marker in _DOUBT_MARKERS.items():
            marked = np.flatnonzero(known & (status == doubt))
            if len(marked):
                count = 2 + 16 * len(marked) // len(x) if len(x) > 24 else len(marked)
                marked = marked[np.linspace(0, len(marked) - 1, count).round().astype(int)]
                ax.plot(x[marked], rows[marked, 0], marker, color=colour, mfc="white", ms=5.5)
        if len(at) and (status == "no donors").any():
            ax.plot(
                at[-1],
                estimate[-1],
                "X",
                color=colour,
                mec="white",
                mew=0.5,
                ms=9,
                zorder=4,
                clip_on=False,
            )
        return line

    @property
    def _overhang(self) -> float:
        return min(max(0.3, 0.02 * len(self.places)), 0.9)

    def _explain(self, table: pd.DataFrame) -> list[Any]:
        """Return the legend's entries for the intervals, and for the marks that were used."""
        handles: list[Any] = []
        if self.band:
            label = f"{100 * self.level:g}% {_BANDS[self.band][1]}"
            bar = Line2D([], [], ls="", marker="|", ms=9, mew=1.4, color="black", label=label)
            shade = Patch(color="black", alpha=0.15, lw=0, label=label)
            handles.append(bar if self._single else shade)
        found = set(table["status"])
        look: dict[str, Any] = {"ls": "", "color": "black", "ms": 5.5}
        handles += [
            Line2D([], [], marker=_DOUBT_MARKERS[doubt], mfc="white", label=label, **look)
            for doubt, label in _DOUBTS.items()
            if doubt in found
        ]
        if "no donors" in found and not self._single:
            handles.append(Line2D([], [], marker="X", label="No followers left", **look))
        return handles

    def _count(self, ax: Axes, shown: list[str]) -> None:
        """Label the periods, and write under each how many followers entered it."""
        first, last = (0 if self._from_zero else self.places[0] + 1), self.places[-1] + 1
        widest = len(f"{self.at_risk.to_numpy().max():,}")
        ticks = period_ticks(ax, self.times, first, last, widest)
        span = last - first
        ax.set_xlim(first - 0.07 * span, last + 0.04 * span + self._overhang * self._steps)
        _write(
            ax,
            "At risk and following" + ", whole sample" * bool(self.target),
            None,
            0,
            fontweight="bold",
        )
        stacked = _stacked(shown)
        for k, name in enumerate(shown):
            line = (k + 1) * (1 + stacked)
            side = "left" if stacked else "right"
            _write(ax, plain(name), None, line - stacked, 0 if stacked else -8, ha=side)
            for tick in ticks:
                count = self.at_risk.loc[name].iloc[max(tick - 1, 0)]
                _write(ax, f"{count:,}", tick, line, ha="center")

    def _name_strategies(self, ax: Axes, tables: dict[str, pd.DataFrame]) -> None:
        room, (place,) = max((33 if narrow(ax) else 48) // len(tables), 8), self.places
        names = [
            plain(textwrap.fill(self._label(name, table), room))
            + f"\n({self.at_risk.loc[name].iloc[place]:,})"
            for name, table in tables.items()
        ]
        ax.set_xticks(range(len(names)), names)
        ax.set_xlim(-0.6, len(names) - 0.4)
        ax.set_xlabel(plain(f"Strategy (number at risk)\nat the end of period {self.times[place]}"))


def _write(ax: Axes, text: str, x: float | None, line: int, shift: int = 0, **look: Any) -> None:
    """Write a cell of the table, under a time or else at the left edge."""
    anchor: Any = "axes fraction" if x is None else ax.get_xaxis_transform()
    look |= {"fontsize": SMALL, "va": "center", "annotation_clip": False}
    ax.annotate(text, (x or 0, 0), (shift, -42 - _LINE * line), anchor, "offset points", **look)


def _stacked(names: list[str]) -> bool:
    """Whether the names are too long to stand beside their numbers."""
    return max(map(len, names)) > 10


def choose_strategies(
    wanted: str | Sequence[str] | None, names: list[str], reference: str | None
) -> list[str]:
    """Return the strategies to draw: by default, all but the reference."""
    chosen = [name for name in names if name != reference] if wanted is None else as_list(wanted)
    raise_all(
        [f"There is no strategy {n!r}. {suggestion(n, names)}" for n in chosen if n not in names]
    )
    if not chosen:
        raise InputError("There is no strategy to draw. Name one, other than the reference.")
    return list(dict.fromkeys(chosen))
