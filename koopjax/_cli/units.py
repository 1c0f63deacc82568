"""Units of time, and how headings state them."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import fold

UNITS = ("s", "min", "h", "day", "year")
"""The units of time that equations may use."""

SECONDS = {
    **{"ns": 1e-9, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86_400.0},
    **{"week": 7 * 86_400.0, "month": 365.25 * 86_400 / 12, "year": 365.25 * 86_400},
}
"""The length in seconds of each unit that a table may use."""

CLOCK_FORMS = ("hhmm", "h:mm", "mm:ss")
"""The ways to write a clock time that cannot be told from the cells, so the user must say."""

# These are the other words for each unit, in the languages that tables commonly use.
_WORDS = {
    "ns": "nanosecond",
    "μs": "us μsec micro microsecond",
    "ms": "msec milli millisecond",
    "s": "sec second sek sekunde sekunden seconde secondi seg segundo сек 秒",
    "min": "minute minuten minuto minuti мин 分",
    "h": "hr hour std stunde stunden heure hora ore uur ч 小时",
    "day": "d tag tage tagen jour día dia giorni dagen сут 天",
    "week": "wk woche wochen semaine semana",
    "month": "monat monate monaten mois meses",
    "year": "y yr jahr jahre jahren année año anni",
}
_SPELLINGS = {word: unit for unit, words in _WORDS.items() for word in (unit, *words.split())}


def unit_named(word: str) -> str | None:
    """Return the key of `SECONDS` that a word such as `hours` or `min.` stands for, or None."""
    word = fold(word).strip("()[].")
    return _SPELLINGS.get(word) or _SPELLINGS.get(word.removesuffix("s"))


def unit_in(text: str, others: Sequence[str] = ()) -> str | None:
    """Return the unit of time in a text such as `min after dose`, or None.

    `10 min`, `1/s`, `min:sec` and `time of day` have none, since no unit converts them. The words
    in `others` are known to mean something else, and are skipped.
    """
    # Split words that are joined as in `TimeMinutes`.
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    words = re.findall(r"[^\W\d_]+\d*|\d+|(?<=\w)[:/](?=\w)", spaced)
    words = [fold(word) for word in words if word not in others]
    for i, word in enumerate(words):
        # In the middle of a phrase, a single letter or "second" is a unit only after "in".
        inside = 0 < i < len(words) - 1 and words[i - 1] != "in"
        if (unit := unit_named(word)) and not (inside and (len(word) == 1 or word == "second")):
            # A number before or after the unit scales it, and `of` before it makes it no unit.
            scaled = any(earlier.isdecimal() or earlier == "of" for earlier in words[:i])
            scaled |= bool(re.match(r"(?:x ?)?\d", " ".join(words[i + 1 :])))
            return None if scaled or {":", "/"} & set(words[i + 1 : i + 2]) else unit
    return None
