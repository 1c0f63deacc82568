"""Reading and checking a model file, which is TOML."""

import contextlib
import graphlib
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from koopjax._cli.messages import Mistake, listing, quoted, suggestion
from koopjax._cli.models import entries
from koopjax._cli.models.formulas import NAME, Formula
from koopjax._cli.models.model import TIME, ModelSpec
from koopjax._cli.text import decode, read_bytes

MAX_BYTES = 100_000
"""The largest model file. A larger file is probably a table, given in the wrong place."""

# The keys of these sections define new names. Those of the others refer to existing ones.
_NAMING_SECTIONS = ("equations", "parameters", "definitions", "observations", "inputs")
_SECTIONS = (*_NAMING_SECTIONS, "initial", "doses", "box", "sigma", "time")
# This is the advice for sections that users expect, but whose content belongs elsewhere.
_SECTION_HINTS = {
    "bounds": "Bounds go with their parameter: k = { value = 1, min = 0, max = 10 }.",
    "fixed": "Fix a parameter in its own entry: k = { value = 1, fixed = true }.",
    "constants": "A constant is a fixed parameter: g = { value = 9.81, fixed = true }.",
}
# This matches each piece of the text that `_as_strict_toml` may change, and also strings and
# comments, so that those are kept whole. A fence is a line of Markdown's, copied along with an
# example.
_TOML_PIECE = re.compile(
    r'''(?P<kept>"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)'''
    r"|(?P<fence>^```.*)|(?P<key>[\w\u0300-\u036f]+)|(?P<quote>[“”„])|(?P<minus>−)|[^\S\n]",
    re.MULTILINE,
)
_Entry = TypeVar("_Entry")


def read_model(path: str) -> ModelSpec:
    """Read a model file, check every entry, and return the model."""
    file = _ModelFile(path)
    names = file.names()
    states = list(file.sections["equations"])

    known = dict.fromkeys([*names, *TIME])

    def formula(value: Any) -> Formula:
        """Parse an entry as a formula, which may use the model's names and the time."""
        return entries.formula(value, known)

    inputs = file.read("inputs", entries.interpolation)
    if len(set(inputs.values())) > 1:
        raise Mistake(f"{path}: the [inputs] differ in interpolation. Give them all the same one.")
    observations = file.read("observations", formula)
    time = file.read("time", lambda value: value, ["start", "unit"])
    with file.at("time", "start"):
        start = entries.number(time["start"]) if "start" in time else None
    with file.at("time", "unit"):
        unit = entries.unit(time["unit"]) if "unit" in time else None
    model = ModelSpec(
        path=path,
        equations=file.read("equations", formula),
        definitions=_in_dependency_order(path, file.read("definitions", formula) | observations),
        observations=tuple(observations),
        parameters=file.read("parameters", entries.quantity),
        initial=file.read("initial", lambda value: entries.initial(value, known), states),
        doses=file.read("doses", lambda value: entries.doses(value, known), states),
        box=file.read("box", entries.interval, states),
        sigma=file.read("sigma", entries.sigma, [*states, *observations]),
        inputs=tuple(inputs),
        interpolation=next(iter(inputs.values()), entries.INTERPOLATIONS[0]),
        start=start,
        unit=unit,
    )
    _check_dependencies(file, model)
    return model


def _check_dependencies(file: "_ModelFile", model: ModelSpec) -> None:
    """Refuse a formula that depends on something that it may not.

    Initial states and doses may depend only on parameters, and observations on no input.
    """
    must_be_constant = [("initial", name, [formula]) for name, formula in model.derived.items()]
    must_be_constant += [
        ("doses", name, [formula for dose in doses for formula in dose.formulas])
        for name, doses in model.doses.items()
    ]
    for section, name, formulas in must_be_constant:
        if others := sorted(model.needs(formulas) - {*model.parameters, *model.definitions}):
            with file.at(section, name):
                raise Mistake(f"it depends on {listing(others)}. Use only parameters and numbers.")
    for name in model.observations:
        if inputs := sorted(model.needs([model.definitions[name]]).intersection(model.inputs)):
            with file.at("observations", name):
                raise Mistake(
                    f"it depends on the input {listing(inputs)}. Use only states, parameters and "
                    "the time, or take the input's part out of the measurements."
                )


class _ModelFile:
    """The sections of a file, and the means to say where in it a mistake is."""

    def __init__(self, path: str) -> None:
        self.path = path
        text = decode(path, read_bytes(path, MAX_BYTES))
        self.lines = text.split("\n")
        self.sections = self._load(_TOML_PIECE.sub(_as_strict_toml, text))
        for name, section in self.sections.items():
            if isinstance(section, list) and name in _SECTIONS:
                raise Mistake(
                    f"{path}: {name} is written as a list. Head the section [{name}], with single "
                    "brackets, and put an entry for each name under it."
                )
            if not isinstance(section, dict):
                raise Mistake(
                    f"{path}: {quoted(name)} is outside any section. Put each entry under a "
                    "heading, such as [equations], [parameters] or [inputs]."
                )
            if name not in _SECTIONS:
                hint = _SECTION_HINTS.get(name) or suggestion(name, _SECTIONS)
                raise Mistake(f"{path}: unknown section {quoted(name)}. {hint}")
        if not self.sections.get("equations"):
            raise Mistake(
                f"{path} has no equations. Under [equations], give each state's rate of change, "
                'such as x = "-k*x".'
            )

    def _load(self, text: str) -> dict[str, Any]:
        """Parse the text as TOML, and turn a syntax error into advice that quotes the line."""
        try:
            return tomllib.loads(text)
        except RecursionError:
            raise Mistake(f"{self.path} nests brackets too deeply for a model file.") from None
        except ValueError as error:
            cause, _, place = str(error).partition(" (at ")
            match = re.match(r"line (\d+)", place)
            line = int(match[1]) if match else len("\n".join(self.lines).rstrip().split("\n"))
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
        """Return every name that the model defines, each checked to be valid and defined once."""
        section_of: dict[str, str] = {}
        for section in _NAMING_SECTIONS:
            for name in self.sections.get(section, ()):
                with self.at(section, name):
                    if not NAME.fullmatch(name):
                        raise Mistake(
                            "a name starts with a letter, and has only letters, digits and _. "
                            "For dx/dt, write x alone."
                        )
                    if section_of.setdefault(name, section) != section:
                        raise Mistake(
                            f"the name is in [{section_of[name]}] too. Rename one of them."
                        )
        return list(section_of)

    def read(
        self, section: str, convert: Callable[[Any], _Entry], keys: Sequence[str] | None = None
    ) -> dict[str, _Entry]:
        """Return a section's entries after `convert`. `keys`, if given, are the names allowed."""
        converted = {}
        for name, value in self.sections.get(section, {}).items():
            with self.at(section, name):
                if keys is not None:
                    entries.require_among(name, keys)
                converted[name] = convert(value)
        return converted

    @contextlib.contextmanager
    def at(self, section: str, name: str) -> Iterator[None]:
        """Put the file, line, section and name of an entry before any `Mistake` in the block."""
        try:
            yield
        except Mistake as error:
            text = "\n".join(self.lines)
            entry = rf"^[ \t]*\[\s*{section}\s*\](?s:.*?)^[ \t\"']*{re.escape(name)}[\s\"']*="
            match = re.search(entry, text, re.MULTILINE)
            line = ", line " + str(text.count("\n", 0, match.end()) + 1) if match else ""
            raise Mistake(f"{self.path}{line}, [{section}] {quoted(name)}: {error}") from None


def _as_strict_toml(piece: re.Match[str]) -> str:
    """Return a piece of the text as strict TOML has it.

    TOML wants quotes around a key such as ε, and refuses the quotes, minus signs and spaces that
    word processors substitute.
    """
    if piece.lastgroup == "key" and not piece[0].isascii():
        is_key = re.compile(r"\s*[=.\]]").match(piece.string, piece.end())
        return f'"{piece[0]}"' if is_key else piece[0]
    if piece.lastgroup in ("kept", "key"):
        return piece[0]
    return {"quote": '"', "minus": "-"}.get(str(piece.lastgroup), " ")


def _in_dependency_order(path: str, definitions: dict[str, Formula]) -> dict[str, Formula]:
    """Return the definitions with each after those that it uses, and refuse a circle."""
    needs = {
        name: sorted(formula.names & definitions.keys()) for name, formula in definitions.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise Mistake(f"{path}: the [definitions] go in a circle, {circle}. Break it.") from None
    return {name: definitions[name] for name in order}
