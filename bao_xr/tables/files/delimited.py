"""Decode a text file and split it into cells."""

import codecs
import csv
import io
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import charset_normalizer

from bao_xr.errors import InputError
from bao_xr.study.text import clean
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
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:1000].count(0) > len(raw[:1000]) / 4:
        encoding = "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), None
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"The file is not {encoding} text ({error}). Give encoding=."
            ) from error

    patched = raw.decode("utf-8", "replace")
    strays = patched.count("\ufffd")
    if len(patched) - len(patched.encode("ascii", "ignore")) > 3 * strays:
        return patched, "UTF-8 with stray bytes"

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
    return Sheet([row for _, row in numbered], [number for number, _ in numbered]), sep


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
