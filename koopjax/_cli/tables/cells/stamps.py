"""Clock times, durations, and dates with their time of day, in microseconds."""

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
DAY = 86_400 * SECOND
PACKED_DATE = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))"  # 20240315, and perhaps 1430.
    r"(?:([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?)?"
)

_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6}) ?(?:days?|d),? )?(?P<sign>[-+])?"
    r"(?P<fields>\d{1,7}(?::[0-5]\d){1,2}|\d\d?(?= ?[ap]))(?:[.,](?P<part>\d+))?"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(
    r"(?<![\d:+])([01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?![:.,]?\d)( ?[ap]\.?m\b\.?)?",
    re.IGNORECASE,
)
_RESPELLINGS = (
    (re.compile(r"(?<=\d)h(?=[0-5]\d$)"), ":"),  # 8h30
    (re.compile(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일] ?"), r"\1-\2-\3 "),
    (re.compile(r"(?<=[A-Za-z]{3}\d{4}):"), " "),  # 15MAR2024:14:30, as SAS writes it.
    (re.compile(r"(?<=:\d\d:\d\d):(?=\d{3}\b)"), "."),  # 14:30:00:250
)


class Stamps(NamedTuple):
    """The instants in some cells, and how they were read."""

    micros: list[int]
    kind: str  # "date", "clock", "duration", or "either" of the last two.
    remark: str = ""
    is_local: bool = False  # Whether they are dates in no zone, whose clocks may have changed.


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(_tidy(cell)))


def as_clock(cell: str) -> str:
    """`08:30` for `0830`, `830` and `8.30`. Any other cell stays as it is."""
    found = re.fullmatch(r"([01]?\d|2[0-4])??(?:[.,](?=\d\d))?([0-5]?\d)", cell)
    return f"{int(found[1] or 0):02}:{int(found[2]):02}" if found else cell


def may_be_hhmm(cells: Sequence[str]) -> bool:
    """Whether numbers look like clock times: by the zero in `0830`, or by 8.30, 9.00, 9.30."""
    cells = [re.sub(r"[.,](?=\d\d$)", "", cell) for cell in cells]
    if not cells or not all(len(c) > 2 and c.isdecimal() and as_clock(c) != c for c in cells):
        return False
    numbers = np.unique(np.array(cells, int))
    steps, minutes = np.diff(numbers), np.diff(numbers // 100 * 60 + numbers % 100)
    if any(len(cell) == 4 and cell[0] == "0" for cell in cells):
        return bool(numbers[-1] >= 100)
    return len(set(minutes)) == 1 and len(set(steps)) > 1 and len(steps) > 2


def read_stamps(
    cells: Sequence[str], unit: str, order: str | None, zones: Sequence[datetime.tzinfo | None] = ()
) -> Stamps:
    """The times in cells of which none is missing.

    `unit` is their heading's, such as `mm:ss`, and `zones` are for the cells that state none.
    """
    cells = [_tidy(cell) for cell in cells]
    if _CLOCK.fullmatch(cells[0]):
        return _read_clocks(cells, unit)
    moments = _read_moments(cells, order)
    if any(zones):
        moments = localised(moments, cells, zones)
    aware = [moment.tzinfo is not None for moment in moments]
    if any(aware) and not all(aware):
        at = aware.index(False)
        raise BadCell(
            at,
            f"{quoted(cells[at])} has no time zone, but {quoted(cells[aware.index(True)])} has. "
            "Name the missing one, as in --time-zone Europe/Berlin.",
        )
    remark = ""
    if not any(aware) and len({m.date() for m in moments}) > 1 and any(m.hour for m in moments):
        remark = "If the clocks changed, name their zone, as in --time-zone Europe/Berlin."
    epoch = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC if aware[0] else None)
    micros = [(moment - epoch) // datetime.timedelta.resolution for moment in moments]
    return Stamps(micros, "date", remark, is_local=not aware[0])


def _tidy(cell: str) -> str:
    if packed := PACKED_DATE.fullmatch(cell):
        return "{} {}:{}:{}".format(*packed.groups("00"))
    cell = " ".join(unicodedata.normalize("NFKC", cell).replace("−", "-").split())
    for pattern, replacement in _RESPELLINGS:
        cell = pattern.sub(replacement, cell)
    return cell.lstrip("' ").rstrip()


def _micros(clock: re.Match[str], minutes_first: bool = False) -> int:
    fields = [int(field) for field in clock["fields"].split(":")]
    if clock["half"]:
        fields[0] = fields[0] % 12 + (12 if clock["half"] in "pP" else 0)
    elif minutes_first and len(fields) == 2:
        fields.insert(0, 0)
    seconds = sum(field * size for field, size in zip(fields, (3600, 60, 1), strict=False))
    span = seconds * SECOND + round(float(f"0.{clock['part'] or 0}") * SECOND)
    return int(clock["days"] or 0) * DAY + (-span if clock["sign"] == "-" else span)


def _read_clocks(cells: Sequence[str], unit: str) -> Stamps:
    """Times of day and durations. Two fields are hours and minutes, unless shown to be less."""
    clocks = []
    for at, cell in enumerate(cells):
        clock = _CLOCK.fullmatch(cell)
        if not clock or (clock["half"] and not 1 <= int(clock["fields"].split(":")[0]) <= 12):
            raise BadCell(at, f"{quoted(cell)} is not a time like 14:30:00. Write all in that way.")
        clocks.append(clock)
    short = {at: c for at, c in enumerate(clocks) if c["fields"].count(":") == 1 and not c["half"]}
    minutes = bool(re.match(r"m+(?:in\w*)?(?::|$)", unit)) or any(c["part"] for c in short.values())
    # A spreadsheet makes 01:30:00 of what was typed as minutes and seconds.
    misfit = minutes and not short and all(cell.endswith(":00") for cell in cells)
    if (misfit and ":" in unit) or re.fullmatch(r"d+:h+:m+|m+:s+:\w+", unit):
        raise BadCell(
            0,
            f"{quoted(cells[0])} would be read as h:mm:ss, but its unit is {unit}. Rewrite the "
            "times, or pass --table-unit h:mm if that reading is right.",
        )
    micros = [_micros(clock, minutes) for clock in clocks]
    remark = ""
    if short and not minutes:
        remark = (
            f"{quoted(cells[min(short)])} is read as hours and minutes; for minutes and seconds, "
            "pass --table-unit mm:ss."
        )
    for at, clock in short.items() if remark and not unit.startswith("h") else ():
        # Some instruments go from 59:00 to 1:00:00.
        grows = at + 1 < len(cells) and at + 1 not in short and micros[at + 1] < micros[at]
        if grows or tuple(map(int, clock["fields"].split(":"))) > (24, 0):
            raise BadCell(
                at,
                f"{quoted(cells[at])} could be hours and minutes, or minutes and seconds. Pass "
                "--table-unit mm:ss or --table-unit h:mm, or end the heading with either.",
            )
    if minutes or any(c["days"] or c["sign"] for c in clocks) or max(micros) > DAY:
        return Stamps(micros, "duration", remark)
    return Stamps(micros, "clock" if any(c["half"] for c in clocks) else "either", remark)


def _read_moments(cells: Sequence[str], order: str | None) -> Dates:
    """Each day is parsed once, which is slow, and the time of day is then added to it."""
    parts = [_day_and_time(cell) for cell in cells]
    firsts: dict[str, int] = {}
    for at, (day, _) in enumerate(parts):
        firsts.setdefault(day, at)
    places = list(firsts.values())
    try:
        dates = read_dates(list(firsts), [cells[at] for at in places], order)
    except BadCell as error:
        raise BadCell(places[error.index], str(error)) from None
    midnights = dict(zip(firsts, dates, strict=True))
    return [midnights[day] + datetime.timedelta(microseconds=time) for day, time in parts]


def _day_and_time(cell: str) -> tuple[str, int]:
    """The cell with midnight in place of its time of day, and that time."""
    found = _TIME_OF_DAY.search(cell)
    if not found or (found[2] and int(found[1]) > 12) or not (clock := _CLOCK.fullmatch(found[0])):
        return cell, 0
    return f"{cell[: found.start()]}00:00{cell[found.end() :]}", _micros(clock)
