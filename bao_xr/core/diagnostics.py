"""Measures of balance for path-wise weights."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.core.pathwise import PathPrograms
from bao_xr.core.potential import potential_means
from bao_xr.core.projection import Projection
from bao_xr.core.regression import factor, predict
from bao_xr.core.sample import Sample, reciprocal


@dataclass(frozen=True)
class Measures:
    """Three measures of balance, each paths (or terms) by features.

    Attributes
    ----------
    residual
        The residuals' signed imbalance, in the units of the tolerance.
    asmd
        The distance of a feature's mean from the weighted mean of its treatment history. A history
        with paths that were not chosen has no such mean, so there this is ``distance``.
    distance
        The distance of a feature's mean from its estimated mean under the path.
    """

    residual: Floats
    asmd: Floats
    distance: Floats


def path_measures(projection: Projection, scale: str, paths: Ints, weights: Floats) -> Measures:
    """Measure the balance of unit weights that are zero outside the chosen paths."""
    sample = projection.sample
    programs = PathPrograms(sample, projection.residuals, scale)
    totals, means, residual, distance = [], [], [], []
    for path in paths:
        rows = sample.path_rows(path)
        totals.append(weights[rows].sum())
        own = weights[rows] / totals[-1]
        target, sd = programs.standardizer(path)
        means.append(own @ sample.features[rows])
        residual.append((own @ projection.residuals[rows] - target) * reciprocal(sd))
        distance.append(means[-1] - potential_means(projection, path))

    gap, total, potential = np.array(means), np.array(totals), np.array(distance)
    for period in range(sample.n_periods):
        history = np.unique(sample.histories(paths, period), return_inverse=True)[1]
        block = gap[:, sample.columns(period)]
        sums = np.zeros((history.max() + 1, block.shape[1]))
        np.add.at(sums, history, block * total[:, None])
        block -= (sums / np.bincount(history, total)[:, None])[history]
        partial = partly_weighed(sample, paths, period)
        block[partial] = potential[partial, sample.columns(period)]
    shrink = sd_shrinkage(sample)
    return Measures(np.array(residual), np.abs(gap) * shrink, np.abs(potential) * shrink)


def partly_weighed(sample: Sample, paths: Ints, period: int) -> Bools:
    """Flag the chosen paths that share their history before a period with one not chosen."""
    history = sample.histories(slice(None), period)
    return np.isin(history[paths], np.delete(history, paths))


def sd_shrinkage(sample: Sample) -> Floats:
    """Convert from the features' own SDs, which divide by n, to SDs that divide by n - 1."""
    reached = np.array([np.sum(sample.reach > period) for period in range(sample.n_periods)])
    return np.sqrt(1 - 1 / reached)[sample.period]


def weight_spread(weights: Floats) -> tuple[float, float, float]:
    """Return the weights' CV, their largest over their mean, and the share of zeros."""
    relative = weights / weights.mean()
    cv = relative.std(ddof=1) if len(relative) > 1 else 0.0
    return float(cv), float(relative.max()), float(np.mean(relative < 1e-6))


def chance_scores(residuals: Floats, balanced: Bools, mass: Floats, contrasts: Floats) -> Floats:
    """Score the imbalance of unbalanced residuals against chance: contrasts by columns.

    Each contrast is a column of signed unit weights. The part of a residual that the balanced
    ones predict is taken out first, since weighting has already dealt with it.
    """
    design = factor(residuals[:, balanced], mass)
    others = residuals[:, ~balanced]
    fresh = others - predict(design.fit(others), design.x)
    spare = len(mass) - design.rank
    if spare < 2:
        return np.zeros((contrasts.shape[1], others.shape[1]))
    fresh[:, (fresh**2).sum(axis=0) <= 1e-12 * (others**2).sum(axis=0)] = 0.0
    square = fresh**2 * len(mass) / spare
    # The larger of two variances: the weighted units' own may be small by chance.
    variance = np.maximum(
        (contrasts**2).T @ square, (contrasts**2).sum(axis=0)[:, None] * square.mean(axis=0)
    )
    return contrasts.T @ fresh * reciprocal(np.sqrt(variance))


def path_chance_scores(
    projection: Projection, balanced: Bools, paths: Ints, weights: Floats
) -> Floats:
    """Return a z-score for each path and each feature that was not balanced."""
    sample = projection.sample
    scores = np.zeros((len(paths), len(balanced)))
    for period in np.unique(sample.period[~balanced]).tolist():
        columns = sample.columns(period)
        others = columns.start + np.flatnonzero(~balanced[columns])
        history = sample.histories(paths, period)
        for stratum in np.unique(history):
            rows, members = sample.rows(period, stratum), np.flatnonzero(history == stratum)
            mass = sample.mass[rows]
            contrasts = np.tile(-mass[:, None] / mass.sum(), len(members))
            for k, path in enumerate(paths[members]):
                own = sample.path_rows(path)
                run = slice(own.start - rows.start, own.stop - rows.start)
                contrasts[run, k] += weights[own] / weights[own].sum()
            scores[np.ix_(members, others)] = chance_scores(
                projection.residuals[rows, columns], balanced[columns], mass, contrasts
            )
    return scores[:, ~balanced]
