"""Find, in a long or a wide table, the cell that holds each value of each unit and period."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Bools, Ints
from bao_xr.errors import InputError, counted, having, listing, raise_all
from bao_xr.study.text import clean, show
from bao_xr.study.times import Timeline, read_timeline, time_labels, timestamp_message
from bao_xr.tables.roles import Roles, two_roles

MAX_PERIODS = 500
Table = dict[Hashable, pd.Series]


@dataclass(frozen=True)
class Source:
    """A variable's raw values. ``rows`` gives the row of each unit and period, or -1."""

    name: str
    role: str
    column: pd.Series
    rows: Ints


@dataclass
class Layout:
    """A table's variables, placed on the grid of units and periods.

    Attributes
    ----------
    present
        Units by periods: whether the rows that the period draws on exist.
    """

    units: np.ndarray
    times: list[Any]
    present: Bools
    sources: list[Source] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def of(self, *roles: str) -> list[Source]:
        return [source for source in self.sources if source.role in roles]


def identify(column: pd.Series) -> tuple[Ints, np.ndarray]:
    """Return each row's code, -1 if blank, and the labels, in a form that files can store."""
    codes, found = pd.factorize(column)
    values = np.asarray(found.tolist() if isinstance(found.dtype, pd.CategoricalDtype) else found)
    if values.dtype.kind in "iufM":
        return codes, values
    if pd.api.types.infer_dtype(values) == "integer":
        return codes, values.astype(np.int64)
    texts = np.array([clean(show(value)) or None for value in values.tolist()], dtype=object)
    merged, labels = pd.factorize(texts)
    return np.append(merged, -1)[codes], np.asarray(labels, dtype=object)


def _units(column: pd.Series) -> tuple[Ints, np.ndarray]:
    codes, units = identify(column)
    if (codes < 0).any():
        raise InputError(
            f"{having(int(np.sum(codes < 0)), 'row')} no {column.name!r}: rows "
            f"{listing(column.index[codes < 0])}. Fill it in, or drop those rows."
        )
    return codes, units


def long_layout(
    table: Table, roles: Roles, times: Sequence[Any] | None, outcome_time: Any, decimal: str | None
) -> Layout:
    """Lay out a table with a row for each unit and period."""
    if not roles.unit:
        raise InputError("time= needs unit=, the column that says whose each row is.")
    if len(roles.treatment) > 1 or len(roles.censored) > 1 or roles.by_period:
        raise InputError(
            "With time=, the table is long: treatment= and censored= are one column each, and "
            "covariates= is a list. For a wide table, leave time= out."
        )
    unit, units = _units(table[roles.unit[0]])
    timeline = read_timeline(table[roles.time[0]], times, decimal)
    periods, before, end, notes = _choose_periods(timeline, roles, times, outcome_time)
    if len(periods) > MAX_PERIODS or len(units) * len(periods) > max(20 * len(unit), 1000):
        raise InputError(timestamp_message(roles.time[0], len(periods)))
    if end == periods[-1]:
        same_row = roles.covariates + (roles.baseline if len(periods) == 1 else [])
        raise_all(
            [_outcome_as_covariate(name, roles) for name in roles.outcome if name in same_row]
        )

    # The last column of the grid stays empty, and stands for a period that does not exist.
    needed = sorted({*periods, *before, end} - {-1})
    slot = np.full(len(timeline.values) + 1, -1)
    slot[needed] = np.arange(len(needed))
    used = np.flatnonzero(slot[timeline.codes] >= 0)
    cell = unit[used] * (len(needed) + 1) + slot[timeline.codes[used]]
    grid = np.full((len(units), len(needed) + 1), -1)
    grid.reshape(-1)[cell] = used
    if np.count_nonzero(grid >= 0) < len(used):
        twice = used[grid.reshape(-1)[cell] != used]
        names = time_labels(timeline.values)
        pairs = list(
            dict.fromkeys(f"{units[unit[r]]} at {names[timeline.codes[r]]}" for r in twice)
        )
        raise InputError(
            f"There is more than one row for {counted(len(pairs), 'pair')} of {roles.unit[0]!r} "
            f"and {roles.time[0]!r}: {listing(pairs)}. Keep one row for each."
        )

    now, earlier = grid[:, slot[periods]], grid[:, slot[before]]
    present = (now >= 0) & ((earlier >= 0) | (np.array(before) < 0))
    layout = Layout(units, [timeline.values[p] for p in periods], present)
    layout.notes = notes
    rows = {"lagged": earlier, "baseline": now[:, :1], "outcome": grid[:, slot[[end]]]}
    rows["censored"] = grid[:, slot[[*periods, end]]]
    for role, name in roles.uses():
        layout.sources.append(Source(str(name), role, table[name], rows.get(role, now)))
    return layout


def _outcome_as_covariate(name: Hashable, roles: Roles) -> str:
    role = "covariates" if name in roles.covariates else "baseline"
    return (
        f"{two_roles(name, ['outcome', role])} The outcome is read from the same row. To adjust "
        "for its earlier values, name it in lagged=, or set a later outcome_time=."
    )


def _choose_periods(
    timeline: Timeline, roles: Roles, times: Sequence[Any] | None, outcome_time: Any
) -> tuple[list[int], list[int], int, list[str]]:
    """Return the treatment periods, the period before each (or -1), the outcome's, and notes."""
    names, notes = time_labels(timeline.values), []
    end = None if outcome_time is None else timeline.find(outcome_time, "outcome_time=")
    if times is not None:
        periods = [timeline.find(wanted, "times=") for wanted in times]
    elif timeline.doubt:
        raise InputError(f"{timeline.doubt} List the treatment periods in order with times=[...].")
    else:
        periods = list(range(len(names) if end is None else end + 1))
        if roles.lagged and len(periods) > 1:
            notes.append(f"Period {names[0]} only supplies lagged values; times= overrides that.")
            periods = periods[1:]
    end = periods[-1] if end is None else end
    if end in periods[:-1] or (not timeline.doubt and end < periods[-1]):
        raise InputError(
            f"outcome_time={outcome_time!r} comes before the last treatment period, "
            f"{names[periods[-1]]}. Choose a later one, or fewer times=."
        )
    if not roles.lagged:
        return periods, [-1] * len(periods), end, notes
    before = [p - 1 for p in periods]
    if timeline.doubt:
        spare = set(range(len(names))) - {*periods, end}
        if spare:
            raise InputError(
                f"{timeline.doubt} lagged= needs to know where {listing(names[p] for p in spare)} "
                "fall. Convert the column to dates, numbers or an ordered Categorical."
            )
        before = [-1, *periods[:-1]]
    if before[0] < 0:
        notes.append(
            f"No period comes before {names[periods[0]]}, so its treatment is not adjusted for "
            f"the lagged {listing(map(repr, roles.lagged))}."
        )
    return periods, before, end, notes


def wide_layout(
    table: Table, index: pd.Index, roles: Roles, times: Sequence[Any] | None, outcome_time: Any
) -> Layout:
    """Lay out a table with a row for each unit."""
    n, n_periods = len(index), len(roles.treatment)
    by_period = {**{str(name): [name] for name in roles.covariates}, **roles.by_period}
    counts = {f"covariates[{name!r}]": len(columns) for name, columns in roles.by_period.items()}
    counts["times="] = n_periods if times is None else len(times)
    counts["censored="] = len(roles.censored) if len(roles.censored) > 1 else n_periods
    problems = [
        f"{what} has {count} entries for {counted(n_periods, 'treatment column')}. Give one for "
        "each period; None marks a covariate that was not measured."
        for what, count in counts.items()
        if count != n_periods
    ]
    if roles.lagged or outcome_time is not None:
        problems.append(
            "lagged= and outcome_time= are for long tables, which need unit= and time=."
        )
    if roles.covariates and n_periods > 1:
        problems.append(
            "With several treatment columns, give covariates= by period, as in "
            '{"gpa": ["gpa1", "gpa2"]}, and those measured once in baseline=.'
        )
    if not roles.unit and isinstance(index, pd.MultiIndex):
        problems.append(f"The index has levels {list(index.names)}. Name them in unit= and time=.")
    raise_all(problems)

    ids = table[roles.unit[0]] if roles.unit else index.to_series(name=index.name or "index")
    codes, units = _units(ids)
    if len(units) < n:
        raise InputError(
            f"{ids.name!r} repeats for {listing(units[np.bincount(codes) > 1])}. A long table "
            "needs unit= and time=; a wide one needs a row for each unit (try reset_index())."
        )
    periods = list(range(1, n_periods + 1)) if times is None else list(times)
    layout = Layout(units, periods, np.ones((n, n_periods), dtype=bool))

    def add(name: object, role: str, columns: Sequence[Hashable | None]) -> None:
        given = [table[column] for column in columns if column is not None]
        if not given:
            raise InputError(f"covariates[{name!r}] names no column.")
        first = n * np.cumsum([column is not None for column in columns]) - n
        rows = np.where(
            [column is not None for column in columns], np.arange(n)[:, None] + first, -1
        )
        layout.sources.append(Source(str(name), role, _stack(given).rename(str(name)), rows))

    add(listing(roles.treatment), "treatment", roles.treatment)
    for name, columns in by_period.items():
        add(name, "covariates", columns)
    if roles.censored:
        early = [None] * (n_periods - len(roles.censored))
        add(listing(roles.censored), "censored", [*early, *roles.censored, None])
    for role in ("baseline", "outcome", "sample_weight", "cluster"):
        for column in getattr(roles, role):
            add(column, role, [column])
    return layout


def _stack(columns: list[pd.Series]) -> pd.Series:
    """Join one variable's columns. Categoricals stay so, even if their levels differ."""
    dtypes = [column.dtype for column in columns]
    if all(dtype == dtypes[0] for dtype in dtypes):
        return pd.concat(columns)
    joined = pd.concat([column.astype(object) for column in columns])
    levels = [d.categories for d in dtypes if isinstance(d, pd.CategoricalDtype)]
    if not levels:
        return joined
    declared = [level for some in levels for level in some] + joined.dropna().unique().tolist()
    return joined.astype(pd.CategoricalDtype(list(dict.fromkeys(declared))))
