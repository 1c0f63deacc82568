"""Telling what the `DV` of dosing records measures, and which state a compartment stands for.

Dosing records keep all their measurements in one column, `DV` (the dependent variable). If they
measure several quantities, another column tells these apart by a *code*, which is a number or a
word. A *compartment*, under `CMT`, is NONMEM's word for a state. See `records` for the rest.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.cells.numerals import is_missing, is_number, read_roughly
from koopjax._cli.tables.headings import spelling_distance
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, name_of

CODE_ITEMS = ("DVID", "YTYPE", "CMT")
"""The columns whose codes can tell what a row of `DV` measures. The first that varies is used."""

# Quantities with such names are the likeliest to be measured, so messages suggest them first.
_USUALLY_MEASURED = re.compile(r"(?i)centr|plasma|blood|serum|body|conc")


def standard_code(cell: str) -> str:
    """Return the one spelling of a code, so that `2.0` is `2`. A missing code is the default, 0."""
    if is_missing(cell):
        return "0"
    return f"{read_roughly([cell], ',', None)[0]:.15g}" if is_number(cell) else cell


def state_named(model: ModelSpec, cell: str) -> str | None:
    """Return the state that a code stands for, by its place in the equations or by its name."""
    by_place = {str(place): state for place, state in enumerate(model.states, 1)}
    return by_place.get(cell) or {fold(state): state for state in model.states}.get(fold(cell))


def resolve_dv(
    columns: ColumnPool,
    items: Mapping[str, int],
    dv_column: int,
    model: ModelSpec,
    reading: Reading,
) -> Reading:
    """Return the user's options, with further options added that say what `DV` measures.

    If it measures one quantity, a `--column` pairs it with that name. If it measures one for each
    code, `--quantity`, `--value` and `--column` describe it as a long table, and the column of the
    codes is freed for that. Either way, `find_channels` can then read it like any other table.

    `items` holds the columns of the dosing records by their standard headings, such as `CMT`.
    """
    table, outputs = columns.table, [*model.states, *model.observations]
    if reading.quantity or reading.value:
        # The user has described a long table, and may have named a column of codes for it.
        columns.free += [items[item] for item in CODE_ITEMS if item in items]
        return reading
    other_headings = [table.headings[i] for i in columns.free if i != dv_column]
    if any(
        spelling_distance(heading, name) is not None
        for heading in other_headings
        for name in outputs
    ):
        return reading  # The model's names have columns of their own.
    paired = {key: text for key, text in reading.column.items() if name_of(key) in outputs}
    choices = sorted(
        model.observations or model.states, key=lambda name: not _USUALLY_MEASURED.search(name)
    )
    measured = np.array([not is_missing(cell) for cell in table.columns[dv_column]])
    cells_of = {
        item: np.where(measured, table.columns[items[item]], "")
        for item in CODE_ITEMS
        if item in items
    }
    code_of: dict[str, str] = {}
    # Choose the first column of codes that varies among the measurements, or else the first of all.
    if item := max(cells_of, key=lambda item: len(set(cells_of[item][measured])) > 1, default=None):
        cells = cells_of[item].tolist()
        if item == "CMT" and "0" not in paired.values():
            cells = _with_default_compartment(table.path, cells, model)
        codes = list(filter(None, dict.fromkeys(cells)))
        # A code stands for the name that it spells, or for the state at its place in the equations,
        # or for the name that the user pairs with it.
        code_of = {name: code for code in codes for name in outputs if fold(name) == fold(code)}
        if item == "CMT" and not (model.observations or paired):
            code_of |= {state: code for code in codes if (state := state_named(model, code))}
        code_of |= {
            key: standard_code(text) for key, text in paired.items() if standard_code(text) in codes
        }
        user_chose = bool(code_of.keys() & paired.keys())
        is_unexplained = not code_of or any(
            is_number(code) and code not in code_of.values() for code in codes
        )
        if len(codes) > 1 and is_unexplained and not user_chose:
            raise _unexplained_codes_mistake(table.path, item, codes, code_of, choices, paired)
        if len(codes) > 1 or user_chose:  # The records are then read as a long table.
            columns.rewrite(items[item], cells)
            columns.free.append(items[item])
            code_of = {**reading.column, **code_of}
            return dataclasses.replace(
                reading, column=code_of, quantity=f"#{items[item] + 1}", value=f"#{dv_column + 1}"
            )
    if paired:
        return reading
    if len(choices := list(code_of or choices)) > 1:
        raise Mistake(
            f"{table.path}: DV could be {listing(choices, 'or')}. Say which, as in "
            f"--column {choices[0]}=DV."
        )
    return dataclasses.replace(reading, column={**reading.column, choices[0]: f"#{dv_column + 1}"})


def _with_default_compartment(path: str, cells: list[str], model: ModelSpec) -> list[str]:
    """Return the measurements' compartments, with the default one in place of 0 if it is clear.

    NONMEM's default is the compartment called central, or else the first. The first is often the
    gut, so it is taken only if the other measurements are of it too. If the model has only one
    quantity to measure, the compartment of the other measurements is taken, whichever it is.
    """
    stated = set(cells) - {"", "0"}
    central = [str(n) for n, state in enumerate(model.states, 1) if fold(state) == "central"]
    has_one_output = len(model.observations or model.states) == 1
    defaults = central or (list(stated) if stated == {"1"} or has_one_output else [])
    if "0" not in cells or len(defaults) != 1 or not stated:
        return cells
    note(f"{path}: measurements with no CMT are taken to be of compartment {defaults[0]}.")
    return [defaults[0] if cell == "0" else cell for cell in cells]


def _unexplained_codes_mistake(
    path: str,
    item: str,
    codes: Sequence[str],
    code_of: Mapping[str, str],
    choices: Sequence[str],
    paired: Mapping[str, str],
) -> Mistake:
    """Return the error that asks which quantity each code stands for, with a likely answer.

    Args:
        path: The file's name.
        item: The standard heading of the column of codes.
        codes: The codes of the measurements, in order of appearance.
        code_of: The code of each name for which one is already known.
        choices: The names that could be measured, with the likeliest first.
        paired: The user's own `--column` options, which the suggested ones replace.
    """
    likeliest = codes if item == "CMT" else sorted(codes)
    pairs = list(code_of.items() or zip(choices, likeliest, strict=False))
    # The default code, 0, is offered as a replicate of the first name.
    pairs += [(pairs[0][0], "0")] * ("0" in codes and bool(code_of))
    options = " ".join(f"--column {quoted(f'{name}={code}')}" for name, code in pairs)
    instead = "".join(
        f" in place of --column {quoted(f'{name}={text}')}" for name, text in paired.items()
    )
    return Mistake(
        f"{path}: DV holds a quantity for each {item}: {listing(codes)}. Name each one that is to "
        f"be fitted, as in {options}{instead}."
    )
