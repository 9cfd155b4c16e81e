"""Array types and the two products that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Rows = slice | Ints


def gram(x: Floats, mass: Floats) -> Floats:
    """Return x' diag(mass) x, without copying x when the masses are equal."""
    if len(mass) and mass.min() == mass.max():
        return (x.T @ x) * mass[0]
    scaled = x * np.sqrt(mass)[:, None]
    return scaled.T @ scaled


def effective_size(weights: Floats) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))
