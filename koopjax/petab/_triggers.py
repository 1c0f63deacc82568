"""Turning the trigger of an SBML event into a gap, and finding the times of steps.

A trigger is true or false, but the integrator finds the moment at which a number passes through
zero. The *gap* is such a number: it is negative where the trigger is true. A *step* is a comparison
such as `time > 5`, which changes at a time that is known before the run.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from koopjax.petab._formulas import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    FormulaTree,
    call,
    node,
    number,
    parts,
    rewriter,
)

_OPPOSITES = {"lt": "geq", "geq": "lt", "gt": "leq", "leq": "gt", "and": "or", "or": "and"}


class _Condition(NamedTuple):
    """A part of a trigger in two forms: whether it `holds`, and a `gap` that is negative if so."""

    gap: FormulaTree
    holds: FormulaTree


def gap_of(trigger: FormulaTree, stays: Callable[[FormulaTree], bool]) -> FormulaTree:
    """Return a formula that is negative where `trigger` is true, and positive where it is false.

    `stays` says whether a formula keeps its value from one event to the next.
    """

    def convert(condition: FormulaTree, negated: bool) -> _Condition:
        """Return both forms of a condition, or of its opposite if `negated`."""
        if stays(condition):
            # Only an event can change this condition, so its gap need not pass through zero.
            holds = call("not", condition) if negated else condition
            return _Condition(call("piecewise", number(-math.inf), holds, number(math.inf)), holds)
        kind = _OPPOSITES.get(condition.kind, condition.kind) if negated else condition.kind
        match kind, condition.arguments:
            case (("lt" | "leq"), (left, right)) | (("gt" | "geq"), (right, left)):
                gap = _comparison_gap(call("minus", left, right), is_strict=kind in ("lt", "gt"))
                return _Condition(gap, call("lt", gap, ZERO))
            case "not", (inner,):
                return convert(inner, negated=not negated)
            case (("and" | "or"), inner):
                join = _both if kind == "and" else _either
                return functools.reduce(join, (convert(operand, negated) for operand in inner))
        raise NotImplementedError(
            f"this trigger's {condition.kind!r} is not supported. Write it with inequalities"
        )

    # The trigger `time == c` turns true at the same moment as `time >= c`, which has a gap.
    match trigger.kind, trigger.arguments:
        case "eq", (left, right) if TIME in (left, right) and not (left.moves and right.moves):
            trigger = call("geq", TIME, right if left is TIME else left)
    return convert(trigger, negated=False).gap


def _comparison_gap(excess: FormulaTree, is_strict: bool) -> FormulaTree:
    """Return the gap of `excess < 0` if `is_strict`, and otherwise that of `excess <= 0`.

    A tiny margin gives it the right sign where `excess` is exactly zero.
    """
    if not is_strict:
        return call("minus", excess, node("least", excess))
    # An event at `time > 1` must come after a measurement at 1, so it waits for a moment.
    return call("plus", excess, node("least", excess), node("moment", excess))


def _both(a: _Condition, b: _Condition) -> _Condition:
    """Return the condition `a and b`.

    The larger of the two gaps would not do as its gap. Suppose that `a` is `n < 2`, which is false
    at `n = 2` with a gap of zero. The larger gap would then reach zero when the gap of `b` does,
    and the event would fire wrongly. So the gap is infinite while neither condition holds.
    """
    if_a = call("piecewise", call("max", a.gap, b.gap), b.holds, b.gap)
    if_not_a = call("piecewise", a.gap, b.holds, number(math.inf))
    return _Condition(call("piecewise", if_a, a.holds, if_not_a), call("and", a.holds, b.holds))


def _either(a: _Condition, b: _Condition) -> _Condition:
    """Return the condition `a or b`, by De Morgan's law."""
    return _opposite(_both(_opposite(a), _opposite(b)))


def _opposite(condition: _Condition) -> _Condition:
    """Return the negation of a condition."""
    return _Condition(call("minus", condition.gap), call("not", condition.holds))


def has_strict_comparison(gap: FormulaTree) -> bool:
    """Return whether a gap has a `<` or a `>`, which can be false now and true just after."""
    return "moment" in gap.kinds


def step_times(formulas: list[FormulaTree]) -> dict[FormulaTree, FormulaTree] | None:
    """Return each comparison of the time in the `formulas`, with the time at which it changes.

    The result is None if the time enters in any other way than steps such as `2 * time > k`.
    """
    times = {}
    for part in parts(formulas):
        if part.kind in COMPARISONS and "time" in part.kinds:
            excess = call("minus", *part.arguments)
            if "state" not in excess.kinds and _is_linear_in_time(excess):
                times[part] = _time_of_zero(excess)
    # With a dummy name in place of each step, any time that remains enters in another way.
    without_steps = rewriter(lambda part: node("name", value="step") if part in times else None)
    return None if any("time" in without_steps(formula).kinds for formula in formulas) else times


def _time_of_zero(line: FormulaTree) -> FormulaTree:
    """Return the time at which a linear function of the time is zero, or 0 if it is constant."""
    at_zero, at_one = (rewriter({TIME: t}.get)(line) for t in (ZERO, ONE))
    fall = call("minus", at_zero, at_one)
    return call("piecewise", call("divide", at_zero, fall), call("neq", fall, ZERO), ZERO)


def _is_linear_in_time(formula: FormulaTree) -> bool:
    """Return whether a formula has the form `a + b * time`, judging by its operations."""
    timed = [part for part in formula.arguments if "time" in part.kinds]
    is_linear = (
        formula.kind in ("plus", "minus")
        or (formula.kind == "times" and len(timed) == 1)
        or (formula.kind == "divide" and "time" not in formula.arguments[1].kinds)
    )
    return not timed or (is_linear and all(map(_is_linear_in_time, timed)))
