"""Read the columns that say what happened, and find each unit's first event."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats, Ints
from bao_xr.errors import InputError, counted, listing, suggestion
from bao_xr.study.schema import COMPETING, EVENT
from bao_xr.study.text import distinct, show
from bao_xr.tables.columns import meaning_of


@dataclass(frozen=True)
class Status:
    """A column for ``event=`` or ``competing=``, and its codes; with none, it holds 0 and 1."""

    role: str
    column: pd.Series
    codes: list[Any]

    @property
    def meanings(self) -> set[Any]:
        """What stands for "it happened", however that is spelt."""
        return {meaning_of(code, None) for code in self.codes or [1]}

    @property
    def label(self) -> str:
        """The name to print."""
        codes = " or ".join(map(show, self.codes))
        return f"{self.column.name} = {codes}" if codes else str(self.column.name)


@dataclass(frozen=True)
class Flags:
    """For each row, whether the event and the competing event have happened: 1, 0 or NaN."""

    event: Floats
    competing: Floats

    @property
    def state(self) -> Floats:
        """The codes of a study's ``events``."""
        neither = self.event + self.competing
        return np.select([self.event == 1, self.competing == 1], [EVENT, COMPETING], neither)


def stem(columns: Sequence[Hashable], otherwise: str) -> str:
    """Name what a wide table's columns have in common: ``died`` for ``died_1`` and ``died_2``."""
    names = [str(column) for column in columns]
    if len(names) == 1:
        return names[0]
    bare = [re.sub(r"[\W_]*\d+", "", name) for name in names]
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*bare, strict=False))
    return "".join(letters[0] for letters in shared).strip("_.- ") or otherwise


def name_units(labels: np.ndarray, units: Ints) -> str:
    """Write "2 units: 7, 9"."""
    some = np.unique(units)
    return f"{counted(len(some), 'unit')}: {listing(map(show, labels[some]))}"


def refuse(labels: np.ndarray, units: Ints, fault: str, remedy: str) -> None:
    """Raise an error that lists these units, if there are any."""
    if len(units):
        raise InputError(f"{fault} for {name_units(labels, units)}. {remedy}")


def read_flags(
    statuses: Sequence[Status], rows: Ints, decimal: str | None, notes: list[str]
) -> Flags:
    """Read some rows of the event's column, and of the competing event's if there is one."""
    flags = {"competing": np.zeros(len(rows))}
    for status in statuses:
        index, values = distinct(status.column.take(rows))
        meanings = [meaning_of(value, decimal) for value in values]
        wanted = status.meanings
        flags[status.role] = np.array([*(m in wanted for m in meanings), np.nan])[index]
        name = status.column.name
        if not status.codes:
            if not set(meanings) <= {0, 1}:
                raise InputError(
                    f"{status.role}= takes a column of 0 and 1, but {name!r} holds "
                    f"{listing(map(show, values))}. Pick the code that means it happened, as in "
                    f"{status.role}={{{name!r}: {values[-1]!r}}}."
                )
            continue
        for code in status.codes:
            if isinstance(code, str) and meaning_of(code, None) not in meanings:
                everywhere = distinct(status.column)[1]
                if meaning_of(code, None) not in [meaning_of(v, decimal) for v in everywhere]:
                    raise InputError(f"{name!r} is never {code!r}. {suggestion(code, everywhere)}")
        named = [m for each in statuses if each.column.name == name for m in each.meanings]
        if len(set(named)) < len(named):
            raise InputError(f"event= and competing= name the same code of {name!r}. Name it once.")
        others = {m: show(v) for m, v in zip(meanings, values, strict=True) if m not in named}
        note = (
            f"In {name!r}, {listing(others.values())} are all read as no event. "
            + "Name a competing event's code in competing=. " * (len(statuses) < 2)
            + "A code for loss is right if the unit was event-free to the end of that record; if "
            "not, blank it."
        )
        if len(others) > 1 and note not in notes:
            notes.append(note)
    return Flags(flags["event"], flags["competing"])


def final_status_notes(role: str, name: str, unit: Ints, values: Floats) -> list[str]:
    """Doubt a 0/1 column that is 1 in several of a unit's records, and never turns from 0 to 1."""
    marked = unit[values == 1]
    if len(np.unique(marked)) == len(marked) or np.isin(unit[values == 0], marked).any():
        return []
    other = "it out" if role == "censored" else f"that to person_periods({role}=...)"
    return [
        f"{name!r} looks like a final status repeated on each row, but is read as happening in the "
        f"first period. Keep it only where it happened, or leave {other}."
    ]


def first_events(
    statuses: Sequence[Status], flags: Flags, unit: Ints, place: np.ndarray, labels: np.ndarray
) -> Ints:
    """Return the record of each unit's first event of either kind, or -1. An event must last."""
    state = flags.state
    happened = np.flatnonzero(state > 0)
    happened = happened[np.argsort(place[happened], kind="stable")]
    who, index = np.unique(unit[happened], return_index=True)
    first = np.full(len(labels), -1)
    first[who] = happened[index]

    own = first[unit]
    later = (own >= 0) & (place > place[own])
    pairs = [(EVENT, flags.event, flags.competing), (COMPETING, flags.competing, flags.event)]
    for status, (code, this, other) in zip(statuses, pairs, strict=False):
        reverse = f" If 1 means event-free, pass {status.role}={{{status.column.name!r}: 0}}."
        refuse(
            labels,
            unit[later & (state[own] == code) & (this == 0) & (other != 1)],
            f"{status.label!r} happens and is then undone",
            "Only a first event is studied: drop or blank what follows it, or carry it forward."
            + ("" if status.codes else reverse),
        )
    refuse(
        labels,
        who[(flags.event[first[who]] == 1) & (flags.competing[first[who]] == 1)],
        f"{statuses[0].label!r} and {statuses[-1].label!r} happen at the same time",
        "Keep the one that came first, and set the other to 0 there.",
    )
    return first
