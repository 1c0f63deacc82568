"""What the `DV` of dosing records measures, and which state a compartment stands for."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted
from koopjax._cli.models.model import Model
from koopjax._cli.tables.cells.numerals import is_missing, is_number, read_roughly
from koopjax._cli.tables.headings import distance
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, name_of

KINDS = ("DVID", "YTYPE", "CMT")
"""The columns that can tell what a row of `DV` measures. The first one that varies does."""

_SAMPLED = re.compile(r"(?i)centr|plasma|blood|serum|body|conc")  # The likeliest to be measured.


def code(cell: str) -> str:
    """One spelling for each code of a compartment or a quantity. An empty one is the default, 0."""
    if is_missing(cell):
        return "0"
    return f"{read_roughly([cell], ',', None)[0]:.15g}" if is_number(cell) else cell


def state_named(model: Model, cell: str) -> str | None:
    """The state for a `code`: by its name, or by its place in the equations."""
    places = {str(place): state for place, state in enumerate(model.states, 1)}
    return places.get(cell) or {fold(state): state for state in model.states}.get(fold(cell))


def with_values(
    columns: ColumnPool, items: Mapping[str, int], value: int, model: Model, reading: Reading
) -> Reading:
    """The options that say what `DV` measures: one quantity, or one for each `DVID` or `CMT`."""
    table, outputs = columns.table, [*model.states, *model.observations]
    if reading.quantity or reading.value:
        columns.free += [items[item] for item in KINDS if item in items]
        return reading
    others = [table.headings[i] for i in columns.free if i != value]
    if any(distance(heading, name) is not None for heading in others for name in outputs):
        return reading  # The model's names have columns of their own.
    given = {key: each for key, each in reading.column.items() if name_of(key) in outputs}
    choices = sorted(model.observations or model.states, key=lambda n: not _SAMPLED.search(n))
    measured = np.array([not is_missing(cell) for cell in table.columns[value]])
    codes = {i: np.where(measured, table.columns[items[i]], "") for i in KINDS if i in items}
    names: dict[str, str] = {}
    if item := max(codes, key=lambda each: len(set(codes[each][measured])) > 1, default=None):
        cells = codes[item].tolist()
        if item == "CMT" and "0" not in given.values():
            cells = _with_default(table.path, cells, model)
        kinds = list(filter(None, dict.fromkeys(cells)))
        names = {name: kind for kind in kinds for name in outputs if fold(name) == fold(kind)}
        if item == "CMT" and not (model.observations or given):
            names |= {state: kind for kind in kinds if (state := state_named(model, kind))}
        names |= {key: code(kind) for key, kind in given.items() if code(kind) in kinds}
        is_chosen = bool(names.keys() & given.keys())
        passed_over = not names or any(is_number(k) and k not in names.values() for k in kinds)
        if len(kinds) > 1 and passed_over and not is_chosen:
            raise _which_is_which(table.path, item, kinds, names, choices, given)
        if len(kinds) > 1 or is_chosen:  # Then it is read as a long table.
            columns.rewrite(items[item], cells)
            columns.free.append(items[item])
            names = {**reading.column, **names}
            return dataclasses.replace(
                reading, column=names, quantity=f"#{items[item] + 1}", value=f"#{value + 1}"
            )
    if given:
        return reading
    if len(choices := list(names or choices)) > 1:
        raise Mistake(
            f"{table.path}: DV could be {listing(choices, 'or')}. Say which, as in "
            f"--column {choices[0]}=DV."
        )
    return dataclasses.replace(reading, column={**reading.column, choices[0]: f"#{value + 1}"})


def _with_default(path: str, cells: list[str], model: Model) -> list[str]:
    """The compartments of the measurements, with the default one in place of 0 if it is clear.

    NONMEM's default is the compartment called central, or else the first. The first is taken
    only if the other measurements are of it too, since it is often the gut.
    """
    others = set(cells) - {"", "0"}
    central = [str(n) for n, state in enumerate(model.states, 1) if fold(state) == "central"]
    is_only = len(model.observations or model.states) == 1
    defaults = central or (list(others) if others == {"1"} or is_only else [])
    if "0" not in cells or len(defaults) != 1 or not others:
        return cells
    note(f"{path}: measurements with no CMT are taken to be of compartment {defaults[0]}.")
    return [defaults[0] if cell == "0" else cell for cell in cells]


def _which_is_which(
    path: str,
    item: str,
    kinds: Sequence[str],
    names: Mapping[str, str],
    choices: Sequence[str],
    given: Mapping[str, str],
) -> Mistake:
    likeliest = kinds if item == "CMT" else sorted(kinds)
    pairs = list(names.items() or zip(choices, likeliest, strict=False))
    pairs += [(pairs[0][0], "0")] * ("0" in kinds and bool(names))
    options = " ".join(f"--column {quoted(f'{name}={kind}')}" for name, kind in pairs)
    instead = "".join(f" in place of --column {quoted(f'{n}={h}')}" for n, h in given.items())
    return Mistake(
        f"{path}: DV holds a quantity for each {item}: {listing(kinds)}. Name each one that is to "
        f"be fitted, as in {options}{instead}."
    )
