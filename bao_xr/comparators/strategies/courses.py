"""Weigh a strategy's followers equally, or by their inverse chances.

At each move the weights are scaled to the chance of being free of any event so far. The weighted
events then add up to the Kaplan-Meier estimate, or with a competing event to Aalen and Johansen's.
"""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Ints
from bao_xr.comparators.method import Plan
from bao_xr.comparators.strategies.chances import Chances
from bao_xr.core.strategies.carry import FREE, Course, Move, Prescription, kept_to, passages
from bao_xr.core.strategies.cohort import Cohort
from bao_xr.errors import SolverError

#: A chance below this is taken for none.
_NO_CHANCE = 1e-6


@dataclass(frozen=True)
class Weighed:
    """A course, and by period whether some followers have had no chance to go on following."""

    course: Course
    separated: Bools


def weigh_followers(
    cohort: Cohort, prescriptions: list[Prescription], plan: Plan, memory: int | None
) -> list[Weighed]:
    """Weigh each strategy. Only a method that uses no weights in its estimate takes ``memory``."""
    chances = None if plan.classifier is None else Chances(cohort, plan.classifier)
    window = memory if plan.kind == "plug-in" else None
    return [_weigh(cohort, each, plan, chances, window) for each in prescriptions]


def _weigh(
    cohort: Cohort,
    prescription: Prescription,
    plan: Plan,
    chances: Chances | None,
    memory: int | None,
) -> Weighed:
    levels, phase = cohort.take(prescription.level), cohort.take(prescription.phase)
    followed = kept_to(levels, cohort.treatment, memory)
    weights, inverse, moves = cohort.start, np.ones(len(levels)), list[Move]()
    separated = np.zeros(cohort.n_periods, dtype=bool)

    def until(n_periods: int) -> Weighed:
        return Weighed(Course(moves, n_periods, followed, phase), separated)

    for period in range(cohort.n_periods):
        rows = cohort.rows(period)
        level, now, recorded = levels[rows, period], weights[rows], np.zeros(len(rows), dtype=bool)
        free = level == FREE
        prescribed = np.where(free, np.nan_to_num(cohort.treatment[rows, period]), level)
        for kind, at_risk, known in passages(cohort, period, rows, free):
            before, first = now * at_risk, period + (kind not in ("seen", "treat"))
            holding = before > 0
            eligible = known & (holding if kind == "seen" else followed[rows, period])
            if chances is not None:
                eligible &= holding  # The chance of coming back after a gap is not modelled.
            if not _supported(level * (kind == "treat"), holding, eligible):
                return until(first)
            if chances is not None:
                if kind == "seen":
                    chance, recorded = np.where(free, chances.of_record(period), 1.0), free
                else:
                    staying = chances.of_staying(period, kind, at_risk, known)
                    chance = np.where(followed[rows, period], staying, 1.0)
                if kind == "treat":
                    chance *= chances.of_treatment(period, level)
                    chance *= np.where(recorded, 1.0, chances.of_record(period))
                if not (chance[eligible] > 1e-300).all():
                    raise SolverError("a fitted probability is zero, so a weight is infinite")
                separated[first:] |= chance[holding].min() < _NO_CHANCE
                inverse[rows[eligible]] /= chance[eligible]
            donors, now = rows[eligible], np.zeros(len(rows))
            now[eligible] = cohort.mass[donors] * plan.capped(inverse[donors], cohort.count[donors])
            now *= before.sum() / now.sum()
            moves.append(Move(period, kind, at_risk, known, prescribed, before, now, []))
        weights = np.zeros(len(weights))
        weights[rows] = now * ~cohort.ended[rows, period]
    return until(cohort.n_periods)


def _supported(level: Ints, holding: Bools, eligible: Bools) -> bool:
    """Whether some unit goes on with each treatment that is prescribed to the followers."""
    return bool(holding.any() and np.isin(level[holding], level[eligible]).all())
