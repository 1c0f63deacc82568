"""Formulas as text: parsed against a list of operations, and never executed as Python.

This is the grammar, in which braces mean "any number of" and square brackets mean "perhaps":

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from koopjax._cli.messages import Mistake, listing, nearest
from koopjax._types import Scalar

MAX_LENGTH = 10_000
"""The most characters in a formula, which bounds the work of parsing and tracing it."""

MAX_DEPTH = 50
"""The deepest nesting in a formula, which keeps the parser within Python's limit on recursion."""

Values = Mapping[str, Scalar]
"""The value of each name that a formula may read."""


class _Call(NamedTuple):
    """A function that NumPy and JAX both have under this name, and how many values it takes."""

    name: str
    arity: int


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHER_UNARY = ("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "abs", "sign")
FUNCTIONS = {
    **{name: _Call(name, 1) for name in (*_TRIGONOMETRIC, *_OTHER_UNARY)},
    **{arc + name: _Call("arc" + name, 1) for name in _TRIGONOMETRIC for arc in ("a", "arc")},
    "ln": _Call("log", 1),
    "atan2": _Call("arctan2", 2),
    "hypot": _Call("hypot", 2),
    "pow": _Call("power", 2),
    "min": _Call("minimum", 2),
    "max": _Call("maximum", 2),
}
CONSTANTS = {"pi": math.pi, "π": math.pi}
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# This turns the signs of typeset text, as pasted from a paper, into those of a keyboard.
_TYPOGRAPHY = str.maketrans("−–×·⋅÷⁻" + _SUPERSCRIPTS, "--***/-0123456789")
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<raised>⁻?[{_SUPERSCRIPTS}]+)|(?P<symbol>\*\*|\S)"
)
# This is the advice for a name or a symbol that has no meaning where it stands.
_HINTS = {
    "e": "For Euler's number write exp(1), and for e^x write exp(x).",
    "=": "Write only the right-hand side.",
    "'": 'For a second derivative, add a state for the first: x = "v" and v = "...".',
    ".": "Write functions without a prefix: sin(x).",
    ",": "Write decimals with a point.",
    "<": "Write a difference: a - b falls through zero when a drops below b.",
    ">": "Write a difference: b - a falls through zero when a rises above b.",
    "[": "Use round brackets, and a name for each state.",
    ")": "It has no '(' to close.",
}


@dataclasses.dataclass(frozen=True)
class Formula:
    """A parsed formula: numbers, names and calls in postfix order, so `2*x` is `2, x, multiply`."""

    steps: tuple[float | str | _Call, ...]

    @property
    def names(self) -> set[str]:
        """The names that the formula reads."""
        return {step for step in self.steps if isinstance(step, str)}

    def __call__(self, values: Values) -> Scalar:
        """Return the formula's value, given the `values` of the names that it reads."""
        stack: list[Any] = []
        for step in self.steps:
            if not isinstance(step, _Call):
                stack.append(values[step] if isinstance(step, str) else step)
                continue
            operands = stack[-step.arity :]
            # A whole power is a product, which has derivatives at zero and for negative bases.
            if step.name == "power" and _is_whole(operands[1]):
                operands[1] = int(operands[1])
            stack[-step.arity :] = [getattr(jnp, step.name)(*operands)]
        return stack[0]


def _is_whole(value: Scalar) -> bool:
    """Return whether an exponent is a constant whole number, small enough to multiply out."""
    return isinstance(value, float) and value.is_integer() and abs(value) < 2**15


def parse(text: str, names: Collection[str]) -> Formula:
    """Parse the formula in `text`, which may use `names`. A name `pi` hides the constant."""
    if len(text) > MAX_LENGTH:
        raise Mistake(
            f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Move parts of it to [definitions]."
        )
    if not text.strip():
        raise Mistake("the formula is empty. For a state that does not change, write 0.")
    parser = _FormulaParser(text, names)
    parser.sum()
    parser.close("")
    return Formula(tuple(parser.steps))


class _Token(NamedTuple):
    """A number, a name, a symbol or the end of the text, with its `offset` in that text."""

    kind: str
    text: str
    offset: int


def _tokens(text: str) -> list[_Token]:
    """Split a formula into tokens, and add one for its end. A superscript becomes a power."""
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word, offset = str(match.lastgroup), match[0].translate(_TYPOGRAPHY), match.start()
        if kind == "raised":
            tokens += [_Token("symbol", "^", offset), _Token("number", word, offset)]
        else:
            tokens.append(_Token(kind, "^" if word == "**" else word, offset))
    return [*tokens, _Token("end", "", len(text))]


class _FormulaParser:
    """A recursive-descent parser, with one method for each rule of the grammar.

    Each rule takes its tokens from the end of `remaining`, and appends what it has read to `steps`.
    """

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names = text, names
        self.remaining = _tokens(text)[::-1]
        self.steps: list[float | str | _Call] = []
        self.depth = 0

    def take(self, *symbols: str) -> _Token | None:
        """Remove and return the next token if it is one of the `symbols`, and else return None."""
        return self.remaining.pop() if self.remaining[-1].text in symbols else None

    def sum(self) -> None:
        """Parse products that are joined by `+` and `-`."""
        self.product()
        while token := self.take("+", "-"):
            self.product()
            self.emit(_Call(_OPERATORS[token.text], 2), token)

    def product(self) -> None:
        """Parse factors that are joined by `*` and `/`."""
        self.signed()
        while token := self.take("*", "/"):
            self.signed()
            self.emit(_Call(_OPERATORS[token.text], 2), token)

    def signed(self) -> None:
        """Parse a factor, with any sign before it and any power after it."""
        if self.depth > MAX_DEPTH:
            self.fail(
                self.remaining[-1],
                f"the formula is nested deeper than the limit of {MAX_DEPTH} levels. "
                "Move parts of it to [definitions].",
            )
        self.depth += 1
        if token := self.take("+", "-"):
            self.signed()
            if token.text == "-":
                self.emit(_Call("negative", 1), token)
        else:
            self.atom()
            if token := self.take("^"):
                self.signed()
                self.emit(_Call("power", 2), token)
        self.depth -= 1

    def atom(self) -> None:
        """Parse a number, a name, a call, or a sum in brackets."""
        token = self.remaining.pop()
        if token.kind == "number":
            self.constant(float(token.text), token)
        elif token.text == "(":
            self.sum()
            self.close(")")
        elif token.kind == "end":
            self.fail(token, "the formula ends where a number or a name should come.")
        elif token.kind != "name":
            self.fail(token, f"a number or a name should come in place of {token.text!r}.")
        elif self.take("("):
            self.call(token)
        elif token.text in self.names:
            self.steps.append(token.text)
        elif token.text in CONSTANTS:
            self.steps.append(CONSTANTS[token.text])
        else:
            self.fail(token, f"unknown name {token.text!r}. {self.advice(token.text)}")

    def call(self, token: _Token) -> None:
        """Parse the arguments of the function that `token` names, whose `(` has been taken."""
        name = token.text
        if name not in FUNCTIONS and (name in self.names or name in CONSTANTS):
            self.fail(token, f"{name} is not a function. To multiply, write {name}*(...).")
        if name not in FUNCTIONS:
            near = nearest(name, FUNCTIONS)
            hint = f"Did you mean {near!r}?" if near else f"Those allowed: {', '.join(FUNCTIONS)}."
            self.fail(token, f"unknown function {name!r}. {hint}")
        count, call = 1, FUNCTIONS[name]
        self.sum()
        while self.take(","):
            self.sum()
            count += 1
        self.close(")")
        if count != call.arity:
            takes = ("one argument", "two arguments")[call.arity - 1]
            self.fail(token, f"{name} takes {takes}, but has {count}.")
        self.emit(call, token)

    def close(self, closing: str) -> None:
        """Take the `closing` symbol (`""` for the end of the text), or say what is wrong."""
        if self.take(closing):
            return
        token = self.remaining[-1]
        if token.kind == "end":
            self.fail(token, "a ')' is missing.")
        if token.kind != "symbol" or token.text == "(":
            self.fail(token, f"an operator is missing before {token.text!r}. To multiply, write *.")
        hint = _HINTS.get(token.text, "The operators are + - * / and ^.")
        self.fail(token, f"{token.text!r} is not allowed here. {hint}")

    def advice(self, name: str) -> str:
        """Return a sentence on what the user may have meant by an unknown name."""
        if name in FUNCTIONS:
            return f"To call the function, write {name}(...)."
        if self.remaining[-1].text == ".":
            return _HINTS["."]
        if near := nearest(name, [*self.names, *CONSTANTS]):
            return f"Did you mean {near!r}? If not, add it to [parameters]."
        if not self.names:
            return "Only numbers and pi can be used here."
        known = _HINTS.get(name, f"The names so far are {listing(self.names)}.")
        return f"Add it to [parameters]. {known}"

    def emit(self, call: _Call, token: _Token) -> None:
        """Append a call, or its value if all its operands are numbers."""
        operands = self.steps[-call.arity :]
        if call.name == "divide" and operands[1] == 0:
            self.fail(token, "this divides by zero.")
        if all(isinstance(operand, float) for operand in operands):
            del self.steps[-call.arity :]
            with np.errstate(all="ignore"):
                self.constant(float(getattr(np, call.name)(*operands)), token)
        else:
            self.steps.append(call)

    def constant(self, value: float, token: _Token) -> None:
        """Append a number, which must be finite."""
        if not math.isfinite(value):
            self.fail(token, "this is not a finite, real number.")
        self.steps.append(value)

    def fail(self, token: _Token, message: str) -> NoReturn:
        """Raise a `Mistake` that shows the text around `token`, with a caret under it."""
        first = max(0, token.offset - 50)
        excerpt = "".join(
            c if c.isprintable() else " " for c in self.text[first : token.offset + 30]
        )
        raise Mistake(f"{message}\n    {excerpt}\n    {' ' * (token.offset - first)}^")
