"""Which heading of a table stands for which name."""

import re

from koopjax._cli.messages import fold

_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[{\uff08].*[)\]}\uff09]|/\s*(?!d?t\b)[^/]+(?:/.+)?|\sin\s.+|,\s*\S+)", re.S
)
_SPANS = "year|month|week|day|hour|minute|second|yr|hr|min|sec"
_TIME = re.compile(
    rf"t|times?|(?:{_SPANS})s?|date|datetime|timestamp|zeit|jahr|temps|année|tiempo|año|tempo"
    rf"|t_(?:[mμun]?s|h|d|(?:{_SPANS})s?)|(?:time|elapsed)_.+|elapsed"
)
_RUN = re.compile(
    r"(?:run|experiment|trial|replicate|series|trajectory|batch|group|subject)"
    r"(?:_?(?:id|no|number|name))?"
)


def without_unit(heading: str) -> str:
    """`x` for `x (m)`, `x [m]`, `x / m`, `x, m` and `x in m`."""
    return found[1] if (found := _UNIT.fullmatch(heading)) else heading


def distance(heading: str, name: str) -> int | None:
    """How far a heading is from a name, 0 for the very same, or `None` if it is something else."""
    bare = without_unit(heading)
    tests = (heading == name, bare == name, fold(heading) == fold(name), fold(bare) == fold(name))
    return tests.index(True) if any(tests) else None


def is_time(heading: str) -> bool:
    return bool(_TIME.fullmatch(fold(without_unit(heading))))


def is_run(heading: str) -> bool:
    return bool(_RUN.fullmatch(fold(heading)))
