"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, quoted

_MISSING = {"", "-", "--", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_WIDE = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_PLAIN = _WIDE | str.maketrans("−–\u00a0\u202f\u2009\u2019", "--   '")
_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
_PATTERNS = {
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
_WORD_FOR_LIMIT = r"(?:[lu]?lo[qd]|[ba]l?o?q|bql|bl?o?d|bdl|n\.?d\.?)"
_CENSORED = re.compile(
    rf"(?=.)(?:(?P<sign>[<>≤≥])=? ?)?(?P<word>{_WORD_FOR_LIMIT})?"
    r"[ (=]*(?P<inner>[<>≤≥])?=? ?(?P<limit>[-+.,\d][-+.,\de ']*)?\)?",
    re.IGNORECASE,
)
_LONGEST_STAMP = 80  # Characters. The search takes quadratic time in a longer text.
# What loggers write for a missing value, and what instruments write for an overflow.
_CODES = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999, 999.9, 9999, 99999, 9.9e37, 9.91e37)
_APART = 10  # One of those is a code only if it is this many times the size of any other value.
_STEADY = 2  # Successive ratios of values that differ by less than this factor are a trend.
_MARKS = {".": "point", ",": "comma"}


class BadCell(Mistake):
    """A cell that cannot be read, by its position among those given."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _tidy(cell: str) -> str:
    cell = re.sub(r"\s+#.*", "", cell) if "#" in cell else cell
    return (cell if cell.isascii() else cell.translate(_PLAIN)).strip()


def is_missing(cell: str) -> bool:
    return _tidy(cell).lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either convention."""
    return bool(_readings(cell))


def is_stamp(cell: str) -> bool:
    """Whether a cell looks like a date, a clock time or a duration."""
    return bool(_STAMP.search(_tidy(cell)[:_LONGEST_STAMP])) and not is_number(cell)


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_stamp(cell))


def are_codes(values: np.ndarray) -> np.ndarray:
    """Which values stand for no value, as -9999 does among temperatures.

    A 9999 that continues a steep rise or fall, as before 820 and 75, is a value.
    """
    listed = np.isin(values, _CODES)
    others = abs(values[~listed & ~np.isnan(values)])
    codes = listed & (abs(values) > _APART * (others.max() if others.any() else np.inf))
    with np.errstate(all="ignore"):
        ratios = values[1:] / values[:-1]
        changes = ratios[1:] / ratios[:-1]
    steady = (ratios[1:] > 0) & (changes > 1 / _STEADY) & (changes < _STEADY)
    codes[:-2] &= ~steady
    codes[2:] &= ~steady
    return codes


def censoring(cell: str) -> tuple[int, str] | None:
    """`(1, "0.05")` for `<0.05`, `(-1, "9")` for `>9`, `(1, "")` for `BLQ`, and else `None`."""
    found = _CENSORED.fullmatch(_tidy(cell))
    if not found or not (found["word"] or (found["sign"] and found["limit"])):
        return None
    mark = found["sign"] or found["inner"] or found["word"][0].lower()
    return -1 if mark in ">≥au" else 1, (found["limit"] or "").strip()


def _readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that it allows."""
    found, cell = {}, _tidy(cell)
    for mark, pattern in _PATTERNS.items():
        if m := pattern.fullmatch(cell):
            whole = m["whole"].replace(m["gap"] or " ", "")
            found[mark] = float(f"{m['sign']}0{whole}.{m['part'] or 0}e{m['power'] or 0}")
    return found


def read_numbers(cells: Sequence[str], separator: str, mark: str | None = None) -> np.ndarray:
    """The values of all the numeric cells of a file, with NaN for the missing ones.

    They are read together, because `1,234` means nothing until another cell, such as `0,5` or
    `1,234.5`, shows which decimal mark the file uses. `mark` is the one that the user gave.
    """
    pointed = mark == "." or (mark is None and separator != ";")
    values = _read_plain(cells) if pointed else None
    if values is None:
        values = _read_each(cells, separator, mark)
    if np.isinf(values).any():
        at = int(np.isinf(values).argmax())
        raise BadCell(at, f"{quoted(cells[at])} is too large. Correct it, or empty the cell.")
    return values


def read_roughly(cells: Sequence[str], separator: str, mark: str | None) -> np.ndarray:
    """Values that are good enough to compare columns by: no cell is refused."""
    if (values := _read_plain(cells)) is None:
        mark = mark or ("," if separator == ";" else ".")
        each = {cell: _readings(cell) for cell in set(cells)}
        values = np.array([each[c].get(mark, min(each[c].values(), default=np.nan)) for c in cells])
    return np.where(np.isfinite(values), values, np.nan)


def _read_plain(cells: Sequence[str]) -> np.ndarray | None:
    """The quick way, if every cell is empty or is a number as programs write them."""
    if _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        return np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return None


def _read_each(cells: Sequence[str], separator: str, mark: str | None) -> np.ndarray:
    values = {each: np.full(len(cells), math.nan) for each in _MARKS}
    for i, cell in enumerate(cells):
        readings = _readings(cell)
        if not readings and not is_missing(cell):
            raise BadCell(i, f"{quoted(cell)} is not a number. {_remedy(cell)}")
        for each, value in readings.items():
            values[each][i] = value
    valid = {each: ~np.isnan(values[each]) for each in _MARKS}
    only = {".": np.flatnonzero(valid["."] & ~valid[","])}
    only[","] = np.flatnonzero(valid[","] & ~valid["."])
    shown = sorted((each for each in _MARKS if len(only[each])), key=lambda m: -len(only[m]))
    twofold = np.flatnonzero(valid["."] & valid[","] & (values["."] != values[","]))
    chosen = mark or (shown[0] if shown else "," if separator == ";" else ".")
    other = "," if chosen == "." else "."
    if len(only[other]):
        at = int(only[other][0])
        reason = "--decimal says" if mark else f"{quoted(cells[only[chosen][0]])} has"
        raise BadCell(
            at,
            f"{quoted(cells[at])} needs a decimal {_MARKS[other]}, but {reason} a decimal "
            f"{_MARKS[chosen]}. Write all the numbers in the same way.",
        )
    # Take the other mark to group thousands only in a file that is seen to group them.
    groups = any(other in _tidy(cells[i]) for i in only[chosen].tolist())
    if not (mark or groups or (shown and separator == other)):
        for at in map(int, twofold):
            if other in _tidy(cells[at]):
                remedy = "Pass --decimal point for the first, or --decimal comma for the second."
                if shown:  # Another cell rules out the other mark.
                    remedy = f"If it is {values[chosen][at]:g}, pass --decimal {_MARKS[chosen]}."
                both = f"{values['.'][at]:g} or {values[','][at]:g}"
                raise BadCell(at, f"{quoted(cells[at])} could be {both}. {remedy}")
    return values[chosen]


def _remedy(cell: str) -> str:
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
