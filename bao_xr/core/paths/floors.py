"""Variance of a path's mean that its own few units cannot show.

Each function returns outcomes by outcomes of covariance, to add to that of the path's means.
"""

from collections.abc import Callable

import numpy as np

from bao_xr._arrays import Floats, Ints, effective_size
from bao_xr.core.inference.covariance import shortfall
from bao_xr.core.paths.influence import Linearised
from bao_xr.core.paths.outcome import OutcomeModel
from bao_xr.core.sample import reciprocal


def shared_covariance(models: list[OutcomeModel]) -> Floats:
    """Return the covariance of the errors of the regressions over all paths."""
    errors = np.column_stack([model.shared.errors for model in models])
    informative = sum(len(path.weights) for path in models[0].paths if len(path.weights) > 1)
    return errors.T @ errors / (informative or np.nan)


def chance_floor(outcomes: list[Linearised], shared: Callable[[], Floats]) -> Floats:
    """Make up for errors that may be small by chance, where a few units carry the path.

    That is so if it borrowed its regression, or was not balanced. The floor is sum(w**2) times
    the error variance: of all paths in the first case, and of the whole path in the second.
    """
    borrowed = np.array([each.fit.borrowed for each in outcomes])
    own = ~borrowed & outcomes[0].path.leftover.excess.any()
    typical = np.zeros((len(outcomes), len(outcomes)))
    if borrowed.any():
        typical += np.where(np.outer(borrowed, borrowed), shared(), 0.0)
    if own.any():
        fits = [each.fit for each, chosen in zip(outcomes, own, strict=True) if chosen]
        errors = np.column_stack([fit.errors[fit.design.mass > 0] for fit in fits])
        typical[np.ix_(own, own)] = errors.T @ errors / len(errors)
    if not typical.any():
        return typical
    size = np.array([np.linalg.norm(each.weights) for each in outcomes])
    shown = np.array([np.sum((each.weights * each.fit.errors) ** 2) for each in outcomes])
    return shortfall(typical * np.outer(size, size), shown)


def excess_floor(outcomes: list[Linearised]) -> Floats:
    """Imbalance beyond the tolerance differs from sample to sample, by about its own size."""
    bias = np.array([each.path.leftover.excess @ each.fit.slopes for each in outcomes])
    return np.outer(bias, bias)


def cluster_floor(weights: Floats, cluster: Ints, total: Floats, common: Floats) -> Floats:
    """Return a weighted mean's covariance, were ``common`` of the ``total`` a cluster's own."""
    together = np.sum(np.bincount(cluster, weights) ** 2)
    return common * together + (total - common) * (weights @ weights)


def within_cluster_covariance(models: list[OutcomeModel], cluster: Ints) -> Floats:
    """Estimate the covariance of two units' errors in one cluster and path, over all paths."""
    products, pairs, confined = np.zeros((len(models), len(models))), 0.0, False
    for path in models[0].paths:
        own = cluster[path.rows]
        errors = np.array([model.shared_errors(path) for model in models])
        sizes = np.bincount(own).astype(float)
        # The path's own mean absorbs this share of its clusters' effects: all, if it has one.
        absorbed = 1 / effective_size(sizes)
        if absorbed < 1:
            sums = np.array([np.bincount(own, each) for each in errors])
            products += sums @ sums.T - errors @ errors.T
            pairs += float(sizes @ (sizes - 1)) * (1 - absorbed)
        else:
            confined |= len(own) > 1
    if not pairs:
        # If each path is one cluster, nothing tells a cluster's effect from a path's.
        return products * (np.nan if confined else 0.0)
    # Make it a covariance matrix, in which each outcome's variance is from its own errors alone.
    raw = np.nan_to_num(products / pairs)
    unit = reciprocal(np.sqrt(raw.diagonal().clip(0)))
    values, vectors = np.linalg.eigh(raw * np.outer(unit, unit))
    near = vectors * values.clip(0) @ vectors.T
    scale = reciprocal(unit) * reciprocal(np.sqrt(near.diagonal()))
    return near * np.outer(scale, scale)
