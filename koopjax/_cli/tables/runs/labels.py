"""Grouping rows into runs by their labels, however those were typed."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import fold, listing, quoted
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Table

Label = tuple[str, ...]

_MARKUP = re.compile(r"\x1b\[[0-9;]*m|</?[a-z]+>|&nbsp;|\*\*")


def group_rows(
    table: Table, keys: Sequence[int], rows: np.ndarray, identity: Sequence[int]
) -> dict[str, np.ndarray]:
    """The rows of each run, by its label, in order of appearance.

    Labels such as `North` and `north.` are one run, unless each has a row with the same cells in
    the `identity` columns: the same quantity at the same time.
    """
    if not keys:
        return {"": rows}
    spelled: dict[Label, list[int]] = {}
    labelled = [table.filled_down(key) for key in keys]
    for row in rows.tolist():
        cells = tuple(" ".join(each[row].split()) for each in labelled)
        if "" in cells:
            message = "the run is missing. Name it in every row."
            raise table.mistake(row, keys[cells.index("")], message)
        spelled.setdefault(cells, []).append(row)
    alike: dict[Label, list[Label]] = {}
    for cells in spelled:
        alike.setdefault(tuple(map(_plain, cells)), []).append(cells)
    for labels in (each for each in alike.values() if len(each) > 1):
        marks = [
            {tuple(table.columns[i][row] for i in identity) for row in spelled[label]}
            for label in labels
        ]
        shown = listing(quoted(" / ".join(label)) for label in labels)
        if len(set().union(*marks)) < sum(map(len, marks)):
            note(
                f"{table.path}: {shown} share a time, so they are taken for separate runs. If "
                "they are one, spell them alike."
            )
            continue
        note(f"{table.path}: {shown} are taken for one run. If they are not, rename one.")
        for label in labels[1:]:
            spelled[labels[0]] += spelled.pop(label)
    if 0 < len(lone := [label for label, own in spelled.items() if len(own) == 1]) < len(spelled):
        shown = listing(quoted(" / ".join(label)) for label in lone)
        note(f"{table.path}: only one row is labelled {shown}. Check that it is a run of its own.")
    return {" / ".join(label): np.sort(own) for label, own in spelled.items()}


def _plain(label: str) -> str:
    """A label without markup, case, accents, width, spaces, a closing stop or padding zeros."""
    label = _MARKUP.sub("", label)
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(label)))
    text = re.sub(r"(?<=[^\W\d])[-_]+(?=\w)|(?<=\w)[-_]+(?=[^\W\d])", "", text)
    text = text.rstrip("_.,;:!*'\"。").lstrip("'\"") or text
    return re.sub(r"^0+(?=\d)|(?<=\d)[.,]0+$", "", text)
