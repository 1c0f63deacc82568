"""Checking and converting each kind of entry in a model file.

An *entry* is a value as the TOML parser returns it, so it may be of any type. Each function here is
named for what it returns, and raises a `Mistake` if the entry is not of that kind. An argument
`names` holds the names that a formula may use.
"""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any, cast

from koopjax._cli.messages import Mistake, listing, quoted, suggestion
from koopjax._cli.models.formulas import Formula, parse
from koopjax._cli.models.model import Dose, Quantity
from koopjax._cli.units import UNITS, unit_named

INTERPOLATIONS = ("cubic", "linear", "hold")
MAX_DOSES = 10_000
"""The most doses into one state. They are costly, since the integrator starts afresh at each."""

_INITIAL_KEYS = ("value", "fixed", "range", "sd")
_DOSE_KEYS = ("amount", "at", "every", "count")
_DOSE_EXAMPLE = "{ amount = 100, at = [0, 12] } or { amount = 100, at = 0, every = 12, count = 6 }"
_NORMAL_HINT = "For a normal spread, write { value = 1, sd = 0.1 }."
_KEY_HINTS = {"mean": _NORMAL_HINT, "std": _NORMAL_HINT, "sigma": _NORMAL_HINT}


def require_among(name: str, known: Sequence[str]) -> None:
    """Refuse a key that is not one of those `known`, and suggest what was meant."""
    if name not in known:
        hint = _KEY_HINTS.get(name) if "sd" in known else None
        raise Mistake(f"{quoted(name)} has no meaning here. {hint or suggestion(name, known)}")


def formula(value: Any, names: Collection[str]) -> Formula:
    """Return the formula for a number or a string."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise Mistake(f"expected a number, or a formula in quotes, but found {quoted(str(value))}.")
    if isinstance(value, float) and not math.isfinite(value):
        raise Mistake(f"expected a finite number, but found {value}.")
    return parse(str(value), names)


def number(value: Any) -> float:
    """Return the value of a number, or of a formula of numbers such as "8/3"."""
    return cast(float, formula(value, ())({}))  # A formula with no names is a plain float.


def quantity(entry: Any, keys: Sequence[str] = Quantity._fields) -> Quantity:
    """Return a parameter or initial state, from a number or a table that may have these `keys`."""
    if isinstance(entry, list):
        raise Mistake("expected a number. For a range to draw from, write { range = [0, 1] }.")
    if not isinstance(entry, dict):
        return Quantity(number(entry))
    for key in entry:
        require_among(key, keys)
    span = interval(entry["range"]) if "range" in entry else None
    sd = _standard_deviation(entry["sd"]) if "sd" in entry else None
    if span and sd:
        raise Mistake("range and sd are two ways to draw it. Keep one.")
    if "value" in entry:
        value = number(entry["value"])
    elif span:
        value = sum(span) / 2
    else:
        raise Mistake("the value is missing. Write { value = 1, ... }.")
    fixed, log, per_run = (_flag(entry, key) for key in ("fixed", "log", "per_run"))
    # An infinite bound is kept as it is, because `number` would refuse it.
    low, high = (
        end if entry.get(key, end) == end else number(entry[key])
        for key, end in (("min", -math.inf), ("max", math.inf))
    )
    if low >= high:
        raise Mistake(f"min = {low:g} must be below max = {high:g}. To hold it, use fixed = true.")
    if span and not low <= span[0] < span[1] <= high:
        raise Mistake(f"the range reaches outside the bounds, {low:g} to {high:g}.")
    if not low <= value <= high:
        raise Mistake(f"the value {value:g} is outside its bounds, {low:g} to {high:g}.")
    if log and (value <= 0 or -math.inf < low < 0):
        raise Mistake(
            "log = true is for a positive number. Give a value above 0, and no min below."
        )
    if fixed and per_run:
        raise Mistake(
            "per_run = true estimates it for each run, but fixed = true holds it. For a known "
            "value in each run, give the table a column of this name."
        )
    return Quantity(value, fixed, low, high, log, per_run, span, sd)


def _flag(entry: dict[str, Any], key: str) -> bool:
    """Return a setting that must be true or false, and is false if it is left out."""
    if not isinstance(flag := entry.get(key, False), bool):
        raise Mistake(f"{key} must be true or false, without quotes.")
    return flag


def initial(entry: Any, names: Collection[str]) -> Quantity | Formula:
    """Return an initial state: a number, perhaps with a spread, or a formula of parameters."""
    value = entry.get("value") if isinstance(entry, dict) else entry
    if not isinstance(value, str) or not (parsed := formula(value, names)).names:
        return quantity(entry, _INITIAL_KEYS)
    if isinstance(entry, dict) and entry not in ({"value": value}, {"value": value, "fixed": True}):
        raise Mistake(
            f"a formula sets the state exactly, so write just {quoted(value)}. To fit it or to "
            "draw it, do so with its parameters."
        )
    return parsed


def doses(entry: Any, names: Collection[str]) -> list[Dose]:
    """Return the doses into one state, from one schedule or a list of them."""
    all_doses: list[Dose] = []
    for schedule in entry if isinstance(entry, list) and entry else [entry]:
        all_doses += _schedule(schedule, names)
        if len(all_doses) > MAX_DOSES:
            raise _too_many_doses()
    return all_doses


def _too_many_doses() -> Mistake:
    """Return the error for more than `MAX_DOSES` doses into one state."""
    return Mistake(f"the limit is {MAX_DOSES:,} doses. Describe so many as a rate, in [inputs].")


def _schedule(entry: Any, names: Collection[str]) -> list[Dose]:
    """Return the doses of one schedule: at the times that it lists, or at regular intervals."""
    for key in entry if isinstance(entry, dict) else ():
        require_among(key, _DOSE_KEYS)
    if not isinstance(entry, dict) or "amount" not in entry or entry.get("at", []) == []:
        raise Mistake(f"a dose needs an amount and a time. Write {_DOSE_EXAMPLE}.")
    at, amount = entry["at"], entry["amount"]
    times = [_dose_time(item, names) for item in (at if isinstance(at, list) else [at])]
    if "every" in entry or "count" in entry:
        if len(times) > 1 or not {"every", "count"} <= entry.keys():
            raise Mistake(
                f"a repeated dose needs one first time, every and count. Write {_DOSE_EXAMPLE}."
            )
        # If the interval is a formula of parameters, `every` is 0 and `period` holds the formula.
        (every, period), count = _dose_time(entry["every"], names), number(entry["count"])
        if (every <= 0 and not period) or count < 1 or not count.is_integer():
            raise Mistake("every must be above 0, and count a whole number from 1 up.")
        if count > MAX_DOSES:
            raise _too_many_doses()
        # Rounding puts the fourth dose of every = 0.1 at 0.3, where a table has it, and no later.
        first, lag = times[0]
        times = [
            (float(f"{first + i * every:.15g}"), lag + tuple((i, item) for _, item in period))
            for i in range(int(count))
        ]
    if not isinstance(amount, list):
        shared_amount = formula(amount, names)
        return [Dose(time, shared_amount, delays) for time, delays in times]
    if len(amount) != len(times):
        raise Mistake(f"there are {len(amount)} amounts for {len(times)} times. Give one for each.")
    pairs = zip(times, amount, strict=True)
    return [Dose(time, formula(item, names), delays) for (time, delays), item in pairs]


def _dose_time(entry: Any, names: Collection[str]) -> tuple[float, tuple[tuple[int, Formula], ...]]:
    """Return the `time` and the `delays` of a `Dose`, from a number or a formula of parameters."""
    if isinstance(entry, str) and (parsed := formula(entry, names)).names:
        return 0.0, ((1, parsed),)
    return number(entry), ()


def interval(entry: Any) -> tuple[float, float]:
    """Return the two ends of a range, of which the lower must come first."""
    if not isinstance(entry, list) or len(entry) != 2:
        raise Mistake("expected the two ends of a range, such as [-1, 1].")
    low, high = map(number, entry)
    if low >= high:
        raise Mistake(f"the lower end comes first, but {low:g} is not below {high:g}.")
    return low, high


def sigma(entry: Any) -> float | str:
    """Return a standard deviation, or text that the table will show to be a heading or formula."""
    if isinstance(entry, str) and not re.fullmatch(r"[-+.\deE]*\d", entry):
        return entry
    return _standard_deviation(entry)


def _standard_deviation(entry: Any) -> float:
    """Return a number that must be positive."""
    if (value := number(entry)) <= 0:
        raise Mistake(f"a standard deviation must be positive, but this is {value:g}.")
    return value


def interpolation(entry: Any) -> str:
    """Return the way to read an input between its samples, which is one of `INTERPOLATIONS`."""
    if entry not in INTERPOLATIONS:
        raise Mistake(
            f"say how to read between the samples: {listing(map(repr, INTERPOLATIONS), 'or')}. "
            "An input that is a formula of t belongs in [definitions]."
        )
    return entry


def unit(entry: Any) -> str:
    """Return the unit of time that a word stands for, which must be one of `UNITS`."""
    if (name := unit_named(str(entry))) is None or name not in UNITS:
        raise Mistake(f"the unit of time must be {listing(map(repr, UNITS), 'or')}.")
    return name
