"""Formulas as trees. They are data, and only the operations listed here ever act on them.

A tree is built by `call`, which takes any supported function of MathML and expresses it in a few
basic operations. Equal trees are the same object (a technique known as hash consing), so `is`
compares formulas, and a part that occurs many times is computed only once.
"""

import dataclasses
import functools
import math
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from koopjax._types import ArrayLike, ArrayModule, Scalar

COMPARISONS = {
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "eq": operator.eq,
    "neq": operator.ne,
}
BOOLEAN_OPERATIONS = {*COMPARISONS, "and", "or", "xor", "not"}
"""The operations whose value is true or false."""

_ARITHMETIC: dict[str, Callable[..., Scalar]] = {
    "plus": operator.add,
    "minus": operator.sub,
    "times": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    **COMPARISONS,
}
# These map an operation's name in MathML to the name that NumPy and jax.numpy share for it.
_UNARY = {"ln": "log", "ceiling": "ceil", "not": "logical_not"} | {
    name: name
    for name in "exp sqrt abs sign floor sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh "
    "arccosh arctanh".split()
}
_ASSOCIATIVE = {"min": "minimum", "max": "maximum"} | {
    name: f"logical_{name}" for name in ("and", "or", "xor")
}
_NUMPY_NAMES = _UNARY | _ASSOCIATIVE | {"rem": "fmod", "where": "where"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class FormulaTree:
    """A node of a formula: an operation on other formulas, or a leaf. Make one with `node`.

    Besides the basic operations, the `kind` may be one of these:

    - A leaf: a `number`, a `name`, the `time`, a component of the `state`, or a predicted `output`.
    - A `choice`, which picks one of its arguments by a table that has a row for each run.
    - One of three tiny margins, which settle a comparison whose sides are equal. `least` only
      decides the sign of a zero. `moment` is how much its argument changes in the shortest time
      that the integrator can tell from none. `rounding` is how far its argument may drift from the
      value that it was given.

    Attributes:
        value: A leaf's number, name or index, or the table of a choice. Otherwise it is None.
        kinds: The kinds of this node and of every node below it.
    """

    kind: str
    arguments: tuple["FormulaTree", ...]
    value: Any
    kinds: frozenset[str]

    @property
    def moves(self) -> bool:
        """Whether the formula's value can change in the course of a run."""
        return not self.kinds.isdisjoint(("state", "time", "output"))


_existing_nodes: weakref.WeakValueDictionary[Hashable, FormulaTree] = weakref.WeakValueDictionary()


def node(kind: str, *arguments: FormulaTree, value: Hashable = None) -> FormulaTree:
    """Return the formula that has these parts. It is created only if no equal one exists."""
    if (formula := _existing_nodes.get(key := (kind, arguments, value))) is None:
        kinds = frozenset([kind]).union(*(part.kinds for part in arguments))
        formula = _existing_nodes[key] = FormulaTree(kind, arguments, value, kinds)
    return formula


def number(value: Scalar) -> FormulaTree:
    """Return the leaf that stands for a number."""
    return node("number", value=float(value))


def name(value: str) -> FormulaTree:
    """Return the leaf that stands for a name, such as that of a parameter or a species."""
    return node("name", value=value)


ZERO, ONE, TIME = number(0), number(1), node("time")


def compute(kind: str, values: Sequence[Scalar], xp: ArrayModule) -> Scalar:
    """Apply one basic operation to `values`, with NumPy or `jax.numpy` as `xp`."""
    if kind in _ARITHMETIC:
        return functools.reduce(_ARITHMETIC[kind], values)
    function = getattr(xp, _NUMPY_NAMES[kind])
    return functools.reduce(function, values) if kind in _ASSOCIATIVE else function(*values)


def operation(kind: str, *arguments: FormulaTree) -> FormulaTree:
    """Return the formula of one basic operation, simplified as far as its numbers allow."""
    if all(part.kind == "number" for part in arguments):
        with np.errstate(all="ignore"):
            return number(compute(kind, [np.float64(part.value) for part in arguments], np))
    if kind == "where" and arguments[0].kind == "number":
        return arguments[1 if arguments[0].value else 2]
    if kind == "times" and ZERO in arguments:
        return ZERO
    if kind in ("plus", "times"):
        flattened = (
            part
            for argument in arguments
            for part in (argument.arguments if argument.kind == kind else [argument])
        )
        arguments = tuple(
            part for part in flattened if part is not (ZERO if kind == "plus" else ONE)
        )
        if len(arguments) == 1:
            return arguments[0]
    if kind in ("divide", "power") and arguments[1] is ONE:
        return arguments[0]
    return node(kind, *arguments)


def call(function: str, *arguments: FormulaTree) -> FormulaTree:
    """Return the formula for a function of MathML, in terms of the basic operations."""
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
    if function not in _ARITHMETIC and function not in _NUMPY_NAMES:
        raise NotImplementedError(f"the function {function!r} is not supported")
    arity = 1 if function in _UNARY else 3 if function == "where" else 2
    takes_any_count = function in ("plus", "times", *_ASSOCIATIVE) and arguments
    if len(arguments) != arity and not takes_any_count:
        raise ValueError(f"{function} takes {arity} arguments, but is given {len(arguments)}")
    return operation(function, *arguments)


def choice(options: Sequence[FormulaTree], table: ArrayLike | None = None) -> FormulaTree:
    """Return a formula whose value is `options[table[run, i]]` at the `i`th measured time.

    By default there is one option for each run. Equal options are merged, and a table that is the
    same at all times is cut to one column.
    """
    table = np.arange(len(options))[:, None] if table is None else np.asarray(table)
    distinct: dict[FormulaTree, int] = {}
    rows = [tuple(distinct.setdefault(options[i], len(distinct)) for i in row) for row in table]
    if len(distinct) == 1:
        return next(iter(distinct))
    if all(len(set(row)) == 1 for row in rows):
        rows = [row[:1] for row in rows]
    return node("choice", *distinct, value=tuple(rows))


def rewriter(
    replace: Callable[[FormulaTree], FormulaTree | None],
) -> Callable[[FormulaTree], FormulaTree]:
    """Return a function that swaps each part of a formula for `replace(part)`, unless that is None.

    It works from the root down, and does not look inside a part that it has replaced.
    """

    @functools.cache
    def rewrite(formula: FormulaTree) -> FormulaTree:
        if (replacement := replace(formula)) is not None:
            return replacement
        if formula.kind == "choice":
            return choice(list(map(rewrite, formula.arguments)), formula.value)
        if not formula.arguments:
            return formula
        return operation(formula.kind, *map(rewrite, formula.arguments))

    return rewrite


def parts(formulas: Iterable[FormulaTree]) -> Iterator[FormulaTree]:
    """Yield the formulas and every node below them, each once."""
    waiting, seen = list(formulas), set()
    while waiting:
        if (formula := waiting.pop()) not in seen:
            seen.add(formula)
            waiting += formula.arguments
            yield formula


def states_in(*formulas: FormulaTree) -> set[int]:
    """Return the indices of the states that the formulas read."""
    return {part.value for part in parts(formulas) if part.kind == "state"}
