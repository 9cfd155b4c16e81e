"""How far a hidden variable can move a mean, or a difference of two.

Had the variable been balanced too, the weights w would be some w*. The estimate's bias is the sum
over the recursion's stages of sum((w - w*) * e), with e the stage's errors. Say that the variable
explains a share r_y of sum(e²), and that sum((w* - w)²) is r_z / (1 - r_z) times sum(w²). By Cauchy
and Schwarz,

    |bias| <= sqrt(r_y * r_z / (1 - r_z)) * the sum over stages of sqrt(sum(e²) * sum(w²)).

The inner sums run over the stage's donors, since both weights are zero elsewhere.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bao_xr._arrays import Bools, Floats
from bao_xr.core.recursion.iterate import Recursion
from bao_xr.core.recursion.stages import Learner


@dataclass(frozen=True)
class Trace:
    """One mean's recursion. Each stage has a key, which two means share, and flags for its donors.

    ``learner`` returns a new learner of the kind that the recursion used.
    """

    recursion: Recursion
    keys: list[Hashable]
    donors: list[Bools]
    learner: Callable[[], Learner]


@dataclass(frozen=True)
class _Leg:
    """One mean at one stage. ``moved`` says that its weights are no longer the target's own."""

    mass: Floats
    donors: Bools
    weights: Floats
    errors: Floats
    moved: bool


def _legs(trace: Trace) -> dict[Hashable, _Leg]:
    legs, moved = {}, False
    for key, donors, solved in zip(trace.keys, trace.donors, trace.recursion.solved, strict=True):
        stage, weights = solved.stage, solved.stage.tasks[0].weights
        own = trace.recursion.start[stage.rows] * stage.at_risk
        moved = moved or bool(np.abs(weights - own).sum() > 1e-6)
        legs[key] = _Leg(stage.mass, donors, weights, solved.errors[0], moved)
    return legs


def _terms(means: list[dict[Hashable, _Leg]]) -> Iterator[tuple[Floats, Floats]]:
    """Yield the errors and the weights of each sum in the bias, scaled for the sample weights.

    Until somebody leaves, no hidden variable can change the weights, so those stages add nothing.
    A unit that is a donor to both means adds w_a e_a - w_b e_b. That is the difference of its
    weights times its mean error, plus its mean weight times the difference of its errors.
    """
    for key in dict.fromkeys(key for legs in means for key in legs):
        a, *others = (legs[key] for legs in means if key in legs)
        b = others[0] if others else replace(a, donors=a.donors & False, weights=a.weights * 0)
        if not (a.moved or b.moved):
            continue
        either, both = a.donors | b.donors, a.donors & b.donors
        mean_error = (a.errors * a.donors + b.errors * b.donors) / (1 + both)
        for rows, errors, weights in (
            (either, mean_error, a.weights - b.weights),
            (both, a.errors - b.errors, (a.weights + b.weights) / 2),
        ):
            root = np.sqrt(a.mass[rows])
            yield errors[rows] * root, weights[rows] / root


def bias_scale(traces: list[Trace]) -> float:
    """Return what ``bias_factor`` multiplies, for one mean or for the first less the second."""
    terms = _terms(list(map(_legs, traces)))
    return float(sum(np.sqrt((e @ e) * (w @ w)) for e, w in terms))


def bias_factor(r_y: ArrayLike, r_z: ArrayLike) -> Floats:
    return np.sqrt(np.multiply(r_y, r_z) / np.subtract(1, r_z))


def robustness_value(distance: float, scale: float) -> float:
    """Return the r_y = r_z at which the bound reaches so far; one if it never does."""
    if distance <= 0:
        return 0.0
    return float(2 * distance / (distance + np.hypot(distance, 2 * scale)))


def strength(measured: list[Trace], hidden: list[Trace]) -> tuple[float, float]:
    """Return the r_y and r_z of what the ``measured`` recursions have and the ``hidden`` lack.

    Each stage counts by its part in the bound. At those averages, the bound still holds.
    """
    short, long = [], []
    for with_it, without in zip(measured, hidden, strict=True):
        own, full, errors = _legs(without), _legs(with_it), _explained(with_it, without)
        own = {k: replace(leg, donors=leg.donors | full[k].donors) for k, leg in own.items()}
        short.append(own)
        long.append(
            {k: replace(leg, weights=full[k].weights, errors=errors[k]) for k, leg in own.items()}
        )
    total = r_y = odds = 0.0
    for (e, w), (left, true) in zip(_terms(short), _terms(long), strict=True):
        if size := float(np.sqrt((e @ e) * (w @ w))):
            total += size
            r_y += size * max(1 - float(left @ left / (e @ e)), 0.0)
            odds += size * float(np.sum((true - w) ** 2) / (w @ w))
    return (r_y / total, odds / (total + odds)) if total else (0.0, 0.0)


def _explained(measured: Trace, hidden: Trace) -> dict[Hashable, Floats]:
    """Regress the hidden recursion's values on the whole history, and return the errors.

    The measured recursion's own errors will not do: before the last stage, its values differ.
    """
    learner, errors = measured.learner(), dict[Hashable, Floats]()
    stages = zip(hidden.keys, measured.recursion.solved, hidden.recursion.solved, strict=True)
    for key, long, short in reversed(list(stages)):
        known, treatment = short.stage.mass > 0, short.stage.treatment
        values = (short.errors[0] + short.regression.models[0].predict(treatment)) * known
        short.regression.release()
        fitted = learner(long.stage, [values]).models[0].predict(long.stage.treatment)
        errors[key] = (values - fitted) * known
    return errors


def e_value(low: float, high: float) -> float:
    """Return the E-value of the risk ratio in an interval that is nearest to one."""
    ratio = max(low, 1 / high, 1.0)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))
