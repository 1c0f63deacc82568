"""Which column is the time: one for all channels, a day and a clock time, or one for each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing
from koopjax._cli.tables.cells.stamps import as_clock, is_clock, may_be_hhmm
from koopjax._cli.tables.headings import clock_word, is_time, without_unit
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.units import SECONDS, unit_named

_COUNTERS = {"", "#", "id", "index", "idx", "row", "no", "no.", "nr", "n", "unnamed:_0"}


class _OpenUnit(Mistake):
    """Two columns can be joined, once the unit of one is known."""


def settled_time(columns: ColumnPool, reading: Reading) -> int | None:
    """The column that `--time` names, or the one that a date and a clock time make together."""
    if len(reading.time) > 2:
        raise Mistake("--time takes one column, or two: a day and the time within it.")
    named = [columns.take(heading, "--time") for heading in reading.time]
    if len(named) < 2 and set(named) < set(pair := _date_and_clock(columns, named)):
        named = pair
    return _joined(columns, named, reading) if len(named) == 2 else next(iter(named), None)


def likely_time(columns: ColumnPool) -> int:
    """The column headed like a time, or else the only dates, or the only numbers if they rise."""
    table, named = columns.table, columns.times()
    numeric = [i for i in named if table.is_numeric(i)]
    if len(numeric) == 1 and fold(table.headings[numeric[0]]).startswith("t"):
        named = numeric
    candidates = named or [i for i in columns.free if table.is_stamped(i)]
    candidates.sort(key=lambda i: -len(set(table.columns[i])))  # The finest is the likeliest.
    if candidates:
        has_day = any(table.is_dated(i) or table.time_unit(i) == "day" for i in candidates)
        if has_day and len(candidates) == 2 and can_join(table, candidates, Reading()):
            names = listing(map(table.name, candidates), "or")
            raise Mistake(
                f"{table.path}: the time could be column {names}. For a day and the time within "
                f"it, pass {table.options('--time', candidates)}. If only one counts, name only it."
            )
        parts = "If they are parts of one time, write it in one column. " * (len(numeric) > 1)
        return columns.one(candidates, "the time", "--time", parts)
    left = [i for i in columns.free if fold(table.headings[i]) not in _COUNTERS]
    left = [i for i in left if table.is_numeric(i)]
    if len(left) == 1 and _mostly_rises(table.numbers(left)[left[0]]):
        note(f"{table.about(left[0])} is taken for the time.")
        return columns.use(left[0])
    likely = sorted(left, key=lambda i: not _mostly_rises(table.rough_numbers(i)))
    remedy = "Add one, headed 'time'."
    if likely := likely or [i for i in columns.free if table.is_numeric(i)]:
        remedy = f"Name it, as in {table.options('--time', likely[:1])}."
    raise Mistake(f"{table.path}: cannot tell which column is the time. {remedy}")


def _mostly_rises(values: np.ndarray) -> bool:
    """Whether the values go up, but for the odd return to the start of another run."""
    return bool(((np.diff(values) > 0) | (values[1:] == values[0])).all() and np.ptp(values) > 0)


def _date_and_clock(columns: ColumnPool, named: Sequence[int]) -> list[int]:
    """The one column of dates and the one of times of day, if both are headed as the time."""
    table = columns.table
    stamped = [i for i in (*columns.free, *named) if table.is_stamped(i)]
    clocks = [i for i in stamped if is_clock(table.sample(i)[0])]
    dates = [i for i in stamped if not any(":" in cell for cell in table.sample(i))]
    if len(clocks) != 1 or len(dates) != 1 or clocks == dates:
        return []
    headings = [fold(without_unit(table.headings[i])) for i in (*dates, *clocks)]
    long = any(re.match(r"(?:2[5-9]|[3-9]\d|\d{3,}):", c) for c in table.columns[clocks[0]])
    if long or not all(map(is_time, headings)) or re.search("elapsed|since|after", headings[1]):
        return []
    return [*dates, *clocks]


def can_join(table: Table, pair: Sequence[int], reading: Reading) -> bool:
    """Whether `--time` would take two columns for a day and the time within it."""
    try:
        _joined(ColumnPool(table), pair, reading)
    except Mistake as error:
        return isinstance(error, _OpenUnit)
    return True


def _joined(columns: ColumnPool, pair: Sequence[int], reading: Reading) -> int:
    """Write the time within the day into the column of the day, which is a date or a number."""
    table = columns.table

    def holds_days(i: int) -> tuple[bool, ...]:
        """The signs of the day's column, the surest first."""
        clocked = any(map(is_clock, table.sample(i)[:1]))
        return not clocked, table.is_dated(i), table.time_unit(i) == "day"

    day, clock = sorted(pair, key=holds_days, reverse=True)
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
    """The cells of a column, with `8:30` in place of `0830`, of 8.5 hours or of 510 minutes."""
    cells, sample = table.columns[column], table.sample(column)
    if table.is_stamped(column):
        return cells
    pointed = all(re.fullmatch(r"\d\d?[.,][0-5]\d", cell) for cell in sample)
    if table.is_hhmm(column, reading.table_unit) or (may_be_hhmm(sample) and not pointed):
        return list(map(as_clock, cells))
    if pointed and not (reading.table_unit or table.remarks(column)):
        raise _OpenUnit(
            f"{table.about(column)} could hold hours and minutes, or decimal hours. Pass "
            "--table-unit hhmm or --table-unit h."
        )
    unit = SECONDS.get(reading.table_unit or table.time_unit(column) or "h")
    values = table.numbers([column])[column]
    if unit is None or (values * unit > SECONDS["day"]).any():
        raise Mistake(
            f"{table.about(column)} does not hold times within a day. Give --time only once, "
            "or state the column's unit in its heading, such as (min) or (hhmm)."
        )
    return [
        "" if np.isnan(s) else f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}"
        for s in np.round(values * unit, 6).tolist()
    ]


def times_of(columns: ColumnPool, found: Mapping[str, int], shared: int | None) -> dict[str, int]:
    """The time column of each name in `found`: its own if it has one, or else the shared one."""
    table = columns.table
    offered = sorted({*columns.free, *([] if shared is None else [shared])})
    own = _by_heading(columns, found, offered) or _by_position(columns, found, offered)
    columns.free = [i for i in columns.free if i not in own.values()]
    lacking = [name for name in found if name not in own]
    if lacking and shared is None:
        if not own or columns.times():
            shared = likely_time(columns)
        elif len(set(own.values())) == 1:
            shared = next(iter(own.values()))
            note(f"{table.about(shared)} is taken for the time throughout.")
        else:
            raise Mistake(
                f"{table.path} has no time column for {listing(lacking)}. Add one headed "
                f"'{lacking[0]}_time', or share one, as in "
                f"{table.options('--time', list(own.values())[:1])}."
            )
    clocks = {name: own.get(name, shared or 0) for name in found}
    idle = [
        i for i in columns.free if re.search(r"(?<![a-z])time|^t_?\d+$", fold(table.headings[i]))
    ]
    if idle and len(found) > 1 and len(set(clocks.values())) == 1:
        note(
            f"{table.about(idle[0])} is not used. If it is the time of one "
            f"channel, head it like '{list(found)[-1]}_time'."
        )
    return clocks


def _by_heading(
    columns: ColumnPool, found: Mapping[str, int], offered: list[int]
) -> dict[str, int]:
    """Pairs such as `U` and `U_time`, `t_U` or `Time (U)`."""
    table, own, sure = columns.table, {}, False
    general = any(re.fullmatch("t|time", fold(without_unit(table.headings[i]))) for i in offered)
    for name, column in found.items():
        labels = {name, without_unit(table.headings[column])}
        words = {
            i: w for i in offered for each in labels if (w := clock_word(table.headings[i], each))
        }
        # Beside a time column, x_t is a derivative.
        matches = [i for i, word in words.items() if not (general and word == ("t", "after"))]
        if len(matches) > 1:  # As for states s and S.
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
            own[name] = matches[0]
            # Time (s) is in seconds, though there be a state s.
            sure |= unit_named(name) is None or words[matches[0]][1] == "after"
    return own if sure else {}


def _by_position(
    columns: ColumnPool, found: Mapping[str, int], offered: list[int]
) -> dict[str, int]:
    """Blocks such as `time, U, time, V` or `t1, U, t2, V`, each led by its time."""
    bare = {i: fold(without_unit(columns.table.headings[i])) for i in offered}
    words = {i: re.sub(r"[._]?\d+$", "", word) for i, word in bare.items()}
    times = [i for i in offered if is_time(words[i])]
    if len(times) < 2 or len({words[i] for i in times}) > 1 or min(found.values()) < times[0]:
        return {}
    if any(i + 1 in times for i in times) or max(found.values()) < times[1]:
        return {}
    return {name: max(i for i in times if i < column) for name, column in found.items()}
