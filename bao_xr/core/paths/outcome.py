"""Regress a path's outcome on its residuals, borrowing from other paths where it is thin."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from bao_xr._arrays import Bools, Floats, Rows
from bao_xr._progress import Advance, silent
from bao_xr.core.paths.programs import WeighedPath
from bao_xr.core.paths.stages import implied_weights, path_stages
from bao_xr.core.potential import residual_slopes
from bao_xr.core.projection import Projection
from bao_xr.core.recursion.iterate import Recursion, iterate
from bao_xr.core.recursion.stages import Learner
from bao_xr.core.regression import SPARE_UNITS, Regressors, factor, predict


@dataclass(frozen=True)
class OutcomeFit:
    """A slope for each feature, and the errors at ``rows``, freed of their shrinkage."""

    slopes: Floats
    errors: Floats
    design: Regressors
    rows: Rows
    borrowed: bool


@dataclass
class OutcomeModel:
    """One outcome's regressions in the weighed paths; and the recursion, if it has a learner."""

    projection: Projection
    y: Floats
    paths: list[WeighedPath]
    learner: Learner | None = None
    names: Sequence[str] = ()
    advance: Advance = silent
    _fits: dict[int, OutcomeFit] = field(default_factory=dict)

    @cached_property
    def shared(self) -> OutcomeFit:
        """One regression on the features, with an intercept for each path."""
        sample = self.projection.sample
        rows = np.r_[tuple(path.rows for path in self.paths)]
        x, y, mass = sample.features[rows], self.y[rows, None], sample.mass[rows]
        sizes = np.array([len(path.weights) for path in self.paths])
        for stop, size in zip(sizes.cumsum(), sizes, strict=True):
            run = slice(stop - size, stop)
            for values in (x, y):
                values[run] -= values[stop - 1].copy()  # Makes a constant exactly zero.
                values[run] -= mass[run] @ values[run] / mass[run].sum()
        design = factor(x, mass)
        coefficients = design.fit(y)[:, 0]
        spare = len(rows) - len(sizes) - (design.rank - 1)
        # A lone unit is its own intercept, so its error is zero and does not count.
        inflation = np.sqrt(np.sum(sizes[sizes > 1]) / spare) if spare > 0 else np.nan
        errors = (y[:, 0] - predict(coefficients, x)) * inflation
        errors[np.repeat(sizes == 1, sizes)] = 0.0
        return OutcomeFit(coefficients[1:], errors, design, rows, True)

    @cached_property
    def recursion(self) -> Recursion:
        sample, numbers = self.projection.sample, np.array([path.path for path in self.paths])
        weights = implied_weights(self.projection, self.paths)
        stages = path_stages(sample, numbers, self.y, weights, self.names)
        return iterate(
            stages, sample.start, len(numbers), cast(Learner, self.learner), self.advance
        )

    def means(self, augment: bool) -> Floats:
        """Return each path's weighted mean, perhaps corrected by regression."""
        if augment and self.learner is not None:
            return self.recursion.estimates.clip(*self._range)
        plain = np.array([path.weights @ self.y[path.rows] for path in self.paths])
        return plain - [self.bias(path) for path in self.paths] if augment else plain

    @property
    def _range(self) -> tuple[float, float]:
        """A learner keeps a risk within [0, 1], and a count from going negative."""
        low, high = np.nanmin(self.y), np.nanmax(self.y)
        return 0.0 if low == 0 else -np.inf, 1.0 if (low, high) == (0, 1) else np.inf

    def shared_errors(self, path: WeighedPath) -> Floats:
        start = np.searchsorted(np.asarray(self.shared.rows), path.rows.start)
        return self.shared.errors[start : start + len(path.weights)]

    def fit(self, path: WeighedPath) -> OutcomeFit:
        """Regress on all of the path's residuals, or borrow the slopes if too few are spare."""
        if path.path not in self._fits:
            design, n_units = path.regressors, self.projection.sample.count[path.rows].sum()
            varies = np.ptp(self.y[path.rows][path.weights > 0]) > 0
            if varies and n_units >= design.rank + SPARE_UNITS:
                fit = self._own(path, design, np.ones(design.x.shape[1], dtype=bool))
            else:
                slopes, errors = self._borrowed_slopes(path), self.shared_errors(path)
                fit = OutcomeFit(slopes, errors, design, path.rows, True)
            self._fits[path.path] = fit
        return self._fits[path.path]

    def binding_fit(self, path: WeighedPath) -> OutcomeFit:
        """Refit as the weights do. The effects of residuals that do not bind stay in the errors."""
        fit = self.fit(path)
        if fit.borrowed or path.binding_regressors is fit.design:
            return fit
        return self._own(path, path.binding_regressors, path.leftover.binding)

    def bias(self, path: WeighedPath) -> float:
        """Estimate what the leftover imbalance adds to the path's weighted mean."""
        return float(path.leftover.gap @ self.fit(path).slopes)

    def _own(self, path: WeighedPath, design: Regressors, used: Bools) -> OutcomeFit:
        y = self.y[path.rows]
        slopes: Floats = np.zeros(len(used))
        if design.rank <= used.sum():
            # A direction in which the path does not vary keeps the other paths' slope.
            slopes = self._borrowed_slopes(path) * used
            y = y - design.x @ slopes
        coefficients = design.fit(y[:, None])[:, 0]
        errors = (y - predict(coefficients, design.x)) * design.inflation
        return OutcomeFit(slopes + coefficients[1:], errors, design, path.rows, False)

    def _borrowed_slopes(self, path: WeighedPath) -> Floats:
        return residual_slopes(self.projection, path.path, self.shared.slopes)
