"""Measures of balance, path by path."""

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.core.balance import Measures, chance_scores, sd_shrinkage
from bao_xr.core.paths.programs import PathPrograms
from bao_xr.core.potential import potential_means
from bao_xr.core.projection import Projection
from bao_xr.core.sample import Sample, reciprocal


def path_measures(projection: Projection, scale: str, paths: Ints, weights: Floats) -> Measures:
    """Measure the balance of unit weights that are zero outside the chosen paths."""
    sample = projection.sample
    programs = PathPrograms(projection, scale)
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
        partial = partly_weighed(sample, paths, period) | (
            not period and sample.in_target is not None
        )
        block[partial] = potential[partial, sample.columns(period)]
    shrink = sd_shrinkage(sample)
    return Measures(np.array(residual), np.abs(gap) * shrink, np.abs(potential) * shrink)


def partly_weighed(sample: Sample, paths: Ints, period: int) -> Bools:
    """Flag the chosen paths that share their history before a period with one not chosen."""
    history = sample.histories(slice(None), period)
    return np.isin(history[paths], np.delete(history, paths))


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
            contrasts = np.tile(-sample.target_shares(period, rows)[:, None], len(members))
            for k, path in enumerate(paths[members]):
                own = sample.path_rows(path)
                run = slice(own.start - rows.start, own.stop - rows.start)
                contrasts[run, k] += weights[own] / weights[own].sum()
            scores[np.ix_(members, others)] = chance_scores(
                projection.residuals[rows, columns], balanced[columns], mass, contrasts
            )
    return scores[:, ~balanced]
