"""Find, in a long or a wide table, the cell that holds each value of each unit and period."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Bools, Ints
from bao_xr.errors import InputError, counted, listing, raise_all
from bao_xr.study.times import Timeline, read_timeline, time_labels, timestamp_message
from bao_xr.tables.roles import Roles
from bao_xr.tables.timeline import check_wide_order
from bao_xr.tables.units import Units, read_units

MAX_PERIODS = 500
#: The most values that the array of covariates may hold: 16 GB.
MAX_VALUES = 2_000_000_000
Table = dict[Hashable, pd.Series]


@dataclass(frozen=True)
class Source:
    """A variable's raw values. ``rows`` gives the row of each unit and period, or -1."""

    name: str
    role: str
    column: pd.Series
    rows: Ints


@dataclass(frozen=True)
class Course:
    """Every row's unit and place in time, or -1; and the places of the periods and the outcome."""

    unit: Ints
    place: Ints
    periods: Ints
    end: int

    def renumber(self, number: Ints) -> "Course":
        return replace(self, unit=number[self.unit])


@dataclass(frozen=True)
class Trail:
    """An outcome's raw values at all times. ``adjusted``: its earlier ones are covariates."""

    name: str
    column: pd.Series
    course: Course
    adjusted: bool


@dataclass
class Layout:
    """A table's variables, placed on the grid of units and periods.

    Attributes
    ----------
    present
        Units by periods: whether the rows that the period draws on exist.
    course
        The rows of a long table, including those of other periods.
    trails
        One for each outcome.
    """

    units: Units
    times: list[Any]
    present: Bools
    sources: list[Source] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    course: Course | None = None
    trails: list[Trail] = field(default_factory=list)
    n_weightless: int = 0

    def of(self, *roles: str) -> list[Source]:
        return [source for source in self.sources if source.role in roles]

    def only(self, kept: Ints) -> "Layout":
        """Return the layout of some units."""
        number = np.full(len(self.units) + 1, -1)
        number[kept] = np.arange(len(kept))
        return replace(
            self,
            units=self.units.take(kept),
            present=self.present[kept],
            sources=[replace(source, rows=source.rows[kept]) for source in self.sources],
            course=self.course and self.course.renumber(number),
            trails=[replace(each, course=each.course.renumber(number)) for each in self.trails],
        )


def check_size(n: int, n_periods: int, n_covariates: int) -> None:
    """Refuse a study that is beyond the limits."""
    if n_periods > MAX_PERIODS:
        raise InputError(
            f"The study has {n_periods:,} periods, and the limit is {MAX_PERIODS}. Use fewer, or "
            "group them into longer ones."
        )
    if n * n_periods * n_covariates > MAX_VALUES:
        raise InputError(
            f"{n:,} units, {n_periods} periods and {n_covariates:,} covariates make more "
            f"than {MAX_VALUES:,} values. Use fewer periods or covariates, or group categories."
        )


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
    unit, units = read_units([table[name] for name in roles.unit])
    timeline = read_timeline(table[roles.time[0]], times, decimal, outcome_time)
    periods, before, end, notes = _choose_periods(timeline, roles, times, outcome_time)
    if len(periods) > MAX_PERIODS or len(units) * len(periods) > max(20 * len(unit), 1000):
        raise InputError(timestamp_message(roles.time[0], len(periods)))
    check_size(len(units), len(periods), roles.n_covariates)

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
            dict.fromkeys(f"{units.labels[unit[r]]} at {names[timeline.codes[r]]}" for r in twice)
        )
        raise InputError(
            f"There is more than one row for {counted(len(pairs), 'pair')} of "
            f"{listing(map(repr, roles.unit))} and {roles.time[0]!r}: {listing(pairs)}. Keep one "
            "row for each."
        )

    now, earlier = grid[:, slot[periods]], grid[:, slot[before]]
    present = (now >= 0) & ((earlier >= 0) | (np.array(before) < 0))
    layout = Layout(units, [timeline.values[p] for p in periods], present)
    layout.notes = notes
    rows = {"lagged": earlier, "baseline": now[:, :1], "outcome": grid[:, slot[[end]]]}
    rows["censored"] = grid[:, slot[[*periods, end]]]
    for role, name in roles.uses():
        layout.sources.append(Source(str(name), role, table[name], rows.get(role, now)))

    place = np.arange(len(timeline.values))
    if timeline.doubt:
        chosen = list(dict.fromkeys([*periods, end]))
        place[:] = -1
        place[chosen] = np.arange(len(chosen))
    layout.course = Course(unit, place[timeline.codes], place[periods], int(place[end]))
    for name in roles.outcome:
        adjusted = name in roles.lagged + roles.covariates
        layout.trails.append(Trail(str(name), table[name], layout.course, adjusted))
        _check_timing(layout, table, roles, name, end == periods[-1])
    return layout


def _check_timing(
    layout: Layout, table: Table, roles: Roles, outcome: Hashable, same_row: bool
) -> None:
    """Refuse the outcome as a covariate where it follows the treatment, and doubt a copy of it."""
    first = layout.of("treatment")[0].rows[:, 0]
    treatment = table[roles.treatment[0]].take(first[first >= 0])
    remedy = "To adjust for its earlier values, name it in lagged="
    problems = []
    for role in ("covariates", "baseline"):
        for name in getattr(roles, role):
            if not table[name].equals(table[outcome]):
                continue
            fault = f"{name!r} is named in outcome= and in {role}=."
            if name != outcome:
                layout.notes.append(
                    f"{name!r} in {role}= is a copy of the outcome, {outcome!r}. Adjusting for a "
                    f"value from after a treatment erases its effect. {remedy}."
                )
                continue
            if same_row and (role == "covariates" or len(layout.times) == 1):
                problems.append(
                    f"{fault} The outcome is read from the same row. {remedy}, or set a later "
                    "outcome_time=."
                )
            elif role == "baseline" and treatment.nunique() > 1:
                cause = f"baseline= reads {name!r} from the row of the first treatment"
                if same_row:
                    problems.append(
                        f"{fault} {cause}, where the outcome follows that treatment: adjusting "
                        f"for it would erase the effect. {remedy}, or put its value from before "
                        "the first treatment in a column of its own."
                    )
                else:
                    layout.notes.append(
                        f"{cause}. If it was measured after that treatment, the effect is erased: "
                        "name it in lagged= instead."
                    )
    raise_all(problems)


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
    table: Table, data: pd.DataFrame, roles: Roles, times: Sequence[Any] | None, outcome_time: Any
) -> Layout:
    """Lay out a table with a row for each unit."""
    index, n, n_periods = data.index, len(data), len(roles.treatment)
    check_size(n, n_periods, roles.n_covariates)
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
    raise_all(problems)
    check_wide_order(roles, times)

    ids = [table[name] for name in roles.unit] or [
        pd.Series(index.get_level_values(i), index, name=_level_name(index, i))
        for i in range(index.nlevels)
    ]
    codes, units = read_units(ids)
    if len(units) < n:
        raise InputError(
            f"{listing(repr(each.name) for each in ids)} repeats for "
            f"{listing(units.labels[np.bincount(codes) > 1])}. A long table needs unit= and "
            "time=; a wide one needs a row for each unit (try reset_index())."
        )
    if not roles.unit and len(ids) > 1 and n_periods == 1:
        # With one treatment column, a long table would look just the same.
        raise InputError(
            f"The index has levels {list(index.names)}. Name them in unit= and time=, or all "
            "in unit=[...] if each row is a unit."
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
    layout.trails = [_wide_trail(table[name], data, roles) for name in roles.outcome]
    return layout


def _level_name(index: pd.Index, level: int) -> Hashable:
    unnamed = "index" if index.nlevels == 1 else f"level_{level}"
    return unnamed if index.names[level] is None else index.names[level]


def _wide_trail(outcome: pd.Series, data: pd.DataFrame, roles: Roles) -> Trail:
    """Join an outcome such as ``y3`` to the table's ``y1`` and ``y2``, named in a role or not."""

    def split(name: Hashable) -> tuple[str, int]:
        match = re.fullmatch(r"(.*\D|)(\d{1,9})(\D*)", str(name).strip().casefold())
        return (f"{match[1]}#{match[3]}", int(match[2])) if match else ("", 0)

    stem, number = split(outcome.name)
    earlier = sorted(
        (split(name)[1], i)
        for i, name in enumerate(data.columns)
        if stem and split(name)[0] == stem and split(name)[1] < number
        if name not in roles.treatment + roles.censored
    )
    columns = [*(data.iloc[:, i] for _, i in earlier), outcome]
    covariates = {name for role, name in roles.uses() if role == "covariates"}
    n, width = len(data), len(columns)
    periods = np.arange(width - len(roles.treatment), width)
    course = Course(np.tile(np.arange(n), width), np.arange(width).repeat(n), periods, width - 1)
    adjusted = any(column.name in covariates for column in columns)
    return Trail(str(outcome.name), _stack(columns), course, adjusted)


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
