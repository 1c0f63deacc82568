"""Which heading of a table stands for which name."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import fold
from koopjax._cli.units import unit_named

_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[{\uff08].*[)\]}\uff09]|/\s*(?!d?t\b)[^/]+(?:/.+)?|\sin\s.+|,\s*\S+)", re.S
)
_SPANS = "year|month|week|day|hour|minute|second|yr|hr|min|sec"
_TIME = re.compile(
    rf"t|times?|(?:{_SPANS})s?|date|date[_/]?time|timestamp|clock|datum|fecha|uhrzeit|zeit|"
    r"jahr|temps|année|tiempo|año|tempo"
    rf"|t_(?:[mμun]?s|h|d|(?:{_SPANS})s?)|(?:time|elapsed)_.+|elapsed"
)
_RUN = re.compile(
    r"(?:run|experiment|trial|replicate|series|trajectory|batch|group|subject)"
    r"(?:_?(?:id|no|number|name))?"
)
_VALUE = re.compile(r"values?|measurements?|measured|results?|readings?|wert|valeur|valor")
_SIGMA = re.compile(r"sigma|σ|sd|std|st_?d?_?dev|standard_deviation|uncertainty")
_CLOCK = "t|times?|timestamp|date|datetime|zeit|temps|tiempo"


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


def is_value(heading: str) -> bool:
    return bool(_VALUE.fullmatch(fold(without_unit(heading))))


def is_sigma(heading: str) -> bool:
    return bool(_SIGMA.fullmatch(fold(without_unit(heading))))


def unit_of(heading: str) -> str:
    """`m` for `x (m)` and the like, in lower case."""
    unit = fold(heading[len(without_unit(heading)) :]).removeprefix("in_")
    return unit.strip("_()[]{}/,")


def time_unit(heading: str) -> str | None:
    """The unit of time in a heading such as `time (min)`, `t_ms` or `hours`, if it has one."""
    words = fold(heading).split("_")
    last = words[-1] if is_time(heading) or (len(words) > 2 and is_time(words[-2])) else ""
    return unit_named(unit_of(heading) or last)


def clock_word(heading: str, name: str) -> tuple[str, str] | None:
    """The word for time in a heading like `name_time`, and if it is "before" or "after" `name`."""
    own, gap = re.escape(fold(name)), r"[-_.:(\[]"
    for text in (fold(without_unit(heading)), fold(heading)):
        if found := re.fullmatch(rf"{own}(?:{gap}+|(?=time))({_CLOCK})[)\]]?(?:_\w+)?", text):
            rest = text[found.end(1) :].strip("_)]")
            if not rest or unit_named(rest):
                return found[1], "after"
        if found := re.fullmatch(rf"({_CLOCK})(?:{gap}+(?:of_)?|(?<=time)){own}[)\]]?", text):
            return found[1], "before"
    return None


def distinct(heading: str, taken: Sequence[str]) -> str:
    """`heading`, or `heading_2` and so on if another column has it."""
    choices = (heading, *(f"{heading}_{n}" for n in range(2, len(taken) + 2)))
    return next(choice for choice in choices if choice not in taken)
