"""Regress a path's outcomes on its residuals, borrowing from other paths where it is thin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints, Rows
from bao_xr.core.potential import potential_means, residual_slopes
from bao_xr.core.projection import Projection
from bao_xr.core.regression import Regressors, enough_units, factor, predict

#: The fewest residual degrees of freedom from which an error variance is taken on trust.
SPARE_UNITS = 10


@dataclass(frozen=True)
class OutcomeFit:
    """Slopes on residuals (features by outcomes), and errors freed of their shrinkage."""

    slopes: Floats
    errors: Floats
    design: Regressors
    rows: Rows
    borrowed: bool


@dataclass
class OutcomeModels:
    """The outcome regressions of the chosen paths. ``outcomes`` is in the sample's row order."""

    projection: Projection
    outcomes: Floats
    paths: Ints

    @cached_property
    def shared(self) -> OutcomeFit:
        """One regression on the features, with an intercept for each path."""
        sample = self.projection.sample
        chosen = np.zeros(len(sample.strata[-1]), dtype=bool)
        chosen[self.paths] = True
        rows = sample.members(sample.n_periods, chosen)
        x, y, mass = sample.features[rows], self.outcomes[rows], sample.mass[rows]
        sizes = sample.path_sizes[chosen]
        for stop, size in zip(sizes.cumsum(), sizes, strict=True):
            run = slice(stop - size, stop)
            for values in (x, y):
                values[run] -= values[stop - 1].copy()  # Makes a constant exactly zero.
                values[run] -= mass[run] @ values[run] / mass[run].sum()
        design = factor(x, mass)
        coefficients = design.fit(y)
        spare = len(rows) - len(sizes) - (design.rank - 1)
        # A lone unit is its own intercept, so its error is zero and does not count.
        inflation = np.sqrt(np.sum(sizes[sizes > 1]) / spare) if spare > 0 else np.nan
        errors = (y - predict(coefficients, x)) * inflation
        errors[np.repeat(sizes == 1, sizes)] = 0.0
        return OutcomeFit(coefficients[1:], errors, design, rows, True)

    @cached_property
    def shared_covariance(self) -> Floats:
        """The covariance of the shared regression's errors, outcomes by outcomes."""
        sizes = self.projection.sample.path_sizes[self.paths]
        informative = np.sum(sizes[sizes > 1])
        errors = self.shared.errors
        return errors.T @ errors / (informative or np.nan)

    def fit(self, path: int) -> OutcomeFit:
        """Regress on all of the path's residuals, or borrow the slopes if too few are spare."""
        sample = self.projection.sample
        rows = sample.path_rows(path)
        design = factor(self.projection.residuals[rows], sample.mass[rows])
        y = self.outcomes[rows]
        if sample.count[rows].sum() >= design.rank + SPARE_UNITS and np.ptp(y, axis=0).all():
            return self._own(path, design)
        start = np.searchsorted(np.asarray(self.shared.rows), rows.start)
        errors = self.shared.errors[start : start + len(y)]
        return OutcomeFit(self._borrowed_slopes(path), errors, design, rows, True)

    def restricted(self, path: int, fit: OutcomeFit, used: Bools, weighted: Bools) -> OutcomeFit:
        """Refit as the weights do: on the binding residuals, among the units that have weight.

        The other residuals' effects stay in the errors. If too few units have weight, all count.
        """
        if fit.borrowed:
            return fit
        design = fit.design
        rank = min(design.rank, used.sum() + 1)
        if enough_units(rank) + SPARE_UNITS <= weighted.sum() < len(weighted):
            design = factor(design.x, design.mass * weighted)
        if not used[design.spread.diagonal() > 0].all():
            design = design.restrict(used)
        return fit if design is fit.design else self._own(path, design, used)

    def _own(self, path: int, design: Regressors, used: Bools | None = None) -> OutcomeFit:
        rows = self.projection.sample.path_rows(path)
        y = self.outcomes[rows]
        slopes = np.zeros((design.x.shape[1], y.shape[1]))
        used = np.ones(len(slopes), dtype=bool) if used is None else used
        if design.rank <= used.sum():
            # A direction in which the path does not vary keeps the other paths' slope.
            slopes += self._borrowed_slopes(path) * used[:, None]
            y = y - design.x @ slopes
        coefficients = design.fit(y)
        errors = (y - predict(coefficients, design.x)) * design.inflation()[:, None]
        return OutcomeFit(slopes + coefficients[1:], errors, design, rows, False)

    def _borrowed_slopes(self, path: int) -> Floats:
        return residual_slopes(self.projection, path, self.shared.slopes)

    def correction_weights(
        self, path: int, fit: OutcomeFit, weights: Floats, leftover: Floats
    ) -> tuple[OutcomeFit, Floats]:
        """Return the regression behind ``leftover @ slopes``, and its units' weights in that."""
        if fit.borrowed:
            features = weights @ self.projection.sample.features[fit.rows]
            fit, leftover = self.shared, features - potential_means(self.projection, path)
        return fit, fit.design.pull(np.zeros(1), leftover[:, None])[:, 0]
