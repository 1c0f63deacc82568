"""Which time column belongs to which channel."""

import re
from collections.abc import Mapping, Sequence

from koopjax._cli.messages import Mistake, fold, listing, note
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.dates import as_clock, is_clock
from koopjax._cli.tables.headings import clock_word, is_time, without_unit
from koopjax._cli.tables.numerals import is_missing
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.tables.timeline import is_dated, may_be_hhmm
from koopjax._cli.units import SECONDS, unit_named


def shared_clock(columns: Columns, reading: Reading) -> int | None:
    """The column that `--time` names, or the one that a date and a clock time make together."""
    if len(reading.time) > 2:
        raise Mistake("--time takes one column, or two: a day and the time within it.")
    named = [columns.take(heading, "--time") for heading in reading.time]
    if len(named) < 2 and set(named) < set(pair := _date_and_clock(columns, named)):
        named = pair
    return _joined(columns, named, reading) if len(named) == 2 else next(iter(named), None)


def _date_and_clock(columns: Columns, named: Sequence[int]) -> list[int]:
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


def _joined(columns: Columns, pair: Sequence[int], reading: Reading) -> int:
    """Write the time within the day into the column of the day, which is a date or a number."""
    table = columns.table

    def fineness(i: int) -> float:
        if is_dated(table, i, Reading()):
            return 1 if any(map(is_clock, table.sample(i)[:1])) else -1
        return -0.5 if table.time_unit(i) == "day" else 0

    day, clock = sorted(pair, key=fineness)
    days, times = table.columns[day], _as_clock_times(table, clock, reading)
    if not is_dated(table, day, Reading()):
        if table.time_unit(day) not in ("day", "", None):
            raise Mistake(f"{table.path}: column {table.name(day)} holds no days. Pass one --time.")
        days = [cell and f"{cell} days" for cell in days]
    for row, cells in enumerate(zip(days, times, strict=True)):
        if any(cells) and not all(cells):
            raise table.mistake(row, clock if cells[0] else day, "the cell is empty. Fill it in.")
    joined = [" ".join(cells).strip() for cells in zip(days, times, strict=True)]
    columns.table = table.rewritten(day, joined)
    columns.use(clock, "time")
    return columns.use(day, "time")


def _as_clock_times(table: Table, column: int, reading: Reading) -> Sequence[str]:
    """The cells of a column, with `8:30` in place of `0830`, of 8.5 hours or of 510 minutes."""
    cells = table.columns[column]
    if table.is_stamped(column):
        return cells
    if is_dated(table, column, reading) or may_be_hhmm(table.sample(column)):
        return list(map(as_clock, cells))
    unit = reading.table_unit or table.time_unit(column)
    pointed = all(re.fullmatch(r"\d\d?[.,][0-5]\d", cell) for cell in table.sample(column))
    if pointed and not (reading.table_unit or table.remarks(column)):
        raise Mistake(
            f"{table.path}: column {table.name(column)} could hold hours and minutes, or decimal "
            "hours. Pass --table-unit hhmm or --table-unit h."
        )
    values = table.numbers([column])[column]
    if (seconds := SECONDS.get(unit or "h")) is None or (values * seconds > SECONDS["day"]).any():
        raise Mistake(
            f"{table.path}: column {table.name(column)} does not hold times within a day. Pass "
            "its unit as --table-unit, which may be hhmm, or pass only one --time."
        )
    parts = (divmod(round(value * seconds, 6), 60) for value in values.tolist())
    return [
        "" if is_missing(cell) else f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}"
        for cell, (minutes, rest) in zip(cells, parts, strict=True)
    ]


def pair_clocks(columns: Columns, found: Mapping[str, int], shared: int | None) -> dict[str, int]:
    """The time column of each name in `found`: its own if it has one, or else the shared one."""
    table = columns.table
    offered = sorted({*columns.free, *([] if shared is None else [shared])})
    own = _by_heading(columns, found, offered) or _by_position(columns, found, offered)
    columns.free = [i for i in columns.free if i not in own.values()]
    lacking = [name for name in found if name not in own]
    if lacking and shared is None:
        if not own or any(is_time(table.headings[i]) for i in columns.free):
            shared = columns.time()
        elif len(set(own.values())) == 1:
            shared = next(iter(own.values()))
            note(f"{table.path}: column {table.name(shared)} is taken for the time throughout.")
        else:
            raise Mistake(
                f"{table.path} has no time column for {listing(lacking)}. Add one headed "
                f"'{lacking[0]}_time', or name one with --time HEADING."
            )
    clocks = {name: own.get(name, shared or 0) for name in found}
    idle = [
        i for i in columns.free if re.search(r"(?<![a-z])time|^t_?\d+$", fold(table.headings[i]))
    ]
    if idle and len(found) > 1 and len(set(clocks.values())) == 1:
        note(
            f"{table.path}: column {table.name(idle[0])} is not used. If it is the time of one "
            f"channel, head it like '{list(found)[-1]}_time'."
        )
    return clocks


def _by_heading(columns: Columns, found: Mapping[str, int], offered: list[int]) -> dict[str, int]:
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
                f"{listing(map(table.name, matches), 'or')}. Rename all but one."
            )
        if matches:
            own[name] = matches[0]
            # Time (s) is in seconds, though there be a state s.
            sure |= unit_named(name) is None or words[matches[0]][1] == "after"
    return own if sure else {}


def _by_position(columns: Columns, found: Mapping[str, int], offered: list[int]) -> dict[str, int]:
    """Blocks such as `time, U, time, V` or `t1, U, t2, V`, each led by its time."""
    bare = {i: fold(without_unit(columns.table.headings[i])) for i in offered}
    words = {i: re.sub(r"[._]?\d+$", "", word) for i, word in bare.items()}
    times = [i for i in offered if is_time(words[i])]
    if len(times) < 2 or len({words[i] for i in times}) > 1 or min(found.values()) < times[0]:
        return {}
    if any(i + 1 in times for i in times) or max(found.values()) < times[1]:
        return {}
    return {name: max(i for i in times if i < column) for name, column in found.items()}
