"""Find a workbook's error cells, which its reader returns as blanks."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile, is_zipfile

#: What stands for a formula that was saved without its result.
UNCALCULATED = "#UNCALCULATED!"
Cell = tuple[int, int, str]


def error_cells(file: Path, sheet: str) -> list[Cell] | None:
    """Return each error's row, column (both from zero) and text; None for a binary format."""
    with file.open("rb") as stream:
        if stream.read(2) != b"PK" or not is_zipfile(stream):
            return None
    with ZipFile(file) as book:
        if "xl/workbook.xml" in book.namelist():
            return list(_excel(book, sheet))
        if "content.xml" in book.namelist():
            return list(_open_document(book, sheet))
    return None


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attribute(element: Element, name: str, default: str = "") -> str:
    return next((value for key, value in element.items() if _local(key) == name), default)


def _excel(book: ZipFile, sheet: str) -> Iterator[Cell]:
    sheets = fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    link = next(_attribute(entry, "id") for entry in sheets if entry.get("name") == sheet)
    links = fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    part = target[1:] if target.startswith("/") else f"xl/{target}"
    if not re.search(rb"""t=["']e["']|[<:]f[ >/]""", book.read(part)):
        return
    row = -1
    with book.open(part) as stream:
        for _, element in iterparse(stream):
            if _local(element.tag) != "row":
                continue
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element.iterfind("{*}c"):
                column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
                value = cell.findtext("{*}v")
                if cell.get("t") == "e":
                    yield row, column, value or "#ERROR!"
                elif not value and cell.find("{*}f") is not None and cell.get("t", "n") == "n":
                    yield row, column, UNCALCULATED
            element.clear()


def _column(reference: str) -> int:
    number = 0
    for letter in filter(str.isalpha, reference.upper()):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _open_document(book: ZipFile, sheet: str) -> Iterator[Cell]:
    tables = fromstring(book.read("content.xml")).iterfind(".//{*}table")
    table = next(table for table in tables if _attribute(table, "name") == sheet)
    row = 0
    for line in table.iterfind(".//{*}table-row"):
        height, column = int(_attribute(line, "number-rows-repeated", "1")), 0
        for cell in line:
            width = int(_attribute(cell, "number-columns-repeated", "1"))
            text = cell.findtext("{*}p") or ""
            marked = any(_local(k) == "value-type" and v == "error" for k, v in cell.items())
            if marked or (_attribute(cell, "formula") and text.startswith(("#", "Err:"))):
                for down in range(height):
                    yield from ((row + down, column + i, text or "#ERROR!") for i in range(width))
            column += width
        row += height
