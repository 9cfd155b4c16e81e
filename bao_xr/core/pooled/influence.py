"""Each unit's influence on one outcome's pooled estimates.

The estimates move with the scores: for each balanced term, sum(weight * term * misfit). A unit's
influence is its part in the scores, carried to the estimates by ``jacobian``.
"""

import numpy as np

from bao_xr._arrays import Floats
from bao_xr.core.pooled.estimator import PooledFit, PooledOutcome
from bao_xr.core.pooled.program import Pool
from bao_xr.core.potential import fitting_influence
from bao_xr.core.regression import SPARE_UNITS
from bao_xr.core.weighting import Leftover


def jacobian(pool: Pool, terms: Floats, fit: PooledFit) -> Floats:
    """Return estimates by balanced terms: how each estimate moves with each score."""
    mix = np.linalg.lstsq(pool.standard_terms, terms, rcond=None)[0]
    return np.vstack([fit.fit.bread, fit.means.gradient @ fit.fit.bread]) @ mix.T


def fixed_weight_scores(pool: Pool, loadings: Floats, fit: PooledFit) -> Floats:
    """Return units by balanced terms, were the weights known in advance."""
    scores = np.zeros((len(pool.sample.mass), loadings.shape[1]))
    scores[pool.rows] = loadings * (fit.y - fit.fit.fitted)[:, None]
    return scores


def balanced_scores(
    outcome: PooledOutcome, loadings: Floats, fit: PooledFit, leftover: Leftover, augment: bool
) -> Floats:
    """Return units by balanced terms, allowing for the balancing and for the projections."""
    pool, design = outcome.pool, outcome.pool.regressors
    scores = fixed_weight_scores(pool, loadings, fit)
    # Features by balanced terms: the slopes whose part of a score the weights hold fixed.
    slopes = outcome.slopes[:, None] * (leftover.binding | augment).T
    if augment:  # The residuals' part is out already, but by estimated slopes.
        moment = np.zeros((design.x.shape[1], loadings.shape[1]))
        moment[-len(slopes) :] = leftover.gap.T
        pull = design.pull(np.zeros(loadings.shape[1]), moment)
        scores[pool.rows] -= pull * outcome.errors[:, None]
    else:
        scores[pool.rows] -= loadings * (pool.residuals @ slopes)
    spare = len(pool.rows) - design.rank
    scores *= np.sqrt(len(pool.rows) / spare) if spare >= SPARE_UNITS else np.nan

    projection, everyone = pool.projection, np.zeros_like(scores)
    everyone[pool.rows] = loadings
    for cell in projection.cells:
        errors, own = projection.fitted_errors(cell), slopes[pool.sample.columns(cell.period)]
        scores[cell.fitted] += fitting_influence(
            projection, cell, errors, cell.own, everyone[cell.own], own
        )
    return scores
