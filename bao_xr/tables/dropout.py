"""Work out how long each unit was followed."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.errors import BRIEF, Note, counted
from bao_xr.tables.censoring import Marks

#: Why a unit's outcome is not used, and how the notice words it.
REASONS = {
    "weightless": "left out for a sample weight of zero",
    "late": "left out for having no record of the first treatment period",
    "gone": "left out for being marked as censored before the first treatment period",
    "before": "left out for an event before the first treatment period",
    "stopped": "lost when their records stop",
    "gap": "censored at a gap in their records",
    "treatment": "lost at a missing treatment",
    "censored": "marked as censored",
    "outcome": "lost for a missing outcome",
}
_LEFT_OUT = {"late", "gone", "before"}


@dataclass(frozen=True)
class Followup:
    """Each unit's follow-up.

    Attributes
    ----------
    n_treated
        How many of its treatments count.
    reach
        How many periods' covariates count: one more, if they were seen before it was lost.
    flagged
        Whether the censoring column cut it short.
    next_lags, next_row
        Units by periods: whether a lost unit's lagged values, and its others, still count in the
        period that it did not reach.
    counts
        The number of units for each of ``REASONS`` that occurs.
    events
        Units by periods: the events that count, if the study has any.
    """

    n_treated: Ints
    reach: Ints
    flagged: Bools
    next_lags: Bools
    next_row: Bools
    counts: dict[str, int]
    events: Floats | None


def follow(
    present: Bools,
    treated: Bools,
    usable: Bools,
    usable_lags: Bools,
    marks: Marks,
    outcome: Bools,
    events: Floats | None,
    before: Bools,
) -> Followup:
    """Follow each unit until its first missing row, missing treatment, censoring mark or event.

    ``usable`` says whether a period's covariates could inform its projection, and ``usable_lags``
    whether they could without that period's own row. ``before`` flags events before the study.
    """
    n, n_periods = present.shape
    flags, gone = marks.after, marks.early[:, 0]
    observed = present & treated & ~gone[:, None]
    closed = np.zeros_like(present)
    if events is not None:
        events = np.where(flags[:, :-1], np.nan, events)
        events[flags[:, -1], -1] = np.nan
        closed[:, 1:] = np.logical_or.accumulate(events[:, :-1] != 0, axis=1)
    at_risk = observed & ~closed
    n_observed = np.where(at_risk.all(axis=1), n_periods, at_risk.argmin(axis=1))
    mark = np.where(flags.any(axis=1), flags.argmax(axis=1) + 1, n_periods + 2)
    n_treated = np.minimum(n_observed, mark)
    flagged = mark <= n_observed + 1

    each, stop = np.arange(n), np.minimum(n_treated, n_periods - 1)
    barred = marks.early | closed
    seen = np.where(mark <= n_treated, usable_lags[each, stop], usable[each, stop])
    reach = np.minimum(n_treated + (seen & ~barred[each, stop]), n_periods)
    reach[~present[:, 0]] = 0

    lost = n_treated < n_periods
    unreached = lost & (reach == n_treated) & (reach > 0)
    next_lags = unreached[:, None] & (np.arange(n_periods) == reach[:, None]) & ~barred
    next_row = next_lags & (mark > n_treated)[:, None]
    returns = (observed & (np.arange(n_periods) >= n_treated[:, None])).any(axis=1)
    ordinary = np.zeros(n, dtype=bool)
    if events is not None:
        events[np.arange(n_periods) >= n_treated[:, None]] = np.nan
        # With events, follow-up is expected to end at different times.
        ordinary = flagged | (~returns & (closed | ~present)[each, stop])
    rules = {
        "before": before,
        "gone": gone,
        "late": reach == 0,
        "ordinary": ordinary,
        "censored": flagged,
        "gap": lost & returns,
        "stopped": lost & ~present[each, stop],
        "treatment": lost,
        "outcome": ~outcome,
    }
    reason = np.select(list(rules.values()), list(range(len(rules))), len(rules))
    tally = dict(zip(rules, np.bincount(reason, minlength=len(rules)).tolist(), strict=False))
    counts = {key: tally[key] for key in REASONS if tally.get(key)}
    return Followup(n_treated, reach, flagged, next_lags, next_row, counts, events)


def dropout_notice(counts: dict[str, int], n_units: int, n_partly_seen: int) -> str:
    kinds = "; ".join(f"{count:,} {REASONS[reason]}" for reason, count in counts.items())
    tail = ""
    if counts.keys() & _LEFT_OUT:
        tail += " Those left out came later or had already gone: the results do not describe them."
    if counts.keys() - {"weightless", *_LEFT_OUT}:
        tail += " Lost units get no weight, but inform the targets while followed."
    if n_partly_seen:
        tail += (
            f" For {counted(n_partly_seen, 'unit')} with only some covariates of the period of "
            "loss, "
            "the targets use predictions of the others."
        )
    start = f"Of {n_units:,} units: {kinds}."
    if len(start) > BRIEF - 60:
        start = f"Of {n_units:,} units, {sum(counts.values()):,} are lost or left out."
    assumed = " Loss is adjusted for." * bool(counts.keys() - {"weightless", *_LEFT_OUT})
    return Note.of(f"Of {n_units:,} units: {kinds}.{tail}", start + assumed)
