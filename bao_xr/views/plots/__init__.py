"""``ds.bao.plot``. Matplotlib loads when the first plot is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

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
        from bao_xr.views.plots import study

        return study.balance(self._ds, measure, path, threshold, facet, ax)

    def weights(self, *, path: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw each path's weights as a box; one path's, or a pooled fit's, as a histogram."""
        from bao_xr.views.plots import study

        return study.weights(self._ds, path, ax)

    def paths(self, *, ax: Axes | None = None) -> Axes:
        """Draw how units flow through treatment histories, and where they are lost."""
        from bao_xr.views.plots import study

        return study.paths(self._ds, ax)

    def frontier(self, *, path: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw ESS against imbalance as delta varies, with the scores if delta was tuned."""
        from bao_xr.views.plots import study

        return study.frontier(self._ds, path, ax)

    def shadow_prices(
        self, *, path: str | Sequence[str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw how much ESS a wider tolerance for each feature would buy."""
        from bao_xr.views.plots import study

        return study.shadow_prices(self._ds, path, ax)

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
        from bao_xr.views.plots import study

        return study.distribution(self._ds, feature, path, residual, ax)
