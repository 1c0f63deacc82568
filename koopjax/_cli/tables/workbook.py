"""The sheets of an `.xlsx` workbook, as lines of text with tabs between the cells."""

import contextlib
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from koopjax._cli.messages import Mistake, fold, quoted, suggestion

MAX_UNPACKED = 100_000_000
"""Bytes. That is about two million cells, which take the better part of a minute to read."""

MAX_CELLS = 10_000_000
"""Empty cells take no room in a file, so their number needs a limit of its own."""

_AS_CSV = "Save the sheet as CSV."


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04")


def read_sheets(
    path: str, raw: bytes, title: str | None, decimal: str | None
) -> dict[str, list[str]]:
    """The sheet with this title, or else every visible one that is not empty."""
    import openpyxl

    with _reading(path):
        uncalculated = _inspect(path, raw)
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), True, data_only=stored, keep_links=False)
            for stored in (True, False)
        )
        titles = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
        if title is not None:
            titles = [_named(path, title, [sheet.title for sheet in values.worksheets])]
        sheets = {
            each: list(_lines(path, values[each], formulas[each], uncalculated, decimal))
            for each in titles
        }
    if not (sheets := {each: lines for each, lines in sheets.items() if any(lines)}):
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


def _lines(
    path: str, values: Any, formulas: Any, uncalculated: bool, decimal: str | None
) -> Iterator[str]:
    """A line for each row. A formula with no stored value is left as `=...`, for an error."""
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs declare them wrongly, which would drop cells.
    for stored, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        if (count := count + len(stored) + 1) > MAX_CELLS:
            raise Mistake(f"{path} spans more than the limit of {MAX_CELLS:,} cells. {_AS_CSV}")
        rows.append(
            [
                (cell.value, cell.data_type == "str", _formula(source))
                for cell, source in zip(stored, written, strict=True)
            ]
        )
    # Some programs store 0 for every formula, and leave the sums to the spreadsheet.
    zeros = uncalculated and not any(value for row in rows for value, _, formula in row if formula)
    texts = [
        [
            formula if formula and (zeros or value is None) and not text else _text(value, decimal)
            for value, text, formula in row
        ]
        for row in rows
    ]
    filled = (i for row in texts for i, cell in enumerate(row) if cell)
    width = max(filled, default=0) + 1
    if width * sum(map(any, texts)) > MAX_CELLS:
        raise Mistake(f"{path} spans more than the limit of {MAX_CELLS:,} cells. {_AS_CSV}")
    return ("\t".join((row + [""] * width)[:width]) if any(row) else "" for row in texts)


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
