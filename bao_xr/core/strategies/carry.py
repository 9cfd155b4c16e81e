"""Carry a strategy's weights forward, period by period.

The weights start as the target's shares. Whenever some units that carry weight leave, because
they depart from the strategy or are lost, the weight goes to donors who did not: the least
variable non-negative weights whose mean history is that of the units who held it. The weight of
those who have an event stays with it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints, squares, take_rows
from bao_xr._progress import Advance, silent
from bao_xr.core.sample import Unsorted
from bao_xr.core.strategies.cohort import Cohort, Columns
from bao_xr.core.weighting import relax, weigh_program
from bao_xr.solvers import Program, Route, excess

#: In a prescription, a period that is left to take its natural course.
FREE = -1
#: In SDs. Below this, imbalance is reported in the summary, and gives no warning.
_NEGLIGIBLE = 0.02
_AFTER_OUTCOME = ("stay", "glimpse")


@dataclass(frozen=True)
class Prescription:
    """Units by periods: the treatment that a strategy asks for, given the unit's own past.

    ``phase`` tells apart units whose later prescriptions differ, as they do in a grace period.
    """

    level: Unsorted
    phase: Unsorted


@dataclass(frozen=True)
class Balancing:
    """How to pose and solve the programs. ``delta`` is by the name of a column of the history."""

    delta: Mapping[str, float]
    past_names: list[str]
    memory: int | None
    infeasible: str
    route: Route


@dataclass(frozen=True)
class Part:
    """Units that are alike in their prescription. Both are places among the period's rows.

    ``status`` is None if nobody left, so that the weights passed on as they were. ``excess`` is
    the worst imbalance beyond the tolerance.
    """

    target: Ints
    donors: Ints
    status: str | None
    shadow_price: dict[str, float]
    excess: float


@dataclass(frozen=True)
class Move:
    """One passing on of the weights. Its arrays have an entry for each of the period's rows.

    Attributes
    ----------
    kind
        ``"treat"``: to those who take the prescribed treatment and have a known outcome.
        ``"stay"``: to those who are seen in the next period. ``"seen"``: to those whose treatment
        is recorded, where the strategy leaves it free. ``"glimpse"``: a second ``"stay"``,
        which also balances the lagged values of those who were lost.
    at_risk, known
        Who arrives at the move, and who is still seen after it, whatever their treatments.
    prescribed
        The treatment's code under the strategy.
    before, after
        The weights. Each sums to the chance of being free of any event so far.
    """

    period: int
    kind: str
    at_risk: Bools
    known: Bools
    prescribed: Floats
    before: Floats
    after: Floats
    parts: list[Part]

    def share(self, part: Part) -> float:
        """Return a part's share of the weight that is moved."""
        return float(self.before[part.target].sum() / self.before.sum())

    @property
    def after_outcome(self) -> bool:
        """Whether the move comes after its period's outcome, and so bears only on later ones."""
        return self.kind in _AFTER_OUTCOME


@dataclass(frozen=True)
class Course:
    """A strategy's moves. It has weights for the first ``n_periods``, and then ran out of donors.

    ``followed`` is units by periods: whether a unit has kept to the strategy for as long as counts.
    """

    moves: list[Move]
    n_periods: int
    followed: Bools
    phase: Ints

    @property
    def unbalanced(self) -> Bools:
        """Flag the periods by which excess imbalance adds up to enough to matter.

        A part counts by its share of the weight, so one of a few units seldom does.
        """
        added = np.zeros(self.followed.shape[1])
        for move in self.moves:
            for part in move.parts:
                added[move.period + move.after_outcome] += part.excess * move.share(part)
        return added.cumsum() > _NEGLIGIBLE

    @property
    def treatments(self) -> list[Move]:
        """The move that gives each period's weights."""
        return [move for move in self.moves if move.kind == "treat"]


def balanced_columns(cohort: Cohort, period: int, kind: str, balancing: Balancing) -> Columns:
    """Return the history that a move balances."""
    history, past = cohort.history(period, kind == "glimpse"), cohort.past(period, balancing.memory)
    values = np.empty((len(past), len(history.names) + past.shape[1]), order="F")
    np.concatenate([history.values, past], axis=1, out=values)
    return Columns(values, history.names + balancing.past_names)


def carry(
    cohort: Cohort,
    prescription: Prescription,
    balancing: Balancing,
    advance: Advance = silent,
) -> Course:
    """Weigh every period, or until a part has no donors."""
    level, phase = cohort.take(prescription.level), cohort.take(prescription.phase)
    followed = kept_to(level, cohort.treatment, balancing.memory)
    weights, moves = cohort.start, list[Move]()
    for period in range(cohort.n_periods):
        rows = cohort.rows(period)
        if not len(rows):
            return Course(moves, period, followed, phase)
        own, free = cohort.treatment[rows, period], level[rows, period] == FREE
        prescribed = np.where(free, np.nan_to_num(own), level[rows, period])
        group = phase[rows, period].astype(np.int64) * (cohort.n_levels + 1)
        now = weights[rows]
        for kind, at_risk, known in passages(cohort, period, rows, free):
            if kind == "seen":
                keys, eligible = (
                    group + level[rows, period],
                    known & ((now > 0) | followed[rows, period]),
                )
            else:
                keys, eligible = group + prescribed.astype(int), known & followed[rows, period]
            moved = _move(cohort, period, kind, balancing, now * at_risk, keys, eligible)
            if moved is None:
                return Course(moves, period + (kind in _AFTER_OUTCOME), followed, phase)
            moves.append(Move(period, kind, at_risk, known, prescribed, now * at_risk, *moved))
            now = moved[0]
        weights = np.zeros(len(weights))
        weights[rows] = now * ~cohort.ended[rows, period]
        advance(1)
    return Course(moves, cohort.n_periods, followed, phase)


def kept_to(level: Ints, treatment: Floats, memory: int | None) -> Bools:
    """Flag those who kept to the strategy in a period and the ``memory`` before it, or in all."""
    departures = ((level != FREE) & (treatment != level)).cumsum(axis=1, dtype=np.int16)
    if memory is not None:
        departures[:, memory + 1 :] -= departures[:, : -memory - 1].copy()
    return departures == 0


def passages(
    cohort: Cohort, period: int, rows: Ints, free: Bools
) -> Iterator[tuple[str, Bools, Bools]]:
    """Yield a period's moves: the kind, who arrives, and who is still seen afterwards."""
    at_risk = np.ones(len(rows), dtype=bool)
    unrecorded = free & np.isnan(cohort.treatment[rows, period])
    if unrecorded.any():
        yield "seen", at_risk, ~unrecorded
    known = cohort.known[rows, period]
    yield "treat", ~unrecorded, known
    survivors, continuing = known & ~cohort.ended[rows, period], cohort.reach[rows] > period + 1
    glimpsed = continuing
    if period in cohort.glimpses:
        glimpsed = np.asarray(~np.isnan(cohort.glimpses[period][rows]).any(axis=1))
    if period + 1 < cohort.n_periods and (survivors & ~glimpsed).any():
        yield "stay", survivors, survivors & glimpsed
    if (survivors & glimpsed & ~continuing).any():
        yield "glimpse", survivors & glimpsed, survivors & continuing


def _move(
    cohort: Cohort,
    period: int,
    kind: str,
    balancing: Balancing,
    before: Floats,
    keys: Ints,
    eligible: Bools,
) -> tuple[Floats, list[Part]] | None:
    """Pass each part's weight to its donors. Return None if a part has none.

    So too if no weight is left: the last donors had the event, and stood for others who did not.
    """
    if not before.any():
        return None
    after, parts, holding, columns = np.zeros(len(before)), [], before > 0, None
    for key in np.flatnonzero(np.bincount(keys[holding] + 1)) - 1:
        part = keys == key
        target, donors = np.flatnonzero(holding & part), np.flatnonzero(eligible & part)
        if not len(donors):
            return None
        status, price, beyond = None, {}, 0.0
        if eligible[target].all():
            after[target] = before[target]
        else:
            columns = columns or balanced_columns(cohort, period, kind, balancing)
            program = _program(cohort, period, columns, balancing, before * part, donors)
            fit = weigh_program(program, balancing.infeasible, balancing.route)
            # Under infeasible="raise", softened weights serve the error's message.
            fit = fit or relax(program, "soften", balancing.route)
            after[donors] = fit.solution.weights * before[target].sum()
            status, price = fit.status, dict(zip(columns.names, fit.shadow_price, strict=True))
            beyond = float(np.abs(excess(fit.solution.imbalance, program.delta)).max())
        parts.append(Part(target, donors, status, price, beyond))
    return after, parts


def _program(
    cohort: Cohort,
    period: int,
    columns: Columns,
    balancing: Balancing,
    target: Floats,
    donors: Ints,
) -> Program:
    """Ask that the donors' weighted mean history be the mean under the ``target`` weights."""
    basis = np.empty((len(donors), len(columns.names) + 1), order="F")
    basis[:, 0] = 1.0
    np.subtract(
        take_rows(columns.values, donors), target @ columns.values / target.sum(), out=basis[:, 1:]
    )
    basis[:, squares(basis) < 1e-18 * len(donors)] = 0.0  # Alike in the donors and the target.
    rows = cohort.rows(period)[donors]
    mass = cohort.mass[rows]
    tolerance = np.array([0.0, *(balancing.delta.get(name, 0.0) for name in columns.names)])
    return Program(basis, mass / mass.sum(), tolerance, 1, cohort.count[rows].sum())
