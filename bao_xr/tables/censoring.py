"""Read the marks of ``censored=``."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats
from bao_xr.errors import InputError, counted, listing
from bao_xr.tables.columns import read_numbers
from bao_xr.tables.layouts import Layout, Source
from bao_xr.tables.survival.status import final_status_notes

_MEANING = "Use 1 where the unit is lost after that period's treatment, else 0."


@dataclass(frozen=True)
class Marks:
    """When each unit is marked as lost.

    Attributes
    ----------
    after
        Units by periods: a mark between that period's treatment and the next. A last column holds
        marks on the outcome's own row.
    early
        Units by periods: a mark before any of the rows that the period draws on.
    """

    after: Bools
    early: Bools

    @classmethod
    def none(cls, n: int, n_periods: int) -> "Marks":
        return cls(np.zeros((n, n_periods + 1), dtype=bool), np.zeros((n, n_periods), dtype=bool))


def read_marks(
    layout: Layout,
    source: Source,
    values: Floats,
    treated: Bools,
    outcome: Bools | None,
    decimal: str | None,
    events: Floats | None,
) -> Marks:
    """Check the column's values in the periods' own rows, and add marks from the other rows."""
    _check_codes(source, values)
    _check_direction(layout, source, values[:, :-1], treated, outcome)
    unit = np.nonzero(treated)[0]
    layout.notes += final_status_notes("censored", source.name, unit, values[:, :-1][treated])
    marks = Marks.none(*treated.shape)
    marks.after[:] = values == 1
    if layout.course is not None:
        _add_other_rows(marks, layout, source, decimal)
    asked = ~np.isnan(values[:, :-1]).all(axis=0) & (marks.after.cumsum(axis=1) == 0)[:, :-1]
    if events is not None:
        asked &= ~(events > 0)
    if (asked & treated & np.isnan(values[:, :-1]) & ~marks.early[:, :1]).any():
        raise _not_binary(source, "is blank")
    return marks


def _not_binary(source: Source, fault: str) -> InputError:
    return InputError(
        f"censored= must be 0 or 1 while a unit is followed, but {source.name!r} {fault}. "
        + _MEANING
    )


def _check_codes(source: Source, values: Floats) -> None:
    if len(other := np.setdiff1d(values[~np.isnan(values)], [0, 1])):
        raise _not_binary(source, f"holds {listing(other)}")


def _add_other_rows(marks: Marks, layout: Layout, source: Source, decimal: str | None) -> None:
    course = layout.course
    assert course is not None
    # Lagged values come from the row just before a period, which a mark on that row leaves seen.
    starts = np.append(course.periods - 1, -1)
    marks.early[:, 1:] = marks.after[:, :-2] & (course.periods[:-1] < starts[1:-1])
    chosen = np.isin(course.place, [*course.periods, course.end])
    rows = np.flatnonzero(~chosen & (course.place < course.end) & (course.unit >= 0))
    if not len(rows):
        return
    values = read_numbers(source.column.take(rows), decimal)
    _check_codes(source, values)
    unit, place = course.unit[rows[values == 1]], course.place[rows[values == 1]]
    if (place < 0).any():
        raise InputError(
            f"{source.name!r} marks {counted(int(np.sum(place < 0)), 'row')} as censored in "
            "periods "
            "outside times=, whose place in time is not evident. Convert the time column to dates, "
            "numbers or an ordered Categorical, or drop those rows if they follow the outcome."
        )
    following = np.searchsorted(course.periods, place)
    marks.after[unit[following > 0], following[following > 0] - 1] = True
    early = (following == 0) | (place < starts[following])
    marks.early[unit[early], following[early]] = True


def _check_direction(
    layout: Layout, source: Source, values: Floats, treated: Bools, outcome: Bools | None
) -> None:
    """Refuse a column whose ones go on and whose zeros stop, and doubt one of mostly ones."""
    goes_on, known = np.roll(treated, -1, axis=1), treated.copy()
    goes_on[:, -1] = False if outcome is None else outcome
    known[:, -1] &= outcome is not None
    after_one, after_zero = goes_on[known & (values == 1)], goes_on[known & (values == 0)]
    first = values[treated[:, 0], np.isnan(values).all(axis=0).argmin()]
    mostly_ones = np.sum(first == 1) > np.sum(first == 0)
    ones_go_on = len(after_one) > 0 and after_one.mean() > 0.5
    zeros_stop = len(after_zero) > 0 and after_zero.mean() < 0.1
    earlier, later = values[:, :-1], values[:, 1:]
    only_falls = (
        ((earlier == 1) & (later == 0)).any()
        and ((earlier == 1) & (later == 1)).any()
        and not ((earlier == 0) & (later == 1)).any()
    )
    nobody_left = mostly_ones and not np.any(first == 0)
    remedy = f"{_MEANING} If 1 means observed, pass 1 minus the column."
    if nobody_left or (ones_go_on and (zeros_stop or only_falls)):
        raise InputError(
            f"censored={source.name!r} looks reversed, coded 1 = observed: it marks as lost "
            f"{'every unit' if nobody_left else 'the units whose records go on'}. {remedy}"
        )
    if mostly_ones and (ones_go_on or not len(after_one)):
        layout.notes.append(
            f"censored={source.name!r} marks most units as lost at once, so it may be reversed. "
            + remedy
        )
