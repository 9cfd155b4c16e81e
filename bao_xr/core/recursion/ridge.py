"""A penalised regression with a canonical link, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Floats, cholesky, gram
from bao_xr.core.structural import LINKS, pseudo_inverse

#: Beyond this, a linear predictor is at the edge of its link's range.
EDGE = 25.0


@dataclass(frozen=True)
class Ridge:
    """Coefficients, and the inverse of their penalised information."""

    coefficients: Floats
    inverse: Floats


def invert(information: Floats, penalty: Floats) -> Floats:
    """Invert a penalised information matrix. A trace of ridge settles collinear columns."""
    penalised = information + np.diag(
        penalty + 1e-9 * information.diagonal() + 1e-12 * information[0, 0]
    )
    if (root := cholesky(penalised)) is None:
        return pseudo_inverse(penalised)[0]
    half = np.linalg.inv(root)
    return half.T @ half


def mean_and_slope(linear: Floats, link: str) -> tuple[Floats, Floats]:
    """Return a link's mean, and its derivative, which is also the variance function."""
    if link == "identity":
        return linear, np.ones_like(linear)
    if link == "log":
        mean = np.exp(np.minimum(linear, 500.0))
        return mean, mean
    mean = 1 / (1 + np.exp(-linear.clip(-2 * EDGE, 2 * EDGE)))
    return mean, mean * (1 - mean)


def null_coefficients(y: Floats, mass: Floats, link: str, width: int) -> Floats:
    """Fit the intercept, which is the first column, alone."""
    coefficients = np.zeros(width)
    with np.errstate(divide="ignore"):
        linear = LINKS[link].of_mean(np.array(np.average(y, weights=mass)))
    coefficients[0] = (
        linear if link == "identity" else np.nan_to_num(linear, posinf=EDGE, neginf=-EDGE)
    )
    return coefficients


def fit_ridge(
    x: Floats, y: Floats, mass: Floats, penalty: Floats, link: str, start: Floats | None = None
) -> Ridge:
    """Solve x' (mass * (y - mean)) = penalty * coefficients. The first column of x is ones."""
    coefficients = null_coefficients(y, mass, link, x.shape[1])
    if not np.ptp(y[mass > 0]):
        return Ridge(coefficients, np.zeros((x.shape[1], x.shape[1])))
    if start is not None:
        coefficients = start
    linear, scale = x @ coefficients, np.average(y * y, weights=mass) ** 0.5
    for _ in range(60):
        mean, slope = mean_and_slope(linear, link)
        inverse = invert(gram(x, mass * slope), penalty)
        score = x.T @ (mass * (y - mean)) - penalty * coefficients
        step = inverse @ score
        move = x @ step
        # The curvature can change only e-fold for each unit that the linear predictor moves, so
        # a short step is sure to help. A long one is checked.
        if link != "identity" and np.abs(move).max() > 1:
            length = _step_length(linear, move, y, mass, penalty, coefficients, step, link)
            step, move = step * length, move * length
        coefficients, linear = coefficients + step, linear + move
        # Convergence is quadratic, so what is left after a step this small is far smaller.
        if link == "identity" or score @ step < 1e-5 * scale * mass.sum():
            break
    return Ridge(coefficients, inverse)


def _step_length(
    linear: Floats,
    move: Floats,
    y: Floats,
    mass: Floats,
    penalty: Floats,
    at: Floats,
    step: Floats,
    link: str,
) -> float:
    def loss(length: float) -> float:
        moved, coefficients = linear + length * move, at + length * step
        with np.errstate(over="ignore", invalid="ignore"):
            return float(
                mass @ (LINKS[link].cumulant(moved) - y * moved) + penalty @ coefficients**2 / 2
            )

    length, current = 1.0, loss(0.0)
    while not loss(length) <= current and length > 1e-6:
        length /= 2
    return length
