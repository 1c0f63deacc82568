"""Refusing a row of parameters, a column of conditions or a rule that would have no effect."""

import difflib
import re

from koopjax.petab._files import Files
from koopjax.petab._formulas import parts
from koopjax.petab._sbml import Network

_DESCRIPTIVE_COLUMNS = ("conditionId", "conditionName")
_NAME = re.compile(r"\b[A-Za-z_]\w*")
_PLACEHOLDER = re.compile(r"(observable|noise)Parameter\d+_\w+")


def check(network: Network, files: Files) -> None:
    """Refuse a value that nothing uses, or that is set in two places so that one is ignored."""
    used = _used_names(network, files)
    for key in sorted({*network.initial, *network.rules} - network.declared - used):
        raise ValueError(
            f"{files.model.name} has a rule or an initial assignment for {key}, which it neither "
            f"declares nor uses. {_spelling_advice(key, network.declared)}"
        )
    for key, row in files.parameters.items():
        if key in network.rules:
            raise ValueError(f"{key} is in the table of parameters, but has a rule. Remove one.")
        _require_effect(key, row.place, network, used)
    for row in files.conditions.values():
        for key in sorted(row.cells.keys() - _DESCRIPTIVE_COLUMNS):
            if key in network.rules or key in files.parameters:
                other = "a rule" if key in network.rules else "the table of parameters"
                raise ValueError(f"{row.place}: {key} is also set by {other}. Remove one.")
            _require_effect(key, row.place, network, used)


def _require_effect(key: str, place: str, network: Network, used: set[str]) -> None:
    """Refuse the name `key`, which a table sets at `place`, if setting it can have no effect.

    A quantity of the model may be set even if no formula uses it, because published problems do so.
    """
    if key in used or key in network.states:
        return
    if key in network.local_parameters:
        raise ValueError(
            f"{place}: {key} is a local parameter of the reaction {network.local_parameters[key]}, "
            "and a table cannot set that. Make it a global parameter of the model instead."
        )
    if key not in network.initial:
        raise ValueError(
            f"{place}: {key} is not in the model, and no other table uses it. "
            f"{_spelling_advice(key, {*network.initial, *used})}"
        )


def _spelling_advice(key: str, known: set[str]) -> str:
    """Return a sentence that suggests the `known` name nearest to `key`, if one is near."""
    by_lower = {name.lower(): name for name in sorted(known)}
    near = difflib.get_close_matches(key.lower(), by_lower, n=1)
    return f"Did you mean {by_lower[near[0]]}?" if near else "Check its spelling, or remove it."


def _used_names(network: Network, files: Files) -> set[str]:
    """Return the names that a formula of the model, or a cell of a table, reads."""
    formulas = [*network.fluxes, *network.volumes, *network.rules.values()]
    formulas += filter(None, network.initial.values())
    for event in network.events:
        formulas += [event.trigger, *event.assignments.values()]
    columns = "observableFormula", "noiseFormula", "observableParameters", "noiseParameters"
    rows = *files.observables.values(), *files.measurements
    cells = {row.text(column, "") for row in rows for column in columns}
    for row in files.conditions.values():
        cells |= {cell for key, cell in row.cells.items() if key not in _DESCRIPTIVE_COLUMNS}
    written = {key for key in _NAME.findall(" ".join(cells)) if not _PLACEHOLDER.fullmatch(key)}
    return written | {part.value for part in parts(formulas) if part.kind == "name"}
