"""``ds.bao.plot``. Matplotlib loads when the first plot is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from bao_xr.core.sample import Unsorted
from bao_xr.designs.residual.weigher import Weigher
from bao_xr.designs.tolerances import check_delta
from bao_xr.display.groups import plain
from bao_xr.errors import InputError, as_list, check_choice, suggestion
from bao_xr.steps.balance import balanced
from bao_xr.steps.weigh import weighed
from bao_xr.study.record import Record
from bao_xr.study.schema import labels, read_study, values_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Plots:
    """A study's plots: ``ds.bao.plot``, or ``Plots(ds)``.

    Each draws on ``ax``, or on a new pyplot figure, and returns the axes. ``path`` picks one path
    or several; in a pooled fit it picks terms. Missing steps run with their defaults.

    Examples
    --------
    >>> study = bao_xr.datasets.study1().sample(500, seed=1)
    >>> study.bao.plot.balance(path="11").get_title("left")  # doctest: +ELLIPSIS
    'Balance in path 11 (n = ...)'
    """

    _ds: xr.Dataset

    def balance(
        self,
        measure: Literal["residual", "asmd", "target", "extra"] = "residual",
        *,
        path: str | Sequence[str] | None = None,
        threshold: float | Sequence[float] | None = 0.1,
        facet: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw a love plot: each feature's imbalance before and after weighting, by period.

        Parameters
        ----------
        measure
            One of :func:`bao_xr.balance`'s: ``residual_imbalance``, ``asmd``, ``target_distance``
            or ``extra_imbalance``.
        threshold
            Where to draw dashed lines.
        facet
            Give each path a panel, up to the largest 16, and return an array of axes.
        """
        from bao_xr.display.love import MEASURES, plot_love

        check_choice("measure", measure, MEASURES)
        thresholds = [check_delta(value, "threshold") for value in as_list(threshold)]
        fit, variable = (
            balanced(Record.read(self._ds)).by_residuals("This plot"),
            MEASURES[measure][0],
        )
        if variable not in fit.ds:
            raise InputError('measure="extra" needs the extra terms. Run balance(extra=...) first.')
        dim = "extra_feature" if measure == "extra" else "feature"
        names, groups = labels(fit.ds, dim), fit.design.describe(fit.ds)[0]
        if measure == "extra":
            flags = fit.ds["extra_flagged"].values
            names = ["* " * int(flag) + name for flag, name in zip(flags, names, strict=True)]
        stages, places = fit.by_group(variable, dim), groups.pick(path, 16 if facet else None)
        return plot_love(stages, names, groups, places, thresholds, measure, facet, ax)

    def weights(self, *, path: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw each path's weights as a box; one path's, or a pooled fit's, as a histogram."""
        from bao_xr.display.canvas import MOST_ROWS, get_axes
        from bao_xr.display.spread import draw_weights, weights_size

        fit = weighed(Record.read(self._ds), "This plot")
        programs, places = fit.design.pick_programs(fit.ds, path, MOST_ROWS)
        (ax,) = get_axes(ax, weights_size(len(places)))
        draw_weights(ax, [fit.weights[fit.design.rows[p]] for p in places], programs, places)
        return ax

    def paths(self, *, ax: Axes | None = None) -> Axes:
        """Draw how units flow through treatment histories, and where they are lost."""
        from bao_xr.display.canvas import get_axes
        from bao_xr.display.flow import draw_flow

        record = Record.read(self._ds)
        study = read_study(record)
        record.verify("weigh")
        complete = record.ds["complete"].values == 1 if record.has("weigh") else study.complete
        (ax,) = get_axes(ax, (8.0, 4.6))
        draw_flow(ax, study, complete)
        return ax

    def frontier(self, *, path: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw ESS against imbalance as delta varies, with the scores if delta was tuned."""
        from bao_xr.display.canvas import MOST_GROUPS, get_axes
        from bao_xr.display.frontier import draw_frontier, frontier_size

        fit = weighed(Record.read(self._ds), "This plot")
        fit.refuse_given("They have no frontier.")
        programs, places = fit.design.pick_programs(fit.ds, path, MOST_GROUPS)
        route = fit.route(None, "The frontier can be traced only without them.")
        traced = Weigher(fit.design).frontier(fit.settings.infeasible, route, fit.candidates)
        tuning = (
            (fit.candidates, fit.by_group("tuning_score", "candidate")) if fit.candidates else None
        )
        (ax,) = get_axes(ax, frontier_size(places))
        draw_frontier(ax, traced, programs, places, fit.by_group("imbalance"), tuning)
        return ax

    def shadow_prices(
        self, *, path: str | Sequence[str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw how much ESS a wider tolerance for each feature would buy."""
        from bao_xr.display.love import plot_prices

        fit = weighed(Record.read(self._ds), "This plot")
        fit.refuse_given("They have no shadow prices.")
        groups, features = fit.design.describe(fit.ds)[0], labels(fit.ds, "feature")
        return plot_prices(
            fit.by_group("shadow_price"), features, groups, groups.pick(path, 32), ax
        )

    def distribution(
        self,
        feature: str,
        *,
        path: str | None = None,
        residual: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw one feature in one path, before and after weighting, against its target.

        Parameters
        ----------
        feature
            Such as ``"hours@1986"``; a name alone will do if it is measured once.
        path
            By default the largest. In a pooled fit, a term: the units above its mean are set
            against those below, each counted by its distance from that mean.
        residual
            After the first period, show the residual against that of the path's history, in place
            of the feature against its weighted history. A pooled fit always does, as does a path
            whose history has paths that were not weighed.
        """
        from bao_xr.display.canvas import get_axes
        from bao_xr.display.spread import draw_distribution

        fit = weighed(Record.read(self._ds), "This plot")
        design, features = fit.design, fit.design.projected.features
        column = _find_feature(feature, features.labels)
        place = None if path is None else design.describe(fit.ds)[0].pick(path)[0]
        spread = design.spread(place, int(features.period[column]), residual, fit.weights)
        values = values_of(
            fit.ds, "residuals" if spread.residual else "features", "unit", "feature"
        )
        (ax,) = get_axes(ax, (7.6, 3.4))
        draw_distribution(
            ax,
            design.sample.take(Unsorted(values[:, column])),
            spread.masses,
            spread.target,
            plain(f"Distribution in {spread.where}"),
            plain("Residual of " * int(spread.residual) + features.labels[column]),
        )
        return ax


def _find_feature(feature: str, names: list[str]) -> int:
    matches = [j for j, name in enumerate(names) if feature in (name, name.rpartition("@")[0])]
    if len(matches) != 1:
        among = [names[j] for j in matches]
        fault = f"is measured in {len(among)} periods" if among else "is not a feature"
        raise InputError(
            f"{feature!r} {fault}. {suggestion('' if among else feature, among or names)}"
        )
    return matches[0]
