"""The sheets of an `.xlsx` workbook, as lines of text with tabs between the cells."""

import contextlib
import datetime
import io
import posixpath
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from koopjax._cli.messages import Mistake, fold, quoted, suggestion

MAX_UNPACKED = 100_000_000
"""Bytes. That is about two million cells, which take the better part of a minute to read."""

MAX_CELLS = 10_000_000
"""Empty cells take no room in a file, so their number needs a limit of its own."""

_LAST_COLUMN = 16_384  # XFD.
_WIDEST_GAP = 26  # Empty columns that are kept in a row, so that a stray cell far off costs little.
_CONTENTS = "xl/workbook.xml"
_AS_CSV = "Save the sheet as CSV."


class Sheet(NamedTuple):
    """A line for each row, and what a spreadsheet shows otherwise than it is stored."""

    lines: list[str]
    hidden: set[int]  # The numbers of rows.
    cautions: dict[tuple[int, int], str]  # By the number of the row and the index of the column.


class _Outline(NamedTuple):
    """What openpyxl's quick reader does not tell of a sheet. Rows and columns count from 1."""

    filled: dict[int, dict[int, str]]  # By row and column, each cell's formula or "".
    hidden_rows: set[int]
    hidden_columns: set[int]


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04")


def read_sheets(path: str, raw: bytes, title: str | None, decimal: str | None) -> dict[str, Sheet]:
    """The sheet with this title, or else every visible one that is not empty."""
    import openpyxl

    with _reading(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_archive(path, archive)
        book = openpyxl.load_workbook(
            io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
        )
        titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if title is not None:
            titles = [_named(path, title, [sheet.title for sheet in book.worksheets])]
        uncalculated = re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read(_CONTENTS))
        sheets = {}
        for each in titles:
            with archive.open(_member(archive, each)) as source:
                outline = _outline(source)
            sheets[each] = _sheet(path, book[each], outline, bool(uncalculated), decimal)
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


def _check_archive(path: str, archive: zipfile.ZipFile) -> None:
    # zipfile unpacks no more of a member than it declares.
    if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED:
        raise Mistake(
            f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
            f"{MAX_UNPACKED / 1e6:,.0f} MB. {_AS_CSV}"
        )
    if _CONTENTS not in archive.namelist():
        raise Mistake(f"{path} is a zip archive, but no .xlsx workbook. Save it as one, or CSV.")


def _named(path: str, title: str, titles: list[str]) -> str:
    for each in titles:
        if fold(each) == fold(title):
            return each
    if title.isdecimal() and 1 <= int(title) <= len(titles):
        return titles[int(title) - 1]
    raise Mistake(f"{path} has no sheet {quoted(title)}. {suggestion(title, titles)}")


def _member(archive: zipfile.ZipFile, title: str) -> str:
    """The file of a sheet, to which the workbook's list of sheets refers by an id."""
    sheets = ElementTree.fromstring(archive.read(_CONTENTS)).iterfind("{*}sheets/*")
    entry = next(sheet.attrib for sheet in sheets if sheet.get("name") == title)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _outline(source: IO[bytes]) -> _Outline:
    from openpyxl.utils import coordinate_to_tuple

    outline, row = _Outline({}, set(), set()), 0
    for _, element in ElementTree.iterparse(source):
        tag, hidden = element.tag.rpartition("}")[2], element.get("hidden") in ("1", "true")
        if tag == "col" and hidden:
            first, last = int(element.attrib["min"]), int(element.attrib["max"])
            outline.hidden_columns.update(range(first, min(last, _LAST_COLUMN) + 1))
        elif tag == "row":
            row, column = int(float(element.get("r", row + 1))), 0
            if hidden:
                outline.hidden_rows.add(row)
            for cell in element:  # One with no place follows the last. One with no child is empty.
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                if len(cell):
                    formula = cell.findtext("{*}f")
                    text = "" if formula is None else _text(f"={formula or '...'}", None)
                    outline.filled.setdefault(row, {})[column] = text
            element.clear()
    return outline


def _sheet(
    path: str, sheet: Any, outline: _Outline, uncalculated: bool, decimal: str | None
) -> Sheet:
    """A formula with no stored value is left as `=...`, for an error."""
    filled, places, last, width = outline.filled, {}, 0, 0
    for column in sorted({column for row in filled.values() for column in row}):
        width += min(column - last, _WIDEST_GAP + 1)
        places[column], last = width - 1, column
    height = max(filled, default=0)
    if height + width * len(filled) > MAX_CELLS:
        raise Mistake(f"{path} spans more than the limit of {MAX_CELLS:,} cells. {_AS_CSV}")
    rows = sheet.iter_rows(max_row=height, max_col=last) if filled else ()
    cells = {(r, c): row[c - 1] for r, row in enumerate(rows, 1) for c in filled.get(r, ())}
    # Some programs store 0 for every formula, and leave the sums to the spreadsheet.
    zeros = uncalculated and not any(cell.value for (r, c), cell in cells.items() if filled[r][c])
    texts, cautions = {row: [""] * width for row in filled}, {}
    for (row, column), cell in cells.items():
        formula, place = filled[row][column], places[column]
        unknown = formula and (zeros or cell.value is None) and cell.data_type != "str"
        texts[row][place] = formula if unknown else _text(_value(cell), decimal)
        if column in outline.hidden_columns:
            cautions[row, place] = "is hidden, but is read."
        elif cell.data_type == "n" and "%" in _format(cell):
            cautions[row, place] = "shows percentages, and 90% is read as 0.9."
    lines = ["\t".join(texts.get(row, ())) for row in range(1, height + 1)]
    return Sheet([line if line.strip() else "" for line in lines], outline.hidden_rows, cautions)


def _format(cell: Any) -> str:
    """A cell's format, without its literal text."""
    return re.sub(r'"[^"]*"|\\.|\[.*?\]', "", cell.number_format or "").lower()


def _value(cell: Any) -> Any:
    """What a cell holds, in the two cases that its format says what that means."""
    from openpyxl.utils.datetime import to_excel

    value = cell.value
    if isinstance(value, int) and value >= 0 and _format(cell) == "0000":  # As clock times are.
        return f"{value:04}"
    is_early = isinstance(value, datetime.datetime) and value.year == 1900
    if is_early and not re.search("[dy]", _format(cell)):  # 25:00 is stored as a day in 1900.
        return datetime.timedelta(days=to_excel(value))
    return value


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
