"""Finding replicates, which are further columns that measure the same quantity again."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted
from koopjax._cli.tables.headings import column_position, is_spread, is_time, without_unit
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table, name_of, replicate

# Where the headings say that two columns are replicates, the values need only be of the same size:
# their RMS difference must be below this share of the first column's RMS.
_MAX_DIFFERENCE_TO_SIZE = 0.5
# Where only the values can say so, they must follow the same course: their RMS difference must be
# below this share of the first column's standard deviation.
_MAX_DIFFERENCE_TO_VARIATION = 0.3
# This matches what follows the name in a folded heading such as `x_2`, `x (2)` or `x rep B`.
_REPLICATE_SUFFIX = r"[-_.#(]*(?:rep[a-z]*[-_.#]*(?:\d*|[a-z])|\d+)(?:\)|_[(\[].*)?"
# A column with such a heading follows the measurements because it was computed from them.
_COMPUTED = re.compile(r"fit|pred|true|exact|model|sim|smooth|mean|av[eg]|min|max|lower|upper")


def take_replicates(
    columns: ColumnPool, column_of: Mapping[str, int], reading: Reading, reserved: Collection[str]
) -> dict[str, int]:
    """Take the replicates of the measured columns, and return them by keys such as `x 2`.

    A column is taken if it is headed as a merged cell or pandas leaves a replicate, as in `x,,` and
    `x,x.1`, and its values are of the same size. The user is asked about one that is numbered like
    `x_2` and follows the same course, and weaker evidence gives a note. A name whose `--column`
    gives a position, or is repeated, gets no further column.

    Args:
        columns: The table's columns.
        column_of: The first column of each measured quantity, by name.
        reading: The user's options.
        reserved: Names, such as those of parameters, whose columns are never replicates.
    """
    table = columns.table
    replicates: dict[str, int] = {}
    for name, first in column_of.items():
        paired = [heading for key, heading in reading.column.items() if name_of(key) == name]
        if len(paired) > 1 or (paired and column_position(paired[0]) is not None):
            continue
        stem, taken = re.escape(fold(without_unit(table.headings[first]))), [first]
        # For each doubtful column, this says whether both its heading and its values suggest it.
        doubtful: dict[int, bool] = {}
        for i in [i for i in columns.free if _could_be_replicate(columns, i, reserved)]:
            heading = table.headings[i]
            merged = i - 1 in (*taken, *doubtful) and re.fullmatch(r"(?:Unnamed: \d+)?", heading)
            copied = re.fullmatch(rf"{re.escape(table.headings[first])}\.+\d+", heading)
            if not heading and not merged:
                continue
            difference_to_size, difference_to_variation = _relative_differences(table, first, i)
            if (merged or copied) and difference_to_size < _MAX_DIFFERENCE_TO_SIZE:
                taken.append(columns.use(i, name))
                replicates[replicate(name, [name, *replicates])] = i
                continue
            numbered = bool(
                merged or copied or re.fullmatch(stem + _REPLICATE_SUFFIX, fold(heading))
            )
            follows = (
                difference_to_variation < _MAX_DIFFERENCE_TO_VARIATION
                and not _COMPUTED.search(fold(heading))
            )
            if follows or (numbered and difference_to_variation < 1):
                doubtful[i] = follows and numbered
        if doubtful and not paired:
            doubt = f"column {listing(map(table.name, doubtful))} may hold replicates of {name}."
            options = [f"--column {quoted(f'{name}=#{i + 1}')}" for i in (*taken, *doubtful)]
            if any(doubtful.values()):
                raise Mistake(
                    f"{table.path}: {doubt} To fit them all, pass {' '.join(options)}. To fit only "
                    f"column {table.name(first)}, pass {options[0]}."
                )
            note(
                f"{table.path}: {doubt} To fit one too, pass {' '.join(options[: len(taken) + 1])}."
            )
    return replicates


def _could_be_replicate(columns: ColumnPool, column: int, reserved: Collection[str]) -> bool:
    """Return whether a column could hold measurements, and is headed as no time or spread."""
    heading = columns.table.headings[column]
    has_other_role = is_time(re.sub(r"[._]*\d+$", "", heading))
    has_other_role |= any(map(is_spread, [heading, *columns.table.remarks(column)]))
    return not has_other_role and columns.may_be_measured(column, reserved)


def _relative_differences(table: Table, first: int, other: int) -> tuple[float, float]:
    """Return the RMS difference of two columns over the first one's RMS, and over its variation.

    The variation is the standard deviation. Only the rows in which both have a number count, and a
    ratio that cannot be judged is not finite.
    """
    a, b = (table.rough_numbers(i) for i in (first, other))
    both = ~np.isnan(a + b)
    if not both.any():
        return np.inf, np.inf
    a, b = a[both], b[both]
    with np.errstate(all="ignore"):
        difference = np.linalg.norm(a - b)
        # An exact copy is no new measurement, and two points are too few to show a course.
        difference_to_variation = (
            difference / np.linalg.norm(a - a.mean()) if difference and len(a) > 2 else np.inf
        )
        return float(difference / np.linalg.norm(a)), float(difference_to_variation)
