"""Reading stamps, which are clock times, durations and dates, as whole numbers of microseconds."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from koopjax._cli.messages import quoted
from koopjax._cli.tables.cells.dates import Dates, read_dates
from koopjax._cli.tables.cells.numerals import BadCell
from koopjax._cli.tables.cells.zones import localised

SECOND = 10**6
"""The number of microseconds in a second."""

DAY = 86_400 * SECOND
"""The number of microseconds in a day."""

PACKED_DATE = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))"
    r"(?:([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?)?"
)
"""A date without separators, perhaps with its time of day: `20240315` or `202403151430`."""

# This matches a whole cell such as `14:30`, `2 pm` or `2 days 3:00:00.5`. The group `part` is the
# fraction of a second, and `half` is the `a` or `p` that names a half of the day.
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6}) ?(?:days?|d),? )?(?P<sign>[-+])?"
    r"(?P<fields>\d{1,7}(?::[0-5]\d){1,2}|\d\d?(?= ?[ap]))(?:[.,](?P<part>\d+))?"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?",
    re.IGNORECASE,
)
# This finds the time of day within a date. Group 1 is the hour, and group 2 is `am` or `pm`.
_TIME_OF_DAY = re.compile(
    r"(?<![\d:+])([01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?![:.,]?\d)( ?[ap]\.?m\b\.?)?",
    re.IGNORECASE,
)
# Each pair rewrites an unusual form of stamp into one that the patterns above or dateutil can read.
_RESPELLINGS = (
    (re.compile(r"(?<=\d)h(?=[0-5]\d$)"), ":"),  # 8h30 becomes 8:30.
    # Chinese, Japanese and Korean dates have a character after the year, the month and the day.
    (re.compile(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일] ?"), r"\1-\2-\3 "),
    (re.compile(r"(?<=[A-Za-z]{3}\d{4}):"), " "),  # SAS writes 15MAR2024:14:30.
    (re.compile(r"(?<=:\d\d:\d\d):(?=\d{3}\b)"), "."),  # 14:30:00:250 ends in milliseconds.
)


class Stamps(NamedTuple):
    """The times in some cells, and how they were read.

    Attributes:
        micros: The time of each cell in microseconds. Dates count from the start of the year 2000.
        kind: "date", "clock" for times of day, "duration", or "either" if the cells could be times
            of day or durations.
        remark: A sentence for a note about what was assumed, or "".
        is_local: Whether they are dates in no time zone, so that the clocks may have changed.
    """

    micros: list[int]
    kind: str
    remark: str = ""
    is_local: bool = False


def is_clock(cell: str) -> bool:
    """Return whether a cell is a time of day or a duration, with no date."""
    return bool(_CLOCK.fullmatch(_tidy(cell)))


def as_clock(cell: str) -> str:
    """Return `08:30` for `0830`, `830` and `8.30`. Any other kind of cell is returned as it is."""
    match = re.fullmatch(r"([01]?\d|2[0-4])??(?:[.,](?=\d\d))?([0-5]?\d)", cell)
    return f"{int(match[1] or 0):02}:{int(match[2]):02}" if match else cell


def may_be_hhmm(cells: Sequence[str]) -> bool:
    """Return whether numbers look like clock times that are written without a colon.

    One sign is a leading zero, as in `0830`. The other is steps that are even in minutes but uneven
    as numbers, as in 8.30, 9.00, 9.30, 10.00.
    """
    cells = [re.sub(r"[.,](?=\d\d$)", "", cell) for cell in cells]
    if not cells or not all(
        len(cell) > 2 and cell.isdecimal() and as_clock(cell) != cell for cell in cells
    ):
        return False
    numbers = np.unique(np.array(cells, int))
    steps, minute_steps = np.diff(numbers), np.diff(numbers // 100 * 60 + numbers % 100)
    if any(len(cell) == 4 and cell[0] == "0" for cell in cells):
        return bool(numbers[-1] >= 100)
    return len(set(minute_steps)) == 1 and len(set(steps)) > 1 and len(steps) > 2


def read_stamps(
    cells: Sequence[str], unit: str, order: str | None, zones: Sequence[datetime.tzinfo | None] = ()
) -> Stamps:
    """Return the times in some cells. The first cell decides whether they are read as dates.

    Args:
        cells: The stamps, of which none is missing.
        unit: The form that the user or the heading states, such as `mm:ss`, or "".
        order: The order of day, month and year that the user gave, if any.
        zones: For each cell, the time zone to assume if the cell states none.

    Raises:
        BadCell: If a cell cannot be read, or could be read in two ways.
    """
    cells = [_tidy(cell) for cell in cells]
    if _CLOCK.fullmatch(cells[0]):
        return _read_clocks(cells, unit)
    moments = _read_moments(cells, order)
    if any(zones):
        moments = localised(moments, cells, zones)
    has_zone = [moment.tzinfo is not None for moment in moments]
    if any(has_zone) and not all(has_zone):
        at = has_zone.index(False)
        raise BadCell(
            at,
            f"{quoted(cells[at])} has no time zone, but {quoted(cells[has_zone.index(True)])} has. "
            "Name the missing one, as in --time-zone Europe/Berlin.",
        )
    remark = ""
    if not any(has_zone) and len({m.date() for m in moments}) > 1 and any(m.hour for m in moments):
        remark = "If the clocks changed, name their zone, as in --time-zone Europe/Berlin."
    epoch = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC if has_zone[0] else None)
    micros = [(moment - epoch) // datetime.timedelta.resolution for moment in moments]
    return Stamps(micros, "date", remark, is_local=not has_zone[0])


def _tidy(cell: str) -> str:
    """Return a stamp in a usual spelling, with plain characters and single spaces."""
    if packed := PACKED_DATE.fullmatch(cell):
        return "{} {}:{}:{}".format(*packed.groups("00"))
    cell = " ".join(unicodedata.normalize("NFKC", cell).replace("−", "-").split())
    for pattern, replacement in _RESPELLINGS:
        cell = pattern.sub(replacement, cell)
    return cell.lstrip("' ").rstrip()


def _clock_micros(clock: re.Match[str], minutes_first: bool = False) -> int:
    """Return the microseconds in a match of `_CLOCK`. With `minutes_first`, `1:30` is 90 s."""
    fields = [int(field) for field in clock["fields"].split(":")]
    if clock["half"]:
        fields[0] = fields[0] % 12 + (12 if clock["half"] in "pP" else 0)
    elif minutes_first and len(fields) == 2:
        fields.insert(0, 0)
    seconds = sum(field * size for field, size in zip(fields, (3600, 60, 1), strict=False))
    span = seconds * SECOND + round(float(f"0.{clock['part'] or 0}") * SECOND)
    return int(clock["days"] or 0) * DAY + (-span if clock["sign"] == "-" else span)


def _read_clocks(cells: Sequence[str], unit: str) -> Stamps:
    """Return the times in cells that are times of day or durations.

    A cell of two fields, such as `1:30`, is hours and minutes. It is minutes and seconds only if
    the `unit` says so, or if one such cell has a fraction, as `1:30.5` has.
    """
    clocks = []
    for at, cell in enumerate(cells):
        clock = _CLOCK.fullmatch(cell)
        if not clock or (clock["half"] and not 1 <= int(clock["fields"].split(":")[0]) <= 12):
            raise BadCell(at, f"{quoted(cell)} is not a time like 14:30:00. Write all in that way.")
        clocks.append(clock)
    two_fields = {
        at: clock
        for at, clock in enumerate(clocks)
        if clock["fields"].count(":") == 1 and not clock["half"]
    }
    # The pattern matches a unit that starts with minutes, such as `mm:ss` or `min`.
    minutes_first = bool(re.match(r"m+(?:in\w*)?(?::|$)", unit)) or any(
        clock["part"] for clock in two_fields.values()
    )
    # A spreadsheet makes 01:30:00 of what was typed as minutes and seconds.
    looks_converted = minutes_first and not two_fields and all(c.endswith(":00") for c in cells)
    if (looks_converted and ":" in unit) or re.fullmatch(r"d+:h+:m+|m+:s+:\w+", unit):
        raise BadCell(
            0,
            f"{quoted(cells[0])} would be read as h:mm:ss, but its unit is {unit}. Rewrite the "
            "times, or pass --table-unit h:mm if that reading is right.",
        )
    micros = [_clock_micros(clock, minutes_first=minutes_first) for clock in clocks]
    remark = ""
    if two_fields and not minutes_first:
        remark = (
            f"{quoted(cells[min(two_fields)])} is read as hours and minutes; for minutes and "
            "seconds, pass --table-unit mm:ss."
        )
    # Where hours were only assumed, refuse a cell that suggests minutes instead.
    for at, clock in two_fields.items() if remark and not unit.startswith("h") else ():
        # Some instruments go from 59:00 to 1:00:00.
        gains_field = (
            at + 1 < len(cells) and at + 1 not in two_fields and micros[at + 1] < micros[at]
        )
        if gains_field or tuple(map(int, clock["fields"].split(":"))) > (24, 0):
            raise BadCell(
                at,
                f"{quoted(cells[at])} could be hours and minutes, or minutes and seconds. Pass "
                "--table-unit mm:ss or --table-unit h:mm, or end the heading with either.",
            )
    if (
        minutes_first
        or any(clock["days"] or clock["sign"] for clock in clocks)
        or max(micros) > DAY
    ):
        return Stamps(micros, "duration", remark)
    return Stamps(micros, "clock" if any(clock["half"] for clock in clocks) else "either", remark)


def _read_moments(cells: Sequence[str], order: str | None) -> Dates:
    """Return the date and the time of day in each cell.

    Parsing a date is slow, so each day is parsed only once, and the times of day are added to it.
    """
    parts = [_day_and_time(cell) for cell in cells]
    first_cell_of_day: dict[str, int] = {}
    for at, (day, _) in enumerate(parts):
        first_cell_of_day.setdefault(day, at)
    indices = list(first_cell_of_day.values())
    try:
        dates = read_dates(list(first_cell_of_day), [cells[at] for at in indices], order)
    except BadCell as error:
        raise BadCell(indices[error.index], str(error)) from None
    midnights = dict(zip(first_cell_of_day, dates, strict=True))
    return [midnights[day] + datetime.timedelta(microseconds=time) for day, time in parts]


def _day_and_time(cell: str) -> tuple[str, int]:
    """Return the cell with midnight in place of its time of day, and that time in microseconds."""
    match = _TIME_OF_DAY.search(cell)
    if not match or (match[2] and int(match[1]) > 12) or not (clock := _CLOCK.fullmatch(match[0])):
        return cell, 0
    return f"{cell[: match.start()]}00:00{cell[match.end() :]}", _clock_micros(clock)
