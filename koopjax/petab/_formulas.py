"""Formulas as trees. They are data, and only the operations listed here ever act on them."""

import dataclasses
import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

COMPARISONS = {
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "eq": operator.eq,
    "neq": operator.ne,
}
TRUTHS = {*COMPARISONS, "and", "or", "xor", "not"}
"""The operations whose value is true or false."""

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "plus": operator.add,
    "minus": operator.sub,
    "times": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    **COMPARISONS,
}
# Operations by their names in MathML, and the names that NumPy and jax.numpy share for them.
_UNARY = {"ln": "log", "ceiling": "ceil", "not": "logical_not"} | {
    name: name
    for name in "exp sqrt abs sign floor sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh "
    "arccosh arctanh".split()
}
_ASSOCIATIVE = {"min": "minimum", "max": "maximum"} | {
    name: f"logical_{name}" for name in ("and", "or", "xor")
}
_LIBRARY = _UNARY | _ASSOCIATIVE | {"rem": "fmod", "where": "where"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """An operation on other formulas, or a leaf. Equal formulas are the same object: see `node`.

    The leaves are `number`, `name`, `time`, a component of the `state`, and a predicted `output`.
    A `choice` picks one of its arguments by a table, with a row for each run.

    Three tiny margins settle a comparison whose sides are equal. `least` only decides the sign of a
    zero. `moment` is how much its argument changes in the shortest time that the integrator can
    tell from none. `rounding` is how far its argument may drift from the value that it was given.
    """

    kind: str
    arguments: tuple["Formula", ...]
    value: Any  # A leaf's number, name or position, or the table of a choice.
    kinds: frozenset[str]  # All that occur in it.

    @property
    def moves(self) -> bool:
        """Whether it can change in the course of a run."""
        return not self.kinds.isdisjoint(("state", "time", "output"))


_made: weakref.WeakValueDictionary[Any, Formula] = weakref.WeakValueDictionary()


def node(kind: str, *arguments: Formula, value: Any = None) -> Formula:
    """The one formula with these parts, so that a repeated part is seen, and computed once."""
    if (found := _made.get(key := (kind, arguments, value))) is None:
        kinds = frozenset([kind]).union(*(part.kinds for part in arguments))
        found = _made[key] = Formula(kind, arguments, value, kinds)
    return found


def number(value: float) -> Formula:
    return node("number", value=float(value))


def name(value: str) -> Formula:
    return node("name", value=value)


ZERO, ONE, TIME = number(0), number(1), node("time")


def compute(kind: str, values: Sequence[Any], xp: Any) -> Any:
    """One operation on arrays of the library `xp`."""
    if kind in _ARITHMETIC:
        return functools.reduce(_ARITHMETIC[kind], values)
    function = getattr(xp, _LIBRARY[kind])
    return functools.reduce(function, values) if kind in _ASSOCIATIVE else function(*values)


def operation(kind: str, *arguments: Formula) -> Formula:
    """A formula from one of the basic operations, worked out as far as its numbers allow."""
    if all(part.kind == "number" for part in arguments):
        with np.errstate(all="ignore"):
            return number(compute(kind, [np.float64(part.value) for part in arguments], np))
    if kind == "where" and arguments[0].kind == "number":
        return arguments[1 if arguments[0].value else 2]
    if kind == "times" and ZERO in arguments:
        return ZERO
    if kind in ("plus", "times"):
        parts = (p for a in arguments for p in (a.arguments if a.kind == kind else [a]))
        arguments = tuple(p for p in parts if p is not (ZERO if kind == "plus" else ONE))
        if len(arguments) == 1:
            return arguments[0]
    if kind in ("divide", "power") and arguments[1] is ONE:
        return arguments[0]
    return node(kind, *arguments)


def call(function: str, *arguments: Formula) -> Formula:
    """A function of MathML, in terms of the basic operations."""
    match function, arguments:
        case (("plus" | "or" | "xor"), ()):
            return ZERO
        case (("times" | "and"), ()):
            return ONE
        case "minus", (x,):
            return operation("times", number(-1), x)
        case "log", (base, x):
            return operation("divide", operation("ln", x), operation("ln", base))
        case "root", (degree, x) if degree is number(2):
            return operation("sqrt", x)
        case "root", (degree, x):
            return operation("power", x, operation("divide", ONE, degree))
        case "quotient", (x, y):
            return operation("divide", operation("minus", x, operation("rem", x, y)), y)
        case "implies", (x, y):
            return operation("or", operation("not", x), y)
        case "piecewise", (value, condition, *others):
            return operation("where", condition, value, call("piecewise", *others))
        case "piecewise", otherwise:
            return otherwise[0] if otherwise else number(math.nan)
        case _, (x,) if function in _RECIPROCALS:
            return operation("divide", ONE, operation(_RECIPROCALS[function], x))
        case _, (x, y, z, *others) if function in COMPARISONS:
            return operation("and", operation(function, x, y), call(function, y, z, *others))
    if function not in _ARITHMETIC and function not in _LIBRARY:
        raise NotImplementedError(f"the function {function!r} is not supported")
    needed = 1 if function in _UNARY else 3 if function == "where" else 2
    any_count = function in ("plus", "times", *_ASSOCIATIVE) and arguments
    if len(arguments) != needed and not any_count:
        raise ValueError(f"{function} takes {needed} arguments, but is given {len(arguments)}")
    return operation(function, *arguments)


def choice(options: Sequence[Formula], table: Any = None) -> Formula:
    """The option `table[run, i]` at a run's `i`th time. By default, each run has its own."""
    table = np.arange(len(options))[:, None] if table is None else np.asarray(table)
    places: dict[Formula, int] = {}
    rows = [tuple(places.setdefault(options[i], len(places)) for i in row) for row in table]
    if len(places) == 1:
        return next(iter(places))
    if all(len(set(row)) == 1 for row in rows):
        rows = [row[:1] for row in rows]
    return node("choice", *places, value=tuple(rows))


def rewriter(replace: Callable[[Formula], Formula | None]) -> Callable[[Formula], Formula]:
    """A function that swaps each part of a formula for `replace(part)`, unless that is None."""

    @functools.cache
    def rewrite(formula: Formula) -> Formula:
        if (new := replace(formula)) is not None:
            return new
        if formula.kind == "choice":
            return choice(list(map(rewrite, formula.arguments)), formula.value)
        if not formula.arguments:
            return formula
        return operation(formula.kind, *map(rewrite, formula.arguments))

    return rewrite


def parts(formulas: Iterable[Formula]) -> Iterator[Formula]:
    """The formulas and all that they are made of, each once."""
    waiting, seen = list(formulas), set()
    while waiting:
        if (formula := waiting.pop()) not in seen:
            seen.add(formula)
            waiting += formula.arguments
            yield formula


def states_in(*formulas: Formula) -> set[int]:
    """The positions of the states that the formulas read."""
    return {part.value for part in parts(formulas) if part.kind == "state"}
