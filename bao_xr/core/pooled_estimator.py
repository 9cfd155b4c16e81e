"""From pooled weights to a model's coefficients and their covariance."""

from dataclasses import dataclass, replace

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr.core.bootstrap import Resampling, bootstrap
from bao_xr.core.estimates import Estimates
from bao_xr.core.outcome import SPARE_UNITS
from bao_xr.core.path_means import covariance_of, split_leftover
from bao_xr.core.pooled import Pool
from bao_xr.core.potential import fitting_influence, weighted_errors
from bao_xr.core.projection import Plan, Projection, project
from bao_xr.core.regression import Regressors, factor, predict
from bao_xr.core.sample import Sample
from bao_xr.core.structural import LINKS, ModelFit, adjusted_r2, fit_model
from bao_xr.core.support import thinly_supported
from bao_xr.core.weighting import Recipe


@dataclass(frozen=True)
class UnitModel:
    """A structural model of single units. Its arrays are in the original row order.

    Attributes
    ----------
    balanced
        The terms that the weights were balanced against. They span ``terms``.
    profiles
        For each path to report on, ``terms`` had everyone followed it: a row for each unit, or one
        row if the model has no modifiers.
    """

    balanced: Floats
    terms: Floats
    profiles: list[Floats]
    link: str

    def path_means(self, sample: Sample, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean under each profile, its gradient, and units by profiles of deviations."""
        link, share = LINKS[self.link], sample.mass / sample.mass.sum()
        means, gradients = (
            np.zeros(len(self.profiles)),
            np.zeros((len(self.profiles), len(coefficients))),
        )
        varied = any(len(profile) > 1 for profile in self.profiles)
        deviations = np.zeros((len(share) if varied else 1, len(means)))
        for p, profile in enumerate(self.profiles):
            rows, mass = (profile[sample.order], share) if varied else (profile, np.ones(1))
            linear = rows @ coefficients
            means[p], gradients[p] = mass @ link.mean(linear), (mass * link.slope(linear)) @ rows
            deviations[:, p] = mass * (link.mean(linear) - means[p])
        return means, gradients, deviations


@dataclass(frozen=True)
class _Adjustment:
    """One regression of the outcomes on the terms and the residuals, among the complete units."""

    design: Regressors
    slopes: Floats
    errors: Floats

    @classmethod
    def of(cls, pool: Pool, outcomes: Floats) -> "_Adjustment":
        terms = pool.standard_terms[:, 1:]
        design = factor(np.hstack([terms, pool.residuals[pool.rows]]), pool.share)
        coefficients = design.fit(outcomes)
        return cls(
            design, coefficients[1 + terms.shape[1] :], outcomes - predict(coefficients, design.x)
        )


@dataclass(frozen=True)
class PooledEstimator:
    """The whole estimator, replayable on a resample. ``outcomes`` is in the original order."""

    plan: Plan
    recipe: Recipe
    model: UnitModel
    outcomes: Floats
    augment: bool

    def __call__(self, sample: Sample) -> Floats:
        pool = Pool(sample, project(sample, self.plan).residuals, self.model.balanced)
        weights = self.recipe.solve(pool.program(self.recipe.delta), 0).weights
        outcomes = self.outcomes[sample.order[pool.rows]]
        if self.augment:
            outcomes = outcomes - pool.residuals[pool.rows] @ _Adjustment.of(pool, outcomes).slopes
        return self._values(sample, self._fit(pool, weights, outcomes))

    def _fit(self, pool: Pool, weights: Floats, outcomes: Floats) -> list[ModelFit]:
        terms = self.model.terms[pool.sample.order[pool.rows]]
        return [fit_model(terms, y, weights, self.model.link) for y in outcomes.T]

    def _values(self, sample: Sample, fits: list[ModelFit]) -> Floats:
        each = [fit.coefficients for fit in fits]
        return np.array([np.append(b, self.model.path_means(sample, b)[0]) for b in each])

    def estimate(
        self,
        projection: Projection,
        weights: Floats,
        widened: np.ndarray,
        cluster: Ints | None,
        se: str,
        resampling: Resampling,
    ) -> Estimates:
        """Estimate from weights already found. They and ``cluster`` are in the sample's order."""
        sample, model = projection.sample, self.model
        pool = Pool(sample, projection.residuals, model.balanced)
        loadings, residuals = pool.loadings(weights), projection.residuals[pool.rows]
        own, terms = loadings[:, 0], model.terms[sample.order[pool.rows]]
        observed = self.outcomes[sample.order[pool.rows]]
        adjustment = _Adjustment.of(pool, observed)
        outcomes = observed - residuals @ adjustment.slopes if self.augment else observed
        fits = self._fit(pool, own, outcomes)

        # The estimates move with the balanced terms' sums of weight × term × misfit. These maps,
        # outcomes by estimates by balanced terms, say how.
        mix = np.linalg.lstsq(pool.standard_terms, terms, rcond=None)[0]
        means = [model.path_means(sample, fit.coefficients) for fit in fits]
        maps = np.array(
            [np.vstack([f.bread, m[1] @ f.bread]) @ mix.T for f, m in zip(fits, means, strict=True)]
        )
        leftover = loadings.T @ residuals
        binding, beyond = split_leftover(leftover, self.recipe.delta, pool.sd, bool(widened.any()))
        shift, bias = (
            np.einsum("aij,ja->ai", maps, part @ adjustment.slopes) * (not self.augment)
            for part in (leftover, beyond)
        )

        replicates = None
        if se == "bootstrap":
            recipe = self.recipe.primed([pool.program(self.recipe.delta)], [own])
            ordered = self.outcomes[sample.order]
            replicates = bootstrap(
                replace(self, recipe=recipe), sample, ordered, cluster, resampling
            )
            covariance = replicates.covariance()
        else:
            misfit = outcomes - np.array([fit.fitted for fit in fits]).T
            sums = np.zeros((len(weights), loadings.shape[1], outcomes.shape[1]))
            sums[pool.rows] = loadings[:, :, None] * misfit[:, None]
            if se == "analytic":
                self._allow_for_balance(sums, projection, pool, loadings, adjustment, binding)
            influence = np.einsum("aij,nja->nai", maps, sums, optimize=True)
            influence[:, :, terms.shape[1] :] += np.stack([m[2] for m in means], axis=1)
            covariance = covariance_of(influence.reshape(len(weights), -1), cluster)
            if se == "analytic":
                covariance += np.outer(bias, bias)  # As for a softened path.

        none = np.zeros(len(model.profiles), dtype=bool)
        return Estimates(
            values=self._values(sample, fits),
            covariance=covariance,
            shift=-shift,
            adjusted_r2=np.array(
                [adjusted_r2(terms, y, f) for y, f in zip(outcomes.T, fits, strict=True)]
            ),
            borrowed=none,
            lifted=none,
            thin=thinly_supported(
                loadings @ maps[0].T, None if cluster is None else cluster[pool.rows]
            ),
            replicates=replicates,
        )

    def _allow_for_balance(
        self,
        sums: Floats,
        projection: Projection,
        pool: Pool,
        loadings: Floats,
        adjustment: _Adjustment,
        binding: np.ndarray,
    ) -> None:
        """Take out of the sums what binding constraints fix, and add the projections' influence."""
        rows, design = pool.rows, adjustment.design
        residuals = projection.residuals[rows]
        slopes = (binding | self.augment)[:, :, None] * adjustment.slopes
        if self.augment:
            moment = np.zeros((design.x.shape[1], loadings.shape[1]))
            moment[-residuals.shape[1] :] = residuals.T @ loadings
            pull = design.pull(np.zeros(loadings.shape[1]), moment)
            sums[rows] -= pull[:, :, None] * adjustment.errors[:, None]
        else:
            sums[rows] -= loadings[:, :, None] * weighted_errors(residuals, slopes)
        spare = len(rows) - design.rank
        sums *= np.sqrt(len(rows) / spare) if spare >= SPARE_UNITS else np.nan

        place = np.full(len(sums), -1)
        place[rows] = np.arange(len(rows))
        for cell in projection.cells:
            own = np.arange(len(sums))[cell.own]
            own = own[place[own] >= 0]
            parts = [(own, column) for column in loadings[place[own]].T]
            columns = projection.sample.columns(cell.period)
            sums[cell.fitted] += fitting_influence(projection, cell, parts, slopes[:, columns])
