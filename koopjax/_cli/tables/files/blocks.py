"""Guessing what the user meant when no line of a file will do as the header.

A *block* is a stretch of consecutive rows of numbers. The largest one is most likely the table, and
the text above it is most likely the header, even though it has none of the model's names.
"""

import itertools
import re
from collections.abc import Sequence

from koopjax._cli.messages import Mistake, fold, listing, nearest, quoted
from koopjax._cli.tables.cells.numerals import is_number, is_stamp, is_word
from koopjax._cli.tables.files.header import (
    MAX_UNIT_ROWS,
    SEPARATORS,
    heading_matcher,
    searched_lines,
)
from koopjax._cli.tables.files.lines import COMMENT, Header, TextRow, split_row
from koopjax._cli.tables.headings import is_time
from koopjax._cli.tables.table import Reading


def is_preamble(header: Header, reading: Reading) -> bool:
    """Return whether a supposed header is only a line of the text above the real table.

    An instrument's setting, such as `Read,OD`, may mention a name of the model. The header is taken
    for such a line if it has no times below it, while the largest block lies further down and does
    have times.
    """
    if reading.time or (header.has_data and any(map(is_time, header.row.cells))):
        return False
    above, block = _largest_block(header.lines, reading)
    if above is None or above.start <= [header.row, *header.unit_rows][-1].start:
        return False
    return any(map(is_time, above.cells)) or any(is_time(row.cells[0]) for row in block)


def no_header_mistake(
    path: str, lines: Sequence[str], names: Sequence[str], reading: Reading, other_options: str = ""
) -> Mistake:
    """Return the error that says why no line will do as the header, and what to do about it.

    `names` are the headings that were sought. `other_options`, such as a `--sheet` and a space, is
    put before any option that the message suggests.
    """
    if not searched_lines(lines, reading):
        return Mistake(f"{path} has nothing in the lines that --rows names. It has {len(lines)}.")
    problem = f"{path} has no column for {listing(map(quoted, names), 'or')}."
    is_name = heading_matcher(names)
    above, block = _largest_block(lines, reading)
    for row in block:
        if is_name(row.cells[0]) or is_time(row.cells[0]):
            place = f"Line {row.end} has {quoted(row.cells[0])} as a row"
            return Mistake(f"{problem} {place}. Transpose the table.")
    if above is None:
        return Mistake(f"{problem} Add a first line that names the columns, above rows of numbers.")
    cells = above.cells
    if any(is_name(part.strip()) for cell in cells for part in re.split("[\t;,|]", cell)):
        return Mistake(
            f"{path}, line {above.end}: the header and the rows need the same separator, and every "
            "column a heading."
        )
    pairs = zip(cells, block[0].cells, strict=False)
    numeric = [cell for cell, below in pairs if cell and is_number(below) and not is_time(cell)]
    # Suggest the heading of a numeric column that has a name as one of its words, or else is a
    # misspelling of a name, or else starts with a name.
    guesses = [
        (name, cell)
        for name in names
        for cell in numeric
        if fold(name) in re.split(r"[\W_\d]", fold(cell))
    ]
    guesses += [(name, cell) for name in names if (cell := nearest(name, numeric))]
    guesses += [
        (name, cell) for name in names for cell in numeric if fold(cell).startswith(fold(name))
    ]
    remedy = "Rename one."
    for name, cell in guesses[:1] or [(names[0], cell) for cell in numeric[-1:]]:
        heading = cell if cells.count(cell) == 1 else f"#{cells.index(cell) + 1}"
        remedy = (
            f"Rename one, or pair it up, as in {other_options}--column {f'{name}={heading}'!r}."
        )
    headings = listing(quoted(cell) for cell in cells if cell)
    return Mistake(f"{problem} Line {above.end} has {headings}. {remedy}")


def _largest_block(lines: Sequence[str], reading: Reading) -> tuple[TextRow | None, list[TextRow]]:
    """Return the likely header of the largest block, or `None`, and the rows of that block.

    Every separator is tried, and the one that gives the longest block wins.
    """
    # Each candidate is a rank, a header and a block. The first one stands for finding nothing.
    candidates: list[tuple[tuple[int, ...], TextRow | None, list[TextRow]]] = [((), None, [])]
    starts = [i for i in searched_lines(lines, reading) if not COMMENT.match(lines[i])]
    for separator in SEPARATORS:
        rows = (TextRow(i, i + 1, split_row([lines[i]], 0, separator).cells) for i in starts)
        text_above: list[TextRow] = []
        for numeric, group in itertools.groupby((r for r in rows if any(r.cells)), _is_numeric):
            block = list(group)
            if not numeric:
                text_above = block[-MAX_UNIT_ROWS - 1 :]
                continue
            same_width = [row for row in text_above if len(row.cells) == len(block[0].cells)]
            with_time = [row for row in same_width if any(map(is_time, row.cells))]
            above = next(iter(with_time or reversed(same_width or text_above)), None)
            # Spaces split any line of text, so they count only if a header has the block's width.
            if same_width or separator != " ":
                candidates.append(((len(block), bool(same_width)), above, block))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _is_numeric(row: TextRow) -> bool:
    """Return whether a row has at least two numbers or stamps, and no more words than those."""
    return sum(is_number(cell) or is_stamp(cell) for cell in row.cells) >= max(
        2, sum(map(is_word, row.cells))
    )
