"""One balancing program over all units, against the terms of a structural model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bao_xr._arrays import Floats, Ints, gather_columns
from bao_xr.core.diagnostics import Measures, chance_scores, sd_shrinkage
from bao_xr.core.pathwise import mean_and_sd
from bao_xr.core.projection import Projection, history_columns, treatment_columns
from bao_xr.core.regression import factor, predict
from bao_xr.core.sample import Sample, reciprocal
from bao_xr.solvers import Program


@dataclass(frozen=True)
class Pool:
    """The complete units, with the terms that their residuals are balanced against.

    ``terms`` is in the original row order, and its first column is the intercept.
    """

    sample: Sample
    residuals: Floats
    terms: Floats

    @cached_property
    def rows(self) -> Ints:
        return np.flatnonzero(self.sample.complete)

    @cached_property
    def share(self) -> Floats:
        mass = self.sample.mass[self.rows]
        return mass / mass.sum()

    @cached_property
    def standard_terms(self) -> Floats:
        """The intercept, and the other terms standardized among the complete units."""
        terms = self.terms.take(self.sample.order[self.rows], axis=0)
        terms -= self.share @ terms
        terms *= reciprocal(mean_and_sd(terms, self.share, self.sample.count[self.rows].sum())[1])
        terms[:, 0] = 1.0
        return terms

    @cached_property
    def sd(self) -> Floats:
        """Each residual's SD among the units that reached its period."""
        sample, sds = self.sample, []
        for period in range(sample.n_periods):
            reached = np.flatnonzero(sample.reach > period)
            residuals = self.residuals[reached, sample.columns(period)]
            sds.append(mean_and_sd(residuals, sample.mass[reached], sample.count[reached].sum())[1])
        return np.concatenate(sds)

    def program(self, delta: Floats | float) -> Program:
        """Hold each term's mean, and each term's product with each residual near zero."""
        terms = self.standard_terms
        residuals = gather_columns(self.residuals, self.rows) * reciprocal(self.sd)
        (n, n_terms), width = terms.shape, residuals.shape[1]
        basis = np.empty((n, n_terms * (1 + width)), order="F")
        basis[:, :n_terms] = terms
        for j in range(n_terms):
            start = n_terms + j * width
            np.multiply(residuals, terms[:, j : j + 1], out=basis[:, start : start + width])
        size = self.sample.count[self.rows].sum()
        program = Program(basis, self.share, np.zeros(basis.shape[1]), n_terms, size)
        return program.with_delta(np.ravel(delta))

    def loadings(self, weights: Floats) -> Floats:
        """Return units by terms: each term times the weights, which are scaled to sum to one."""
        own = weights[self.rows]
        return self.standard_terms * (own / own.sum())[:, None]


def pooled_measures(projection: Projection, terms: Floats, weights: Floats) -> Measures:
    """Measure balance by term: each measure is the weighted mean of the term times a deviation.

    With a term for each path, these are the path-wise measures in another basis.
    """
    sample = projection.sample
    pool = Pool(sample, projection.residuals, terms)
    loadings, rows = pool.loadings(weights), pool.rows

    from_potential = projection.residuals.copy()
    for cell in projection.cells:  # In order of period, so earlier deviations are ready.
        earlier = history_columns(sample, projection.plan, cell.period)
        before = from_potential[cell.own, : sample.edges[cell.period]][:, earlier]
        slopes = cell.coefficients[1 : 1 + before.shape[1]]
        from_potential[cell.own, sample.columns(cell.period)] += before @ slopes

    from_history = sample.features[rows]
    for period in range(sample.n_periods):
        past = treatment_columns(sample, rows, period)
        if projection.plan.modifiers is not None:
            past = np.hstack([past, projection.plan.modifiers[sample.order[rows]]])
        block = from_history[:, sample.columns(period)]
        block -= predict(factor(past, loadings[:, 0]).fit(block), past)

    shrink = sd_shrinkage(sample)
    return Measures(
        loadings.T @ projection.residuals[rows] * reciprocal(pool.sd),
        np.abs(loadings.T @ from_history) * shrink,
        np.abs(loadings.T @ from_potential[rows]) * shrink,
    )


def pooled_chance_scores(
    projection: Projection, balanced: np.ndarray, terms: Floats, weights: Floats
) -> Floats:
    """Return a z-score for each term and each feature that was not balanced."""
    sample = projection.sample
    pool = Pool(sample, projection.residuals, terms)
    loadings = np.zeros((len(weights), terms.shape[1]))
    loadings[pool.rows] = pool.loadings(weights)
    scores = []
    for period in np.unique(sample.period[~balanced]).tolist():
        rows, columns = np.flatnonzero(sample.reach > period), sample.columns(period)
        mass = sample.mass[rows]
        contrasts = loadings[rows] - np.outer(mass / mass.sum(), loadings.sum(axis=0))
        residuals = projection.residuals[rows, columns]
        scores.append(chance_scores(residuals, balanced[columns], mass, contrasts))
    return np.hstack(scores)
