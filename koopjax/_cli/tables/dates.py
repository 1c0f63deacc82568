"""Dates, clock times and durations as people write them, in microseconds."""

import datetime
import itertools
import re
import unicodedata
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

from dateutil import parser

from koopjax._cli.messages import Mistake, listing, note, quoted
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
_TIME_OF_DAY = re.compile(
    r"(?<![\d:+])([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?![:.,]?\d)"
    r"(?: ?([ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
_MONTH_AND_NUMBER = re.compile(r"([A-Za-z]{3,9})\.?[-/ ]'?(\d\d)")
# In English, and then in German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan januar jänner janvier enero gennaio janeiro januari",
    "feb februar février febrero febbraio fevereiro februari",
    "mar märz maerz mrz mars marzo março maart mrt",
    "apr april avril abril aprile",
    "may mai mayo maggio maio mei",
    "jun juni juin junio giugno junho",
    "jul juli juillet julio luglio julho",
    "aug august août agosto augustus",
    "sep september septembre septiembre settembre setembro",
    "oct oktober octobre octubre ottobre outubro",
    "nov november novembre noviembre novembro",
    "dec dezember décembre diciembre dicembre dezembro december",
)
_TRIPLE = re.compile(r"(?<![\d:])(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})(?![\d:])\.?")
_ABBREVIATION = re.compile(r"(?<=[\dmM.]) ?\(?\b(?!OCT|SEPT|SAT)([A-Z]{2,4}T|UTC|MES?Z)\b\)?")
# Hours east of Greenwich. They matter only where a column changes from one to another.
_ZONES = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_EPOCHS = (datetime.datetime(2000, 1, 1), datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC))
# Two defaults for dateutil, which differ in what a date must state. Both years are leap years.
_DEFAULTS = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 1))
_LAST_YEAR = 2068  # That two digits stand for, as in POSIX.
_WORDS = parser.parserinfo()
_REMEDY = "Write it like 2024-03-15 14:30:00."


class Stamps(NamedTuple):
    """The instants in some cells, and how they were read."""

    micros: list[int]
    kind: str  # "date", "clock", "duration", or "either" of the last two.
    remark: str


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(_tidy(cell)))


def as_clock(cell: str) -> str:
    """`08:30` for `0830`, `830` and `8.30`. Any other cell stays as it is."""
    found = re.fullmatch(r"([01]?\d|2[0-4])??(?:[.,](?=\d\d))?([0-5]?\d)", cell)
    return f"{int(found[1] or 0):02}:{int(found[2]):02}" if found else cell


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
    moments = _read_dates(cells, order)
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
    return Stamps([_micros(moment) for moment in moments], "date", remark)


def _tidy(cell: str) -> str:
    if "h" in cell:
        cell = re.sub(r"(?<=\d)h(?=[0-5]\d$)", ":", cell)  # As in 8h30.
    if cell.isascii():
        return " ".join(cell.split()).lstrip("' ")
    cell = " ".join(unicodedata.normalize("NFKC", cell).replace("−", "-").split()).lstrip("'")
    return re.sub(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일] ?", r"\1-\2-\3 ", cell).strip()


def _micros(moment: datetime.datetime) -> int:
    return (moment - _EPOCHS[moment.tzinfo is not None]) // datetime.timedelta.resolution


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
                "heading with (h:mm) or (mm:ss), or pass either as --table-unit.",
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
            else "hours and minutes; for minutes and seconds, pass --table-unit mm:ss."
        )
    if minutes or any(m["days"] or m["sign"] for m in matches) or max(micros) > DAY:
        return Stamps(micros, "duration", remark)
    return Stamps(micros, "clock" if any(m["half"] for m in matches) else "either", remark)


def _read_dates(cells: Sequence[str], order: str | None) -> list[datetime.datetime]:
    """Each day is parsed once, which is slow, and the time of day is then added to it."""
    parts = [_day_and_time(cell) for cell in cells]
    firsts: dict[str, int] = {}
    for at, (day, _) in enumerate(parts):
        firsts.setdefault(day, at)
    places = list(firsts.values())
    days = [re.sub(r"[^\W\d]{2,}\.?", _in_english, day) for day in firsts]
    if months := _as_months(days):
        days, order = months, None
    try:
        found = _in_one_order(_with_offsets(days), [cells[at] for at in places], order)
        _refuse_swapped(days, found, order)
    except BadCell as error:
        raise BadCell(places[error.index], str(error)) from None
    midnights = dict(zip(firsts, found, strict=True))
    return [midnights[day] + time for day, time in parts]


def _day_and_time(cell: str) -> tuple[str, datetime.timedelta]:
    """The cell with midnight in place of its time of day, and that time."""
    found = _TIME_OF_DAY.search(cell)
    if not found or (found[4] and int(found[1]) > 12):
        return cell, datetime.timedelta(0)
    hours, minutes, seconds, half = found.groups("")
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    since = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
    return f"{cell[: found.start()]}00:00{cell[found.end() :]}", datetime.timedelta(0, since)


def _in_english(word: re.Match[str]) -> str:
    """A month's name or its beginning as dateutil knows it. Any other word stays."""
    text = word[0].casefold().rstrip(".")
    found = [each[:3] for each in _MONTHS if len(text) > 2 and f" {text}" in each]
    return found[0].title() if len(found) == 1 else "of" if text == "de" else word[0]


def _as_months(cells: Sequence[str]) -> list[str]:
    """Whole dates for cells like `Jan-24`, if the number stays while the months go by."""
    pairs = [found.groups() for cell in cells if (found := _MONTH_AND_NUMBER.fullmatch(cell))]
    stays = sum(a[1] == b[1] for a, b in itertools.pairwise(pairs))
    if len(pairs) < len(cells) or not stays or 2 * stays < len(pairs) - 1:
        return []
    return [f"1 {month} {year}" for month, year in pairs]


def _refuse_swapped(
    cells: Sequence[str], moments: Sequence[datetime.datetime], order: str | None
) -> None:
    """A spreadsheet that expects the other order converts the dates that it can, and wrongly."""
    triples = [_TRIPLE.search(cell) for cell in cells]
    converted = [at for at, found in enumerate(triples) if found and len(found[1]) == 4]
    if not 0 < len(converted) < sum(map(bool, triples)):
        return
    swappable = [at for at in converted if moments[at].day != moments[at].month]
    if not swappable or any(moments[at].day > 12 for at in converted):
        return
    text = next(cell for at, cell in enumerate(cells) if triples[at] and at not in converted)
    doubt = (
        f"one date is {moments[swappable[0]]:%d %B %Y}, but others are text like "
        f"{quoted(text.removesuffix(' 00:00'))}, so a spreadsheet may have swapped its day and "
        "month. If it has, correct such cells."
    )
    if not order:
        remedy = "If not, pass the order of the text as --date-order dmy or mdy."
        raise BadCell(swappable[0], f"{doubt} {remedy}")
    note(doubt)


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
            readings[each] = _in_one_century(moments, cells)
    if not readings:
        best = max(failures, key=failures.__getitem__)
        at = failures[best]
        how = f" with the {ORDERS[best]}" if at in open_ else ""
        if word := _strange_word(cells[at]):
            how = f", since {quoted(word)} is not known as a month or a weekday"
        elif not triples.get(at) and len(re.findall(r"(?<![\d:])\d+(?![\d:])", cells[at])) == 1:
            how = ", since it lacks the year or the day"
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


def _in_one_century(
    moments: Sequence[datetime.datetime], cells: Sequence[str]
) -> list[datetime.datetime]:
    """Dates whose years of two digits lie as close as they can, to each other and to the rest."""
    short = [str(moment.year) not in cell for moment, cell in zip(moments, cells, strict=True)]
    years = sorted({moment.year % 100 for moment in moments})
    gaps = {year: (year - years[at - 1]) % 100 for at, year in enumerate(years)}
    first = max(years, key=lambda year: (gaps[year], year == moments[0].year % 100))
    last = moments[short.index(False)].year if False in short else _LAST_YEAR
    offset = (last - first) % 100 if False in short else max((y - first) % 100 for y in years)
    begin = last - offset - (last - offset - first) % 100
    return [
        moment.replace(year=begin + (moment.year - first) % 100) if is_short else moment
        for moment, is_short in zip(moments, short, strict=True)
    ]


def _parse(cell: str, triple: re.Match[str] | None, order: str) -> datetime.datetime | None:
    """A date, or `None`. The order is applied here, since dateutil would swap it cell by cell."""
    try:
        if triple:
            parts = dict(
                zip("ymd" if len(triple[1]) > 2 else order, triple.group(1, 3, 4), strict=True)
            )
            year = int(parts["y"])
            if len(parts["y"]) == 2:
                year += 2000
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
    if _strange_word(cell) or re.search(r"(?<![:\d])\d+\.\d", cell):  # 14.30 is no day.
        return None
    first, second = (parser.parse(cell, default=each, yearfirst=year_first) for each in _DEFAULTS)
    return first if first == second else None


def _strange_word(cell: str) -> str | None:
    """A word that has no place in a date. dateutil would take one in capitals for a zone."""
    for word in re.findall(r"[^\W\d]+", re.sub(r"(?i)\b([ap])\.m\.?", r"\1m", cell)):
        kinds = (_WORDS.month, _WORDS.weekday, _WORDS.ampm)
        if all(kind(word) is None for kind in kinds) and not _WORDS.jump(word) and word != "Z":
            return word
    return None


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
