"""Dates, clock times and durations as people write them, in microseconds."""

import datetime
import re
import unicodedata
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

from dateutil import parser

from koopjax._cli.messages import Mistake, listing, quoted
from koopjax._cli.tables.numerals import BadCell, is_number

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
SECOND = 10**6
DAY = 86_400 * SECOND

_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6}) ?(?:days?|d),? )?(?P<sign>[-+])?"
    r"(?P<fields>\d{1,7}(?::[0-5]\d){1,2}|\d\d?(?= ?[ap]))(?:[.,](?P<part>\d+))?"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?",
    re.IGNORECASE,
)
_TRIPLE = re.compile(r"(?<![\d:])(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})(?![\d:])\.?")
_ABBREVIATION = re.compile(r"(?<=[\dmM.]) ?\(?\b(?!OCT|SEPT|SAT)([A-Z]{2,4}T|UTC|MES?Z)\b\)?")
# Hours east of Greenwich. They matter only where a column changes from one to another.
_ZONES = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_EPOCH = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)
# Two defaults for dateutil, which differ in what a date must state. Both years are leap years.
_DEFAULTS = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 1))
_PIVOT = 69  # As in POSIX, a two-digit year from here on is in the 1900s.
_REMEDY = "Write it like 2024-03-15 14:30:00."


class Stamps(NamedTuple):
    """The instants in some cells, and how they were read."""

    micros: list[int]
    dated: bool  # Otherwise they are clock times or durations, which may pass midnight.
    remark: str


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(_tidy(cell)))


def read_stamps(cells: Sequence[str], unit: str, order: str | None, zone: str | None) -> Stamps:
    """The times in all the cells of a file. One such as `13/01/2024` settles the others' order.

    Args:
        cells: The cells, none of them missing.
        unit: The unit in their heading, such as `mm:ss`.
        order: One of `ORDERS`, if the user gave it.
        zone: The time zone of dates that state none, if the user gave it.
    """
    cells = [_tidy(cell) for cell in cells]
    if _CLOCK.fullmatch(cells[0]):
        return _read_clocks(cells, unit)
    moments = _in_one_order(_with_offsets(cells), cells, order)
    aware = [moment.tzinfo is not None for moment in moments]
    remark = ""
    if zone is not None:
        moments = _localised(moments, cells, zone)
    elif any(aware) and not all(aware):
        at = aware.index(False)
        raise BadCell(
            at,
            f"{quoted(cells[at])} has no time zone, but {quoted(cells[aware.index(True)])} has. "
            "Give the missing one with --time-zone, such as --time-zone Europe/Berlin.",
        )
    elif not any(aware) and len({m.date() for m in moments}) > 1 and any(m.hour for m in moments):
        remark = "If the clocks changed for daylight saving, pass --time-zone."
    return Stamps([_micros(moment) for moment in moments], True, remark)


def _tidy(cell: str) -> str:
    cell = " ".join(unicodedata.normalize("NFKC", cell).replace("−", "-").split()).lstrip("'")
    return re.sub(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일] ?", r"\1-\2-\3 ", cell).strip()


def _micros(moment: datetime.datetime) -> int:
    moment = moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
    return (moment - _EPOCH) // datetime.timedelta(microseconds=1)


def _read_clocks(cells: Sequence[str], unit: str) -> Stamps:
    """Times of day and durations. Two fields are hours and minutes, unless shown to be less."""
    matches = []
    for at, cell in enumerate(cells):
        match = _CLOCK.fullmatch(cell)
        if not match or (match["half"] and not 1 <= int(match["fields"].split(":")[0]) <= 12):
            raise BadCell(at, f"{quoted(cell)} is not a time like 14:30:00. Write all in that way.")
        matches.append(match)
    short = [at for at, m in enumerate(matches) if m["fields"].count(":") == 1 and not m["half"]]
    minutes = bool(re.match(r"m+(?:in\w*)?(?::|$)", unit)) or any(matches[i]["part"] for i in short)
    for at in short if not minutes and not unit.startswith("h") else ():
        hours, rest = map(int, matches[at]["fields"].split(":"))
        if (hours, rest) > (24, 0):
            raise BadCell(
                at,
                f"{quoted(cells[at])} could be hours and minutes, or minutes and seconds. End the "
                "heading with (h:mm) or (mm:ss).",
            )
    micros = []
    for m in matches:
        fields = [int(field) for field in m["fields"].split(":")]
        if m["half"]:
            fields[0] = fields[0] % 12 + 12 * (m["half"] in "pP")
        elif minutes and len(fields) == 2:
            fields.insert(0, 0)
        seconds = sum(field * size for field, size in zip(fields, (3600, 60, 1), strict=False))
        span = seconds * SECOND + round(float(f"0.{m['part'] or 0}") * SECOND)
        micros.append(int(m["days"] or 0) * DAY + (-span if m["sign"] == "-" else span))
    remark = ""
    if short:
        remark = f"{quoted(cells[short[0]])} is read as " + (
            "minutes and seconds."
            if minutes
            else "hours and minutes; for minutes and seconds, end the heading with (mm:ss)."
        )
    return Stamps(micros, False, remark)


def _with_offsets(cells: Sequence[str]) -> list[str]:
    """Cells with offsets for the names of zones: dateutil knows few, and reads `UTC+1` as -1."""
    cells = [re.sub(r"(?:UTC|GMT) ?(?=[-+]\d)| \([A-Za-z ]+ Time\)$", "", cell) for cell in cells]
    found = [_ABBREVIATION.search(cell) for cell in cells]
    names = {match[1] for match in found if match}
    alone = len(names) == 1 and all(found)
    for at, match in enumerate(found):
        if match:
            if match[1] not in _ZONES and not alone:
                raise BadCell(at, f"the time zone {match[1]} is not known. Write it like +01:00.")
            rest = f"{cells[at][: match.start()]} {cells[at][match.end() :]}".strip()
            has_offset = re.search(r":\d\d(?:\.\d+)? ?[-+]\d", rest)
            zone = "" if has_offset or ":" not in rest else f" {_ZONES.get(match[1], 0):+03}:00"
            cells[at] = rest + zone
    return cells


def _in_one_order(
    cells: Sequence[str], shown: Sequence[str], order: str | None
) -> list[datetime.datetime]:
    """The dates in the one order of day, month and year that suits them all."""
    triples = {at: m for at, cell in enumerate(cells) if (m := _TRIPLE.search(cell))}
    open_ = {at: m for at, m in triples.items() if len(m[1]) < 3}
    orders = [order] if order else ["dmy", "mdy"] if open_ else ["dmy"]
    if (
        not order
        and open_
        and all(len(m[1]) == len(m[3]) == len(m[4]) == 2 for m in open_.values())
    ):
        orders.append("ymd")
    readings, failures = {}, {}
    for each in orders:
        moments = []
        for at, cell in enumerate(cells):
            if (moment := _parse(cell, triples.get(at), each)) is None:
                failures[each] = at
                break
            moments.append(moment)
        else:
            readings[each] = moments
    if not readings:
        best = max(failures, key=failures.__getitem__)
        at = failures[best]
        how = f" with the {ORDERS[best]}" if at in open_ else ""
        raise BadCell(at, f"{quoted(shown[at])} is not a whole date{how}. {_REMEDY}")
    spans = {tuple(_micros(m) - _micros(each[0]) for m in each) for each in readings.values()}
    if len(spans) > 1:
        at = next(at for at in open_ if len({each[at] for each in readings.values()}) > 1)
        choices = (f"{each} for {moments[at]:%d %B %Y}" for each, moments in readings.items())
        raise BadCell(
            at,
            f"the order of day and month in {quoted(shown[at])} is open. Pass --date-order "
            f"{listing(choices, 'or')}.",
        )
    return next(iter(readings.values()))


def _parse(cell: str, triple: re.Match[str] | None, order: str) -> datetime.datetime | None:
    """A date, or `None`. The order is applied here, since dateutil would swap it cell by cell."""
    try:
        if triple:
            parts = dict(
                zip("ymd" if len(triple[1]) > 2 else order, triple.group(1, 3, 4), strict=True)
            )
            year = int(parts["y"])
            if len(parts["y"]) == 2:
                year += 1900 if year >= _PIVOT else 2000
            elif len(parts["y"]) != 4:
                return None
            date = datetime.date(year, int(parts["m"]), int(parts["d"]))
            clock = f"{cell[: triple.start()]} {cell[triple.end() :].lstrip('T_,')}".strip()
            cell = f"{date}T{clock}" if clock[:1].isdigit() else f"{date} {clock}".strip()
        elif is_number(cell) and not re.fullmatch(r"\d{8}", cell):
            return None
        return _parse_unambiguous(cell, year_first=order == "ymd" and triple is None)
    except (ValueError, OverflowError):
        return None


def _parse_unambiguous(cell: str, year_first: bool) -> datetime.datetime | None:
    if re.fullmatch(r"\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)(?:[T ]\d\d:?\d\d[-+:.,\dZ]*)?", cell):
        return parser.isoparse(cell)
    # dateutil would take a stray word in capitals for a zone, and 14.30 for a day.
    known = parser.parserinfo()
    for word in re.findall(r"[^\W\d]+", re.sub(r"(?i)\b([ap])\.m\.?", r"\1m", cell)):
        kinds = (known.month, known.weekday, known.ampm)
        if all(kind(word) is None for kind in kinds) and not known.jump(word) and word != "Z":
            return None
    if re.search(r"(?<![:\d])\d+\.\d", cell):
        return None
    first, second = (parser.parse(cell, default=each, yearfirst=year_first) for each in _DEFAULTS)
    return first if first == second else None


def _localised(
    moments: Sequence[datetime.datetime], cells: Sequence[str], name: str
) -> list[datetime.datetime]:
    """Dates in a zone. In the hour that comes twice, the order of the rows tells which is meant."""
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise Mistake(f"{quoted(name)} is not a time zone. Name one like Europe/Berlin.") from None
    local = [moment if moment.tzinfo else moment.replace(tzinfo=zone) for moment in moments]
    twice: list[list[int]] = []
    for at, moment in enumerate(local):
        gap = _micros(moment.replace(fold=1)) - _micros(moment)
        if gap < 0:
            raise BadCell(
                at,
                f"{quoted(cells[at])} never came in {name}, where the clocks went forward. "
                "If this clock did not, leave out --time-zone.",
            )
        if gap > 0:
            if not twice or twice[-1][-1] != at - 1:
                twice.append([])
            twice[-1].append(at)
    for rows in twice:
        back = [at for at in rows[1:] if local[at] <= local[at - 1]]
        if len(back) != 1:
            raise BadCell(
                rows[0],
                f"{quoted(cells[rows[0]])} came twice in {name}, where the clocks went back. "
                "Add its offset, such as +01:00.",
            )
        for at in range(back[0], rows[-1] + 1):
            local[at] = local[at].replace(fold=1)
    return local
