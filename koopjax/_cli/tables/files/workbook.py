"""Turning the sheets of an `.xlsx` workbook into lines of text, with tabs between the cells.

The lines are then read like those of any text file. A workbook is a zip archive of XML files, and
each sheet is read twice. openpyxl's quick, read-only mode gives the stored values, but does not
tell which cells are formulas, or which rows and columns are hidden. A pass over the sheet's XML
finds those, and also shows which cells are filled before any memory is spent on the empty ones.
"""

import contextlib
import datetime
import io
import posixpath
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from koopjax._cli.messages import Mistake, fold, quoted, suggestion

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED = 100_000_000
"""The limit on a workbook's unpacked size, in bytes.

That is about two million cells, which take the better part of a minute to read.
"""

MAX_CELLS = 10_000_000
"""The limit on a sheet's cells, empty ones included, since those take no room in the file."""

_LAST_COLUMN = 16_384  # This is column XFD, the last that a sheet can have.
# A stretch of empty columns is cut to this many, so that a stray cell far off costs little.
_MAX_EMPTY_COLUMNS = 26
_WORKBOOK_XML = "xl/workbook.xml"
_SAVE_AS_CSV = "Save the sheet as CSV."


class Sheet(NamedTuple):
    """A sheet as text, and the places where a spreadsheet shows something other than that text.

    Attributes:
        lines: A line for each row, with tabs between its cells.
        hidden_rows: The numbers of the hidden rows, counted from 1 as lines are.
        cautions: The end of a note on each cell that is in a hidden column or shows a percentage,
            by the number of its row and the index of its column.
    """

    lines: list[str]
    hidden_rows: set[int]
    cautions: dict[tuple[int, int], str]


class _Outline(NamedTuple):
    """What openpyxl's quick reader does not tell of a sheet. Rows and columns count from 1.

    `filled[row][column]` is there for each cell that is not empty. It holds the cell's formula, or
    "" if the cell is a plain value.
    """

    filled: dict[int, dict[int, str]]
    hidden_rows: set[int]
    hidden_columns: set[int]


def is_workbook(raw: bytes) -> bool:
    """Return whether a file's bytes begin as those of a zip archive do, which a workbook is."""
    return raw.startswith(b"PK\x03\x04")


def read_sheets(path: str, raw: bytes, title: str | None, decimal: str | None) -> dict[str, Sheet]:
    """Return the sheets of a workbook by their titles, without the empty ones.

    Args:
        path: The file's name, for messages.
        raw: Its content.
        title: The title or the number of the one sheet to read, or `None` for every visible one.
        decimal: The decimal mark that the user gave, with which the numbers are then written.
    """
    import openpyxl

    with _reporting_damage(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_archive(path, archive)
        book = openpyxl.load_workbook(
            io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
        )
        titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if title is not None:
            titles = [_matching_title(path, title, [sheet.title for sheet in book.worksheets])]
        uncalculated = re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read(_WORKBOOK_XML))
        sheets = {}
        for name in titles:
            with archive.open(_sheet_file(archive, name)) as source:
                outline = _read_outline(source)
            sheets[name] = _read_sheet(
                path, book[name], outline, uncalculated=bool(uncalculated), decimal=decimal
            )
    if not (sheets := {name: sheet for name, sheet in sheets.items() if any(sheet.lines)}):
        place = f"{path}, sheet {quoted(title)}" if title else path
        raise Mistake(f"{place} is empty. Check that it was saved in full.")
    return sheets


@contextlib.contextmanager
def _reporting_damage(path: str) -> Iterator[None]:
    """Turn any failure to read a workbook into a `Mistake` that says that it is damaged.

    Damage shows as almost any exception, from the archive, the XML parser or openpyxl.
    """
    try:
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions, which do not affect the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (Mistake, MemoryError):
        raise
    except Exception as error:
        raise Mistake(
            f"{path} is a damaged workbook ({quoted(str(error))}). Open it in a spreadsheet, and "
            "save it again as .xlsx or CSV."
        ) from error


def _check_archive(path: str, archive: zipfile.ZipFile) -> None:
    """Refuse an archive that is too large to unpack, or that is no workbook."""
    # The declared sizes can be trusted, since zipfile unpacks no more of a member than it declares.
    if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED:
        raise Mistake(
            f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
            f"{MAX_UNPACKED / 1e6:,.0f} MB. {_SAVE_AS_CSV}"
        )
    if _WORKBOOK_XML not in archive.namelist():
        raise Mistake(f"{path} is a zip archive, but no .xlsx workbook. Save it as one, or CSV.")


def _matching_title(path: str, title: str, titles: list[str]) -> str:
    """Return the one of `titles` that the user means: in any letter case, or by number from 1."""
    for candidate in titles:
        if fold(candidate) == fold(title):
            return candidate
    if title.isdecimal() and 1 <= int(title) <= len(titles):
        return titles[int(title) - 1]
    raise Mistake(f"{path} has no sheet {quoted(title)}. {suggestion(title, titles)}")


def _sheet_file(archive: zipfile.ZipFile, title: str) -> str:
    """Return the path of a sheet's XML file within the archive.

    The workbook's list of sheets gives each an id, and its list of relationships gives that a path.
    """
    sheets = ElementTree.fromstring(archive.read(_WORKBOOK_XML)).iterfind("{*}sheets/*")
    entry = next(sheet.attrib for sheet in sheets if sheet.get("name") == title)
    link_id = next(value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _read_outline(source: IO[bytes]) -> _Outline:
    """Scan a sheet's XML for its filled cells, its formulas, and its hidden rows and columns."""
    from openpyxl.utils import coordinate_to_tuple

    outline, row = _Outline({}, set(), set()), 0
    for _, element in ElementTree.iterparse(source):
        tag, hidden = element.tag.rpartition("}")[2], element.get("hidden") in ("1", "true")
        if tag == "col" and hidden:
            first, last = int(element.attrib["min"]), int(element.attrib["max"])
            outline.hidden_columns.update(range(first, min(last, _LAST_COLUMN) + 1))
        elif tag == "row":
            # The attribute `r` gives the position of a row or a cell. If it is absent, the element
            # directly follows the previous one.
            row, column = int(float(element.get("r", row + 1))), 0
            if hidden:
                outline.hidden_rows.add(row)
            for cell in element:
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                if len(cell):  # A cell with no child element is empty.
                    formula = cell.findtext("{*}f")
                    text = "" if formula is None else _as_text(f"={formula or '...'}", None)
                    outline.filled.setdefault(row, {})[column] = text
            element.clear()
    return outline


def _read_sheet(
    path: str,
    sheet: "ReadOnlyWorksheet",
    outline: _Outline,
    uncalculated: bool,
    decimal: str | None,
) -> Sheet:
    """Return one sheet as lines of text.

    A formula with no stored value is written as `=...`, so that it is refused if its column is
    used. `uncalculated` says that the workbook asks to be recalculated when it is opened.
    """
    # `index_of` gives each filled column of the sheet its index among the cells of a line.
    filled, index_of, last_column, width = outline.filled, {}, 0, 0
    for column in sorted({column for row in filled.values() for column in row}):
        width += min(column - last_column, _MAX_EMPTY_COLUMNS + 1)
        index_of[column], last_column = width - 1, column
    height = max(filled, default=0)
    if height + width * len(filled) > MAX_CELLS:
        raise Mistake(f"{path} spans more than the limit of {MAX_CELLS:,} cells. {_SAVE_AS_CSV}")
    rows = sheet.iter_rows(max_row=height, max_col=last_column) if filled else ()
    cells = {(r, c): row[c - 1] for r, row in enumerate(rows, 1) for c in filled.get(r, ())}
    # Some programs store 0 for every formula, and leave the calculation to the spreadsheet.
    only_zeros = uncalculated and not any(
        cell.value for (r, c), cell in cells.items() if filled[r][c]
    )
    texts, cautions = {row: [""] * width for row in filled}, {}
    for (row, column), cell in cells.items():
        formula, index = filled[row][column], index_of[column]
        # The type "str" marks a formula whose result is text, which may rightly be empty.
        lacks_value = formula and (only_zeros or cell.value is None) and cell.data_type != "str"
        texts[row][index] = formula if lacks_value else _as_text(_cell_value(cell), decimal)
        if column in outline.hidden_columns:
            cautions[row, index] = "is hidden, but is read."
        elif cell.data_type == "n" and "%" in _number_format(cell):
            cautions[row, index] = "shows percentages, and 90% is read as 0.9."
    lines = ["\t".join(texts.get(row, ())) for row in range(1, height + 1)]
    return Sheet([line if line.strip() else "" for line in lines], outline.hidden_rows, cautions)


def _number_format(cell: "ReadOnlyCell") -> str:
    """Return a cell's number format in lower case, without its literal text and bracketed parts."""
    return re.sub(r'"[^"]*"|\\.|\[.*?\]', "", cell.number_format or "").lower()


def _cell_value(cell: "ReadOnlyCell") -> object:
    """Return a cell's value, corrected in the two cases where its format changes the meaning."""
    from openpyxl.utils.datetime import to_excel

    value = cell.value
    # The format 0000 shows 830 as 0830, whose leading zero is the sign of a clock time.
    if isinstance(value, int) and value >= 0 and _number_format(cell) == "0000":
        return f"{value:04}"
    # A duration such as 25:00 is stored as a date in 1900, with a format that shows no day or year.
    is_in_1900 = isinstance(value, datetime.datetime) and value.year == 1900
    if is_in_1900 and not re.search("[dy]", _number_format(cell)):
        return datetime.timedelta(days=to_excel(value))
    return value


def _as_text(value: object, decimal: str | None) -> str:
    """Return a cell's value as text that can be read in one way only."""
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
    # Text loses its invisible characters, tabs and line breaks, and is quoted as in a CSV file.
    text = " ".join(re.sub("[\ufeff\u200b\u200e\u200f]", "", str(value)).split())
    text = unicodedata.normalize("NFC", text)
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
