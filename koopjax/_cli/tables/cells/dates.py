"""The dates in a column, all in one order of day, month and year. dateutil reads each."""

import datetime
import itertools
import re
from collections.abc import Sequence

from dateutil import parser

from koopjax._cli.messages import listing, quoted
from koopjax._cli.tables.cells.numerals import BadCell, is_number
from koopjax._cli.tables.cells.zones import with_offsets
from koopjax._cli.tables.notes import note

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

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
_MONTH_AND_NUMBER = re.compile(r"([A-Za-z]{3,9})\.?[-/ ]'?(\d\d)")
_ISO = re.compile(r"\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)(?:[T ]\d\d:?\d\d[-+:.,\dZ]*)?")
# Two defaults for dateutil, which differ in what a date must state. Both years are leap years.
_DEFAULTS = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 1))
_LAST_YEAR = 2068  # That two digits stand for, as in POSIX.
_WORDS = parser.parserinfo()

Dates = list[datetime.datetime]


def read_dates(cells: Sequence[str], shown: Sequence[str], order: str | None) -> Dates:
    """The dates in the one order that suits them all. Messages quote `shown` for `cells`."""
    cells = [re.sub(r"[^\W\d]{2,}\.?", _in_english, cell) for cell in cells]
    if months := _as_months(cells):
        cells, order = months, None
    cells = with_offsets(cells)
    triples = {at: found for at, cell in enumerate(cells) if (found := _TRIPLE.search(cell))}
    unordered = [at for at, found in triples.items() if len(found[1]) < 3]
    orders = ["dmy", "mdy"] if unordered else ["dmy"]
    if unordered and all(len(part) == 2 for at in unordered for part in triples[at].group(1, 3, 4)):
        orders.append("ymd")
    attempts = {each: _up_to_failure(cells, each) for each in ([order] if order else orders)}
    readings = {k: _in_one_century(d, cells) for k, d in attempts.items() if len(d) == len(cells)}
    if not readings:
        furthest = max(attempts, key=lambda each: len(attempts[each]))
        at = len(attempts[furthest])
        how = _cause(cells[at]) or (f" with the {ORDERS[furthest]}" if at in unordered else "")
        raise BadCell(
            at, f"{quoted(shown[at])} is not a whole date{how}. Write it like 2024-03-15 14:30:00."
        )
    if len({_spacing(each) for each in readings.values()}) > 1:
        at = next(at for at in unordered if len({each[at] for each in readings.values()}) > 1)
        choices = (
            f"--date-order {each} for {dates[at]:%d %B %Y}" for each, dates in readings.items()
        )
        raise BadCell(
            at,
            f"the order of day and month in {quoted(shown[at])} is open. Pass "
            f"{listing(choices, 'or')}.",
        )
    dates = next(iter(readings.values()))
    if unordered:
        converted = {at: dates[at] for at in sorted(triples.keys() - set(unordered))}
        _check_converted(converted, shown[unordered[0]], [] if order else list(readings))
    return dates


def _spacing(dates: Dates) -> tuple[datetime.timedelta, ...]:
    """All that matters of dates, since a run counts from its first."""
    return tuple(each.replace(tzinfo=None) - dates[0].replace(tzinfo=None) for each in dates)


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


def _check_converted(converted: dict[int, datetime.datetime], text: str, orders: list[str]) -> None:
    """A spreadsheet that expects the other order converts the dates that it can, and wrongly.

    The user is asked to confirm one of the `orders`, of which there are none if that is done.
    """
    swappable = [at for at, date in converted.items() if date.day != date.month]
    if not swappable or any(date.day > 12 for date in converted.values()):
        return
    doubt = (
        f"one date is {converted[swappable[0]]:%d %B %Y}, but others are text like {quoted(text)}, "
        "so a spreadsheet may have swapped its day and month. If it has, correct such cells."
    )
    if orders:
        remedy = f"If not, pass the order of the text, as in --date-order {orders[0]}."
        raise BadCell(swappable[0], f"{doubt} {remedy}")
    note(doubt)


def _in_one_century(dates: Dates, cells: Sequence[str]) -> Dates:
    """Dates whose years of two digits lie as close as they can, to each other and to the rest."""
    full = {at: date.year for at, date in enumerate(dates) if str(date.year) in cells[at]}
    years = sorted({date.year % 100 for date in dates})
    # On a circle of a hundred years, the dates begin after the widest gap.
    gaps = {year: (year - years[at - 1]) % 100 for at, year in enumerate(years)}
    first = max(years, key=lambda year: (gaps[year], year == dates[0].year % 100))
    since = {year: (year - first) % 100 for year in years}
    latest = next(iter(full.values()), _LAST_YEAR - max(since.values()))
    begin = latest - (latest - first) % 100
    return [
        date if at in full else date.replace(year=begin + since[date.year % 100])
        for at, date in enumerate(dates)
    ]


def _up_to_failure(cells: Sequence[str], order: str) -> Dates:
    dates = []
    for cell in cells:
        try:
            dates.append(_parse(cell, order))
        except (ValueError, OverflowError):
            break
    return dates


def _parse(cell: str, order: str) -> datetime.datetime:
    """A date, or a `ValueError`. dateutil alone would change the order from cell to cell."""
    if triple := _TRIPLE.search(cell):
        own = "ymd" if len(triple[1]) > 2 else order
        parts = dict(zip(own, triple.group(1, 3, 4), strict=True))
        year = f"20{parts['y']}" if len(parts["y"]) == 2 else parts["y"]  # The century comes later.
        date = datetime.date.fromisoformat(f"{year}-{parts['m']:0>2}-{parts['d']:0>2}")
        clock = f"{cell[: triple.start()]} {cell[triple.end() :].lstrip('T_,')}".strip()
        cell = f"{date}T{clock}" if clock[:1].isdigit() else f"{date} {clock}".strip()
    if _ISO.fullmatch(cell):
        return parser.isoparse(cell)
    if is_number(cell) or _strange_word(cell) or re.search(r"(?<![:\d])\d+\.\d", cell):
        raise ValueError(cell)  # dateutil would make a day of 14.30.
    first, second = (parser.parse(cell, default=d, yearfirst=order == "ymd") for d in _DEFAULTS)
    if first != second:
        raise ValueError(cell)
    return first


def _cause(cell: str) -> str:
    if word := _strange_word(cell):
        return f", since {quoted(word)} is not known as a month or a weekday"
    if not _TRIPLE.search(cell) and len(re.findall(r"(?<![\d:])\d+(?![\d:])", cell)) == 1:
        return ", since it lacks the year or the day"
    return ""


def _strange_word(cell: str) -> str | None:
    """A word that has no place in a date. dateutil would take one in capitals for a zone."""
    for word in re.findall(r"[^\W\d]+", re.sub(r"(?i)\b([ap])\.m\.?", r"\1m", cell)):
        kinds = (_WORDS.month, _WORDS.weekday, _WORDS.ampm)
        if all(kind(word) is None for kind in kinds) and not _WORDS.jump(word) and word != "Z":
            return word
    return None
