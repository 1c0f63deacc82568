"""Telling what a heading stands for: a name of the model, the time, the run or the noise.

A heading may end in a unit, as `x (m)` does. The patterns of words are matched against folded text,
which is in lower case and has underscores for spaces.
"""

import re
from collections.abc import Sequence

from koopjax._cli.messages import fold
from koopjax._cli.units import unit_in, unit_named

# The first group is the heading without its unit. A logger may add a serial number after the unit,
# and the `/dt` of a derivative is no unit.
_HEADING_WITH_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[{\uff08].*[)\]}\uff09](?:\s*(?:S/N|#).*)?|/\s*(?!d?t\b)[^/]+(?:/.+)?|\sin\s.+|,.+)",
    re.S,
)
_TIME_UNITS = "year|month|week|day|hour|minute|second|yr|hr|min|sec"
_TIME = re.compile(
    rf"t|times?|(?:{_TIME_UNITS})s?|date|date[_/]?time|timestamp|clock|datum|fecha|uhrzeit|zeit|"
    r"jahr|temps|année|tiempo|año|tempo"
    rf"|t_(?:[mμun]?s|h|d|(?:{_TIME_UNITS})s?)|(?:time|elapsed)_.+|elapsed"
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
_MEAN_WORDS = "mean|avg|average"
_TIME_WORDS = "t|times?|timestamp|date|datetime|zeit|temps|tiempo"


def without_unit(heading: str) -> str:
    """Return a heading without its unit: `x` for `x (m)`, `x [m]`, `x / m`, `x, m` and `x in m`."""
    return match[1] if (match := _HEADING_WITH_UNIT.fullmatch(heading)) else heading


def spelling_distance(heading: str, name: str) -> int | None:
    """Return how loosely a heading spells a name, or `None` if it stands for something else.

    The distance is 0 if they are the same, 1 if the heading adds a unit, 2 if they differ only in
    case, spacing or Unicode form, and 3 if they differ in both ways.
    """
    if heading == name:
        return 0
    bare = without_unit(heading)
    # The heading `x (SD)` is the spread of x, and not x in some unit.
    if is_spread(heading[len(bare) :]) and not is_time(bare):
        bare = heading
    matches = (bare == name, fold(heading) == fold(name), fold(bare) == fold(name))
    return 1 + matches.index(True) if any(matches) else None


def is_spread(text: str) -> bool:
    """Return whether a text mentions a measure of spread, such as `SD`, `95% CI` or `±`."""
    return bool(_SPREAD.search(fold(text)))


def is_mean(heading: str, name: str) -> bool:
    """Return whether a heading stands for the mean of `name`, as `x_mean` and `Mean x (mM)` do."""
    escaped = re.escape(fold(name))
    pattern = rf"{escaped}[-_.](?:{_MEAN_WORDS})|(?:{_MEAN_WORDS})[-_.](?:of_)?{escaped}"
    return bool(re.fullmatch(pattern, fold(without_unit(heading)))) and not is_spread(heading)


def column_position(text: str) -> int | None:
    """Return the column that the user means by `3` or `#3`, which is 2, or else `None`."""
    return int(match[1]) - 1 if (match := re.fullmatch(r"#?([1-9][0-9]{0,5})", text)) else None


def is_time(heading: str) -> bool:
    """Return whether a heading names the time, as `t`, `Date` and `hours` do."""
    return bool(_TIME.fullmatch(fold(without_unit(heading))))


def is_run(heading: str) -> bool:
    """Return whether a heading names the labels of runs, as `trial` and `Subject ID` do."""
    return bool(_RUN.fullmatch(fold(heading)))


def is_value(heading: str) -> bool:
    """Return whether a heading names the values of a long table, as `value` and `Result` do."""
    return bool(_VALUE.fullmatch(fold(without_unit(heading))))


def is_sigma(heading: str) -> bool:
    """Return whether a heading is a word for the standard deviation, such as `sigma` or `SD`."""
    return bool(_SIGMA.fullmatch(fold(without_unit(heading))))


def unit_of(heading: str) -> str:
    """Return the unit that a heading states, such as `m` for `x (m)`, or "" if it states none."""
    if bracketed := re.search(r"[(\[{\uff08](.*?)[)\]}\uff09]", heading):
        return bracketed[1].strip()
    return heading[len(without_unit(heading)) :].strip(" /,").removeprefix("in ")


def time_unit(heading: str, remarks: Sequence[str], names: Sequence[str] = ()) -> str | None:
    """Return the unit of a time column, as a key of `SECONDS`.

    The result is "" if the column states no unit, and `None` if it states one that is not
    understood.

    Args:
        heading: The column's heading, such as `time (min)`, `t_ms` or `hours`.
        remarks: The texts in the heading's brackets, and in the rows of units below it.
        names: The quantities whose time this is. The heading may mention them, as `Time (U)` and
            `y_time` do, and they must not be mistaken for units.
    """
    remarks = [remark for remark in remarks if remark not in names or unit_named(remark)]
    units = [*map(unit_in, remarks), unit_in(without_unit(heading), names)]
    if unit := next(filter(None, units), None):
        return unit
    is_unclear = any(not is_time(remark) or unit_of(remark) for remark in remarks)
    return None if is_unclear or re.search(r"\d[ _]?(?:s|min|h)$", heading) else ""


def time_word(heading: str, name: str) -> tuple[str, str] | None:
    """Recognise a heading for the time of one quantity, such as `U_time`, `t_U` or `Time (U)`.

    Returns:
        The heading's word for time, and "before" or "after" for where that word stands relative to
        `name`. The result is `None` for any other heading.
    """
    escaped, separator = re.escape(fold(name)), r"[-_.:(\[]"
    for text in (fold(without_unit(heading)), fold(heading)):
        if match := re.fullmatch(
            rf"{escaped}(?:{separator}+|(?=time))({_TIME_WORDS})[)\]]?(?:_\w+)?", text
        ):
            suffix = text[match.end(1) :].strip("_)]")
            if not suffix or unit_named(suffix):
                return match[1], "after"
        if match := re.fullmatch(
            rf"({_TIME_WORDS})(?:{separator}+(?:of_)?|(?<=time)){escaped}[)\]]?", text
        ):
            return match[1], "before"
    return None


def distinct(heading: str, taken: Sequence[str]) -> str:
    """Return the first of `heading`, `heading_2`, `heading_3` and so on that is not yet `taken`."""
    choices = (heading, *(f"{heading}_{n}" for n in range(2, len(taken) + 2)))
    return next(choice for choice in choices if choice not in taken)
