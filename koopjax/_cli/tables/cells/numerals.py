"""Reading numbers as people write them, with a decimal point or a decimal comma.

This module also sorts cells into missing values, numbers, stamps, censored values and words. A
*censored* value, such as `<0.05`, is only known to lie beyond a limit.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, quoted

_MISSING = {"", "-", "--", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_FULL_WIDTH_TO_ASCII = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
# Typeset numbers also have their own minus signs, spaces and apostrophes.
_TO_ASCII = _FULL_WIDTH_TO_ASCII | str.maketrans("−–\u00a0\u202f\u2009\u2019", "--   '")
_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
# Under each decimal mark, thousands may be grouped by the other mark, a space or an apostrophe.
# Fortran writes a `d` before the exponent.
_NUMBER_BY_MARK = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?[0-9])"
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other} '])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*)"
        rf"(?:[{mark}](?P<part>[0-9]*))?(?:[eEdD](?P<power>[-+]?[0-9]+))?"
    )
    for mark, other in (".,", ",.")
}
_STAMP = re.compile(
    r"""
    \d([-/.])[ ]?\w+\1[ ]?\d | \d{4}[年년]            # 2024-03-15, 15.Mar.24
    | \d[:h]\d\d | ^\d+[ ]?[ap]m$ | ^\d{8}T\d         # 14:30, 14h30, 2 pm
    | ^\d{4}[-/]\d\d$ | ^\d\d?/\d{4}$                 # 2024-03, 3/2024
    | ^\d\d?\.?[ ](?:\w+\.?[ ]){1,3}\d{4}             # 15 maaliskuuta 2024
    | \d\W*MONTH | MONTH\W*\d                         # 15 Mar, Jan-24
    """.replace(
        "MONTH",
        r"(?<![a-z])(?:jan|f[eé][bv]|m[aä]r|a[bpv]r|may|mai\b|jui?[nl]|aug|aoû|sep|o[ck]t|nov"
        r"|d[eé][cz])[a-z]*",
    ),
    re.IGNORECASE | re.VERBOSE,
)
# Laboratories write `BLQ` for "below the limit of quantification", `ND` for "not detected", and
# likewise `LOD`, `LLOQ`, `ULOQ` and so on.
_WORD_FOR_LIMIT = r"(?:[lu]?lo[qd]|[ba]l?o?q|bql|bl?o?d|bdl|n\.?d\.?)"
_CENSORED = re.compile(
    rf"(?=.)(?:(?P<sign>[<>≤≥])=? ?)?(?P<word>{_WORD_FOR_LIMIT})?"
    r"[ (=]*(?P<inner>[<>≤≥])?=? ?(?P<limit>[-+.,\d][-+.,\de ']*)?\)?",
    re.IGNORECASE,
)
# Only this many characters are searched for a stamp, since the search takes quadratic time.
_MAX_STAMP_LENGTH = 80
# Loggers write these codes for a missing value, and instruments write them for an overflow.
_CODES = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999, 999.9, 9999, 99999, 9.9e37, 9.91e37)
# A number in `_CODES` may be a real value. So it counts as a code only if it is this many times as
# large as every value that is not in `_CODES`.
_MIN_CODE_FACTOR = 10
# Three values form a trend if their two successive ratios differ by less than this factor.
_MAX_TREND_FACTOR = 2
_MARK_NAMES = {".": "point", ",": "comma"}


class BadCell(Mistake):
    """A cell that cannot be read.

    Its `index` is its position among the cells that were passed in. The caller knows where the
    cells came from, and turns the index into a line and a column.
    """

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _tidy(cell: str) -> str:
    """Return a cell without a trailing `# comment`, and with its digits and signs in ASCII."""
    cell = re.sub(r"\s+#.*", "", cell) if "#" in cell else cell
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or holds a sign for no value, such as `NA` or `-`."""
    return _tidy(cell).lower() in _MISSING


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return bool(_values_by_mark(cell))


def is_stamp(cell: str) -> bool:
    """Return whether a cell looks like a date, a clock time or a duration."""
    return bool(_STAMP.search(_tidy(cell)[:_MAX_STAMP_LENGTH])) and not is_number(cell)


def is_word(cell: str) -> bool:
    """Return whether a cell holds text that is neither a number, a stamp nor a missing value."""
    return not (is_missing(cell) or is_number(cell) or is_stamp(cell))


def are_missing_codes(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that stand for no value, as -9999 does among temperatures.

    A 9999 that continues a steep rise or fall, as it does before 820 and 75, is a real value.
    """
    is_listed = np.isin(values, _CODES)
    other_sizes = abs(values[~is_listed & ~np.isnan(values)])
    is_code = is_listed & (
        abs(values) > _MIN_CODE_FACTOR * (other_sizes.max() if other_sizes.any() else np.inf)
    )
    with np.errstate(all="ignore"):
        ratios = values[1:] / values[:-1]
        changes = ratios[1:] / ratios[:-1]
    # Entry i says whether the values i to i + 2 form a trend. Neither end of a trend is a code.
    is_trend = (ratios[1:] > 0) & (changes > 1 / _MAX_TREND_FACTOR) & (changes < _MAX_TREND_FACTOR)
    is_code[:-2] &= ~is_trend
    is_code[2:] &= ~is_trend
    return is_code


def censoring(cell: str) -> tuple[int, str] | None:
    """Return the side and the limit of a censored value, or `None` for any other cell.

    The side is 1 if the truth is below the limit, and -1 if it is above. The limit is text, and is
    "" if the cell gives none. So `<0.05` gives `(1, "0.05")`, `>9` gives `(-1, "9")`, and `BLQ`
    gives `(1, "")`.
    """
    match = _CENSORED.fullmatch(_tidy(cell))
    if not match or not (match["word"] or (match["sign"] and match["limit"])):
        return None
    # Without a sign, the word's first letter decides: `a` is for "above", and `u` for "upper".
    direction = match["sign"] or match["inner"] or match["word"][0].lower()
    return -1 if direction in ">≥au" else 1, (match["limit"] or "").strip()


def _values_by_mark(cell: str) -> dict[str, float]:
    """Return the value of a cell under each decimal mark for which it is a number."""
    values, cell = {}, _tidy(cell)
    for mark, pattern in _NUMBER_BY_MARK.items():
        if match := pattern.fullmatch(cell):
            digits = match["whole"].replace(match["gap"] or " ", "")
            values[mark] = float(
                f"{match['sign']}0{digits}.{match['part'] or 0}e{match['power'] or 0}"
            )
    return values


def read_numbers(cells: Sequence[str], separator: str, mark: str | None = None) -> np.ndarray:
    """Return the values of all the numeric cells of a file, with NaN for the missing ones.

    They are read together, because `1,234` means nothing until another cell, such as `0,5` or
    `1,234.5`, shows which decimal mark the file uses.

    Args:
        cells: The cells of every column that must hold numbers.
        separator: The file's separator. A semicolon suggests a decimal comma.
        mark: The decimal mark that the user gave, if any.

    Raises:
        BadCell: If a cell is no finite number, or if the decimal mark is mixed or open.
    """
    expects_point = mark == "." or (mark is None and separator != ";")
    values = _read_plain(cells) if expects_point else None
    if values is None:
        values = _read_under_one_mark(cells, separator, mark)
    if np.isinf(values).any():
        at = int(np.isinf(values).argmax())
        raise BadCell(at, f"{quoted(cells[at])} is too large. Correct it, or empty the cell.")
    return values


def read_roughly(cells: Sequence[str], separator: str, mark: str | None) -> np.ndarray:
    """Return values that are good enough to compare columns by, with NaN for what is no number.

    Unlike `read_numbers`, this refuses no cell, and lets the cells differ in their decimal mark.
    """
    if (values := _read_plain(cells)) is None:
        mark = mark or ("," if separator == ";" else ".")
        by_cell = {cell: _values_by_mark(cell) for cell in set(cells)}
        values = np.array(
            [by_cell[cell].get(mark, min(by_cell[cell].values(), default=np.nan)) for cell in cells]
        )
    return np.where(np.isfinite(values), values, np.nan)


def _read_plain(cells: Sequence[str]) -> np.ndarray | None:
    """Convert the cells quickly if each is empty or written like `-1.5e3`. Else return `None`."""
    if _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        return np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return None


def _read_under_one_mark(cells: Sequence[str], separator: str, mark: str | None) -> np.ndarray:
    """Read every cell under both decimal marks, and return the values under the file's own mark.

    That mark is the user's, or else the one that most cells need, or else the one that the
    separator suggests. A cell that needs the other mark is refused. So is one such as `1,234`,
    whose value depends on the mark, unless the file or the user settles what it means.
    """
    values = {candidate: np.full(len(cells), math.nan) for candidate in _MARK_NAMES}
    for i, cell in enumerate(cells):
        readings = _values_by_mark(cell)
        if not readings and not is_missing(cell):
            raise BadCell(i, f"{quoted(cell)} is not a number. {_remedy(cell)}")
        for candidate, value in readings.items():
            values[candidate][i] = value
    valid = {candidate: ~np.isnan(values[candidate]) for candidate in _MARK_NAMES}
    # For each mark, `needing` has the indices of the cells that are numbers under that mark alone.
    needing = {".": np.flatnonzero(valid["."] & ~valid[","])}
    needing[","] = np.flatnonzero(valid[","] & ~valid["."])
    needed_marks = sorted(
        (candidate for candidate in _MARK_NAMES if len(needing[candidate])),
        key=lambda candidate: -len(needing[candidate]),
    )
    ambiguous = np.flatnonzero(valid["."] & valid[","] & (values["."] != values[","]))
    chosen = mark or (needed_marks[0] if needed_marks else "," if separator == ";" else ".")
    other = "," if chosen == "." else "."
    if len(needing[other]):
        at = int(needing[other][0])
        reason = "--decimal says" if mark else f"{quoted(cells[needing[chosen][0]])} has"
        raise BadCell(
            at,
            f"{quoted(cells[at])} needs a decimal {_MARK_NAMES[other]}, but {reason} a decimal "
            f"{_MARK_NAMES[chosen]}. Write all the numbers in the same way.",
        )
    # Take the other mark to group thousands only in a file that is seen to group them.
    groups_thousands = any(other in _tidy(cells[i]) for i in needing[chosen].tolist())
    if not (mark or groups_thousands or (needed_marks and separator == other)):
        for at in map(int, ambiguous):
            if other in _tidy(cells[at]):
                remedy = "Pass --decimal point for the first, or --decimal comma for the second."
                if needed_marks:  # Another cell rules out the other mark.
                    remedy = (
                        f"If it is {values[chosen][at]:g}, pass --decimal {_MARK_NAMES[chosen]}."
                    )
                both = f"{values['.'][at]:g} or {values[','][at]:g}"
                raise BadCell(at, f"{quoted(cells[at])} could be {both}. {remedy}")
    return values[chosen]


def _remedy(cell: str) -> str:
    """Return advice for a cell that is no number, according to what it seems to be instead."""
    if cell.startswith("="):
        return (
            "It is a formula with no stored value. Open the file in a spreadsheet, recalculate "
            "it, and save it."
        )
    if re.fullmatch(r"#[A-Z/0]+[!?]", cell):
        return "It is a spreadsheet's error. Correct its formula, or empty the cell."
    if censoring(cell):
        return "Only a measurement may be censored. Write a number."
    if is_stamp(cell):
        return "Only a time column may hold dates, and then in every row. Correct the cell."
    if re.match(r"[-+]?[\d.,]+ ?[^-\d.,]", cell):
        return "Leave only the number in the cell. A unit belongs in the heading."
    return "Correct it, or empty the cell."
