"""What the projections imply under a treatment path, and how sure they are of it."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from bao_xr._arrays import Floats, Rows, times
from bao_xr.core.projection import Cell, Projection, history_columns
from bao_xr.core.regression import factor, predict


def _history_slopes(projection: Projection, path: int) -> list[tuple[slice, slice, Rows, Floats]]:
    """List each period's stratum, its features, their earlier features and the slopes on them."""
    sample = projection.sample
    steps = []
    for period in np.unique(sample.period).tolist():
        stratum = sample.history(path, period)
        earlier = history_columns(sample, projection.plan, period)
        slopes = projection.cell(period, stratum).coefficients[1 : 1 + len(sample.period[earlier])]
        steps.append((sample.rows(period, stratum), sample.columns(period), earlier, slopes))
    return steps


def potential_means(projection: Projection, path: int) -> Floats:
    """Estimate the features' means had everyone followed the path."""
    sample = projection.sample
    means = np.zeros(len(sample.period))
    for rows, columns, earlier, slopes in _history_slopes(projection, path):
        seen = sample.mass[rows] @ sample.features[rows] / sample.mass[rows].sum()
        means[columns] = seen[columns] + (means[earlier] - seen[earlier]) @ slopes
    return means


def residual_slopes(projection: Projection, path: int, feature_slopes: Floats) -> Floats:
    """Turn slopes on features into slopes on residuals, which act through later features too."""
    total = feature_slopes.copy()
    for _, columns, earlier, slopes in reversed(_history_slopes(projection, path)):
        total[earlier] += slopes @ total[columns]
    return total


def fitting_influence(
    projection: Projection, cell: Cell, sums: Sequence[tuple[Rows, Floats]], slopes: Floats
) -> Floats:
    """Return each fitted unit's influence, through a regression, on sums of its predictions.

    Sum j is ``sum(a * prediction) @ slopes[j]`` for ``rows, a = sums[j]``. ``slopes`` is sums by
    the period's features by outcomes, and the result is fitted units by sums by outcomes.
    """
    design = cell.design
    distinct = {id(rows): rows for rows, _ in sums}
    regressors = {key: projection.regressors(cell, rows) for key, rows in distinct.items()}
    at = [(regressors[id(rows)], a) for rows, a in sums]
    errors = projection.fitted_errors(cell)
    linear = slopes.copy()
    linear[:, list(cell.logits)] = 0.0

    pull = design.pull(np.array([a.sum() for _, a in at]), np.array([a @ x for x, a in at]).T)
    pull *= design.inflation()[:, None]
    influence = weighted_errors(errors, linear)
    influence *= pull[:, :, None]
    for j, logit in cell.logits.items():
        # One Newton step from the truth is least squares of error / variance, weighted by it.
        variance = _logistic_variance(logit, design.x)
        curved = factor(design.x, design.mass * variance)
        bent = [(x, a * _logistic_variance(logit, x)) for x, a in at]
        pull = curved.pull(
            np.array([a.sum() for _, a in bent]), np.array([a @ x for x, a in bent]).T
        )
        pull *= (errors[:, j] * curved.inflation() / variance)[:, None]
        influence += pull[:, :, None] * slopes[:, j]
    return influence


def weighted_errors(errors: Floats, slopes: Floats) -> Floats:
    """Apply each of several slope matrices to the errors: units by matrices by outcomes."""
    n_sums, n_features, n_outcomes = slopes.shape
    flat = slopes.transpose(1, 2, 0).reshape(n_features, -1)
    return times(errors, flat).reshape((len(errors), n_sums, n_outcomes), order="F")


def _logistic_variance(logit: Floats, x: Floats) -> Floats:
    fitted = expit(predict(logit, x))
    return np.maximum(fitted * (1 - fitted), 1e-12)
