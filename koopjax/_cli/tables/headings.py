"""Which heading of a table stands for which name."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import fold
from koopjax._cli.units import unit_in, unit_named

_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[{\uff08].*[)\]}\uff09](?:\s*(?:S/N|#).*)?|/\s*(?!d?t\b)[^/]+(?:/.+)?|\sin\s.+|,.+)",
    re.S,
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
_SPREAD = re.compile(
    rf"(?<![^\W_])(?:{_SIGMA.pattern}|s\.[de]|se|sem|stderr|err|errors?|9\d%?_?ci|ci_?9\d|cv|variance|iqr)"
    r"(?![^\W_])|±|\+/-"
)
_MEAN = "mean|avg|average"
_CLOCK = "t|times?|timestamp|date|datetime|zeit|temps|tiempo"


def without_unit(heading: str) -> str:
    """`x` for `x (m)`, `x [m]`, `x / m`, `x, m` and `x in m`."""
    return found[1] if (found := _UNIT.fullmatch(heading)) else heading


def distance(heading: str, name: str) -> int | None:
    """How far a heading is from a name, 0 for the very same, or `None` if it is something else."""
    if heading == name:
        return 0
    bare = without_unit(heading)
    if is_spread(heading[len(bare) :]) and not is_time(bare):  # x (SD) is not x in some unit.
        bare = heading
    tests = (bare == name, fold(heading) == fold(name), fold(bare) == fold(name))
    return 1 + tests.index(True) if any(tests) else None


def is_spread(text: str) -> bool:
    """Whether a text speaks of a standard deviation or the like."""
    return bool(_SPREAD.search(fold(text)))


def is_mean(heading: str, name: str) -> bool:
    """Whether a heading is like `x_mean` or `Mean x (mM)`."""
    own = re.escape(fold(name))
    pattern = rf"{own}[-_.](?:{_MEAN})|(?:{_MEAN})[-_.](?:of_)?{own}"
    return bool(re.fullmatch(pattern, fold(without_unit(heading)))) and not is_spread(heading)


def position(text: str) -> int | None:
    """The index of the column that the user means by `3` or `#3`."""
    return int(found[1]) - 1 if (found := re.fullmatch(r"#?([1-9][0-9]{0,5})", text)) else None


def is_time(heading: str) -> bool:
    return bool(_TIME.fullmatch(fold(without_unit(heading))))


def is_run(heading: str) -> bool:
    return bool(_RUN.fullmatch(fold(heading)))


def is_value(heading: str) -> bool:
    return bool(_VALUE.fullmatch(fold(without_unit(heading))))


def is_sigma(heading: str) -> bool:
    return bool(_SIGMA.fullmatch(fold(without_unit(heading))))


def unit_of(heading: str) -> str:
    """`m` for `x (m)` and the like."""
    if found := re.search(r"[(\[{\uff08](.*?)[)\]}\uff09]", heading):
        return found[1].strip()
    return heading[len(without_unit(heading)) :].strip(" /,").removeprefix("in ")


def time_unit(heading: str, remarks: Sequence[str], names: Sequence[str] = ()) -> str | None:
    """The unit of a time column: "" if none is stated, and `None` if it is not understood.

    Args:
        heading: Such as `time (min)`, `t_ms` or `hours`.
        remarks: What stands in its brackets, and in the rows of units below it.
        names: Those of the quantities that it is the time of, as in `Time (U)` and `y_time`.
    """
    remarks = [each for each in remarks if each not in names or unit_named(each)]
    found = [*map(unit_in, remarks), unit_in(without_unit(heading), names)]
    if unit := next(filter(None, found), None):
        return unit
    vague = any(not is_time(each) or unit_of(each) for each in remarks)
    return None if vague or re.search(r"\d[ _]?(?:s|min|h)$", heading) else ""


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
