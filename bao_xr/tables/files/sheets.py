"""Find the table in rows of cells: under a title, among empty rows, above a footer."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from bao_xr.errors import InputError, having, listing
from bao_xr.study.text import clean, is_number

#: How many rows may stand above the header.
HEADER_SEARCH = 200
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
            "names, and sep= or encoding= for a text file."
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
    captions = first[:1] if digits == [False, True] else []
    for number in captions:
        del body[number]
    footer = []
    while body and _is_footer(body[last := next(reversed(body))]):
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


def _is_footer(row: Sequence[Any]) -> bool:
    cells = [clean(cell) for cell in row if str(cell).strip()]
    remark = cells[0].startswith("#") or (len(cells) == 1 and not cells[0].isalnum())
    return remark or bool(_TOTAL.fullmatch(cells[0]))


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
