"""Reading a column of dates, all in one order of day, month and year.

A single date such as `01/02/03` can be read in three ways, and dateutil, which parses each date,
would choose among them anew for every cell. So the whole column is parsed once in each order that
it might have. An order is ruled out if any cell fails under it. If the orders that remain space the
dates differently, the user is asked to choose.
"""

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
"""The choices of `--date-order`, each with the words that messages use for it."""

# Each entry is a month's English abbreviation, followed by its names in German, French, Spanish,
# Italian, Portuguese and Dutch.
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
# In a date such as `15.03.2024`, groups 1, 3 and 4 are the numbers, and group 2 is the separator.
_NUMERIC_DATE = re.compile(r"(?<![\d:])(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})(?![\d:])\.?")
_MONTH_AND_NUMBER = re.compile(r"([A-Za-z]{3,9})\.?[-/ ]'?(\d\d)")
_ISO_DATE = re.compile(r"\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)(?:[T ]\d\d:?\d\d[-+:.,\dZ]*)?")
# dateutil fills in whatever a date lacks from a default. These two differ in the year and the
# month, so a date that lacks either parses differently under them. Both years are leap years, so
# that 29 February is valid in each.
_DEFAULT_DATES = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 1))
_LAST_TWO_DIGIT_YEAR = 2068  # This is the latest year that two digits stand for, as in POSIX.
_DATEUTIL_WORDS = parser.parserinfo()

Dates = list[datetime.datetime]
"""The date and the time of day in each of some cells."""


def read_dates(cells: Sequence[str], shown: Sequence[str], order: str | None) -> Dates:
    """Return the dates in the cells, read in the one order that suits them all.

    Args:
        cells: The texts to parse.
        shown: The text that a message quotes for each cell.
        order: The key of `ORDERS` that the user gave, if any.

    Raises:
        BadCell: If a cell is no whole date, or if the order is open and matters.
    """
    cells = [re.sub(r"[^\W\d]{2,}\.?", _month_in_english, cell) for cell in cells]
    if months := _as_first_of_month(cells):
        cells, order = months, None
    cells = with_offsets(cells)
    numeric = {at: match for at, cell in enumerate(cells) if (match := _NUMERIC_DATE.search(cell))}
    # A numeric date leaves its order open, unless it begins with a full year.
    unordered = [at for at, match in numeric.items() if len(match[1]) < 3]
    orders = ["dmy", "mdy"] if unordered else ["dmy"]
    if unordered and all(len(part) == 2 for at in unordered for part in numeric[at].group(1, 3, 4)):
        orders.append("ymd")
    attempts = {key: _parse_until_failure(cells, key) for key in ([order] if order else orders)}
    readings = {
        key: _with_closest_centuries(dates, cells)
        for key, dates in attempts.items()
        if len(dates) == len(cells)
    }
    if not readings:
        # The order that got furthest is the likeliest, so the cell that stopped it is blamed.
        furthest = max(attempts, key=lambda key: len(attempts[key]))
        at = len(attempts[furthest])
        how = _failure_cause(cells[at]) or (
            f" with the {ORDERS[furthest]}" if at in unordered else ""
        )
        raise BadCell(
            at, f"{quoted(shown[at])} is not a whole date{how}. Write it like 2024-03-15 14:30:00."
        )
    if len({_since_first(dates) for dates in readings.values()}) > 1:
        at = next(at for at in unordered if len({dates[at] for dates in readings.values()}) > 1)
        choices = (
            f"--date-order {key} for {dates[at]:%d %B %Y}" for key, dates in readings.items()
        )
        raise BadCell(
            at,
            f"the order of day and month in {quoted(shown[at])} is open. Pass "
            f"{listing(choices, 'or')}.",
        )
    dates = next(iter(readings.values()))
    if unordered:
        converted = {at: dates[at] for at in sorted(numeric.keys() - set(unordered))}
        _check_converted(converted, shown[unordered[0]], [] if order else list(readings))
    return dates


def _since_first(dates: Dates) -> tuple[datetime.timedelta, ...]:
    """Return the time from the first date to each, which is all that a run's times depend on."""
    return tuple(date.replace(tzinfo=None) - dates[0].replace(tzinfo=None) for date in dates)


def _month_in_english(word: re.Match[str]) -> str:
    """Translate a month's name, or its beginning, into the abbreviation that dateutil knows.

    The `de` of `15 de marzo` becomes `of`, which dateutil skips. Any other word stays as it is.
    """
    text = word[0].casefold().rstrip(".")
    # The leading space makes `text` match only the beginning of a name.
    months = [names[:3] for names in _MONTHS if len(text) > 2 and f" {text}" in names]
    return months[0].title() if len(months) == 1 else "of" if text == "de" else word[0]


def _as_first_of_month(cells: Sequence[str]) -> list[str]:
    """Return whole dates for cells like `Jan-24`, or an empty list if they are not such months.

    The number could also be a day. It is taken for the year if it mostly stays the same from one
    cell to the next.
    """
    pairs = [match.groups() for cell in cells if (match := _MONTH_AND_NUMBER.fullmatch(cell))]
    # Each pair is a month and its number. Count the neighbours that have the same number.
    unchanged = sum(earlier[1] == later[1] for earlier, later in itertools.pairwise(pairs))
    if len(pairs) < len(cells) or not unchanged or 2 * unchanged < len(pairs) - 1:
        return []
    return [f"1 {month} {year}" for month, year in pairs]


def _check_converted(converted: dict[int, datetime.datetime], text: str, orders: list[str]) -> None:
    """Refuse, or note, dates whose day and month a spreadsheet may have swapped.

    A spreadsheet that expects the other order converts the dates that it can, wrongly, and leaves
    the rest as text. The sign is a column of both kinds in which no converted day is above 12.

    Args:
        converted: The dates that begin with a full year, as converted ones do, by their index.
        text: One of the cells that were left as text, for the message.
        orders: The orders that suit the text, of which the user is asked to confirm one. It is
            empty if the user gave `--date-order`, and then there is only a note.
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


def _with_closest_centuries(dates: Dates, cells: Sequence[str]) -> Dates:
    """Give the years of two digits the centuries that keep all the dates closest together.

    The dates are placed around a year that a cell writes in full. If there is none, they end no
    later than `_LAST_TWO_DIGIT_YEAR`.
    """
    full_years = {at: date.year for at, date in enumerate(dates) if str(date.year) in cells[at]}
    years = sorted({date.year % 100 for date in dates})
    # On a circle of a hundred years, the dates begin after the widest gap.
    gaps = {year: (year - years[at - 1]) % 100 for at, year in enumerate(years)}
    first = max(years, key=lambda year: (gaps[year], year == dates[0].year % 100))
    since_first = {year: (year - first) % 100 for year in years}
    latest_start = next(iter(full_years.values()), _LAST_TWO_DIGIT_YEAR - max(since_first.values()))
    start = latest_start - (latest_start - first) % 100
    return [
        date if at in full_years else date.replace(year=start + since_first[date.year % 100])
        for at, date in enumerate(dates)
    ]


def _parse_until_failure(cells: Sequence[str], order: str) -> Dates:
    """Return the dates of the cells before the first one that cannot be read in this order."""
    dates = []
    for cell in cells:
        try:
            dates.append(_parse(cell, order))
        except (ValueError, OverflowError):
            break
    return dates


def _parse(cell: str, order: str) -> datetime.datetime:
    """Return the date in a cell, read strictly in this order, or raise a `ValueError`."""
    # dateutil would change the order to suit the cell, so a numeric date is put in ISO form first.
    if numeric := _NUMERIC_DATE.search(cell):
        cell_order = "ymd" if len(numeric[1]) > 2 else order
        parts = dict(zip(cell_order, numeric.group(1, 3, 4), strict=True))
        # This century is provisional: `_with_closest_centuries` corrects it.
        year = f"20{parts['y']}" if len(parts["y"]) == 2 else parts["y"]
        date = datetime.date.fromisoformat(f"{year}-{parts['m']:0>2}-{parts['d']:0>2}")
        clock = f"{cell[: numeric.start()]} {cell[numeric.end() :].lstrip('T_,')}".strip()
        cell = f"{date}T{clock}" if clock[:1].isdigit() else f"{date} {clock}".strip()
    if _ISO_DATE.fullmatch(cell):
        return parser.isoparse(cell)
    if is_number(cell) or _unknown_word(cell) or re.search(r"(?<![:\d])\d+\.\d", cell):
        raise ValueError(cell)  # dateutil would take a number such as 14.30 for a day.
    first, second = (
        parser.parse(cell, default=default, yearfirst=order == "ymd") for default in _DEFAULT_DATES
    )
    # If the two defaults give different dates, the cell lacks its year or its month.
    if first != second:
        raise ValueError(cell)
    return first


def _failure_cause(cell: str) -> str:
    """Return a clause that says why a cell is no whole date, or "" if the cause is not clear."""
    if word := _unknown_word(cell):
        return f", since {quoted(word)} is not known as a month or a weekday"
    if not _NUMERIC_DATE.search(cell) and len(re.findall(r"(?<![\d:])\d+(?![\d:])", cell)) == 1:
        return ", since it lacks the year or the day"
    return ""


def _unknown_word(cell: str) -> str | None:
    """Return the first word of a cell that has no place in a date, if there is one.

    dateutil would not refuse such a word in capitals, but take it for a time zone.
    """
    for word in re.findall(r"[^\W\d]+", re.sub(r"(?i)\b([ap])\.m\.?", r"\1m", cell)):
        lookups = (_DATEUTIL_WORDS.month, _DATEUTIL_WORDS.weekday, _DATEUTIL_WORDS.ampm)
        # `jump` is dateutil's test for a word that it skips, such as `of` or `at`.
        if (
            all(lookup(word) is None for lookup in lookups)
            and not _DATEUTIL_WORDS.jump(word)
            and word != "Z"
        ):
            return word
    return None
