"""Units of time, and how headings state them."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import fold

UNITS = ("s", "min", "h", "day", "year")
"""Those that equations may use."""

SECONDS = {
    **{"ns": 1e-9, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86_400.0},
    **{"week": 7 * 86_400.0, "month": 365.25 * 86_400 / 12, "year": 365.25 * 86_400},
}
CLOCK_FORMS = ("hhmm", "h:mm", "mm:ss")
"""Ways to write a clock time that its cells do not reveal."""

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
    """The key of `SECONDS` that a word such as `hours` or `min.` stands for, if any."""
    word = fold(word).strip("()[].")
    return _SPELLINGS.get(word) or _SPELLINGS.get(word.removesuffix("s"))


def unit_in(text: str, others: Sequence[str] = ()) -> str | None:
    """The unit in a text such as `min after dose`. The words in `others` mean something else.

    `10 min`, `1/s`, `min:sec` and `time of day` have none, since no unit converts them.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    words = re.findall(r"[^\W\d_]+\d*|\d+|(?<=\w)[:/](?=\w)", spaced)
    words = [fold(word) for word in words if word not in others]
    for at, word in enumerate(words):
        inside = 0 < at < len(words) - 1 and words[at - 1] != "in"
        if (unit := unit_named(word)) and not (inside and (len(word) == 1 or word == "second")):
            scaled = any(each.isdecimal() or each == "of" for each in words[:at])
            scaled |= bool(re.match(r"(?:x ?)?\d", " ".join(words[at + 1 :])))
            return None if scaled or {":", "/"} & set(words[at + 1 : at + 2]) else unit
    return None
