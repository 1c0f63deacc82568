"""The sheets of an `.xlsx` workbook, as lines of text with tabs between the cells."""

import contextlib
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from koopjax._cli.messages import Mistake, fold, quoted, suggestion

MAX_UNPACKED = 100_000_000
"""Bytes. That is about two million cells, which take the better part of a minute to read."""

MAX_CELLS = 10_000_000
"""Empty cells take no room in a file, so their number needs a limit of its own."""

_WIDEST_GAP = 26  # Empty columns that are kept in a row, so that a stray cell far off costs little.
_AS_CSV = "Save the sheet as CSV."


class Sheet(NamedTuple):
    """A line for each row, and what a spreadsheet shows otherwise than it is stored."""

    lines: list[str]
    hidden: set[int]  # The numbers of rows.
    cautions: dict[tuple[int, int], str]  # By the number of the row and the index of the column.


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04")


def read_sheets(path: str, raw: bytes, title: str | None, decimal: str | None) -> dict[str, Sheet]:
    """The sheet with this title, or else every visible one that is not empty."""
    import openpyxl

    with _reading(path):
        uncalculated = _inspect(path, raw)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, keep_links=False)
        titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if title is not None:
            titles = [_named(path, title, [sheet.title for sheet in book.worksheets])]
        sheets = {each: _sheet(path, book[each], uncalculated, decimal) for each in titles}
    if not (sheets := {each: sheet for each, sheet in sheets.items() if any(sheet.lines)}):
        place = f"{path}, sheet {quoted(title)}" if title else path
        raise Mistake(f"{place} is empty. Check that it was saved in full.")
    return sheets


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    """Damage shows as almost any exception, from the archive, the XML or openpyxl."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # On styles and extensions.
            yield
    except (Mistake, MemoryError):
        raise
    except Exception as error:
        raise Mistake(
            f"{path} is a damaged workbook ({quoted(str(error))}). Open it in a spreadsheet, and "
            "save it again as .xlsx or CSV."
        ) from error


def _inspect(path: str, raw: bytes) -> bool:
    """Refuse what is too large, or no workbook. Tell if it asks for its formulas to be redone."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        # zipfile unpacks no more of a member than it declares.
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED:
            raise Mistake(
                f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
                f"{MAX_UNPACKED / 1e6:,.0f} MB. {_AS_CSV}"
            )
        if "xl/workbook.xml" not in archive.namelist():
            raise Mistake(
                f"{path} is a zip archive, but no .xlsx workbook. Save it as one, or CSV."
            )
        return bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml")))


def _named(path: str, title: str, titles: list[str]) -> str:
    for each in titles:
        if fold(each) == fold(title):
            return each
    if title.isdecimal() and 1 <= int(title) <= len(titles):
        return titles[int(title) - 1]
    raise Mistake(f"{path} has no sheet {quoted(title)}. {suggestion(title, titles)}")


def _cells(sheet: Any, stored: bool) -> tuple[list[Any], set[int], set[int]]:
    """The cells with values or with formulas, and the numbers of the hidden rows and columns.

    openpyxl's own rows would not tell what is hidden, and are padded to their last formatted cell.
    """
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    formats = (book.epoch, book._date_formats, book._timedelta_formats)
    with sheet._get_source() as source:
        parser = WorkSheetParser(source, sheet._shared_strings, stored, *formats)
        cells = [ReadOnlyCell(sheet, **cell) for _, row in parser.parse() for cell in row]
    rows, columns = (
        {key: each for key, each in sizes.items() if each.get("hidden") in ("1", "true")}
        for sizes in (parser.row_dimensions, parser.column_dimensions)
    )
    spanned = (range(int(each["min"]), int(each["max"]) + 1) for each in columns.values())
    return cells, set(map(int, rows)), {column for each in spanned for column in each}


def _sheet(path: str, sheet: Any, uncalculated: bool, decimal: str | None) -> Sheet:
    """A formula with no stored value is left as `=...`, for an error."""
    cells, hidden, folded = _cells(sheet, stored=True)
    formulas = [_formula(cell) for cell in _cells(sheet, stored=False)[0]]
    pairs = list(zip(cells, formulas, strict=True))
    # Some programs store 0 for every formula, and leave the sums to the spreadsheet.
    zeros = uncalculated and not any(cell.value for cell, formula in pairs if formula)
    rows: dict[int, dict[int, str]] = {}
    cautions = {}
    for cell, formula in pairs:
        unknown = formula and (zeros or cell.value is None) and cell.data_type != "str"
        if not (text := formula if unknown else _text(cell.value, decimal)):
            continue
        shown = cell.number_format if cell.data_type == "n" else ""
        padded = shown == "0000" and text.isdecimal()  # As clock times are.
        rows.setdefault(cell.row, {})[cell.column] = text.zfill(4) if padded else text
        if cell.column in folded:
            cautions[cell.row, cell.column] = "is hidden, but is read."
        elif "%" in re.sub(r'"[^"]*"|\\.', "", shown):
            cautions[cell.row, cell.column] = "shows percentages, and 90% is read as 0.9."
    places, last, index = {}, 0, -1
    for column in sorted({column for row in rows.values() for column in row}):
        index += min(column - last, _WIDEST_GAP + 1)
        places[column], last = index, column
    if max(rows, default=0) + (index + 1) * len(rows) > MAX_CELLS:
        raise Mistake(f"{path} spans more than the limit of {MAX_CELLS:,} cells. {_AS_CSV}")
    lines = [""] * max(rows, default=0)
    for number, row in rows.items():
        texts = [""] * (index + 1)
        for column, text in row.items():
            texts[places[column]] = text
        lines[number - 1] = "\t".join(texts)
    return Sheet(lines, hidden, {(row, places[i]): text for (row, i), text in cautions.items()})


def _formula(cell: Any) -> str:
    if cell.data_type != "f":
        return ""
    return _text(cell.value, None) if isinstance(cell.value, str) else "=..."


def _text(value: Any, decimal: str | None) -> str:
    """A cell's value as text that can be read in one way only."""
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(int(value) if value.is_integer() and abs(value) < 2**53 else value)
        # A fourth decimal keeps 1.234 from looking like a thousand.
        return (text + "0" * bool(re.search(r"\.\d{3}$", text))).replace(".", decimal or ".")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        sign = "-" * (value < datetime.timedelta(0))
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    text = " ".join(re.sub("[\ufeff\u200b\u200e\u200f]", "", str(value)).split())
    text = unicodedata.normalize("NFC", text)
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
