"""Entropy balancing with no tolerance, by Newton's method on its smooth dual."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp

from bao_xr._arrays import Floats, gram


def balance_exactly(columns: Floats, base: Floats) -> Floats | None:
    """Return the weights nearest the base weights that give each column a mean of zero.

    They sum to one. Returns None if no positive weights do.
    """
    score = np.log(base / base.sum())
    floor, cost = score.min(), 0.0
    for _ in range(100):
        weights = np.exp(score - cost)
        gap = weights @ columns
        if np.abs(gap).max() < 1e-8:
            return weights
        curvature = gram(columns, weights) - np.outer(gap, gap)
        curvature.flat[:: len(gap) + 1] += 1e-10  # Columns may repeat.
        move = columns @ cho_solve(cho_factor(curvature), gap)
        length = 1.0
        while (lower := logsumexp(score - length * move)) > cost + 1e-14 and length > 1e-12:
            length /= 2
        score, cost = score - length * move, lower
        if cost < floor:  # No weights are further from the base than this, so there are none.
            return None
    return None
