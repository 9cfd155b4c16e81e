"""From influence to covariance, and how few units or clusters that rests on."""

from collections.abc import Sequence

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints, effective_size

#: With fewer than these, a variance worked out from their own errors is often far too small.
FEW_UNITS, FEW_CLUSTERS = 5, 10


#: With a smaller effective size, the weighted units' own errors are often too small by chance.
THIN = 30


def thinly_supported(pulls: Floats, cluster: Ints | None) -> Bools:
    """Flag each estimate ``pulls[:, j] @ outcome`` whose variance few units or clusters make up."""
    if cluster is None:
        return np.array([effective_size(pull**2) < FEW_UNITS for pull in pulls.T])
    shares = (np.bincount(cluster, p) ** 2 + np.bincount(cluster, p**2) for p in pulls.T)
    return np.array([effective_size(share * 1.0) < FEW_CLUSTERS for share in shares])


def covariance_of(influence: Floats, cluster: Ints | None) -> Floats:
    """Return the covariance of estimates, from units by estimates of influence."""
    if cluster is None:
        return influence.T @ influence
    n_clusters = int(cluster.max()) + 1
    sums = np.array([np.bincount(cluster, column, n_clusters) for column in influence.T])
    return sums @ sums.T * n_clusters / (n_clusters - 1)


def shortfall(floor: Floats, variance: Floats) -> Floats:
    """Return the covariance, correlated as ``floor`` is, that lifts each variance to its floor."""
    wanted = floor.diagonal()
    lift = np.sqrt(np.maximum(1 - variance / np.where(wanted == 0, np.inf, wanted), 0.0))
    return floor * lift * lift[:, None]


def side_by_side(parts: Sequence[Floats]) -> Floats:
    """Join each outcome's units by estimates. One outcome's needs no copy."""
    return parts[0] if len(parts) == 1 else np.hstack(parts)
