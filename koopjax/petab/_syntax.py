"""Parsing the text of a formula in a PEtab table into a tree.

The parser works by precedence climbing: it reads an operand, and then every operator that binds
more tightly than the one that came before. The tokens are kept in reverse order, so that each
function takes the next one by `tokens.pop()`.
"""

import re

from koopjax.petab._formulas import FormulaTree, call, name, number

_NUMBER, _NAME = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", r"[A-Za-z_]\w*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\*\*|[<>=!]=|&&|\|\||\S", re.ASCII)

# Each operator has a precedence, which is higher if it binds more tightly, and a name in MathML.
_INFIX = {
    "||": (1, "or"),
    "&&": (1, "and"),
    "<": (2, "lt"),
    "<=": (2, "leq"),
    ">": (2, "gt"),
    ">=": (2, "geq"),
    "==": (2, "eq"),
    "!=": (2, "neq"),
    "+": (3, "plus"),
    "-": (3, "minus"),
    "*": (4, "times"),
    "/": (4, "divide"),
    "^": (6, "power"),
    "**": (6, "power"),
}
_PREFIX = {"-": "minus", "+": "plus", "!": "not"}
# A sign binds less tightly than a power, so that -a^2 is -(a^2).
_PREFIX_PRECEDENCE = 5
_MATHML_NAMES = {"pow": "power", "ceil": "ceiling", "Abs": "abs", "Min": "min", "Max": "max"} | {
    f"a{function}": f"arc{function}" for function in "sin cos tan sinh cosh tanh".split()
}


def parse(text: str) -> FormulaTree:
    """Return the tree of the formula that `text` spells."""
    tokens = _TOKEN.findall(text)[::-1]
    try:
        formula = _parse_expression(tokens, 0)
    except IndexError:
        raise ValueError(f"the formula {text!r} ends too soon") from None
    if tokens:
        raise ValueError(f"the formula {text!r} has an unexpected {tokens[-1]!r}")
    return formula


def _parse_expression(tokens: list[str], outer_precedence: int) -> FormulaTree:
    """Parse an expression, up to the first operator that is not above `outer_precedence`."""
    left = _parse_operand(tokens)
    while tokens and tokens[-1] in _INFIX and _INFIX[tokens[-1]][0] > outer_precedence:
        precedence, function = _INFIX[tokens.pop()]
        # Powers group from the right.
        right = _parse_expression(tokens, _PREFIX_PRECEDENCE if function == "power" else precedence)
        left = call(function, left, right)
    return left


def _parse_operand(tokens: list[str]) -> FormulaTree:
    """Parse a number, a name, a call, a bracketed expression, or any of these after a sign."""
    token = tokens.pop()
    if token in _PREFIX:
        return call(_PREFIX[token], _parse_expression(tokens, _PREFIX_PRECEDENCE))
    if token == "(":
        return _close_bracket(tokens, _parse_expression(tokens, 0))
    if re.fullmatch(_NUMBER, token):
        return number(float(token))
    if not re.fullmatch(_NAME, token):
        raise ValueError(f"a formula has {token!r} where a number or a name belongs")
    if tokens[-1:] != ["("]:
        return name(token)
    arguments: list[FormulaTree] = []
    while not arguments or tokens[-1] == ",":
        tokens.pop()
        arguments.append(_parse_expression(tokens, 0))
    return _close_bracket(tokens, _function_call(token, arguments))


def _close_bracket(tokens: list[str], formula: FormulaTree) -> FormulaTree:
    """Take the `)` that must come next, and return `formula` unchanged."""
    if (token := tokens.pop()) != ")":
        raise ValueError(f"a formula has {token!r} where ')' belongs")
    return formula


def _function_call(function: str, arguments: list[FormulaTree]) -> FormulaTree:
    """Return the call of a function that is named as in PEtab's tables, and not as in MathML."""
    match function, arguments:
        case "log", [x]:
            return call("ln", x)
        case "log", [x, base]:  # MathML puts the base first.
            return call("log", base, x)
        case (("log2" | "log10"), [x]):
            return call("log", number(int(function.removeprefix("log"))), x)
    return call(_MATHML_NAMES.get(function, function), *arguments)
