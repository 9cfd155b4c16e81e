"""Each unit's influence on a strategy's weighted means, when they are not augmented.

Weights that balance the history exactly are those of a regression on it, among the donors that
have weight. So the weighted mean is the recursion with those regressions, and a unit's influence
is its share * (Q - the estimate) + the sum over moves of its weight * its error.
"""

import numpy as np

from bao_xr._arrays import Floats, Ints, squares, take_rows
from bao_xr.core.inference.covariance import FEW_UNITS
from bao_xr.core.recursion.iterate import Influence
from bao_xr.core.regression import SPARE_UNITS, factor, predict
from bao_xr.core.strategies.carry import Balancing, balanced_columns
from bao_xr.core.strategies.cohort import Cohort
from bao_xr.core.strategies.estimator import Curve, Outcome


def plain_influence(
    cohort: Cohort, curve: Curve, outcome: Outcome, balancing: Balancing, by_weight: bool
) -> Influence:
    """Take all horizons through one pass, as columns. Entropy weights weight their regressions."""
    horizons = np.array(curve.horizons, dtype=int)
    later, influence = (np.zeros((len(cohort.mass), len(horizons))) for _ in range(2))
    typical = np.zeros(len(horizons))
    for move in reversed(curve.course.moves):
        rows, values = cohort.rows(move.period), later[cohort.rows(move.period)]
        if move.kind == "treat":
            counts = horizons >= move.period if outcome.cumulative else horizons == move.period
            values += np.outer(outcome.at(cohort, move.period), counts)
        later[:] = 0.0
        for part in move.parts:
            if part.status is None:
                later[rows[part.target]] = values[part.target]
                continue
            history = balanced_columns(cohort, move.period, move.kind, balancing).values
            donors = part.donors[move.after[part.donors] > 0]
            weights = move.after[donors]
            x, at = take_rows(history, donors), take_rows(history, part.target)
            design = factor(x, weights if by_weight else cohort.mass[rows[donors]])
            if len(donors) < design.rank + SPARE_UNITS:  # The errors would be fitted away.
                design = design.restrict(np.zeros(x.shape[1], dtype=bool))
            coefficients = design.fit(values[donors])
            errors = (values[donors] - predict(coefficients, x)) * design.inflation[:, None]
            influence[rows[donors]] += weights[:, None] * errors
            later[rows[part.target]] = predict(coefficients, at)
            spread = np.mean(errors**2, axis=0)
            if len(donors) < FEW_UNITS and not outcome.cumulative:  # Too few to show a spread.
                spread = np.maximum(spread, _outcome_variances(cohort, outcome, horizons))
            typical += (weights @ weights) * spread
    first = cohort.start[:, None] * (later - cohort.start @ later)
    return Influence(influence + first, typical + squares(first))


def _outcome_variances(cohort: Cohort, outcome: Outcome, horizons: Ints) -> Floats:
    return np.array(
        [outcome.at(cohort, h)[cohort.known[cohort.rows(h), h]].var() for h in horizons]
    )
