"""The largest block of numbers in a file, which tells what was meant when no header suits."""

import itertools
import re
from collections.abc import Sequence

from koopjax._cli.messages import Mistake, fold, listing, nearest, quoted
from koopjax._cli.tables.cells.numerals import is_number, is_stamp, is_word
from koopjax._cli.tables.files.header import SEPARATORS, UNIT_ROWS, among, searched
from koopjax._cli.tables.files.lines import COMMENT, Header, TextRow, split
from koopjax._cli.tables.headings import is_time
from koopjax._cli.tables.table import Reading


def is_preamble(header: Header, reading: Reading) -> bool:
    """Whether a line has a name but no time, as `Read,OD` may, and a larger table below has."""
    if reading.time or (header.has_data and any(map(is_time, header.row.cells))):
        return False
    above, block = _largest_block(header.lines, reading)
    if above is None or above.start <= [header.row, *header.units][-1].start:
        return False
    return any(map(is_time, above.cells)) or any(is_time(row.cells[0]) for row in block)


def no_header(
    path: str, lines: Sequence[str], names: Sequence[str], reading: Reading, needed: str = ""
) -> Mistake:
    """Why no line would do. Any advice begins with the `needed` options."""
    if not searched(lines, reading):
        return Mistake(f"{path} has nothing in the lines that --rows names. It has {len(lines)}.")
    wanted, is_name = f"{path} has no column for {listing(map(quoted, names), 'or')}.", among(names)
    above, block = _largest_block(lines, reading)
    for row in block:
        if is_name(row.cells[0]) or is_time(row.cells[0]):
            place = f"Line {row.end} has {quoted(row.cells[0])} as a row"
            return Mistake(f"{wanted} {place}. Transpose the table.")
    if above is None:
        return Mistake(f"{wanted} Add a first line that names the columns, above rows of numbers.")
    cells = above.cells
    if any(is_name(part.strip()) for cell in cells for part in re.split("[\t;,|]", cell)):
        return Mistake(
            f"{path}, line {above.end}: the header and the rows need the same separator, and every "
            "column a heading."
        )
    pairs = zip(cells, block[0].cells, strict=False)
    numeric = [cell for cell, below in pairs if cell and is_number(below) and not is_time(cell)]
    near = [(n, c) for n in names for c in numeric if fold(n) in re.split(r"[\W_\d]", fold(c))]
    near += [(name, cell) for name in names if (cell := nearest(name, numeric))]
    near += [(n, c) for n in names for c in numeric if fold(c).startswith(fold(n))]
    remedy = "Rename one."
    for name, cell in near[:1] or [(names[0], cell) for cell in numeric[-1:]]:
        heading = cell if cells.count(cell) == 1 else f"#{cells.index(cell) + 1}"
        remedy = f"Rename one, or pair it up, as in {needed}--column {f'{name}={heading}'!r}."
    headings = listing(quoted(cell) for cell in cells if cell)
    return Mistake(f"{wanted} Line {above.end} has {headings}. {remedy}")


def _largest_block(lines: Sequence[str], reading: Reading) -> tuple[TextRow | None, list[TextRow]]:
    """The likely header and the rows, under the separator that gives the most rows of numbers."""
    found: list[tuple[tuple[int, ...], TextRow | None, list[TextRow]]] = [((), None, [])]
    starts = [i for i in searched(lines, reading) if not COMMENT.match(lines[i])]
    for separator in SEPARATORS:
        rows = (TextRow(i, i + 1, split([lines[i]], 0, separator).cells) for i in starts)
        texts: list[TextRow] = []
        for numeric, group in itertools.groupby((r for r in rows if any(r.cells)), _is_numeric):
            block = list(group)
            if not numeric:
                texts = block[-UNIT_ROWS - 1 :]
                continue
            fitting = [row for row in texts if len(row.cells) == len(block[0].cells)]
            timed = [row for row in fitting if any(map(is_time, row.cells))]
            above = next(iter(timed or reversed(fitting or texts)), None)
            if fitting or separator != " ":  # Spaces split any line of text.
                found.append(((len(block), bool(fitting)), above, block))
    return max(found, key=lambda each: each[0])[1:]


def _is_numeric(row: TextRow) -> bool:
    """Whether a row has at least two numbers or times, and no more words than those."""
    return sum(is_number(c) or is_stamp(c) for c in row.cells) >= max(
        2, sum(map(is_word, row.cells))
    )
