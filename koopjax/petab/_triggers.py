"""The trigger of an SBML event, as a gap that the integrator can watch, and the time of a step."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from koopjax.petab._formulas import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Formula,
    call,
    node,
    number,
    parts,
    rewriter,
)

_OPPOSITES = {"lt": "geq", "geq": "lt", "gt": "leq", "leq": "gt", "and": "or", "or": "and"}


class _Side(NamedTuple):
    """A condition in two forms."""

    gap: Formula  # Negative where it is true.
    holds: Formula


def gap_of(trigger: Formula, stays: Callable[[Formula], bool]) -> Formula:
    """A formula that is negative where `trigger` is true, and positive where it is false.

    `stays` says whether a formula keeps its value from one event to the next.
    """

    def side(condition: Formula, negated: bool) -> _Side:
        if stays(condition):
            holds = call("not", condition) if negated else condition
            return _Side(call("piecewise", number(-math.inf), holds, number(math.inf)), holds)
        kind = _OPPOSITES.get(condition.kind, condition.kind) if negated else condition.kind
        match kind, condition.arguments:
            case (("lt" | "leq"), (left, right)) | (("gt" | "geq"), (right, left)):
                gap = _leaning(call("minus", left, right), is_strict=kind in ("lt", "gt"))
                return _Side(gap, call("lt", gap, ZERO))
            case "not", (inner,):
                return side(inner, not negated)
            case (("and" | "or"), inner):
                join = _both if kind == "and" else _either
                return functools.reduce(join, (side(each, negated) for each in inner))
        raise NotImplementedError(
            f"this trigger's {condition.kind!r} is not supported. Write it with inequalities"
        )

    match trigger.kind, trigger.arguments:
        case "eq", (left, right) if TIME in (left, right) and not (left.moves and right.moves):
            trigger = call("geq", TIME, right if left is TIME else left)
    return side(trigger, negated=False).gap


def _leaning(excess: Formula, is_strict: bool) -> Formula:
    """The gap of `excess < 0`, or of `excess <= 0`, with the right sign where `excess` is zero."""
    if not is_strict:
        return call("minus", excess, node("least", excess))
    # An event at `time > 1` must come after a measurement at 1, so it waits for a moment.
    return call("plus", excess, node("least", excess), node("moment", excess))


def _both(a: _Side, b: _Side) -> _Side:
    """The larger gap alone would not do. While `n < 2` is false at `n = 2` its gap is zero, so the
    larger would reach zero along with the other one, and the event would fire.
    """
    if_a = call("piecewise", call("max", a.gap, b.gap), b.holds, b.gap)
    if_not_a = call("piecewise", a.gap, b.holds, number(math.inf))
    return _Side(call("piecewise", if_a, a.holds, if_not_a), call("and", a.holds, b.holds))


def _either(a: _Side, b: _Side) -> _Side:
    return _opposite(_both(_opposite(a), _opposite(b)))


def _opposite(side: _Side) -> _Side:
    return _Side(call("minus", side.gap), call("not", side.holds))


def has_strict_comparison(gap: Formula) -> bool:
    """Whether the trigger has a `<` or a `>`, and so can be false now but true at once after."""
    return "moment" in gap.kinds


def step_times(formulas: list[Formula]) -> dict[Formula, Formula] | None:
    """Each comparison of the time in the `formulas`, and the time at which its truth changes.

    The result is None if the time enters in any other way than steps such as `2 * time > k`.
    """
    times = {}
    for part in parts(formulas):
        if part.kind in COMPARISONS and "time" in part.kinds:
            excess = call("minus", *part.arguments)
            if "state" not in excess.kinds and _is_straight(excess):
                times[part] = _zero_of(excess)
    held = rewriter(lambda part: node("name", value="step") if part in times else None)
    return None if any("time" in held(formula).kinds for formula in formulas) else times


def _zero_of(line: Formula) -> Formula:
    first, second = (rewriter({TIME: t}.get)(line) for t in (ZERO, ONE))
    slope = call("minus", first, second)
    return call("piecewise", call("divide", first, slope), call("neq", slope, ZERO), ZERO)


def _is_straight(formula: Formula) -> bool:
    timed = [part for part in formula.arguments if "time" in part.kinds]
    is_linear = (
        formula.kind in ("plus", "minus")
        or (formula.kind == "times" and len(timed) == 1)
        or (formula.kind == "divide" and "time" not in formula.arguments[1].kinds)
    )
    return not timed or (is_linear and all(map(_is_straight, timed)))
