"""Read a laid-out table's values, and build the Dataset from them."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.errors import InputError, counted, listing, raise_all
from bao_xr.study.paths import are_codes, level_codes
from bao_xr.study.record import Record
from bao_xr.study.schema import DIMS, missing_message, read_study, text_array
from bao_xr.study.settings import PanelSettings
from bao_xr.study.times import time_coordinate, time_labels
from bao_xr.tables.censoring import Marks, read_marks
from bao_xr.tables.columns import Coded, read_covariate, read_numbers, read_treatment
from bao_xr.tables.dropout import Followup, dropout_notice, follow
from bao_xr.tables.events import check_events
from bao_xr.tables.layouts import Layout, Source, check_size
from bao_xr.tables.units import identify, level_coordinate

_COVARIATES = ("covariates", "lagged", "baseline")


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


@dataclass
class _Covariates:
    """Columns of the covariate array, each as a recipe, so that it is sized before it is filled."""

    names: list[str] = field(default_factory=list)
    recipes: list[Callable[[], Floats]] = field(default_factory=list)
    categories: dict[str, list[str]] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)
    indicators: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, recipe: Callable[[], Floats]) -> None:
        self.names.append(name)
        self.recipes.append(recipe)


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
    for source in layout.of("treatment", *_COVARIATES, "outcome", "censored", "sample_weight"):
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
    elif source.role in _COVARIATES:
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
    if variable.source.role not in _COVARIATES:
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


def assemble(layout: Layout, variables: list[Variable], options: Options, unit: str) -> xr.Dataset:
    """Build the Dataset. Notices for the user are added to ``layout.notes``."""

    def of(*roles: str) -> list[Variable]:
        return [variable for variable in variables if variable.source.role in roles]

    (treatment,) = of("treatment")
    n, n_periods = treatment.values.shape
    outcomes = np.hstack([np.empty((n, 0)), *(variable.values for variable in of("outcome"))])
    followup = _follow(layout, treatment, of(*_COVARIATES), of("censored"), outcomes, options)
    kept = np.flatnonzero(followup.reach > 0)
    if not len(kept):
        raise InputError("No unit has a treatment in the first period. Check times= and lagged=.")
    n_treated, reach = followup.n_treated[kept], followup.reach[kept]
    followed = (followup.n_treated == n_periods) & ~followup.flagged
    complete = followed & ~np.isnan(outcomes).any(axis=1)
    for trail, final in zip(layout.trails, outcomes.T, strict=True):
        layout.notes += check_events(trail, final, followup, complete, options.decimal)
    times = time_labels(layout.times)

    columns = _Covariates()
    partly_seen = np.zeros(len(kept), dtype=bool)
    for variable in of(*_COVARIATES):
        counted_on = followup.next_lags if variable.source.role == "lagged" else followup.next_row
        last = (counted_on[:, : variable.values.shape[1]] & ~np.isnan(variable.values))[kept]
        partly_seen |= last.any(axis=1)
        _plan(columns, variable, kept, reach, last, times)
    if columns.filled and options.missing == "raise":
        raise InputError(missing_message(columns.filled))
    data = {
        "covariates": _fill(columns, len(kept), n_periods),
        "treatment": np.where(
            np.arange(n_periods) < n_treated[:, None], treatment.values[kept], np.nan
        ),
    }
    units = layout.units.take(kept)
    coords: dict[str, Any] = {
        "unit": units.labels,
        **{level_coordinate(name): ("unit", part) for name, part in units.levels.items()},
        "time": time_coordinate(layout.times),
        "covariate": text_array(columns.names),
    }
    if of("outcome"):
        data["outcomes"] = np.where(followed[kept, None], outcomes[kept], np.nan)
        coords["outcome"] = text_array(variable.source.name for variable in of("outcome"))
    if of("censored"):
        data["censored"] = followup.flagged[kept].astype(np.int8)
    for variable in of("sample_weight"):
        data["sample_weight"] = _per_unit(variable.source, variable.values[kept], coords["unit"])
    for source in layout.of("cluster"):
        codes, names = identify(source.column)
        by_period = np.append(np.where(codes < 0, np.nan, codes), np.nan)[source.rows[kept]]
        data["cluster"] = names[_per_unit(source, by_period, coords["unit"]).astype(int)]

    counts = ({"weightless": layout.n_weightless} if layout.n_weightless else {}) | followup.counts
    if counts:
        layout.notes.append(dropout_notice(counts, n + layout.n_weightless, int(partly_seen.sum())))
    settings = PanelSettings(
        unit=unit,
        treatment=treatment.source.name,
        treatment_kind=options.kind,
        levels=treatment.levels or [],
        times=times,
        categories=columns.categories,
        missing_indicators=columns.indicators,
        filled=columns.filled,
        left_out=n - len(kept),
        unit_levels=list(units.levels),
        n_weightless=layout.n_weightless,
        n_partly_seen=int(partly_seen.sum()),
    )
    ds = xr.Dataset({name: (DIMS[name], values) for name, values in data.items()}, coords)
    record = Record(ds).write(settings)
    read_study(record)
    return record.ds


def _follow(
    layout: Layout,
    treatment: Variable,
    covariates: list[Variable],
    censored: list[Variable],
    outcomes: Floats,
    options: Options,
) -> Followup:
    n, n_periods = layout.present.shape
    whole, some, sourced = (np.full((n, n_periods), start) for start in (True, False, True))
    own_row = np.zeros(n_periods, dtype=bool)
    for variable in covariates:
        width, measured = variable.values.shape[1], variable.measured
        seen = ~np.isnan(variable.values)
        whole[:, :width] &= seen | ~measured
        some[:, :width] |= seen
        sourced[:, :width] &= (variable.source.rows >= 0) | ~measured
        own_row[:width] |= measured & (variable.source.role != "lagged")
    usable = whole | (some & sourced) if options.missing == "median" else whole

    treated = ~np.isnan(treatment.values)
    has_outcome = np.asarray(~np.isnan(outcomes).any(axis=1))
    marks = Marks.none(n, n_periods)
    for variable in censored:
        known = has_outcome if outcomes.size else None
        marks = read_marks(
            layout, variable.source, variable.values, treated, known, options.decimal
        )
    return follow(layout.present, treated, usable, usable & ~own_row, marks, has_outcome)


def _plan(
    columns: _Covariates, variable: Variable, kept: Ints, reach: Ints, last: Bools, times: list[str]
) -> None:
    """Add a variable's columns: itself or its levels' indicators, and one for missing values.

    ``last`` marks the values that lost units left in the period that they did not reach.
    """
    name = variable.source.name
    values = variable.values[kept]
    live = (np.arange(values.shape[1]) < reach[:, None]) & variable.measured
    held = live | last
    values[~held] = np.nan
    gaps = live & np.isnan(values)
    counts = gaps.sum(axis=0)
    for t in np.flatnonzero(counts):
        if counts[t] == live[:, t].sum():
            raise InputError(
                f"{name}@{times[t]} has values only for units already lost. Blank them."
            )
        columns.filled[f"{name}@{times[t]}"] = int(counts[t])
        if variable.levels is None:
            values[gaps[:, t], t] = np.nanmedian(values[live[:, t], t])

    if variable.levels is None:
        columns.add(name, lambda: values)
    else:
        used = np.unique(values[~np.isnan(values)]).astype(int).tolist()
        columns.categories[name] = [variable.levels[code] for code in used]
        for code in used[1:] or used:

            def indicator(code: int = code) -> Floats:
                return np.where(held, values == code, np.nan)

            columns.add(f"{name}[{variable.levels[code]}]", indicator)
    if counts.any():
        label = f"{name}[missing]"
        columns.indicators[name] = label if label not in columns.names else f"{name}[not recorded]"
        columns.add(columns.indicators[name], lambda: np.where(held & (counts > 0), gaps, np.nan))


def _fill(columns: _Covariates, n: int, n_periods: int) -> Floats:
    repeated = [name for name, count in Counter(columns.names).items() if count > 1]
    raise_all([f"Two covariates would be named {name!r}. Rename one." for name in repeated])
    check_size(n, n_periods, len(columns.names))
    array = np.full((n, n_periods, len(columns.names)), np.nan)
    for c, recipe in enumerate(columns.recipes):
        values = recipe()
        array[:, : values.shape[1], c] = values
    return array


def _per_unit(source: Source, values: Floats, units: np.ndarray) -> Floats:
    """Return the one value that each unit has across its rows."""
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    for fault, bad in (("is missing", np.isnan(low)), ("changes over time", low < high)):
        if bad.any():
            raise InputError(
                f"{source.role}={source.name!r} {fault} for {counted(int(bad.sum()), 'unit')}: "
                f"{listing(units[bad])}. Give each unit one value, such as its first."
            )
    return low
