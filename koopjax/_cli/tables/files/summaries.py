"""Leaving out the rows that sum a table up, such as `Total` and `Mean`."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import fold, quoted
from koopjax._cli.tables.cells.numerals import is_number, is_stamp
from koopjax._cli.tables.headings import is_run, is_time
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Table

_TOTAL_WORDS = r"(?:grand|sub)?_?totals?|totale|sum|summe|gesamt|suma|somme|итого|合計|合计"
_STATISTIC_WORDS = (
    r"mean|average|avg|median|sd|std|stdev|std\.?_dev|sem|min|max|minimum|maximum|count"
    r"|mittelwert|moyenne|promedio|平均"
)
# These two match a folded label that has such a word, alone or among others.
_TOTAL = re.compile(rf"(?:.+_)?(?:{_TOTAL_WORDS})(?:[:.]|_.+)?")
_SUMMARY = re.compile(rf"(?:.+_)?(?:{_TOTAL_WORDS}|{_STATISTIC_WORDS})(?:[:.]|_.+)?")
_LETTER = re.compile(r"[^\W\deE]")  # The `e` of an exponent does not count as a letter.


def without_summaries(table: Table, names: Sequence[str], time_headings: Sequence[str]) -> Table:
    """Return the table without its rows of totals and statistics, with a note for each.

    A summary has a label such as `Total` or `Mean`, and either has no time or is among the last
    rows. In a table without times, a row labelled `mean` may well be an initial state, so only
    totals are left out.

    Args:
        table: The table as it was read.
        names: The quantities that are sought. A cell that names one is never a summary's label.
        time_headings: The headings that the user gave with `--time`.
    """
    times = [
        i
        for i, heading in enumerate(table.headings)
        if is_time(heading) or heading in time_headings
    ]
    pattern, folded_names = _SUMMARY if times else _TOTAL, {fold(name) for name in names}
    # For each row that has the label of a summary, this is the leftmost column with such a label.
    label_column: dict[int, int] = {}
    for i, cells in reversed(list(enumerate(table.columns))):
        if _LETTER.search("".join(cells)):
            labels = {
                cell
                for cell in set(cells)
                if pattern.fullmatch(fold(cell)) and fold(cell) not in folded_names
            }
            # In a time column, `30 min` is a time and no minimum.
            labels = {cell for cell in labels if not (i in times and cell[0].isdigit())}
            label_column |= {row: i for row, cell in enumerate(cells) if cell in labels}

    def has_time(row: int) -> bool:
        """Return whether a row has a number or a stamp in any time column."""
        return any(is_number(cell := table.columns[i][row]) or is_stamp(cell) for i in times)

    def labels_whole_row(row: int) -> bool:
        """Return whether a row's label marks it as a summary, and names no run or kind of row."""
        cells, columns_before = table.columns[label_column[row]], table.columns[: label_column[row]]
        leads = is_run(table.headings[label_column[row]]) or not any(
            column[row] for column in columns_before
        )
        is_bare = _is_bare_summary(cells[row])
        return leads and is_bare and cells.count(cells[row]) == 1

    skipped = {row for row in label_column if times and not has_time(row)}
    last = len(table.lines) - 1
    while last > 0 and last in label_column and (last in skipped or labels_whole_row(last)):
        skipped.add(last)
        last -= 1
    if not skipped or len(skipped) == len(table.lines):
        return table
    for row in sorted(skipped):
        label = quoted(table.columns[label_column[row]][row])
        note(f"{table.path}, line {table.lines[row]}: {label} is taken for a summary, and skipped.")
    return table.without_rows(skipped, "summary")


def _is_bare_summary(label: str) -> bool:
    """Return whether a label is only a summary's word, as `Total:` and `Mean (n=3)` are."""
    return bool(
        re.fullmatch(rf"(?:{_TOTAL_WORDS}|{_STATISTIC_WORDS})(?:[:.]|_\(.*\))?", fold(label))
    )
