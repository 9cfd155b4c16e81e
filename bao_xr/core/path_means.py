"""Weighted path means, and each unit's influence on them."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.core.outcome import OutcomeFit, OutcomeModels
from bao_xr.core.potential import fitting_influence, weighted_errors
from bao_xr.core.projection import Projection
from bao_xr.core.sample import Sample
from bao_xr.solvers import excess


@dataclass(frozen=True)
class WeighedPath:
    """A path's weights, and the imbalance that they leave, in the residuals' units.

    Attributes
    ----------
    weights
        Summing to one.
    binding
        The features whose tolerance is reached or passed.
    excess
        The part of ``leftover`` that the tolerances asked for did not allow.
    """

    path: int
    weights: Floats
    leftover: Floats
    binding: Bools
    excess: Floats


@dataclass(frozen=True)
class Uncertainty:
    """What makes path means vary.

    Attributes
    ----------
    influence
        Units by outcomes by paths. Each column sums to about the error of that mean.
    extra
        Paths by outcomes by outcomes: variance that no unit's own data can show.
    """

    influence: Floats
    extra: Floats


def path_uncertainty(
    models: OutcomeModels, weighed: list[WeighedPath], fits: list[OutcomeFit], augment: bool
) -> Uncertainty:
    """Linearise the path means in the outcomes' errors and in every period's projection."""
    projection = models.projection
    n, n_outcomes = models.outcomes.shape
    influence = np.zeros((n, len(weighed), n_outcomes), order="F")
    extra = np.zeros((len(weighed), n_outcomes, n_outcomes))
    slopes, effective = [], []
    for j, (path, fit) in enumerate(zip(weighed, fits, strict=True)):
        weights = path.weights
        if augment:
            source, pull = models.correction_weights(path.path, fit, weights, path.leftover)
            if fit.borrowed:
                influence[source.rows, j] -= pull[:, None] * source.errors
            else:
                weights = weights - pull
        else:
            fit = models.restricted(path.path, fit, path.binding, weights > 0)
        own = weights[:, None] * fit.errors
        influence[fit.rows, j] += own
        if fit.borrowed or path.excess.any():
            # A few units carry such a path, and their errors may be small by chance.
            typical = (
                models.shared_covariance
                if fit.borrowed
                else _covariance(fit.errors[fit.design.mass > 0])
            )
            extra[j] += shortfall(typical * (weights @ weights), (own**2).sum(axis=0))
        if not augment:
            # Imbalance beyond the tolerance differs from sample to sample, by about its own size.
            bias = path.excess @ fit.slopes
            extra[j] += bias * bias[:, None]
        slopes.append(fit.slopes)
        effective.append(weights)
    _add_targets(influence, projection, [p.path for p in weighed], effective, np.array(slopes))
    return Uncertainty(influence.transpose(0, 2, 1), extra)


def split_leftover(
    leftover: Floats, delta: Floats, sd: Floats, widened: bool
) -> tuple[Bools, Floats]:
    """Return which constraints bind, and the imbalance beyond what was asked for.

    A widened tolerance was set by the sample, so all of its imbalance counts as beyond.
    """
    allowed, slack = np.where(sd > 0, delta, 0.0) * sd, 1e-5 * sd
    return np.abs(leftover) >= allowed - slack, excess(
        leftover, (0.0 if widened else allowed) + slack
    )


def shortfall(floor: Floats, variance: Floats) -> Floats:
    """Return the covariance, correlated as ``floor`` is, that lifts each variance to its floor."""
    wanted = floor.diagonal()
    lift = np.sqrt(np.maximum(1 - variance / np.where(wanted == 0, np.inf, wanted), 0.0))
    return floor * lift * lift[:, None]


def _covariance(errors: Floats) -> Floats:
    return errors.T @ errors / len(errors)


def _add_targets(
    influence: Floats,
    projection: Projection,
    paths: list[int],
    weights: list[Floats],
    slopes: Floats,
) -> None:
    """Add the influence that passes through the history's mean residual and its regression."""
    sample = projection.sample
    for period in np.unique(sample.period).tolist():
        columns = sample.columns(period)
        by_stratum: dict[int, list[int]] = defaultdict(list)
        for j, path in enumerate(paths):
            by_stratum[sample.history(path, period)].append(j)

        by_cell: dict[int, list[tuple[int, slice, Floats]]] = defaultdict(list)
        for stratum, members in by_stratum.items():
            rows = sample.rows(period, stratum)
            share = sample.mass[rows] / sample.mass[rows].sum()
            cell = projection.cell(period, stratum)
            through = weighted_errors(projection.residuals[rows, columns], slopes[members, columns])
            if cell.level and len(share) >= 10:  # In a thinner history the mean is mostly noise.
                through -= np.tensordot(share, through, 1)
            spare = 1 - cell.design.rank / len(cell.design.mass)
            through *= (share / np.sqrt(max(spare, 1e-3)))[:, None, None]
            influence[rows, _as_slice(members)] += through
            for j in members if period else []:
                own = sample.path_rows(paths[j])
                gap = -share
                gap[own.start - rows.start : own.stop - rows.start] += weights[j]
                by_cell[projection.cell_of[period][stratum]].append((j, rows, gap))

        for index, entries in by_cell.items():
            cell = projection.cells[index]
            members = [j for j, _, _ in entries]
            sums = [(rows, gap) for _, rows, gap in entries]
            through = fitting_influence(projection, cell, sums, slopes[members, columns])
            if isinstance(cell.fitted, slice):
                influence[cell.fitted, _as_slice(members)] += through
            else:
                influence[cell.fitted[:, None], members] += through


def _as_slice(members: list[int]) -> slice:
    """Paths are sorted, so those that share a history are adjacent."""
    return slice(members[0], members[-1] + 1)


def fixed_weight_influence(
    sample: Sample, paths: Ints, weights: Floats, outcomes: Floats
) -> Floats:
    """Return units by outcomes by paths of influence, were the weights known in advance."""
    influence = np.zeros((*outcomes.shape, len(paths)), order="F")
    for j, path in enumerate(paths):
        rows = sample.path_rows(path)
        own = weights[rows] / weights[rows].sum()
        influence[rows, :, j] = own[:, None] * (outcomes[rows] - own @ outcomes[rows])
    return influence


def covariance_of(influence: Floats, cluster: Ints | None) -> Floats:
    """Return the covariance of estimates, from units by estimates of influence."""
    if cluster is None:
        return influence.T @ influence
    n_clusters = int(cluster.max()) + 1
    sums = np.array([np.bincount(cluster, column, n_clusters) for column in influence.T])
    return sums @ sums.T * n_clusters / (n_clusters - 1)
