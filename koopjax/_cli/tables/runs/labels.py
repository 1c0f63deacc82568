"""Grouping rows into runs by their labels, however those were typed."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import fold, listing, quoted
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Table

Label = tuple[str, ...]
"""A row's cells in the columns that label the runs."""

# Pasted text may bring a terminal's colour codes, HTML or Markdown with it.
_MARKUP = re.compile(r"\x1b\[[0-9;]*m|</?[a-z]+>|&nbsp;|\*\*")


def group_rows(
    table: Table, run_columns: Sequence[int], rows: np.ndarray, sample_columns: Sequence[int]
) -> dict[str, np.ndarray]:
    """Return the rows of each run by its label, in order of appearance.

    Labels such as `North` and `north.` are taken for one run, unless both have the same quantity at
    the same time. The cells of a label in several columns are joined by ` / `.

    Args:
        table: The table.
        run_columns: The columns of the labels. Without any, there is one run, labelled "".
        rows: The indices of the rows to group.
        sample_columns: The columns that tell the samples of one run apart: those of the times, and
            a long table's column of quantities.
    """
    if not run_columns:
        return {"": rows}
    rows_of: dict[Label, list[int]] = {}
    label_cells = [table.filled_down(column) for column in run_columns]
    for row in rows.tolist():
        cells = tuple(" ".join(column[row].split()) for column in label_cells)
        if "" in cells:
            message = "the run is missing. Name it in every row."
            raise table.mistake(row, run_columns[cells.index("")], message)
        rows_of.setdefault(cells, []).append(row)
    spellings: dict[Label, list[Label]] = {}
    for cells in rows_of:
        spellings.setdefault(tuple(map(_simplified, cells)), []).append(cells)
    for labels in (labels for labels in spellings.values() if len(labels) > 1):
        samples = [
            {tuple(table.columns[i][row] for i in sample_columns) for row in rows_of[label]}
            for label in labels
        ]
        shown = listing(quoted(" / ".join(label)) for label in labels)
        if len(set().union(*samples)) < sum(map(len, samples)):
            note(
                f"{table.path}: {shown} share a time, so they are taken for separate runs. If "
                "they are one, spell them alike."
            )
            continue
        note(f"{table.path}: {shown} are taken for one run. If they are not, rename one.")
        for label in labels[1:]:
            rows_of[labels[0]] += rows_of.pop(label)
    # A run of one row, beside longer ones, may well be a mistyped label.
    if 0 < len(lone := [label for label in rows_of if len(rows_of[label]) == 1]) < len(rows_of):
        shown = listing(quoted(" / ".join(label)) for label in lone)
        note(f"{table.path}: only one row is labelled {shown}. Check that it is a run of its own.")
    return {" / ".join(label): np.sort(run_rows) for label, run_rows in rows_of.items()}


def _simplified(label: str) -> str:
    """Return a label without the differences that come from careless typing or pasting.

    These are markup, letter case, accents, full-width characters, spaces and hyphens beside a
    letter, closing punctuation, quotes, and the zeros that pad a number.
    """
    label = _MARKUP.sub("", label)
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(label)))
    text = re.sub(r"(?<=[^\W\d])[-_]+(?=\w)|(?<=\w)[-_]+(?=[^\W\d])", "", text)
    text = text.rstrip("_.,;:!*'\"。").lstrip("'\"") or text
    return re.sub(r"^0+(?=\d)|(?<=\d)[.,]0+$", "", text)
