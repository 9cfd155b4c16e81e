"""Find the table in rows of cells: under a title, among empty rows, above a footer."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from bao_xr.errors import InputError, having, listing
from bao_xr.study.text import clean, is_missing, is_number

#: How many rows may stand above the header.
HEADER_SEARCH = 200
#: The most values that a column of codes has.
_FEW = 10
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|gesamt)\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """Rows of cells, with the number that a person would find each row under."""

    rows: list[Sequence[Any]]
    numbers: Sequence[int]


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[Hashable]) -> tuple[int, int]:
    """Return how many of the wanted names the best row holds, and that row's place."""
    names = {clean(name).casefold() for name in wanted}
    found = [len(names & {clean(c).casefold() for c in row}) for row in rows[:HEADER_SEARCH]]
    return max(found, default=0), found.index(max(found)) if found else 0


def tabulate(sheet: Sheet, wanted: Sequence[Hashable], notes: list[str]) -> pd.DataFrame:
    """Return the cells under the header, indexed by row number. Empty rows are no data."""
    n_found, top = find_header(sheet.rows, wanted)
    if not n_found:
        start = next((row for row in sheet.rows if _filled(row)), None)
        seen = f"It starts with {listing(map(repr, start))}" if start else "It is empty"
        raise InputError(
            f"No row of the file names any of {listing(map(repr, wanted))}. {seen}. Check the "
            "names, and a text file's separator and encoding."
        )
    header = [clean(cell) for cell in sheet.rows[top]]
    body, repeats = {}, []
    for number, row in zip(sheet.numbers[top + 1 :], sheet.rows[top + 1 :], strict=True):
        if row == sheet.rows[top]:
            repeats.append(number)
        elif _filled(row):
            body[number] = row
    first = list(islice(body, 2))
    digits = [any(is_number(clean(cell)) for cell in body[number]) for number in first]
    names = {clean(name).casefold() for name in wanted}
    used = [place for place, name in enumerate(header) if name.casefold() in names]
    captions = first[:1] if digits == [False, True] and not _fits(first[0], body, used) else []
    for number in captions:
        del body[number]
    footer = []
    while body and _is_footer(last := next(reversed(body)), body, used):
        footer.append(last)
        del body[last]
    skips = {"repeat the header": repeats, "hold captions": captions, "are totals or notes": footer}
    for what, skipped in skips.items():
        if skipped:
            notes.append(f"Skipped rows that {what}: {listing(sorted(skipped))}.")
    _check_widths(body, len(header), notes)
    cells = pd.DataFrame(list(body.values()), list(body), dtype=object)
    return cells.reindex(columns=range(len(header))).set_axis(header, axis=1)


def _filled(row: Sequence[Any]) -> bool:
    return any(str(cell).strip() for cell in row)


def _cells(row: Sequence[Any]) -> dict[int, str]:
    return {place: clean(cell) for place, cell in enumerate(row) if str(cell).strip()}


def _others(number: int, body: dict[int, Sequence[Any]], place: int) -> set[str]:
    """Return what the other rows hold in one column."""
    cells = {row[place] for n, row in body.items() if n != number and place < len(row)}
    return {text for text in map(clean, cells) if not is_missing(text)}


def _fits(number: int, body: dict[int, Sequence[Any]], used: list[int]) -> bool:
    """Whether a row is data by its codes: a total of a 0/1 column, or its caption, is neither."""
    cells = _cells(body[number])
    first = min(cells)
    if len(cells) > 1 and first in used and cells[first] in _others(number, body, first):
        return True
    agree = []
    for place in used:
        if place != first and not is_missing(cells.get(place, "")):
            others = _others(number, body, place)
            if len(others) <= min(_FEW, len(body) / 2):
                agree.append(cells[place] in others)
    return bool(agree) and all(agree)


def _shape(text: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", text))


def _is_footer(number: int, body: dict[int, Sequence[Any]], used: list[int]) -> bool:
    cells = _cells(body[number])
    place, text = min(cells.items())
    if text.startswith("#") or (len(cells) == 1 and not text.isalnum()):
        # "#12" and "A-12" are labels where other rows have their like.
        alike = _shape(text) in map(_shape, _others(number, body, place))
        whole = len(body[number]) > max(used)
        return not ((alike and whole) or _fits(number, body, used))
    return bool(_TOTAL.fullmatch(text)) and not _fits(number, body, used)


def _check_widths(body: dict[int, Sequence[Any]], width: int, notes: list[str]) -> None:
    """A row with a cell too many or too few may have its values under the wrong names."""
    long = [number for number, row in body.items() if len(row) > width]
    trailing_separator = len(long) == len(body) and not any(_filled(body[n][width:]) for n in long)
    if long and not trailing_separator:
        raise InputError(
            f"{having(len(long), 'row')} more cells than the header's {width}: rows "
            f"{listing(long)}. Quote values that hold the separator, and give each column a name."
        )
    short = [number for number, row in body.items() if len(row) < width]
    unclosed = [number for number in short if any("\n" in str(cell) for cell in body[number])]
    if unclosed:
        raise InputError(
            f"Row {unclosed[0]} opens a quotation that runs into later rows. Close it."
        )
    if short and len({len(row) for row in body.values()}) > 1:
        notes.append(
            f"{having(len(short), 'row')} fewer cells than the header, and their last cells "
            f"were taken as missing: rows {listing(short)}. Check that nothing has shifted."
        )
