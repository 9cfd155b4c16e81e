"""Work out how long each unit was followed."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Ints

#: Why a unit's outcome is not used, and how the notice words it.
REASONS = {
    "late": "left out for having no record of the first treatment period",
    "stopped": "lost when their records stop",
    "gap": "censored at a gap in their records",
    "treatment": "lost at a missing treatment",
    "censored": "marked as censored",
    "outcome": "lost for a missing outcome",
}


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
    counts
        The number of units for each of ``REASONS`` that occurs.
    """

    n_treated: Ints
    reach: Ints
    flagged: Bools
    counts: dict[str, int]


def follow(
    present: Bools, treated: Bools, usable: Bools, usable_lags: Bools, flags: Bools, outcome: Bools
) -> Followup:
    """Follow each unit until its first missing row, missing treatment or censoring mark.

    ``usable`` says whether a period's covariates could inform its projection, and ``usable_lags``
    whether they could without that period's own row. A mark in ``flags`` ends follow-up after
    that period's treatment; a last column holds marks on the outcome's own row.
    """
    n, n_periods = present.shape
    observed = present & treated
    n_observed = np.where(observed.all(axis=1), n_periods, observed.argmin(axis=1))
    mark = np.where(flags.any(axis=1), flags.argmax(axis=1) + 1, n_periods + 2)
    n_treated = np.minimum(n_observed, mark)
    flagged = mark <= n_observed + 1

    each, stop = np.arange(n), np.minimum(n_treated, n_periods - 1)
    seen = np.where(mark <= n_treated, usable_lags[each, stop], usable[each, stop])
    reach = np.minimum(n_treated + seen, n_periods)
    reach[~present[:, 0]] = 0

    lost = n_treated < n_periods
    returns = (observed & (np.arange(n_periods) > n_treated[:, None])).any(axis=1)
    rules = {
        "late": reach == 0,
        "censored": flagged,
        "gap": lost & returns,
        "stopped": lost & ~present[each, stop],
        "treatment": lost,
        "outcome": ~outcome,
    }
    reason = np.select(list(rules.values()), list(range(len(rules))), len(rules))
    tally = dict(zip(rules, np.bincount(reason, minlength=len(rules)).tolist(), strict=False))
    return Followup(n_treated, reach, flagged, {key: tally[key] for key in REASONS if tally[key]})


def dropout_notice(counts: dict[str, int], n_units: int) -> str:
    kinds = "; ".join(f"{count:,} {REASONS[reason]}" for reason, count in counts.items())
    tail = ""
    if "late" in counts:
        tail += " Those left out came later or had already gone: the results do not describe them."
    if counts.keys() - {"late"}:
        tail += " Lost units get no weight, but inform the targets while followed."
    return f"Of {n_units:,} units: {kinds}.{tail}"
