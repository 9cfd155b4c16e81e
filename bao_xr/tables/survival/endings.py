"""Place each unit's first event in a period of the study, and end its records there."""

from dataclasses import dataclass, replace

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.errors import InputError
from bao_xr.study.schema import COMPETING
from bao_xr.study.text import distinct
from bao_xr.study.times import time_labels
from bao_xr.tables.columns import read_numbers
from bao_xr.tables.dropout import Followup
from bao_xr.tables.layouts import Course, Layout
from bao_xr.tables.survival.status import (
    Flags,
    final_status_notes,
    first_events,
    name_units,
    read_flags,
    refuse,
)


@dataclass(frozen=True)
class Endings:
    """What the event columns say, before loss is taken into account.

    Attributes
    ----------
    events
        Units by periods, coded as in a study.
    before
        Whether a unit's event came before the first period.
    also_marked
        Whether ``censored=`` is 1 in the record of its event.
    """

    events: Floats
    before: Bools
    also_marked: Bools


def end_at_events(layout: Layout, decimal: str | None) -> tuple[Layout, Endings | None]:
    """Read the events. The layout that is returned has no rows after them."""
    if layout.event_course is None:
        return layout, None
    course, labels, statuses = layout.event_course, layout.units.labels, layout.statuses
    rows = np.flatnonzero((course.unit >= 0) & (course.place <= course.end))
    unit, place = course.unit[rows], course.place[rows]
    flags = read_flags(statuses, rows, decimal, layout.notes)
    state = flags.state
    refuse(
        labels,
        unit[(place < 0) & (state > 0)],
        "An event lies outside times=, in a period whose place in time is not evident,",
        "Convert the time column to dates, numbers or an ordered Categorical, or drop those rows "
        "if they follow the study.",
    )
    first = first_events(statuses, flags, unit, place, labels)
    who = np.flatnonzero(first >= 0)
    onset = np.full(len(labels), course.end + 1)
    onset[who] = place[first[who]]
    period = np.searchsorted(course.periods, onset, side="right") - 1
    period[first < 0] = len(course.periods)
    _doubt(layout, flags, unit, place, first, onset)

    events = _event_free(course, unit, place, state, len(labels))
    events[np.arange(events.shape[1]) > period[:, None]] = np.nan
    within = who[period[who] >= 0]
    events[within, period[within]] = state[first[within]]
    marked = np.zeros(len(labels), dtype=bool)
    for source in layout.of("censored"):
        at = rows[first[within]] if layout.course else source.rows[within, period[within]]
        marked[within[at >= 0]] = read_numbers(source.column.take(at[at >= 0]), decimal) == 1

    layout = _without_empty_end(_cut(layout, period, onset), events)
    return layout, Endings(events[:, : len(layout.times)], period < 0, marked)


def _event_free(course: Course, unit: Ints, place: Ints, state: Floats, n: int) -> Floats:
    """Return 0 where a unit is known to have got through a period, and NaN elsewhere."""
    events = np.full((n, len(course.periods)), np.nan)
    own = np.isin(place, course.periods) & (state == 0)
    events[unit[own], np.searchsorted(course.periods, place[own])] = 0
    # A period takes in the rows that times= skips, so the unit must be seen to their end.
    ends = np.append(course.periods[1:] - 1, course.end)
    seen = np.full(n, -1)
    np.maximum.at(seen, unit[~np.isnan(state)], place[~np.isnan(state)])
    events[seen[:, None] < ends] = np.nan
    return events


def _cut(layout: Layout, period: Ints, onset: Ints) -> Layout:
    """Forget the rows after each unit's event, so that nothing in them is read."""

    def after(width: int) -> Bools:
        return np.arange(width) > period[:, None]

    course = layout.course
    if course is not None:
        unit = np.where(course.place > onset[course.unit], -1, course.unit)
        course = replace(course, unit=unit)
    return replace(
        layout,
        present=layout.present & ~after(len(layout.times)),
        sources=[
            replace(source, rows=np.where(after(source.rows.shape[1]), -1, source.rows))
            for source in layout.sources
        ],
        course=course,
    )


def _without_empty_end(layout: Layout, events: Floats) -> Layout:
    """Drop last periods that only hold rows from after the events."""
    (treatment,) = layout.of("treatment")
    given = np.append(distinct(treatment.column.where(_in_use(layout)))[0] >= 0, False)
    used = np.flatnonzero((given[treatment.rows] | (events > 0)).any(axis=0))
    if not len(used) or (count := used[-1] + 1) == len(layout.times):
        return layout
    layout.notes.append(
        f"Nobody is followed beyond period {time_labels(layout.times)[count - 1]}, so the study "
        "ends there."
    )
    sources = [replace(source, rows=source.rows[:, :count]) for source in layout.sources]
    for i, source in enumerate(sources):
        if source.role == "censored":
            rows = np.pad(source.rows, [(0, 0), (0, 1)], constant_values=-1)
            sources[i] = replace(source, rows=rows)
    course = layout.course
    if course is not None:
        # The rows up to the next period still belong to the last one, and none stands for its end.
        unit = np.where(course.place < course.periods[count], course.unit, -1)
        course = Course(unit, course.place, course.periods[:count], int(course.periods[count]))
    present, times = layout.present[:, :count], layout.times[:count]
    return replace(layout, times=times, present=present, sources=sources, course=course)


def _in_use(layout: Layout) -> Bools:
    (treatment,) = layout.of("treatment")
    used = np.zeros(len(treatment.column) + 1, dtype=bool)
    used[treatment.rows] = True
    return used[:-1]


def _doubt(layout: Layout, flags: Flags, unit: Ints, place: Ints, first: Ints, onset: Ints) -> None:
    """Say where events were moved or not counted, and doubt a column that may mean otherwise."""
    course, labels, notes = layout.event_course, layout.units.labels, layout.notes
    assert course is not None
    event, start, happened = layout.statuses[0], course.periods[0], first >= 0
    name = event.column.name
    for status, values in zip(layout.statuses, (flags.event, flags.competing), strict=False):
        if np.isnan(values[place < onset[unit]]).any() and not (values == 0).any():
            raise InputError(
                f"{status.column.name!r} never says that there was no event, and a blank is read "
                "as unknown. If blanks mean no event, fill them with 0."
            )
        if not (values == 1).any():
            notes.append(f"{status.label!r} never happens in the study. Check {status.role}=.")
    if len(early := np.flatnonzero(onset < start)):
        notes.append(f"An event came before the first period for {name_units(labels, early)}.")
    if len(moved := np.flatnonzero(happened & (onset > start) & ~np.isin(onset, course.periods))):
        notes.append(
            "An event between treatment periods counts in the period before it, for "
            f"{name_units(labels, moved)}."
        )
    later = (flags.event == 1) & happened[unit] & (flags.state[first[unit]] == COMPETING)
    if later.any():
        notes.append(
            f"{event.label!r} follows the competing event, and so is not counted, for "
            f"{name_units(labels, unit[later])}."
        )
    entry = np.full(len(labels), course.end + 1)
    np.minimum.at(entry, unit, place)
    at_once = flags.event[place == entry[unit]]
    if not event.codes and np.sum(at_once == 1) > np.sum(at_once == 0):
        notes.append(
            f"Most units have {name!r} in their first period. If 1 means event-free, pass "
            f"event={{{name!r}: 0}}."
        )
    for status, values in zip(layout.statuses, (flags.event, flags.competing), strict=False):
        notes += final_status_notes(status.role, status.label, unit, values)


def check_counted(layout: Layout, endings: Endings, followup: Followup, treated: Bools) -> None:
    """Ask about events that can be read in two ways, and list those that come after loss."""
    labels, events = layout.units.labels, followup.events
    assert events is not None
    refuse(
        labels,
        np.flatnonzero(endings.also_marked),
        "censored= is 1 in the very period of the event",
        "If the event was seen, set censored= to 0 there. If the unit was lost first, blank the "
        "event.",
    )
    who, period = np.nonzero((endings.events > 0) & ~(events > 0))
    reached = np.where(period > 0, events[who, period - 1] == 0, followup.reach[who] > 0)
    reached |= (period == 0) & layout.present[who, 0]
    refuse(
        labels,
        who[reached & ~treated[who, period]],
        "The period of the event has no treatment",
        "An event follows its own period's treatment. If it followed the one before, move it to "
        "that period; if not, fill in the treatment, or blank the event to count the unit as lost.",
    )
    if len(who):
        layout.notes.append(
            "An event is not counted, as the unit was already lost or left out, for "
            f"{name_units(labels, who)}. If they were in fact followed, fill in their records."
        )
