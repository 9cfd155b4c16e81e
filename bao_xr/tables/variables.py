"""Read a laid-out table's values."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bao_xr._arrays import Bools, Floats
from bao_xr.errors import InputError, listing
from bao_xr.study.paths import are_codes, level_codes
from bao_xr.study.times import time_labels
from bao_xr.tables.columns import Coded, read_covariate, read_numbers, read_treatment
from bao_xr.tables.layouts import Layout, Source

COVARIATES = ("covariates", "lagged", "baseline")


@dataclass(frozen=True)
class Options:
    """The arguments of ``panel`` that say how to read values."""

    treated: object
    kind: str
    missing: str
    categorical: list[str]
    decimal: str | None


@dataclass(frozen=True)
class Variable:
    """A source's values, units by periods."""

    source: Source
    values: Floats
    levels: list[str] | None

    @cached_property
    def measured(self) -> Bools:
        return np.asarray(~np.isnan(self.values).all(axis=0))


def without_weightless(layout: Layout, options: Options) -> Layout:
    """Leave out units whose sample weight is zero, before any of their other values are read."""
    for source in layout.of("sample_weight"):
        with suppress(InputError):  # A fault is reported later, with those of the other columns.
            weights = _read(source, layout, options).values
            zero = np.fmax.reduce(np.abs(weights), axis=1) == 0
            if zero.any() and not zero.all():
                return replace(layout.only(np.flatnonzero(~zero)), n_weightless=int(zero.sum()))
    return layout


def read_variables(layout: Layout, options: Options, problems: list[str]) -> list[Variable]:
    """Read every source, adding what is wrong to ``problems``."""
    variables = []
    for source in layout.of("treatment", *COVARIATES, "outcome", "censored", "sample_weight"):
        try:
            variables.append(_read(source, layout, options))
        except InputError as error:
            problems.append(str(error))
    times = time_labels(layout.times)
    for variable in variables:
        problems += _emptiness(variable, times)
    return variables


def _read(source: Source, layout: Layout, options: Options) -> Variable:
    # Only the rows in use are read, so a fault in any other row does not matter.
    held = source.rows >= 0
    column = source.column.take(source.rows[held])
    if source.role == "treatment":
        coded = read_treatment(column, options.treated, options.kind, options.decimal)
    elif source.role in COVARIATES:
        declared = source.name in options.categorical
        coded = read_covariate(column, options.decimal, declared, len(layout.units))
    else:
        coded = Coded(read_numbers(column, options.decimal))
    values = np.full(source.rows.shape, np.nan)
    values[held] = coded.values
    variable = Variable(source, values, coded.levels)
    layout.notes += _doubts(variable, coded, time_labels(layout.times))
    if source.role == "treatment" and options.kind == "categorical":
        layout.notes += _recoding(column, coded.levels or [])
    return variable


def _recoding(column: pd.Series, levels: list[str]) -> list[str]:
    """Say how a treatment's levels were numbered, unless the user's own order or codes stand."""
    if isinstance(column.dtype, pd.CategoricalDtype) or are_codes(levels):
        return []
    return [
        f"Paths and models use codes for the levels of {column.name!r}: {level_codes(levels)}. "
        "The first is the reference. To choose the order, make the column a Categorical."
    ]


def _doubts(variable: Variable, coded: Coded, times: list[str]) -> list[str]:
    """Say what may be a slip in a column that can still be read."""
    name, notes = variable.source.name, []
    if coded.merged:
        notes.append(f"In {name!r}, {listing(coded.merged)} count as one level each.")
    if variable.source.role not in COVARIATES:
        return notes
    if coded.levels:
        counts = np.bincount(coded.values[~np.isnan(coded.values)].astype(int))
        if once := [repr(coded.levels[code]) for code in np.flatnonzero(counts == 1)]:
            notes.append(
                f"These levels of {name!r} occur once, so they cannot be balanced: "
                f"{listing(once)}. Correct them if they are slips, or group them with others."
            )
    empty = np.flatnonzero((variable.source.rows >= 0).any(axis=0) & ~variable.measured)
    if len(empty):
        periods = listing(times[t] for t in empty)
        notes.append(f"{name!r} has no values for period {periods}, so it is not balanced there.")
    return notes


def _emptiness(variable: Variable, times: list[str]) -> list[str]:
    name, role, measured = variable.source.name, variable.source.role, variable.measured
    if role == "treatment" and not measured.all():
        empty = listing(np.array(times)[~measured])
        return [
            f"The treatment {name!r} has no values in period {empty}. Pick the treatment periods "
            "with times=, and the outcome's with outcome_time=."
        ]
    if measured.any():
        return []
    remedy = {
        "baseline": f"in the first period, {times[0]}. What is measured only later is no baseline "
        "covariate: name it in covariates=",
        "outcome": "where the outcome is read. Choose its period with outcome_time=",
    }.get(role, "in any period of the study. Leave it out")
    return [f"{name!r} has no values {remedy}."]
