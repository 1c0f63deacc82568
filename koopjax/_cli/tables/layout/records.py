"""Dosing records in NONMEM's layout: which rows are doses, and which are measurements."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing
from koopjax._cli.models.entries import MAX_DOSES
from koopjax._cli.models.model import Model
from koopjax._cli.tables.cells.numerals import is_missing, is_number, read_roughly
from koopjax._cli.tables.headings import distance, without_unit
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import Columns
from koopjax._cli.tables.table import Reading, Table, name_of

_NUMBERS = ("AMT", "EVID", "MDV", "RATE", "DUR", "TINF", "ADDL", "II")
_UNSUPPORTED = {
    "SS": "a steady state. Give the doses that lead up to it, with ADDL and II",
    "LIMIT": "a second limit for a censored value. Use CENS alone",
    "ADM": "a route of administration. Give each dose's state under CMT",
    "CONT": "a record that goes on in the next row. Put each in one row",
}
_KINDS = ("DVID", "YTYPE", "CMT")  # The first of these tells what a row of DV measures.
ITEMS = (*_NUMBERS, *_KINDS, *_UNSUPPORTED)
"""The headings of the layout, which `--column` can also give to a column."""


@dataclasses.dataclass(frozen=True)
class Records:
    """The layout's columns, and what they make of each row."""

    table: Table
    items: dict[str, int]
    numbers: dict[str, np.ndarray]  # For each of `_NUMBERS`, with 0 where there is none.
    dosed: np.ndarray
    observed: np.ndarray

    def refuse(self, rows: np.ndarray, item: str, message: str) -> None:
        if rows.any():
            raise self.table.mistake(int(rows.argmax()), self.items[item], message)


def take_records(
    columns: Columns, model: Model, reading: Reading
) -> tuple[Records | None, Reading]:
    """The records, if the table has that layout, and the options that its `ID` and `DV` imply."""
    items = _items(columns, model, reading)
    if items is None:
        return None, reading
    _skip_commented(columns)
    table, identity, value = columns.table, items.pop("ID", None), items.pop("DV", None)
    for item, column in items.items():
        columns.use(column, item)
    read = table.numbers([items[item] for item in _NUMBERS if item in items])
    nothing = np.zeros(len(table.lines))
    numbers = {i: np.nan_to_num(read[items[i]]) if i in items else nothing for i in _NUMBERS}
    amount, event, missing = numbers["AMT"], numbers["EVID"], numbers["MDV"] != 0
    dosed = np.isin(event, (1, 4)) if "EVID" in items else amount != 0
    records = Records(table, items, numbers, dosed, ~dosed & (event == 0) & ~missing)
    _check(records, identity, model, reading)
    if identity is not None:
        reading = _by_subject(columns, identity, bool(amount.any()), reading)
    if value is not None:
        reading = _with_values(columns, records, value, model, reading)
    return records, reading


def _by_subject(columns: Columns, identity: int, dosed: bool, reading: Reading) -> Reading:
    """The options with a run for each `ID`. Subjects that share a run would share their doses."""
    table = columns.table
    if not (reading.run or reading.one_run):
        keyed = dosed or table.repeats(identity)
        return dataclasses.replace(reading, run=[f"#{identity + 1}"]) if keyed else reading
    keys = [Columns(table).take(heading, "--run") for heading in reading.run]
    runs = {tuple(table.columns[i][row] for i in keys) for row in range(len(table.lines))}
    if dosed and len(runs) < len(set(table.columns[identity])):
        raise Mistake(
            f"{table.path}: subjects in one run would get each other's doses. Pass --run "
            f"{table.name(identity)}."
        )
    return reading


def observed(
    columns: Columns, records: Records, channels: Mapping[str, Channel]
) -> dict[str, Channel]:
    """The channels without the rows that are no measurements, whose cells are emptied."""
    for each in channels.values():
        table = columns.table
        if "AMT" in records.items and "EVID" not in records.items:
            values = np.nan_to_num(table.rough_numbers(each.value))
            records.refuse(
                records.dosed & (values != 0) & (records.numbers["MDV"] == 0),
                "AMT",
                "this row has both a dose and a measurement. Give each a row of its own, or, if "
                f"the column holds no doses, pass --ignore {table.name(records.items['AMT'])}.",
            )
        _keep_observed(columns, records, each.value)
    return {key: c._replace(rows=c.rows & records.observed) for key, c in channels.items()}


def _keep_observed(columns: Columns, records: Records, column: int) -> None:
    columns.rewrite(column, np.where(records.observed, columns.table.columns[column], "").tolist())


def _items(columns: Columns, model: Model, reading: Reading) -> dict[str, int] | None:
    """The columns of the layout by its names for them, less those that mean something else."""
    table = columns.table
    found = {without_unit(table.headings[i]).upper(): i for i in reversed(columns.free)}
    own = [*model.states, *model.observations, *model.inputs, *model.parameters]
    has_values = "DV" in found and table.headings[found["DV"]] not in own
    items = {}
    for item in found.keys() & {*ITEMS, "ID", "DV"}:
        heading = table.headings[found[item]]
        renamed = any(distance(heading, each) is not None for each in reading.column.values())
        if has_values:  # Then a state `rate` does not get the column RATE.
            claimed = item == "AMT" and heading in own and _is_constant(table, found)
        else:
            claimed = any(distance(heading, name) is not None for name in own)
        if not claimed and (not renamed or item == "DV"):
            items[item] = found[item]
    for item in (item for item in ITEMS if item in reading.column and item not in own):
        items[item] = columns.take(reading.column[item], "--column")
    amounts = items.get("AMT")
    if len(items) == 1 and amounts in columns.free and (table.rough_numbers(amounts) > 0).all():
        return None  # An amount at every time, and nothing else of the layout, is a reading.
    plain = "DV" in items and ("ID" in items or table.headings[items["DV"]] == "DV")
    return items if plain or items.keys() & {"AMT", "EVID", "MDV"} else None


def _is_constant(table: Table, found: Mapping[str, int]) -> bool:
    """Whether `AMT` gives each subject one value, in every row or in one without a measurement."""
    amounts, values = (table.rough_numbers(found[item]) for item in ("AMT", "DV"))
    ids = np.array(table.columns[found["ID"]] if "ID" in found else [""] * len(amounts))
    count, given = len(set(ids)), ~np.isnan(amounts)
    if given.all():
        return len(set(zip(ids, amounts, strict=True))) == count
    return bool(given.sum() == count and np.isnan(values[given]).all())


def _skip_commented(columns: Columns) -> None:
    """By custom, a C in a first column of that name turns its row into a comment."""
    table = columns.table
    rows = {row for row, cell in enumerate(table.columns[0]) if cell.startswith("C")}
    others = (cell for row, cell in enumerate(table.columns[0]) if row not in rows)
    if table.headings[0] == "C" and all(cell == "0" or is_missing(cell) for cell in others):
        columns.use(0, "comment")
        columns.table = table.without(rows, "comment")


def _check(records: Records, identity: int | None, model: Model, reading: Reading) -> None:
    """Refuse whatever the records say that would not be done."""
    table, items, numbers, dosed = records.table, records.items, records.numbers, records.dosed
    for item in items.keys() & _UNSUPPORTED.keys():
        usual = np.isin(table.rough_numbers(items[item]), (0, 1) if item == "ADM" else 0)
        used = ~usual & [not is_missing(cell) for cell in table.columns[items[item]]]
        message = f"{item} is not supported: it asks for {_UNSUPPORTED[item]}."
        records.refuse(used, item, f"{message} To do without it, pass --ignore {item}.")
    ids = np.array(table.columns[identity] if identity is not None else [""] * len(dosed))
    event, amount, extra = numbers["EVID"], numbers["AMT"], numbers["ADDL"] * dosed
    refuse, follows = records.refuse, np.r_[False, ids[1:] == ids[:-1]]
    refuse(~np.isin(event, range(5)), "EVID", "EVID must be 0, 1, 2, 3 or 4.")
    reset = "a reset within a subject is not supported. Give the rows from here on another ID."
    refuse((event > 2) & follows, "EVID", reset)
    refuse((amount != 0) & ~dosed, "AMT", "there is an amount, but its EVID is not that of a dose.")
    refuse(amount < 0, "AMT", "an amount cannot be negative.")
    # A single dose for each subject may be the initial state that the model knows.
    initial = model.known_initial and np.unique(ids[dosed]).size == dosed.sum()
    if "AMT" not in items and not (initial or model.doses or reading.ignore):
        refuse(dosed, "EVID", "this dose has no amount. Name it with --column AMT=HEADING.")
    modelled = "a rate or a duration that the model sets is not supported. Give it as a number."
    for item in ("RATE", "DUR", "TINF"):
        refuse(dosed & (numbers[item] < 0), item, modelled)
    counts = (extra >= 0) & (extra % 1 == 0) & (extra <= MAX_DOSES)
    refuse(~counts, "ADDL", f"ADDL must be a whole number from 0 to {MAX_DOSES:,}.")
    untimed = (extra > 0) & (numbers["II"] <= 0)
    refuse(untimed, "ADDL", "further doses need the interval between them. Give it under II.")


def _with_values(
    columns: Columns, records: Records, value: int, model: Model, reading: Reading
) -> Reading:
    """The options that say what `DV` measures: one quantity, or one for each `DVID` or `CMT`."""
    table, outputs = records.table, [*model.states, *model.observations]
    if reading.quantity or reading.value:
        columns.free += [records.items[item] for item in _KINDS if item in records.items]
        return reading
    others = [table.headings[i] for i in columns.free if i != value]
    if any(distance(heading, name) is not None for heading in others for name in outputs):
        return reading  # The model's names have columns of their own.
    given = {key: each for key, each in reading.column.items() if name_of(key) in outputs}
    names: dict[str, str] = {}
    if item := next((each for each in _KINDS if each in records.items), None):
        column = records.items[item]
        rows = records.observed & [not is_missing(cell) for cell in table.columns[value]]
        kinds = list(dict.fromkeys(np.array(table.columns[column])[rows].tolist()))
        names = {name: kind for kind in kinds for name in outputs if fold(name) == fold(kind)}
        if item == "CMT" and not (model.observations or given):
            names |= {state: kind for kind in kinds if (state := state_named(model, kind))}
        names |= {key: kind for key, kind in given.items() if kind in kinds}
        if len(kinds) > 1 and not names:
            raise Mistake(
                f"{table.path}: DV holds a quantity for each {item}: {listing(kinds)}. Say which "
                f"is which, as in --column {(model.observations or outputs)[0]}={kinds[0]}."
            )
        if len(kinds) > 1 or names.keys() & given.keys():  # Then it is read as a long table.
            _keep_observed(columns, records, column)
            _keep_observed(columns, records, value)
            columns.free.append(column)
            names = {**reading.column, **names}
            return dataclasses.replace(
                reading, column=names, quantity=f"#{column + 1}", value=f"#{value + 1}"
            )
    if given:
        return reading
    if len(choices := list(names or model.observations or model.states)) > 1:
        raise Mistake(
            f"{table.path}: DV could be {listing(choices, 'or')}. Say which, as in --column "
            f"{choices[-1]}=DV."
        )
    return dataclasses.replace(reading, column={**reading.column, choices[0]: f"#{value + 1}"})


def state_named(model: Model, cell: str) -> str | None:
    """The state that a compartment stands for: by its name, or by its place in the equations."""
    if is_number(cell) and (place := read_roughly([cell], ",", None)[0]) % 1 == 0:
        return dict(enumerate(model.states, 1)).get(int(place))
    return {fold(state): state for state in model.states}.get(fold(cell))
