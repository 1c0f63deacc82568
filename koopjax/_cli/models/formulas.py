"""Formulas as text: parsed against a list of operations, and never executed as Python.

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

MAX_LENGTH = 10_000
MAX_DEPTH = 50


class _Call(NamedTuple):
    """A function that NumPy and JAX both have under this name, and how many values it takes."""

    name: str
    arity: int


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "abs", "sign")
FUNCTIONS = {
    **{name: _Call(name, 1) for name in (*_TRIGONOMETRIC, *_PLAIN)},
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

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TYPOGRAPHY = str.maketrans("−–×·⋅÷⁻" + _RAISED, "--***/-0123456789")
NAME = re.compile(rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<raised>⁻?[{_RAISED}]+)|(?P<symbol>\*\*|\S)"
)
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
    """A parsed formula: numbers, names and calls in postfix order."""

    steps: tuple[float | str | _Call, ...]

    @property
    def names(self) -> set[str]:
        return {step for step in self.steps if isinstance(step, str)}

    def __call__(self, values: Mapping[str, Any]) -> Any:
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


def _is_whole(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer() and abs(value) < 2**15


def parse(text: str, names: Collection[str]) -> Formula:
    """The formula in `text`, which may use `names`. They take precedence over `pi`."""
    if len(text) > MAX_LENGTH:
        raise Mistake(
            f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Move parts of it to [definitions]."
        )
    if not text.strip():
        raise Mistake("the formula is empty. For a state that does not change, write 0.")
    parser = _Parser(text, names)
    parser.sum()
    parser.close("")
    return Formula(tuple(parser.steps))


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word, at = str(match.lastgroup), match[0].translate(_TYPOGRAPHY), match.start()
        if kind == "raised":
            tokens += [_Token("symbol", "^", at), _Token("number", word, at)]
        else:
            tokens.append(_Token(kind, "^" if word == "**" else word, at))
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    """Recursive descent, with one method for each rule of the grammar."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names = text, names
        self.ahead = _tokens(text)[::-1]
        self.steps: list[float | str | _Call] = []
        self.depth = 0

    def take(self, *symbols: str) -> _Token | None:
        return self.ahead.pop() if self.ahead[-1].text in symbols else None

    def sum(self) -> None:
        self.product()
        while token := self.take("+", "-"):
            self.product()
            self.emit(_Call(_OPERATORS[token.text], 2), token)

    def product(self) -> None:
        self.signed()
        while token := self.take("*", "/"):
            self.signed()
            self.emit(_Call(_OPERATORS[token.text], 2), token)

    def signed(self) -> None:
        if self.depth > MAX_DEPTH:
            self.fail(
                self.ahead[-1],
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
        token = self.ahead.pop()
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
        if self.take(closing):
            return
        token = self.ahead[-1]
        if token.kind == "end":
            self.fail(token, "a ')' is missing.")
        if token.kind != "symbol" or token.text == "(":
            self.fail(token, f"an operator is missing before {token.text!r}. To multiply, write *.")
        hint = _HINTS.get(token.text, "The operators are + - * / and ^.")
        self.fail(token, f"{token.text!r} is not allowed here. {hint}")

    def advice(self, name: str) -> str:
        if name in FUNCTIONS:
            return f"To call the function, write {name}(...)."
        if self.ahead[-1].text == ".":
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
        if not math.isfinite(value):
            self.fail(token, "this is not a finite, real number.")
        self.steps.append(value)

    def fail(self, token: _Token, message: str) -> NoReturn:
        first = max(0, token.at - 50)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[first : token.at + 30])
        raise Mistake(f"{message}\n    {excerpt}\n    {' ' * (token.at - first)}^")
