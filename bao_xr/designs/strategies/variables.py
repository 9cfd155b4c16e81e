"""The figures of a fit by strategy, each by strategy and period."""

from typing import Any

import numpy as np

from bao_xr._arrays import Bools, Floats, effective_size
from bao_xr.core.balance import chance_scores, weight_spread
from bao_xr.core.strategies.carry import FREE, Move, Part, balanced_columns
from bao_xr.core.strategies.cohort import standardize
from bao_xr.designs.extra import STAGES, flag_extra, with_extra
from bao_xr.designs.strategies.follower import Follower
from bao_xr.study.schema import EVENT, text_array

NO_DONORS = "no donors"
BY_PERIOD = ("strategy", "time")


def follow_variables(follower: Follower) -> dict[str, Any]:
    """Return what ``follow`` adds to the Dataset, beside the features."""
    cohort, history = follower.cohort, list(follower.history)
    shape, n = (len(follower.names), cohort.n_periods), len(cohort.mass)
    weights = np.zeros((shape[0], n, shape[1]))
    at_risk, donors, events = np.zeros((3, *shape), dtype=np.int64)
    ess, status = np.full(shape, np.nan), np.full(shape, NO_DONORS, dtype=object)
    prices = np.full((*shape, len(history)), np.nan)
    for s, course in enumerate(follower.courses):
        status[s, : course.n_periods] = "balanced"
        for move in course.moves:
            period = move.period + move.after_outcome
            for part in move.parts:
                if part.status not in (None, "balanced"):
                    status[s, period] = part.status if period < course.n_periods else NO_DONORS
        for move in course.treatments:
            t, rows = move.period, cohort.rows(move.period)
            own = rows[np.concatenate([np.zeros(0, int), *(part.donors for part in move.parts)])]
            weights[s, rows, t], donors[s, t] = (
                (n - follower.study.outside.sum()) * move.after,
                len(own),
            )
            ess[s, t] = effective_size(move.after) if move.parts else 0.0
            if follower.study.events is not None:
                events[s, t] = np.sum(follower.study.events[own, t] == EVENT)
            prices[s, t] = _shadow_prices(move, history)
        for t in range(min(course.n_periods + 1, cohort.n_periods)):
            at_risk[s, t] = kept_so_far(follower, s, t).sum()
    each_unit = ("strategy", "unit", "time")
    return {
        "strategy": text_array(follower.names),
        "history": text_array(history),
        "prescribed": (each_unit, follower.prescribed),
        "phase": (each_unit, follower.phase),
        "known": (("unit", "time"), follower.known),
        "weights": (each_unit, weights),
        "n_at_risk": (BY_PERIOD, at_risk),
        "n_units": (BY_PERIOD, donors),
        "n_events": (BY_PERIOD, events),
        "ess": (BY_PERIOD, ess),
        "status": (BY_PERIOD, status),
        "delta": ("history", [follower.balancing.delta[name] for name in history]),
        "imbalance": ((*BY_PERIOD, "history"), imbalances(follower, weighted=True)),
        "shadow_price": ((*BY_PERIOD, "history"), prices),
    }


def kept_so_far(follower: Follower, strategy: int, period: int) -> Bools:
    """Flag the units that enter a period, having kept to the strategy for as long as counts."""
    memory, study = follower.settings.memory, follower.study
    recent = slice(0 if memory is None else max(period - memory, 0), period)
    level = follower.prescribed[strategy, :, recent]
    kept = ((level == FREE) | (level == study.treatment[:, recent])).all(axis=1)
    return kept & (study.reach > period) & ~study.outside


def imbalances(follower: Follower, weighted: bool) -> Floats:
    """Return strategies by periods by columns of the history: the donors' distance from the target.

    It is in SDs of the units at risk. Where the target is split, each part counts by its weight.
    Unweighted, the donors have only their sample weights.
    """
    cohort, history = follower.cohort, list(follower.history)
    found = np.full((len(follower.names), cohort.n_periods, len(history)), np.nan)
    for period in range(cohort.n_periods):
        columns = balanced_columns(cohort, period, "treat", follower.balancing)
        places = [history.index(name) for name in columns.names]
        for s, course in enumerate(follower.courses):
            if period < course.n_periods:
                move = course.treatments[period]
                own = move.after if weighted else cohort.mass[cohort.rows(period)]
                found[s, period, places] = distance(move, own, columns.values)
    return found


def distance(move: Move, weights: Floats, columns: Floats) -> Floats:
    total = np.zeros(columns.shape[1])
    for part in move.parts:
        total += move.share(part) * np.abs(part_contrast(move, part, weights) @ columns)
    return total


def part_contrast(move: Move, part: Part, weights: Floats) -> Floats:
    """Return signed weights on a period's rows: the part's donors, less its target."""
    contrast = np.zeros(len(weights))
    contrast[part.donors] = weights[part.donors] / weights[part.donors].sum()
    contrast[part.target] -= move.before[part.target] / move.before[part.target].sum()
    return contrast


def _shadow_prices(move: Move, history: list[str]) -> Floats:
    """Add up the parts' shadow prices, as the fall in the sum of all their squared weights."""
    total = np.zeros(len(history))
    for part in move.parts:
        total += move.share(part) ** 2 * np.array(
            [part.shadow_price.get(name, 0.0) for name in history]
        )
    return total


def strategy_balance(follower: Follower, extra: list[str] | None) -> dict[str, Any]:
    """Return what ``balance`` adds."""
    spread = np.full((3, len(follower.names), follower.cohort.n_periods), np.nan)
    for s, course in enumerate(follower.courses):
        for move in (move for move in course.treatments if move.parts):
            donors = np.concatenate([part.donors for part in move.parts])
            spread[:, s, move.period] = weight_spread(move.after[donors])
    stages = np.array([imbalances(follower, weighted) for weighted in (False, True)])
    added: dict[str, Any] = {
        "stage": text_array(STAGES),
        "history_imbalance": (("stage", *BY_PERIOD, "history"), stages),
    }
    for name, values in zip(("cv", "max", "zeros"), spread, strict=True):
        added[f"weight_{name}"] = BY_PERIOD, values
    return added | ({} if extra is None else _check_extra(follower, extra))


def _check_extra(follower: Follower, specs: list[str]) -> dict[str, Any]:
    """Score each extra term in its own period, against what the balanced history predicts."""
    cohort, shape = follower.cohort, (len(follower.names),)
    both, balanced = with_extra(follower.study, follower.features, specs)
    extra = np.flatnonzero(~balanced)
    imbalance, scores = np.full((2, *shape, len(extra)), np.nan), np.zeros((*shape, len(extra)))
    for period in np.unique(both.period[extra]).tolist():
        rows, own = cohort.rows(period), both.period[extra] == period
        values, mass = both.values[np.ix_(rows, extra[own])], cohort.mass[rows]
        standardize(values, mass)
        history = balanced_columns(cohort, period, "treat", follower.balancing).values
        flags = np.arange(history.shape[1] + values.shape[1]) < history.shape[1]
        for s, course in enumerate(follower.courses):
            if period < course.n_periods and (move := course.treatments[period]).parts:
                imbalance[:, s, own] = [distance(move, w, values) for w in (mass, move.after)]
                contrast = (move.after - move.before)[:, None] / move.before.sum()
                scores[s, own] = chance_scores(np.hstack([history, values]), flags, mass, contrast)[
                    0
                ]
    names = text_array(both.labels)[extra]
    return {
        "extra_feature": names,
        "extra_imbalance": (("stage", "strategy", "extra_feature"), imbalance),
        "extra_z": (("strategy", "extra_feature"), scores),
        "extra_flagged": ("extra_feature", flag_extra(scores, names)),
    }
