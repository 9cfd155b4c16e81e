"""A study's outcomes, period by period."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools
from bao_xr.core.sample import Unsorted
from bao_xr.core.strategies.estimator import Outcome
from bao_xr.designs.strategies.follower import glimpses
from bao_xr.study.record import Record
from bao_xr.study.schema import (
    COMPETING,
    EVENT,
    Study,
    labels,
    numbers,
    read_outcomes,
    refuse_units,
)


@dataclass(frozen=True)
class Observed:
    """An outcome, and units by periods of where it is known.

    One that is measured once counts as known in each earlier period that a unit got through.
    """

    outcome: Outcome
    known: Bools
    periods: list[int]


def read_observed(record: Record, study: Study, competing: str) -> dict[str, Observed]:
    """Return each outcome by name."""
    ds, treated, n_periods = record.ds, ~np.isnan(study.treatment), len(study.times)
    every = list(range(n_periods))
    if study.events is not None:
        known = ~np.isnan(study.events) & ((study.events != COMPETING) | (competing != "censor"))
        happened = Outcome(Unsorted(np.where(known, study.events == EVENT, np.nan)), True)
        return {study.panel.event: Observed(happened, known, every)}
    if "outcomes" not in ds.variables:
        return {}
    found, final = {}, read_outcomes(ds)
    repeated = numbers(ds, "period_outcomes") if "period_outcomes" in ds.variables else None
    if repeated is not None:
        bad = np.asarray(np.isinf(repeated).any(axis=(1, 2)))
        refuse_units(ds, bad, "Outcomes are infinite", "Correct them, or set them to NaN if lost.")
    for o, name in enumerate(labels(ds, "outcome")):
        if repeated is None:
            values, known = np.full(treated.shape, np.nan), seen_again(record, study)
            values[:, -1] = final[:, o]
            known[:, -1] &= ~np.isnan(final[:, o])
        else:
            values = repeated[:, :, o]
            known = treated & ~np.isnan(values)
        outcome = Outcome(Unsorted(np.where(known, values, np.nan)), False)
        found[name] = Observed(outcome, known, every[-1:] if repeated is None else every)
    return found


def seen_again(record: Record, study: Study) -> Bools:
    """Flag, by unit and period, those who took its treatment and were seen again."""
    seen = study.reach[:, None] > np.arange(len(study.times)) + 1
    for period, values in glimpses(study).items():
        seen[:, period] |= ~np.isnan(values).any(axis=1)
    seen[:, -1] = numbers(record.ds, "censored") == 0 if "censored" in record.ds.variables else True
    return seen & ~np.isnan(study.treatment)
