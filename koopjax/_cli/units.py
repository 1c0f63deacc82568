"""Units of time."""

from koopjax._cli.messages import fold

UNITS = ("s", "min", "h", "day", "year")
"""Those that equations may use."""

SECONDS = {
    **{"ns": 1e-9, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0},
    **{"day": 86_400.0, "week": 7 * 86_400.0, "year": 365.25 * 86_400},
}
_SPELLINGS = {
    **{"us": "μs", "msec": "ms", "millisecond": "ms", "sec": "s", "second": "s", "minute": "min"},
    **{"hr": "h", "hour": "h", "d": "day", "wk": "week", "y": "year", "yr": "year"},
}


def unit_named(word: str) -> str | None:
    """The key of `SECONDS` that a word such as `hours` stands for, if any."""
    for each in (fold(word), fold(word).removesuffix("s")):
        if each in SECONDS or each in _SPELLINGS:
            return _SPELLINGS.get(each, each)
    return None
