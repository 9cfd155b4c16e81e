"""What the projections imply under a treatment path, and how sure they are of it."""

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
        period = sample.period[columns.start]
        seen = sample.target_shares(period, rows) @ sample.features[rows]
        means[columns] = seen[columns] + (means[earlier] - seen[earlier]) @ slopes
    return means


def residual_slopes(projection: Projection, path: int, feature_slopes: Floats) -> Floats:
    """Turn slopes on features into slopes on residuals, which act through later features too."""
    total = feature_slopes.copy()
    for _, columns, earlier, slopes in reversed(_history_slopes(projection, path)):
        total[earlier] += slopes @ total[columns]
    return total


def fitting_influence(
    projection: Projection, cell: Cell, errors: Floats, rows: Rows, loadings: Floats, slopes: Floats
) -> Floats:
    """Return each fitted unit's influence, through one regression, on sums of its predictions.

    Sum j is ``loadings[:, j] @ predictions[rows] @ slopes[:, j]``. ``errors`` is fitted units by
    the period's features, ``slopes`` is those features by sums, and the result is fitted units by
    sums: the unit's weight in the sum, times its error along the slopes.
    """
    design, x = cell.design, projection.regressors(cell, rows)
    linear = slopes.copy()
    linear[list(cell.logits)] = 0.0
    influence = design.pull_at(x, loadings)
    influence *= design.inflation[:, None]
    influence *= times(errors, linear)
    for feature, coefficients in cell.logits.items():
        # One Newton step from the truth is least squares of error / variance, weighted by it.
        variance = _logistic_variance(coefficients, design.x)
        curved = factor(design.x, design.mass * variance)
        pull = curved.pull_at(x, loadings * _logistic_variance(coefficients, x)[:, None])
        working_error = errors[:, feature] / variance * curved.inflation
        influence += pull * np.outer(working_error, slopes[feature])
    return influence


def _logistic_variance(logit: Floats, x: Floats) -> Floats:
    fitted = expit(predict(logit, x))
    return np.maximum(fitted * (1 - fitted), 1e-12)
