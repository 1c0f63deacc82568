"""Reading and checking a model file, which is TOML."""

import contextlib
import graphlib
import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeVar

from koopjax._cli.messages import Mistake, listing, quoted, suggestion
from koopjax._cli.models.formulas import NAME, Formula, parse
from koopjax._cli.models.model import TIME, Model, Quantity
from koopjax._cli.text import read_text

MAX_BYTES = 100_000

_NAMING = ("equations", "parameters", "definitions", "inputs")
_SECTIONS = (*_NAMING, "initial", "box", "sigma", "time")
_INTERPOLATIONS = ("cubic", "linear", "hold")
_ELSEWHERE = {
    "bounds": "Bounds go with their parameter: k = { value = 1, min = 0, max = 10 }.",
    "fixed": "Fix a parameter in its own entry: k = { value = 1, fixed = true }.",
    "constants": "A constant is a fixed parameter: g = { value = 9.81, fixed = true }.",
}
_PIECE = re.compile(
    r'''(?P<kept>"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)'''
    r"|(?P<fence>^```.*)|(?P<key>[\w\u0300-\u036f]+)|(?P<quote>[“”„])|(?P<minus>−)|[^\S\n]",
    re.MULTILINE,
)
T = TypeVar("T")


def read_model(path: str) -> Model:
    """The model in a file."""
    file = _File(path)
    names = file.names()
    states = list(file.sections["equations"])

    def formula(value: Any) -> Formula:
        return _formula(value, dict.fromkeys([*names, *TIME]))

    inputs = file.read("inputs", _interpolation)
    if len(set(inputs.values())) > 1:
        raise Mistake(f"{path}: the [inputs] differ in interpolation. Give them all the same one.")
    return Model(
        path=path,
        equations=file.read("equations", formula),
        definitions=_in_order(path, file.read("definitions", formula)),
        parameters=file.read("parameters", lambda value: _quantity(value, Quantity._fields)),
        initial=file.read("initial", lambda value: _quantity(value, ("value", "fixed")), states),
        box=file.read("box", _interval, states),
        sigma=file.read("sigma", _sigma, states),
        inputs=tuple(inputs),
        interpolation=next(iter(inputs.values()), _INTERPOLATIONS[0]),
        start=file.read("time", _number, ["start"]).get("start"),
    )


class _File:
    """The sections of a file, and the means to say where in it a mistake is."""

    def __init__(self, path: str) -> None:
        self.path = path
        text = read_text(path, limit=MAX_BYTES)
        self.lines = text.split("\n")
        self.sections = self._load(_PIECE.sub(_as_strict_toml, text))
        for name, section in self.sections.items():
            if not isinstance(section, dict):
                raise Mistake(
                    f"{path}: {quoted(name)} is outside any section. Put each entry under a "
                    "heading, such as [equations], [parameters] or [inputs]."
                )
            if name not in _SECTIONS:
                hint = _ELSEWHERE.get(name) or suggestion(name, _SECTIONS)
                raise Mistake(f"{path}: unknown section {quoted(name)}. {hint}")
        if not self.sections.get("equations"):
            raise Mistake(
                f"{path} has no equations. Under [equations], give each state's rate of change, "
                'such as x = "-k*x".'
            )

    def _load(self, text: str) -> dict[str, Any]:
        try:
            return tomllib.loads(text)
        except RecursionError:
            raise Mistake(f"{self.path} nests brackets too deeply for a model file.") from None
        except ValueError as error:
            cause, _, place = str(error).partition(" (at ")
            found = re.match(r"line (\d+)", place)
            line = int(found[1]) if found else len("\n".join(self.lines).rstrip().split("\n"))
            hint = 'Entries look like x = "-k*x" or k = 0.5, with formulas in quotes.'
            if "overwrite" in cause or "twice" in cause:
                hint = "Give each name and each section once."
            elif not re.search(r"^\s*\[", text, re.MULTILINE):
                hint = "The model file comes first, and starts with [equations]."
            raise Mistake(
                f"{self.path}, line {line}: {quoted(self.lines[line - 1].strip())} is not valid "
                f"TOML ({cause.lower()}). {hint}"
            ) from None

    def names(self) -> list[str]:
        """All that the model names, each checked to be usable and to have one meaning."""
        homes: dict[str, str] = {}
        for section in _NAMING:
            for name in self.sections.get(section, ()):
                with self._at(section, name):
                    if not NAME.fullmatch(name):
                        raise Mistake(
                            "a name starts with a letter, and has only letters, digits and _. "
                            "For dx/dt, write x alone."
                        )
                    if homes.setdefault(name, section) != section:
                        raise Mistake(f"the name is in [{homes[name]}] too. Rename one of them.")
        return list(homes)

    def read(
        self, section: str, convert: Callable[[Any], T], keys: Sequence[str] | None = None
    ) -> dict[str, T]:
        """The converted entries of a section, whose names must be among `keys` if given."""
        entries = {}
        for name, value in self.sections.get(section, {}).items():
            with self._at(section, name):
                if keys is not None:
                    _require_among(name, keys)
                entries[name] = convert(value)
        return entries

    @contextlib.contextmanager
    def _at(self, section: str, name: str) -> Iterator[None]:
        try:
            yield
        except Mistake as error:
            text = "\n".join(self.lines)
            entry = rf"^[ \t]*\[\s*{section}\s*\](?s:.*?)^[ \t\"']*{re.escape(name)}[\s\"']*="
            found = re.search(entry, text, re.MULTILINE)
            line = ", line " + str(text.count("\n", 0, found.end()) + 1) if found else ""
            raise Mistake(f"{self.path}{line}, [{section}] {quoted(name)}: {error}") from None


def _as_strict_toml(piece: re.Match[str]) -> str:
    """TOML wants quotes around a key such as ε, and refuses what word processors substitute."""
    if piece.lastgroup == "key" and not piece[0].isascii():
        is_key = re.compile(r"\s*[=.\]]").match(piece.string, piece.end())
        return f'"{piece[0]}"' if is_key else piece[0]
    if piece.lastgroup in ("kept", "key"):
        return piece[0]
    return {"quote": '"', "minus": "-"}.get(str(piece.lastgroup), " ")


def _require_among(name: str, known: Sequence[str]) -> None:
    if name not in known:
        raise Mistake(f"{quoted(name)} has no meaning here. {suggestion(name, known)}")


def _formula(value: Any, names: Collection[str]) -> Formula:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise Mistake(f"expected a number, or a formula in quotes, but found {quoted(str(value))}.")
    if isinstance(value, float) and not math.isfinite(value):
        raise Mistake(f"expected a finite number, but found {value}.")
    return parse(str(value), names)


def _number(value: Any) -> float:
    """A number, or a formula of numbers such as "8/3"."""
    return _formula(value, ())({})


def _quantity(entry: Any, keys: Sequence[str]) -> Quantity:
    if not isinstance(entry, dict):
        return Quantity(_number(entry))
    for key in entry:
        _require_among(key, keys)
    if "value" not in entry:
        raise Mistake("the value is missing. Write { value = 1, ... }.")
    if not isinstance(fixed := entry.get("fixed", False), bool):
        raise Mistake("fixed must be true or false, without quotes.")
    low, high = (
        end if entry.get(key, end) == end else _number(entry[key])
        for key, end in (("min", -math.inf), ("max", math.inf))
    )
    value = _number(entry["value"])
    if low >= high:
        raise Mistake(f"min = {low:g} must be below max = {high:g}. To hold it, use fixed = true.")
    if not low <= value <= high:
        raise Mistake(f"the value {value:g} is outside its bounds, {low:g} to {high:g}.")
    return Quantity(value, fixed, low, high)


def _interval(entry: Any) -> tuple[float, float]:
    if not isinstance(entry, list) or len(entry) != 2:
        raise Mistake("expected the two ends of a range, such as [-1, 1].")
    low, high = map(_number, entry)
    if low >= high:
        raise Mistake(f"the lower end comes first, but {low:g} is not below {high:g}.")
    return low, high


def _sigma(entry: Any) -> float | str:
    """A standard deviation, or the name of a column of them."""
    if isinstance(entry, str) and not re.fullmatch(r"[-+.\deE]*\d", entry):
        return entry
    if (sigma := _number(entry)) <= 0:
        raise Mistake(f"a standard deviation must be positive, but this is {sigma:g}.")
    return sigma


def _interpolation(entry: Any) -> str:
    if entry not in _INTERPOLATIONS:
        raise Mistake(
            f"say how to read between the samples: {listing(map(repr, _INTERPOLATIONS), 'or')}. "
            "An input that is a formula of t belongs in [definitions]."
        )
    return entry


def _in_order(path: str, definitions: dict[str, Formula]) -> dict[str, Formula]:
    needs = {name: sorted(each.names & definitions.keys()) for name, each in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise Mistake(f"{path}: the [definitions] go in a circle, {circle}. Break it.") from None
    return {name: definitions[name] for name in order}
