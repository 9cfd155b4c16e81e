"""Decode a text file and split it into cells."""

import codecs
import csv
import io
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise

import charset_normalizer
import pandas as pd

from bao_xr.errors import InputError, listing
from bao_xr.study.text import clean, is_number, level_key
from bao_xr.tables.files.sheets import HEADER_SEARCH, Sheet, find_header

_SEPARATORS = ",;\t| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes, encoding: str | None, wanted: Sequence[Hashable]) -> tuple[str, str | None]:
    """Return the text and, if the encoding had to be guessed, the guess."""
    remedy = "Try the one that it was saved in." if encoding else "Give encoding=."
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:1000].count(0) > len(raw[:1000]) / 4:
        encoding = "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), None
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"The file is not {encoding} text ({error}). {remedy}") from error

    patched = raw.decode("utf-8", "replace")
    strays = patched.count("\ufffd")
    if len(patched) - len(patched.encode("ascii", "ignore")) > 3 * strays:
        return raw.decode("utf-8", "backslashreplace"), "UTF-8 with stray bytes"

    # Digits read the same in every code page, so a wrong guess can only misspell a label.
    guesses = ["cp1252", "mac_roman", "cp850", "cp1250", "cp1251"]
    guesses += [match.encoding for match in charset_normalizer.from_bytes(raw[:100_000])]
    readings = {}
    for guess in guesses:
        with suppress(UnicodeError):
            start = codecs.getincrementaldecoder(guess)().decode(raw[:100_000])
            readings[guess] = sum(clean(name) in start for name in wanted)
    for guess in sorted(readings, key=lambda name: -readings[name]):
        with suppress(UnicodeError):
            return raw.decode(guess), guess
    raise InputError("The file's encoding is not a usual one. Give encoding=.")


def check_guess(table: pd.DataFrame, guess: str, notes: list[str]) -> None:
    """Show labels as a guessed encoding spells them, and refuse one that could merge some."""
    accented: list[str] = []
    for name, column in table.items():
        cells = dict.fromkeys(
            cell.strip(" \t") for cell in column.unique() if isinstance(cell, str)
        )
        accented += [cell for cell in cells if not clean(cell).isascii() or "\\x" in cell]
        seen: dict[str, str] = {}
        for cell in cells:
            # Under the wrong code page, the bytes of another script pass for capitals or spaces.
            foreign = sum(not c.isascii() for c in cell)
            latin = sum(c.isascii() and c.isalpha() for c in cell)
            if foreign >= max(latin, 1) and not is_number(text := clean(cell)):
                other = seen.setdefault(level_key(text), cell)
                if other != cell:
                    raise InputError(
                        f"The file is not valid UTF-8. Read as {guess}, {name!r} holds {other!r} "
                        f"and {cell!r}, which may be one label or two. Give encoding=."
                    )
    if accented:
        notes.append(
            f"The file is not valid UTF-8, and was read as {guess}: "
            f"{listing(map(repr, dict.fromkeys(accented)), 3)}. "
            "If those are misspelt, give encoding=."
        )


def split(text: str, sep: str | None, wanted: Sequence[Hashable]) -> tuple[Sheet, str]:
    """Split at the separator under which most of the wanted names appear as cells."""
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise InputError(f"sep= is one character, such as ';' or '\\t', not {sep!r}.")
    text = text.rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z.
    start = text[:1_000_000]

    def names_found(separator: str) -> int:
        with suppress(InputError):
            rows = [row for _, row in islice(_rows(start, separator), HEADER_SEARCH)]
            return find_header(rows, wanted)[0]
        return 0

    sep = sep or max(_SEPARATORS, key=names_found)
    numbered = list(_rows(text, sep))
    for (number, row), (after, _) in pairwise([*numbered, (0, [])]):
        if after != number + 1 and sep != " " and _holds_rows(row, sep):
            raise InputError(f"Row {number} opens a quotation that runs into later rows. Close it.")
    return Sheet([row for _, row in numbered], [number for number, _ in numbered]), sep


def _holds_rows(row: list[str], sep: str) -> bool:
    """Whether a quoted cell has swallowed a line that is as wide as a row and holds numbers."""
    lines = [line.split(sep) for cell in row for line in cell.split("\n")[1:]]
    return any(len(line) == len(row) > 2 and any(map(is_number, line)) for line in lines)


def _rows(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=sep, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Row {number} cannot be read ({error}). Is a quotation left open?"
        ) from error
