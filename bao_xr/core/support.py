"""How many independent units or clusters an estimate rests on, and what to do if they are few."""

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints, effective_size
from bao_xr.core.outcome import OutcomeModels

#: With fewer than these, a variance worked out from their own errors is often far too small.
FEW_UNITS, FEW_CLUSTERS = 5, 10


def thinly_supported(pulls: Floats, cluster: Ints | None) -> Bools:
    """Flag each estimate ``pulls[:, j] @ outcome`` whose variance few units or clusters make up."""
    if cluster is None:
        return np.array([effective_size(pull**2) < FEW_UNITS for pull in pulls.T])
    shares = (np.bincount(cluster, p) ** 2 + np.bincount(cluster, p**2) for p in pulls.T)
    return np.array([effective_size(share * 1.0) < FEW_CLUSTERS for share in shares])


def cluster_floor(models: OutcomeModels, weights: Floats, cluster: Ints, shared: Floats) -> Floats:
    """Return a weighted mean's covariance, were ``shared`` common to the units of a cluster."""
    together = np.sum(np.bincount(cluster, weights) ** 2)
    return shared * together + (models.shared_covariance - shared) * (weights @ weights)


def within_cluster_covariance(models: OutcomeModels, cluster: Ints) -> Floats:
    """Estimate the covariance of two units' errors in one cluster and path, over all paths."""
    errors, start = models.shared.errors, 0
    products, pairs, confined = np.zeros((errors.shape[1],) * 2), 0.0, False
    for path in models.paths:
        own = cluster[models.projection.sample.path_rows(path)]
        here, start = errors[start : start + len(own)], start + len(own)
        sizes = np.bincount(own).astype(float)
        # The path's own mean absorbs this share of its clusters' effects: all, if it has one.
        absorbed = 1 / effective_size(sizes)
        if absorbed < 1:
            sums = np.array([np.bincount(own, column) for column in here.T])
            products += sums @ sums.T - here.T @ here
            pairs += float(sizes @ (sizes - 1)) * (1 - absorbed)
        else:
            confined |= len(own) > 1
    if not pairs:
        # If each path is one cluster, nothing tells a cluster's effect from a path's.
        return products * (np.nan if confined else 0.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(products / pairs))
    return vectors * values.clip(0) @ vectors.T
