"""Leaving out the rows that sum a table up, such as `Total` and `Mean`."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import fold, quoted
from koopjax._cli.tables.cells.numerals import is_number, is_stamp
from koopjax._cli.tables.headings import is_run, is_time
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Table

_TOTALS = r"(?:grand|sub)?_?totals?|totale|sum|summe|gesamt|suma|somme|итого|合計|合计"
_STATISTICS = (
    r"mean|average|avg|median|sd|std|stdev|std\.?_dev|sem|min|max|minimum|maximum|count"
    r"|mittelwert|moyenne|promedio|平均"
)
_TOTAL = re.compile(rf"(?:.+_)?(?:{_TOTALS})(?:[:.]|_.+)?")
_SUMMARY = re.compile(rf"(?:.+_)?(?:{_TOTALS}|{_STATISTICS})(?:[:.]|_.+)?")
_WORD = re.compile(r"[^\W\deE]")


def without_summaries(table: Table, names: Sequence[str], chosen: Sequence[str]) -> Table:
    """The table less its labelled summaries: rows without a time, or else its last rows.

    In a table without times, a row labelled `mean` may well be a state, so only totals go.
    """
    times = [i for i, heading in enumerate(table.headings) if is_time(heading) or heading in chosen]
    pattern, own = _SUMMARY if times else _TOTAL, {fold(name) for name in names}
    labels: dict[int, int] = {}
    for i, cells in reversed(list(enumerate(table.columns))):
        if _WORD.search("".join(cells)):
            words = {c for c in set(cells) if pattern.fullmatch(fold(c)) and fold(c) not in own}
            words = {c for c in words if not (i in times and c[0].isdigit())}  # As 30 min.
            labels |= {row: i for row, cell in enumerate(cells) if cell in words}

    def is_timed(row: int) -> bool:
        return any(is_number(c := table.columns[i][row]) or is_stamp(c) for i in times)

    def closes(row: int) -> bool:
        """Whether the label names the whole row, and is no name of a run or a kind of row."""
        cells, before = table.columns[labels[row]], table.columns[: labels[row]]
        leads = is_run(table.headings[labels[row]]) or not any(each[row] for each in before)
        bare = _is_bare(cells[row])
        return leads and bare and cells.count(cells[row]) == 1

    skipped = {row for row in labels if times and not is_timed(row)}
    last = len(table.lines) - 1
    while last > 0 and last in labels and (last in skipped or closes(last)):
        skipped.add(last)
        last -= 1
    if not skipped or len(skipped) == len(table.lines):
        return table
    for row in sorted(skipped):
        label = quoted(table.columns[labels[row]][row])
        note(f"{table.path}, line {table.lines[row]}: {label} is taken for a summary, and skipped.")
    return table.without(skipped, "summary")


def _is_bare(label: str) -> bool:
    return bool(re.fullmatch(rf"(?:{_TOTALS}|{_STATISTICS})(?:[:.]|_\(.*\))?", fold(label)))
