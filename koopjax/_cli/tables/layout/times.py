"""Finding which columns hold the time.

One column may serve every channel, or each channel may have its own. The time may also be split
over two columns, a day and the time within it. Those are *joined*: both parts are written into the
cells of the day's column, which is then read like any other time column.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing
from koopjax._cli.tables.cells.stamps import as_clock, is_clock, may_be_hhmm
from koopjax._cli.tables.headings import is_time, time_word, without_unit
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.units import SECONDS, unit_named

# A column with one of these folded headings numbers the rows. It rises, but it is not the time.
_ROW_NUMBER_HEADINGS = {"", "#", "id", "index", "idx", "row", "no", "no.", "nr", "n", "unnamed:_0"}


class _UnitNeeded(Mistake):
    """The refusal of two columns that could be joined, once the user gives the unit of one."""


def settled_time(columns: ColumnPool, reading: Reading) -> int | None:
    """Take and return the time column, if it is certain before any channel is known.

    It is the column that `--time` names, or the one that results from joining a day and a clock
    time. Otherwise the result is `None`, and the time is sought later among the columns left.
    """
    if len(reading.time) > 2:
        raise Mistake("--time takes one column, or two: a day and the time within it.")
    named = [columns.take(heading, "--time") for heading in reading.time]
    # Use a column of dates with one of clock times, unless `--time` names some other column.
    if len(named) < 2 and set(named) < set(pair := _date_and_clock(columns, named)):
        named = pair
    return _join(columns, named, reading) if len(named) == 2 else next(iter(named), None)


def likely_time(columns: ColumnPool) -> int:
    """Take and return the free column that must be the time, or ask the user if it is not clear.

    A column is *free* until it is *taken* for a role. The time is the free one that is headed like
    a time. Failing that, it is the only column of *stamps*, such as dates or clock times, or else
    the only column of numbers, provided that they rise.
    """
    table, named = columns.table, columns.free_time_columns()
    numeric = [i for i in named if table.is_numeric(i)]
    # Numbers under a heading such as `t` or `time` win over stamps beside them.
    if len(numeric) == 1 and fold(table.headings[numeric[0]]).startswith("t"):
        named = numeric
    candidates = named or [i for i in columns.free if table.is_stamped(i)]
    # The column with the most distinct cells has the finest resolution, and so is the likeliest.
    candidates.sort(key=lambda i: -len(set(table.columns[i])))
    if candidates:
        has_day = any(table.is_dated(i) or table.time_unit(i) == "day" for i in candidates)
        if has_day and len(candidates) == 2 and can_join(table, candidates, Reading()):
            names = listing(map(table.name, candidates), "or")
            raise Mistake(
                f"{table.path}: the time could be column {names}. For a day and the time within "
                f"it, pass {table.options('--time', candidates)}. If only one counts, name only it."
            )
        advice = "If they are parts of one time, write it in one column. " * (len(numeric) > 1)
        return columns.take_only(candidates, "the time", "--time", advice)
    others = [i for i in columns.free if fold(table.headings[i]) not in _ROW_NUMBER_HEADINGS]
    others = [i for i in others if table.is_numeric(i)]
    if len(others) == 1 and _mostly_rises(table.numbers(others)[others[0]]):
        note(f"{table.about(others[0])} is taken for the time.")
        return columns.use(others[0])
    likely = sorted(others, key=lambda i: not _mostly_rises(table.rough_numbers(i)))
    remedy = "Add one, headed 'time'."
    if likely := likely or [i for i in columns.free if table.is_numeric(i)]:
        remedy = f"Name it, as in {table.options('--time', likely[:1])}."
    raise Mistake(f"{table.path}: cannot tell which column is the time. {remedy}")


def _mostly_rises(values: np.ndarray) -> bool:
    """Return whether values rise, except where they return to the first one for another run."""
    return bool(((np.diff(values) > 0) | (values[1:] == values[0])).all() and np.ptp(values) > 0)


def _date_and_clock(columns: ColumnPool, named: Sequence[int]) -> list[int]:
    """Return the only column of dates and the only one of times of day, or else an empty list.

    Both must be headed like a time, and be free or among the columns that `--time` has `named`.
    Elapsed times are not times of day. They are recognised by their heading, or by a cell of 25
    hours or more.
    """
    table = columns.table
    stamped = [i for i in (*columns.free, *named) if table.is_stamped(i)]
    clocks = [i for i in stamped if is_clock(table.sample(i)[0])]
    dates = [i for i in stamped if not any(":" in cell for cell in table.sample(i))]
    if len(clocks) != 1 or len(dates) != 1 or clocks == dates:
        return []
    headings = [fold(without_unit(table.headings[i])) for i in (*dates, *clocks)]
    exceeds_day = any(
        re.match(r"(?:2[5-9]|[3-9]\d|\d{3,}):", cell) for cell in table.columns[clocks[0]]
    )
    if (
        exceeds_day
        or not all(map(is_time, headings))
        or re.search("elapsed|since|after", headings[1])
    ):
        return []
    return [*dates, *clocks]


def can_join(table: Table, pair: Sequence[int], reading: Reading) -> bool:
    """Return whether `--time` would accept two columns as a day and the time within it."""
    try:
        _join(ColumnPool(table), pair, reading)
    except Mistake as error:
        return isinstance(error, _UnitNeeded)
    return True


def _join(columns: ColumnPool, pair: Sequence[int], reading: Reading) -> int:
    """Write the time within the day into the day's column, take both, and return the day's.

    The two columns may come in either order. A date becomes a cell like `2024-03-15 8:30`, and the
    number of a day becomes a duration like `2 days 8:30`.
    """
    table = columns.table

    def signs_of_days(i: int) -> tuple[bool, ...]:
        """Return a sort key of clues that column `i` holds the days, with the surest first."""
        holds_clock_times = any(map(is_clock, table.sample(i)[:1]))
        return not holds_clock_times, table.is_dated(i), table.time_unit(i) == "day"

    day, clock = sorted(pair, key=signs_of_days, reverse=True)
    days, times = table.filled_down(day), _as_clock_times(table, clock, reading)
    if not table.is_dated(day):
        if table.time_unit(day) not in ("day", "", None):
            raise Mistake(f"{table.about(day)} holds no days. Add the two up in one column.")
        days = [cell and f"{cell} days" for cell in days]
    for row, time in enumerate(times):
        if (time and not days[row]) or (table.columns[day][row] and not time):
            raise table.mistake(row, day if time else clock, "the cell is empty. Fill it in.")
    columns.rewrite(
        day, [time and f"{date} {time}" for date, time in zip(days, times, strict=True)]
    )
    columns.use(clock, "time")
    return columns.use(day, "time")


def _as_clock_times(table: Table, column: int, reading: Reading) -> Sequence[str]:
    """Return a column's cells as clock times, such as 8:30 for `0830`, 8.5 hours or 510 minutes.

    Numbers that state no unit are hours. Those like `8.30` could also be hours and minutes, so the
    user is asked about them.
    """
    cells, sample = table.columns[column], table.sample(column)
    if table.is_stamped(column):
        return cells
    is_dotted = all(re.fullmatch(r"\d\d?[.,][0-5]\d", cell) for cell in sample)
    if table.is_hhmm(column, reading.table_unit) or (may_be_hhmm(sample) and not is_dotted):
        return list(map(as_clock, cells))
    if is_dotted and not (reading.table_unit or table.remarks(column)):
        raise _UnitNeeded(
            f"{table.about(column)} could hold hours and minutes, or decimal hours. Pass "
            "--table-unit hhmm or --table-unit h."
        )
    unit_seconds = SECONDS.get(reading.table_unit or table.time_unit(column) or "h")
    values = table.numbers([column])[column]
    if unit_seconds is None or (values * unit_seconds > SECONDS["day"]).any():
        raise Mistake(
            f"{table.about(column)} does not hold times within a day. Give --time only once, "
            "or state the column's unit in its heading, such as (min) or (hhmm)."
        )
    return [
        "" if np.isnan(s) else f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}"
        for s in np.round(values * unit_seconds, 6).tolist()
    ]


def take_time_columns(
    columns: ColumnPool, column_of: Mapping[str, int], shared: int | None
) -> dict[str, int]:
    """Take the time columns of a wide table, and return each channel's, keyed like `column_of`.

    A *wide* table has a column of values for each channel, which is one measured quantity. A
    channel gets its own time column if it has one, and otherwise the shared one.

    Args:
        columns: The table's columns.
        column_of: The column of each channel's values.
        shared: The result of `settled_time`. If it is `None` and one is needed, it is sought here.
    """
    table = columns.table
    offered = sorted({*columns.free, *([] if shared is None else [shared])})
    own_time = _times_by_heading(columns, column_of, offered) or _times_by_position(
        columns, column_of, offered
    )
    columns.free = [i for i in columns.free if i not in own_time.values()]
    lacking = [name for name in column_of if name not in own_time]
    if lacking and shared is None:
        if not own_time or columns.free_time_columns():
            shared = likely_time(columns)
        elif len(set(own_time.values())) == 1:
            shared = next(iter(own_time.values()))
            note(f"{table.about(shared)} is taken for the time throughout.")
        else:
            raise Mistake(
                f"{table.path} has no time column for {listing(lacking)}. Add one headed "
                f"'{lacking[0]}_time', or share one, as in "
                f"{table.options('--time', list(own_time.values())[:1])}."
            )
    # By now `shared` is `None` only if no channel needs it, so the `or 0` merely keeps the type.
    time_of = {name: own_time.get(name, shared or 0) for name in column_of}
    unused_times = [
        i for i in columns.free if re.search(r"(?<![a-z])time|^t_?\d+$", fold(table.headings[i]))
    ]
    if unused_times and len(column_of) > 1 and len(set(time_of.values())) == 1:
        note(
            f"{table.about(unused_times[0])} is not used. If it is the time of one "
            f"channel, head it like '{list(column_of)[-1]}_time'."
        )
    return time_of


def _times_by_heading(
    columns: ColumnPool, column_of: Mapping[str, int], offered: list[int]
) -> dict[str, int]:
    """Return each name's own time column, if one is headed like `U_time`, `t_U` or `Time (U)`.

    Only the `offered` columns are considered.
    """
    table, own_time, is_certain = columns.table, {}, False
    has_plain_time = any(
        re.fullmatch("t|time", fold(without_unit(table.headings[i]))) for i in offered
    )
    for name, column in column_of.items():
        labels = {name, without_unit(table.headings[column])}
        words = {
            i: word
            for i in offered
            for label in labels
            if (word := time_word(table.headings[i], label))
        }
        # Beside a plain time column, `x_t` is a derivative.
        matches = [
            i for i, word in words.items() if not (has_plain_time and word == ("t", "after"))
        ]
        if len(matches) > 1:  # The letter case may decide, as it must for states `s` and `S`.
            matches = [
                i for i in matches if name in re.split(r"[\W_]", table.headings[i])
            ] or matches
        if len(matches) > 1:
            raise Mistake(
                f"{table.path}: the time of {name} could be column "
                f"{listing(map(table.name, matches), 'or')}. To take the first, pass "
                f"{table.options('--ignore', matches[1:])}."
            )
        if matches:
            own_time[name] = matches[0]
            # `Time (s)` is in seconds even if there is a state `s`, so it alone proves no pairing.
            is_certain |= unit_named(name) is None or words[matches[0]][1] == "after"
    return own_time if is_certain else {}


def _times_by_position(
    columns: ColumnPool, column_of: Mapping[str, int], offered: list[int]
) -> dict[str, int]:
    """Return the nearest time column to the left of each name, if the columns come in blocks.

    Each block is led by its time, as in `time, U, time, V` or `t1, U, t2, V`. For any other
    arrangement the result is empty.
    """
    bare = {i: fold(without_unit(columns.table.headings[i])) for i in offered}
    words = {i: re.sub(r"[._]?\d+$", "", word) for i, word in bare.items()}
    times = [i for i in offered if is_time(words[i])]
    if len(times) < 2 or len({words[i] for i in times}) > 1 or min(column_of.values()) < times[0]:
        return {}
    if any(i + 1 in times for i in times) or max(column_of.values()) < times[1]:
        return {}
    return {name: max(i for i in times if i < column) for name, column in column_of.items()}
