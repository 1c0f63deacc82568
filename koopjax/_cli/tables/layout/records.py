"""Reading dosing records in NONMEM's layout: which rows are doses, and which are measurements.

Each row of such a table is an event for one subject. The columns have standard headings, which
NONMEM calls data *items*:

- `ID` is the subject, and `DV` is the measured value.
- `AMT` is the amount of a dose, and `CMT` is the compartment, or state, that a row concerns.
- `EVID` is the kind of event: 0 for a measurement, 1 for a dose, 2 for neither, 3 for a reset of
  the subject, and 4 for a reset and a dose. An `MDV` other than 0 says that `DV` is no measurement.
- `RATE`, or a duration under `DUR` or `TINF`, makes a dose an infusion.
- `ADDL` is the number of further doses like it, and `II` is the interval between them.

Whatever a record asks for that would not be done is refused, and never ignored.
"""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from koopjax._cli.messages import Mistake, fold, spans
from koopjax._cli.models.entries import MAX_DOSES
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.cells.numerals import is_missing
from koopjax._cli.tables.headings import spelling_distance, without_unit
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.compartments import (
    CODE_ITEMS,
    resolve_dv,
    standard_code,
    state_named,
)
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table

_NUMERIC_ITEMS = ("AMT", "EVID", "MDV", "RATE", "DUR", "TINF", "ADDL", "II")
# For each item that is refused, a message says what it asks for and what to do instead.
_UNSUPPORTED_ITEMS = {
    "SS": "a steady state. Give the doses that lead up to it, with ADDL and II",
    "LIMIT": "a second limit for a censored value. Use CENS alone",
    "ADM": "a route of administration. Give each dose's state under CMT",
    "CONT": "a record that goes on in the next row. Put each in one row",
}
# NONMEM lets a column give each dose its lag time, or the share of it that arrives. Each pattern
# of headings has the value that would change nothing, and the words for a message.
_DOSE_ADJUSTMENTS = {r"ALAG\d*|TLAG": (0, "a lag time"), r"F\d": (1, "a bioavailability")}
ITEMS = (*_NUMERIC_ITEMS, *CODE_ITEMS, *_UNSUPPORTED_ITEMS)
"""The items besides `ID` and `DV`. An option like `--column AMT=dose` gives one to any column."""


@dataclasses.dataclass(frozen=True)
class Records:
    """The columns of dosing records, and what they make of each row.

    Attributes:
        table: The table, with the codes of compartments and quantities in their standard spelling.
        items: The column of each of the `ITEMS` that the table has.
        numbers: The value in every row for each numeric item, with 0 where it is not given.
        dosed: A mask of the rows that are doses.
        observed: A mask of the rows that are measurements.
    """

    table: Table
    items: dict[str, int]
    numbers: dict[str, np.ndarray]
    dosed: np.ndarray
    observed: np.ndarray

    @property
    def resets(self) -> np.ndarray:
        """A mask of the rows that reset their subject, whose `EVID` is 3 or 4."""
        return self.numbers["EVID"] > 2

    def refuse(self, rows: np.ndarray, item: str, message: str) -> None:
        """Raise a `Mistake` at an item's cell in the first row that the mask `rows` marks."""
        if rows.any():
            raise self.table.mistake(int(rows.argmax()), self.items[item], message)


def take_records(
    columns: ColumnPool, model: ModelSpec, reading: Reading
) -> tuple[Records | None, Reading]:
    """Take and check the columns of dosing records, if the table has that layout.

    `ID` and `DV` are left free. They are turned into the options that a user would give for any
    other table, such as `--run` and `--column`, so that the later steps take them as usual.

    Returns:
        The records or `None`, and the user's options together with those for `ID` and `DV`.
    """
    items = _find_items(columns, model, reading)
    if items is None:
        return None, reading
    _skip_commented(columns)
    id_column, dv_column = items.pop("ID", None), items.pop("DV", None)
    for item, column in items.items():
        columns.use(column, item)
        if item in CODE_ITEMS:
            codes = {cell: standard_code(cell) for cell in set(columns.table.columns[column])}
            columns.rewrite(column, [codes[cell] for cell in columns.table.columns[column]])
    table = columns.table
    beside = [] if dv_column is None else [dv_column]
    by_column = table.numbers([items[item] for item in _NUMERIC_ITEMS if item in items], beside)
    zeros = np.zeros(len(table.lines))
    numbers = {
        item: np.nan_to_num(by_column[items[item]]) if item in items else zeros
        for item in _NUMERIC_ITEMS
    }
    amount, event, missing = numbers["AMT"], numbers["EVID"], numbers["MDV"] != 0
    dosed = np.isin(event, (1, 4)) if "EVID" in items else amount != 0
    amt_columns = [
        i for i, heading in enumerate(table.headings) if without_unit(heading).upper() == "AMT"
    ]
    if amt_columns and dv_column is not None and not items.keys() & {"AMT", "EVID"}:
        # The table has an `AMT` that is not used as an item, so the model gives these doses. The 0
        # that fills the `DV` of their rows is still no measurement.
        amounts, values = (
            np.nan_to_num(table.rough_numbers(i)) for i in (amt_columns[0], dv_column)
        )
        dosed = (amounts > 0) & (values == 0) & (amounts == 0).any()
    records = Records(table, items, numbers, dosed, ~dosed & (event == 0) & ~missing)
    _check_columns(records, columns, model)
    _check_rows(records, model)
    if "EVID" in items and "AMT" not in items and not (model.doses or reading.ignore):
        _check_doses_without_amount(records, columns, id_column, model)
    if id_column is not None:
        reading = _run_per_subject(
            columns, id_column, has_doses=bool(amount.any()), reading=reading
        )
    if dv_column is not None:
        _empty_unobserved(columns, records, dv_column)
        reading = resolve_dv(columns, items, dv_column, model, reading)
    return records, reading


def _run_per_subject(
    columns: ColumnPool, id_column: int, has_doses: bool, reading: Reading
) -> Reading:
    """Return the options with `--run` set to the column `ID`, unless the user has chosen the runs.

    An `ID` that only numbers the rows of a table without doses is left alone. The user's choice is
    refused if it makes fewer runs than there are subjects, who would then share their doses.
    """
    table = columns.table
    if not (reading.run or reading.one_run):
        labels_runs = has_doses or table.repeats(id_column)
        return dataclasses.replace(reading, run=[f"#{id_column + 1}"]) if labels_runs else reading
    run_columns = [ColumnPool(table).take(heading, "--run") for heading in reading.run]
    runs = {tuple(table.columns[i][row] for i in run_columns) for row in range(len(table.lines))}
    if has_doses and len(runs) < len(set(table.columns[id_column])):
        raise Mistake(
            f"{table.path}: subjects in one run would get each other's doses. Pass --run "
            f"{table.name(id_column)}."
        )
    return reading


def only_measurements(
    columns: ColumnPool, records: Records, channels: Mapping[str, Channel]
) -> dict[str, Channel]:
    """Return the channels without the rows that are no measurements, and empty their cells there.

    A dose or a reset that has no time is refused here, where the time column is first known.
    """
    for channel in channels.values():
        _empty_unobserved(columns, records, channel.value)
        untimed = np.array(list(map(is_missing, columns.table.columns[channel.time])))
        if (lost := untimed & (records.dosed | records.resets)).any():
            raise columns.table.mistake(int(lost.argmax()), channel.time, "the time is missing.")
    return {
        key: channel._replace(rows=channel.rows & records.observed)
        for key, channel in channels.items()
    }


def _empty_unobserved(columns: ColumnPool, records: Records, column: int) -> None:
    """Empty a column of values in the rows that are no measurements.

    A value other than 0 in such a row may be meant as a measurement, unless `MDV` marks it as
    missing. The value is refused if there is no `EVID` to mark the row as a dose, or if `MDV` is
    given as 0. In a table that has `EVID` and no `MDV`, it is dropped with a note.
    """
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


def _find_items(columns: ColumnPool, model: ModelSpec, reading: Reading) -> dict[str, int] | None:
    """Return the column of each item, `ID` and `DV` included, or `None` for any other layout.

    A heading such as `rate` or `amt` may be a name of the model, or be paired with one by
    `--column`, and is then no item. The table holds dosing records if it has `AMT`, `EVID` or
    `MDV`, or if it has a `DV` that is written in capitals or stands beside an `ID`.
    """
    table = columns.table
    by_heading = {without_unit(table.headings[i]).upper(): i for i in reversed(columns.free)}
    names = [*model.states, *model.observations, *model.inputs, *model.parameters]
    has_dv = "DV" in by_heading and table.headings[by_heading["DV"]] not in names
    items = {}
    for item in by_heading.keys() & {*ITEMS, "ID", "DV"}:
        heading = table.headings[by_heading[item]]
        is_paired = any(
            spelling_distance(heading, paired) is not None for paired in reading.column.values()
        )
        if has_dv:
            # The measurements are under `DV`, so a state `rate` does not get the column `RATE`.
            # Only an `AMT` that is constant for each subject can be the model's own.
            is_model_name = (
                item == "AMT" and heading in names and _has_one_amount_each(table, by_heading)
            )
        else:
            is_model_name = any(spelling_distance(heading, name) is not None for name in names)
        if not is_model_name and (not is_paired or item == "DV"):
            items[item] = by_heading[item]
    for item in (item for item in ITEMS if item in reading.column and item not in names):
        items[item] = columns.take(reading.column[item], "--column")
    amounts = items.get("AMT")
    if len(items) == 1 and amounts in columns.free and (table.rough_numbers(amounts) > 0).all():
        return None  # An amount in every row, with no other item, is a measured quantity.
    is_dv_certain = "DV" in items and ("ID" in items or table.headings[items["DV"]] == "DV")
    return items if is_dv_certain or items.keys() & {"AMT", "EVID", "MDV"} else None


def _has_one_amount_each(table: Table, by_heading: Mapping[str, int]) -> bool:
    """Return whether `AMT` gives each subject one value, as the column of a parameter would.

    The value may be repeated in all of the subject's rows, or stand in one that has no measurement.
    """
    amounts, values = (table.rough_numbers(by_heading[item]) for item in ("AMT", "DV"))
    ids = np.array(table.columns[by_heading["ID"]] if "ID" in by_heading else [""] * len(amounts))
    subject_count, has_amount = len(set(ids)), ~np.isnan(amounts)
    if has_amount.all():
        return len(set(zip(ids, amounts, strict=True))) == subject_count
    return bool(has_amount.sum() == subject_count and np.isnan(values[has_amount]).all())


def _skip_commented(columns: ColumnPool) -> None:
    """Drop the rows that are commented out, as is the custom, by a `C` in a first column `C`."""
    table = columns.table
    rows = {row for row, cell in enumerate(table.columns[0]) if cell.startswith("C")}
    other_cells = (cell for row, cell in enumerate(table.columns[0]) if row not in rows)
    if table.headings[0] != "C" or 0 not in columns.free or not rows:
        return
    if not all(cell == "0" or is_missing(cell) for cell in other_cells):
        message = "if this row is a comment, empty the other cells of the column."
        raise table.mistake(min(rows), 0, f"{message} If it is none, pass --ignore 'C'.")
    columns.use(0, "comment")
    columns.table = table.without_rows(rows, "comment")


def _check_columns(records: Records, columns: ColumnPool, model: ModelSpec) -> None:
    """Refuse an unsupported item, a lag time or a bioavailability, if any row makes use of it."""
    table, items = records.table, records.items
    for item in (item for item in _UNSUPPORTED_ITEMS if item in items):
        is_neutral = np.isin(table.rough_numbers(items[item]), (0, 1) if item == "ADM" else 0)
        used = ~is_neutral & [not is_missing(cell) for cell in table.columns[items[item]]]
        message = (
            f"{item} is not supported: it asks for {_UNSUPPORTED_ITEMS[item]}. To do without it,"
        )
        records.refuse(used, item, f"{message} pass --ignore {table.name(items[item])}.")
    names = {fold(name) for name in model.names}
    for i in (i for i in columns.free if fold(table.headings[i]) not in names):
        for pattern, (neutral, what) in _DOSE_ADJUSTMENTS.items():
            if re.fullmatch(pattern, table.headings[i]):
                used = records.dosed & (abs(table.rough_numbers(i) - neutral) > 0)
                message = f"{what} is not applied. Correct the dose for it, and pass --ignore"
                if used.any():
                    raise table.mistake(int(used.argmax()), i, f"{message} {table.name(i)}.")


def _check_rows(records: Records, model: ModelSpec) -> None:
    """Refuse a row whose items are invalid, contradict each other, or would not be acted on."""
    numbers, dosed, refuse = records.numbers, records.dosed, records.refuse
    event, amount, further_doses = numbers["EVID"], numbers["AMT"], numbers["ADDL"] * dosed
    refuse(~np.isin(event, range(5)), "EVID", "EVID must be 0, 1, 2, 3 or 4.")
    refuse(~np.isin(numbers["MDV"], (0, 1, 2, 100, 101)), "MDV", "MDV must be 0 or 1.")
    refuse((amount != 0) & ~dosed, "AMT", "there is an amount, but its EVID is not that of a dose.")
    refuse(amount < 0, "AMT", "an amount cannot be negative.")
    if "AMT" in records.items:
        empty = np.isnan(records.table.rough_numbers(records.items["AMT"]))
        refuse(dosed & empty, "AMT", "this dose has no amount. Fill it in, with 0 for a placebo.")
        for item in ("RATE", "DUR", "TINF", "ADDL"):
            # Some tables copy a dose's value into the rows below it, so such a copy is let pass.
            stray = (amount == 0) & ~np.isin(numbers[item], [0, *numbers[item][amount > 0]])
            refuse(stray, item, f"this row has {item} but no dose. Give it an AMT, or empty it.")
    # In NONMEM, a negative rate says that the model sets the rate or the duration.
    modelled = "a rate or a duration that the model sets is not supported. Give it as a number."
    for item in ("RATE", "DUR", "TINF"):
        refuse(dosed & (numbers[item] < 0), item, modelled)
    is_count = (further_doses >= 0) & (further_doses % 1 == 0) & (further_doses <= MAX_DOSES)
    refuse(~is_count, "ADDL", f"ADDL must be a whole number from 0 to {MAX_DOSES:,}.")
    no_interval = (further_doses > 0) & (numbers["II"] <= 0)
    refuse(no_interval, "ADDL", "further doses need the interval between them. Give it under II.")
    if "CMT" in records.items:
        # In NONMEM, a negative `CMT` empties a compartment, and `EVID` 2 may switch one on.
        cells = np.array(records.table.columns[records.items["CMT"]])
        remedy = "is not supported. Fit the total so far in its place, and remove such records."
        refuse(np.char.startswith(cells, "-"), "CMT", f"emptying a compartment {remedy}")
        known = {"0", *cells[records.observed], *(c for c in set(cells) if state_named(model, c))}
        switched_on = (event == 2) & ~np.isin(cells, list(known))
        refuse(switched_on, "CMT", f"switching on a compartment that is no state {remedy}")


def _check_doses_without_amount(
    records: Records, columns: ColumnPool, id_column: int | None, model: ModelSpec
) -> None:
    """Refuse the doses of a table without `AMT`, and suggest a column that may hold the amounts.

    Such doses are allowed if no subject has more than one, and the model has a known initial value
    that can stand for that dose.
    """
    table, dosed = records.table, records.dosed
    ids = np.array(table.columns[id_column] if id_column is not None else [""] * len(dosed))
    if model.known_initial and np.unique(ids[dosed]).size == dosed.sum():
        return
    candidates = [i for i in columns.free if i not in columns.free_time_columns()]
    likely = [i for i in candidates if np.array_equal(table.rough_numbers(i) > 0, dosed)]
    remedy = f"Name it, as in {table.options('--column AMT=', likely[:1])}." if likely else ""
    records.refuse(dosed, "EVID", f"this dose has no amount. {remedy or 'Add a column AMT.'}")
