"""Which time column belongs to which channel."""

import dataclasses
import re
from collections.abc import Mapping

from koopjax._cli.messages import Mistake, fold, listing, note
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.dates import is_clock
from koopjax._cli.tables.headings import clock_word, is_time, without_unit
from koopjax._cli.units import unit_named


def join_date_and_clock(columns: Columns) -> int | None:
    """Add a column of clock times to the one of dates, if there is one of each, and take both."""
    table = columns.table
    stamped = [i for i in columns.free if table.is_stamped(i)]
    clocks = [i for i in stamped if is_clock(table.sample(i)[0])]
    dates = [i for i in stamped if not any(":" in cell for cell in table.sample(i))]
    if len(clocks) != 1 or len(dates) != 1 or clocks == dates:
        return None
    (date,), (clock,) = dates, clocks
    headings = [fold(without_unit(table.headings[i])) for i in (date, clock)]
    if not all(map(is_time, headings)) or "elapsed" in headings[1]:
        return None
    pairs = list(zip(table.columns[date], table.columns[clock], strict=True))
    for row, pair in enumerate(pairs):
        if any(pair) and not all(pair):
            raise table.mistake(row, clock if pair[0] else date, "the cell is empty. Fill it in.")
    joined = list(table.columns)
    joined[date] = [" ".join(pair).strip() for pair in pairs]
    columns.table = dataclasses.replace(table, columns=joined)
    columns.free = [i for i in columns.free if i not in (date, clock)]
    return date


def shared_clock(columns: Columns, heading: str | None) -> int | None:
    """The column that `--time` names, or the one that a date and a clock time make together."""
    if heading is None:
        return join_date_and_clock(columns)
    time = columns.take(heading, "--time")
    if columns.table.is_stamped(time):
        trial = Columns(columns.table)
        trial.free = [*columns.free, time]
        if (joined := join_date_and_clock(trial)) is not None and time not in trial.free:
            columns.table, columns.free = trial.table, trial.free
            return joined
    return time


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
    if len(set(clocks.values())) > 1 or (shared is not None and not lacking):
        pairs = (f"{name} by {table.name(i)}" for name, i in clocks.items())
        note(f"{table.path}: each channel is timed by its own column: {listing(pairs)}.")
    elif len(found) > 1 and (idle := [i for i in columns.free if _is_timing(table.headings[i])]):
        note(
            f"{table.path}: column {table.name(idle[0])} is not used. If it is the time of one "
            f"channel, head it like '{list(found)[-1]}_time'."
        )
    return clocks


def _is_timing(heading: str) -> bool:
    return bool(re.search(r"(?<![a-z])time|^t_?\d+$", fold(heading)))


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
