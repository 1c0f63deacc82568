"""Dosing records in NONMEM's layout: which rows are doses, and which are measurements."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from koopjax._cli.messages import Mistake, fold, spans
from koopjax._cli.models.entries import MAX_DOSES
from koopjax._cli.models.model import Model
from koopjax._cli.tables.cells.numerals import is_missing
from koopjax._cli.tables.headings import distance, without_unit
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.compartments import KINDS, code, state_named, with_values
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table

_NUMBERS = ("AMT", "EVID", "MDV", "RATE", "DUR", "TINF", "ADDL", "II")
_UNSUPPORTED = {
    "SS": "a steady state. Give the doses that lead up to it, with ADDL and II",
    "LIMIT": "a second limit for a censored value. Use CENS alone",
    "ADM": "a route of administration. Give each dose's state under CMT",
    "CONT": "a record that goes on in the next row. Put each in one row",
}
# NONMEM lets a column give each dose its lag time, or the share of it that arrives.
_ADJUSTING = {r"ALAG\d*|TLAG": (0, "a lag time"), r"F\d": (1, "a bioavailability")}
ITEMS = (*_NUMBERS, *KINDS, *_UNSUPPORTED)
"""The headings of the layout, which `--column` can also give to a column."""


@dataclasses.dataclass(frozen=True)
class Records:
    """The layout's columns, and what they make of each row."""

    table: Table
    items: dict[str, int]
    numbers: dict[str, np.ndarray]  # For each of `_NUMBERS`, with 0 where there is none.
    dosed: np.ndarray
    observed: np.ndarray

    @property
    def resets(self) -> np.ndarray:
        return self.numbers["EVID"] > 2

    def refuse(self, rows: np.ndarray, item: str, message: str) -> None:
        if rows.any():
            raise self.table.mistake(int(rows.argmax()), self.items[item], message)


def take_records(
    columns: ColumnPool, model: Model, reading: Reading
) -> tuple[Records | None, Reading]:
    """The records, if the table has that layout, and the options that its `ID` and `DV` imply."""
    items = _items(columns, model, reading)
    if items is None:
        return None, reading
    _skip_commented(columns)
    identity, value = items.pop("ID", None), items.pop("DV", None)
    for item, column in items.items():
        columns.use(column, item)
        if item in KINDS:
            codes = {cell: code(cell) for cell in set(columns.table.columns[column])}
            columns.rewrite(column, [codes[cell] for cell in columns.table.columns[column]])
    table = columns.table
    beside = [] if value is None else [value]
    read = table.numbers([items[item] for item in _NUMBERS if item in items], beside)
    nothing = np.zeros(len(table.lines))
    numbers = {i: np.nan_to_num(read[items[i]]) if i in items else nothing for i in _NUMBERS}
    amount, event, missing = numbers["AMT"], numbers["EVID"], numbers["MDV"] != 0
    dosed = np.isin(event, (1, 4)) if "EVID" in items else amount != 0
    withheld = [i for i, h in enumerate(table.headings) if without_unit(h).upper() == "AMT"]
    if withheld and value is not None and not items.keys() & {"AMT", "EVID"}:
        # The model gives these doses, but the 0 that fills their DV is still no measurement.
        amounts, values = (np.nan_to_num(table.rough_numbers(i)) for i in (withheld[0], value))
        dosed = (amounts > 0) & (values == 0) & (amounts == 0).any()
    records = Records(table, items, numbers, dosed, ~dosed & (event == 0) & ~missing)
    _check_columns(records, columns, model)
    _check_rows(records, model)
    if "EVID" in items and "AMT" not in items and not (model.doses or reading.ignore):
        _check_amountless(records, columns, identity, model)
    if identity is not None:
        reading = _by_subject(columns, identity, bool(amount.any()), reading)
    if value is not None:
        _keep_observed(columns, records, value)
        reading = with_values(columns, items, value, model, reading)
    return records, reading


def _by_subject(columns: ColumnPool, identity: int, dosed: bool, reading: Reading) -> Reading:
    """The options with a run for each `ID`. Subjects that share a run would share their doses."""
    table = columns.table
    if not (reading.run or reading.one_run):
        keyed = dosed or table.repeats(identity)
        return dataclasses.replace(reading, run=[f"#{identity + 1}"]) if keyed else reading
    keys = [ColumnPool(table).take(heading, "--run") for heading in reading.run]
    runs = {tuple(table.columns[i][row] for i in keys) for row in range(len(table.lines))}
    if dosed and len(runs) < len(set(table.columns[identity])):
        raise Mistake(
            f"{table.path}: subjects in one run would get each other's doses. Pass --run "
            f"{table.name(identity)}."
        )
    return reading


def observed(
    columns: ColumnPool, records: Records, channels: Mapping[str, Channel]
) -> dict[str, Channel]:
    """The channels without the rows that are no measurements, whose cells are emptied."""
    for each in channels.values():
        _keep_observed(columns, records, each.value)
        untimed = np.array(list(map(is_missing, columns.table.columns[each.time])))
        if (lost := untimed & (records.dosed | records.resets)).any():
            raise columns.table.mistake(int(lost.argmax()), each.time, "the time is missing.")
    return {key: c._replace(rows=c.rows & records.observed) for key, c in channels.items()}


def _keep_observed(columns: ColumnPool, records: Records, column: int) -> None:
    """Empty a column of values in the other rows, unless one seems meant as a measurement."""
    table, items = columns.table, records.items
    filled = np.nan_to_num(table.rough_numbers(column)) != 0
    stray = filled & ~records.observed & (records.numbers["MDV"] == 0)
    if "EVID" not in items and "AMT" in items:
        records.refuse(
            stray,
            "AMT",
            "this row has both a dose and a measurement. Give each a row of its own, or, if the "
            f"column holds no doses, pass --ignore {table.name(items['AMT'])}.",
        )
    elif "MDV" in items:
        message = "by EVID this row is no measurement. Give the value a row of its own, or MDV 1."
        records.refuse(stray & (table.rough_numbers(items["MDV"]) == 0), "MDV", message)
    elif stray.any():
        lines = spans(np.array(table.lines)[stray].tolist())
        note(f"{table.about(column)} is not fitted in lines {lines}, whose EVID is not 0.")
    columns.rewrite(column, np.where(records.observed, table.columns[column], "").tolist())


def _items(columns: ColumnPool, model: Model, reading: Reading) -> dict[str, int] | None:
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


def _skip_commented(columns: ColumnPool) -> None:
    """By custom, a C in a first column of that name turns its row into a comment."""
    table = columns.table
    rows = {row for row, cell in enumerate(table.columns[0]) if cell.startswith("C")}
    others = (cell for row, cell in enumerate(table.columns[0]) if row not in rows)
    if table.headings[0] != "C" or 0 not in columns.free or not rows:
        return
    if not all(cell == "0" or is_missing(cell) for cell in others):
        message = "if this row is a comment, empty the other cells of the column."
        raise table.mistake(min(rows), 0, f"{message} If it is none, pass --ignore 'C'.")
    columns.use(0, "comment")
    columns.table = table.without(rows, "comment")


def _check_columns(records: Records, columns: ColumnPool, model: Model) -> None:
    """Refuse the columns that ask for what would not be done."""
    table, items = records.table, records.items
    for item in (item for item in _UNSUPPORTED if item in items):
        usual = np.isin(table.rough_numbers(items[item]), (0, 1) if item == "ADM" else 0)
        used = ~usual & [not is_missing(cell) for cell in table.columns[items[item]]]
        message = f"{item} is not supported: it asks for {_UNSUPPORTED[item]}. To do without it,"
        records.refuse(used, item, f"{message} pass --ignore {table.name(items[item])}.")
    names = {fold(name) for name in model.names}
    for i in (i for i in columns.free if fold(table.headings[i]) not in names):
        for pattern, (neutral, what) in _ADJUSTING.items():
            if re.fullmatch(pattern, table.headings[i]):
                used = records.dosed & (abs(table.rough_numbers(i) - neutral) > 0)
                message = f"{what} is not applied. Correct the dose for it, and pass --ignore"
                if used.any():
                    raise table.mistake(int(used.argmax()), i, f"{message} {table.name(i)}.")


def _check_rows(records: Records, model: Model) -> None:
    """Refuse the codes and the numbers that nothing would act on."""
    numbers, dosed, refuse = records.numbers, records.dosed, records.refuse
    event, amount, extra = numbers["EVID"], numbers["AMT"], numbers["ADDL"] * dosed
    refuse(~np.isin(event, range(5)), "EVID", "EVID must be 0, 1, 2, 3 or 4.")
    refuse(~np.isin(numbers["MDV"], (0, 1, 2, 100, 101)), "MDV", "MDV must be 0 or 1.")
    refuse((amount != 0) & ~dosed, "AMT", "there is an amount, but its EVID is not that of a dose.")
    refuse(amount < 0, "AMT", "an amount cannot be negative.")
    if "AMT" in records.items:
        empty = np.isnan(records.table.rough_numbers(records.items["AMT"]))
        refuse(dosed & empty, "AMT", "this dose has no amount. Fill it in, with 0 for a placebo.")
        for item in ("RATE", "DUR", "TINF", "ADDL"):  # Some copy a dose's to the rows below it.
            stray = (amount == 0) & ~np.isin(numbers[item], [0, *numbers[item][amount > 0]])
            refuse(stray, item, f"this row has {item} but no dose. Give it an AMT, or empty it.")
    modelled = "a rate or a duration that the model sets is not supported. Give it as a number."
    for item in ("RATE", "DUR", "TINF"):
        refuse(dosed & (numbers[item] < 0), item, modelled)
    counts = (extra >= 0) & (extra % 1 == 0) & (extra <= MAX_DOSES)
    refuse(~counts, "ADDL", f"ADDL must be a whole number from 0 to {MAX_DOSES:,}.")
    untimed = (extra > 0) & (numbers["II"] <= 0)
    refuse(untimed, "ADDL", "further doses need the interval between them. Give it under II.")
    if "CMT" in records.items:
        cells = np.array(records.table.columns[records.items["CMT"]])
        remedy = "is not supported. Fit the total so far in its place, and remove such records."
        refuse(np.char.startswith(cells, "-"), "CMT", f"emptying a compartment {remedy}")
        known = {"0", *cells[records.observed], *(c for c in set(cells) if state_named(model, c))}
        opened = (event == 2) & ~np.isin(cells, list(known))
        refuse(opened, "CMT", f"switching on a compartment that is no state {remedy}")


def _check_amountless(
    records: Records, columns: ColumnPool, identity: int | None, model: Model
) -> None:
    """A dose needs an amount, unless it is a subject's only one and the initial state is known."""
    table, dosed = records.table, records.dosed
    ids = np.array(table.columns[identity] if identity is not None else [""] * len(dosed))
    if model.known_initial and np.unique(ids[dosed]).size == dosed.sum():
        return
    untimed = [i for i in columns.free if i not in columns.times()]
    likely = [i for i in untimed if np.array_equal(table.rough_numbers(i) > 0, dosed)]
    remedy = f"Name it, as in {table.options('--column AMT=', likely[:1])}." if likely else ""
    records.refuse(dosed, "EVID", f"this dose has no amount. {remedy or 'Add a column AMT.'}")
