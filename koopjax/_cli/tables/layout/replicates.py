"""Further columns that measure the same quantity again."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted
from koopjax._cli.tables.headings import is_spread, is_time, position, without_unit
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table, name_of, replicate

# The RMS difference between two columns, below which they could be replicates: as a share of the
# first one's size if the headings say so, and as a share of its variation if only the cells do.
_SAME_SIZE, _SAME_COURSE = 0.5, 0.3
_COUNTED = r"[-_.#(]*(?:rep[a-z]*[-_.#]*(?:\d*|[a-z])|\d+)(?:\)|_[(\[].*)?"
_COMPUTED = re.compile(r"fit|pred|true|exact|model|sim|smooth|mean|av[eg]|min|max|lower|upper")


def further_columns(
    columns: ColumnPool, found: Mapping[str, int], reading: Reading, reserved: Collection[str]
) -> dict[str, int]:
    """The replicates of the columns that were `found`, each by its key.

    They are taken if they are headed as a merged cell or pandas leaves them, `x,,` or `x,x.1`, and
    are of the same size. One that is numbered like `x_2` and follows the same course is asked
    about. A `--column` that gives a position or is repeated takes no further column.
    """
    table = columns.table
    further: dict[str, int] = {}
    for name, first in found.items():
        chosen = [heading for key, heading in reading.column.items() if name_of(key) == name]
        if len(chosen) > 1 or (chosen and position(chosen[0]) is not None):
            continue
        bare, own = re.escape(fold(without_unit(table.headings[first]))), [first]
        similar: dict[int, bool] = {}  # Whether both the heading and the values say so.
        for i in [i for i in columns.free if _could_repeat(columns, i, reserved)]:
            heading = table.headings[i]
            merged = i - 1 in (*own, *similar) and re.fullmatch(r"(?:Unnamed: \d+)?", heading)
            copied = re.fullmatch(rf"{re.escape(table.headings[first])}\.+\d+", heading)
            if not heading and not merged:
                continue
            size, course = _differences(table, first, i)
            if (merged or copied) and size < _SAME_SIZE:
                own.append(columns.use(i, name))
                further[replicate(name, [name, *further])] = i
                continue
            numbered = bool(merged or copied or re.fullmatch(bare + _COUNTED, fold(heading)))
            follows = course < _SAME_COURSE and not _COMPUTED.search(fold(heading))
            if follows or (numbered and course < 1):
                similar[i] = follows and numbered
        if similar and not chosen:
            doubt = f"column {listing(map(table.name, similar))} may hold replicates of {name}."
            each = [f"--column {quoted(f'{name}=#{i + 1}')}" for i in (*own, *similar)]
            if any(similar.values()):
                raise Mistake(
                    f"{table.path}: {doubt} To fit them all, pass {' '.join(each)}. To fit only "
                    f"column {table.name(first)}, pass {each[0]}."
                )
            note(f"{table.path}: {doubt} To fit one too, pass {' '.join(each[: len(own) + 1])}.")
    return further


def _could_repeat(columns: ColumnPool, column: int, reserved: Collection[str]) -> bool:
    heading = columns.table.headings[column]
    is_other = is_time(re.sub(r"[._]*\d+$", "", heading))
    is_other |= any(map(is_spread, [heading, *columns.table.remarks(column)]))
    return not is_other and columns.may_be_measured(column, reserved)


def _differences(table: Table, first: int, other: int) -> tuple[float, float]:
    """The distance between two columns, against the first one's size and its variation."""
    a, b = (table.rough_numbers(i) for i in (first, other))
    both = ~np.isnan(a + b)
    if not both.any():
        return np.inf, np.inf
    a, b = a[both], b[both]
    with np.errstate(all="ignore"):
        gap = np.linalg.norm(a - b)
        # A copy adds nothing, and two points are no course.
        course = gap / np.linalg.norm(a - a.mean()) if gap and len(a) > 2 else np.inf
        return float(gap / np.linalg.norm(a)), float(course)
