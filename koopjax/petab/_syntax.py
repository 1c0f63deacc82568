"""The text of a formula in a PEtab table, parsed into a tree."""

import re

from koopjax.petab._formulas import Formula, call, name, number

_NUMBER, _NAME = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", r"[A-Za-z_]\w*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\*\*|[<>=!]=|&&|\|\||\S", re.ASCII)

# Each operator, how tightly it binds, and its name in MathML.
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
_PREFIX_BINDING = 5  # So that -a^2 is -(a^2).
_SPELLINGS = {"pow": "power", "ceil": "ceiling", "Abs": "abs", "Min": "min", "Max": "max"} | {
    f"a{function}": f"arc{function}" for function in "sin cos tan sinh cosh tanh".split()
}


def parse(text: str) -> Formula:
    """The formula that `text` spells."""
    tokens = _TOKEN.findall(text)[::-1]
    try:
        formula = _expression(tokens, 0)
    except IndexError:
        raise ValueError(f"the formula {text!r} ends too soon") from None
    if tokens:
        raise ValueError(f"the formula {text!r} has an unexpected {tokens[-1]!r}")
    return formula


def _expression(tokens: list[str], binding: int) -> Formula:
    """Take from the end of `tokens`, for as long as the operators bind tighter than `binding`."""
    left = _operand(tokens)
    while tokens and tokens[-1] in _INFIX and _INFIX[tokens[-1]][0] > binding:
        own, function = _INFIX[tokens.pop()]
        # Powers group from the right.
        right = _expression(tokens, _PREFIX_BINDING if function == "power" else own)
        left = call(function, left, right)
    return left


def _operand(tokens: list[str]) -> Formula:
    token = tokens.pop()
    if token in _PREFIX:
        return call(_PREFIX[token], _expression(tokens, _PREFIX_BINDING))
    if token == "(":
        return _closed(tokens, _expression(tokens, 0))
    if re.fullmatch(_NUMBER, token):
        return number(float(token))
    if not re.fullmatch(_NAME, token):
        raise ValueError(f"a formula has {token!r} where a number or a name belongs")
    if tokens[-1:] != ["("]:
        return name(token)
    arguments: list[Formula] = []
    while not arguments or tokens[-1] == ",":
        tokens.pop()
        arguments.append(_expression(tokens, 0))
    return _closed(tokens, _function(token, arguments))


def _closed(tokens: list[str], formula: Formula) -> Formula:
    if (token := tokens.pop()) != ")":
        raise ValueError(f"a formula has {token!r} where ')' belongs")
    return formula


def _function(function: str, arguments: list[Formula]) -> Formula:
    match function, arguments:
        case "log", [x]:
            return call("ln", x)
        case "log", [x, base]:  # MathML has them the other way round.
            return call("log", base, x)
        case (("log2" | "log10"), [x]):
            return call("log", number(int(function.removeprefix("log"))), x)
    return call(_SPELLINGS.get(function, function), *arguments)
