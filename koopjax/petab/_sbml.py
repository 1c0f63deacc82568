"""An SBML model as differential equations, in the model's own names."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from koopjax.petab._files import optional_library, reading
from koopjax.petab._formulas import ONE, Formula, call, name, number
from koopjax.petab._mathml import convert

# Packages of SBML that leave the equations as they are. Of `comp`, only submodels change them.
_DRAWINGS = ("layout", "render")
_HARMLESS = (*_DRAWINGS, "groups", "l3v2extendedmath", "comp")
_REMARK_RULES = (104, 108)  # SBML's validation rules 104xx and 108xx: annotations and notes.


class Trigger(NamedTuple):
    """An event: when its condition turns true, some quantities get new values."""

    label: str
    condition: Formula
    true_before: bool  # Whether the condition counts as true just before the start.
    assignments: dict[str, Formula]


@dataclasses.dataclass(frozen=True)
class Network:
    """The rate of the `states` is `stoichiometry @ fluxes`, divided by their `volumes`.

    A species stands for its concentration, or for its amount if it has only substance units.
    """

    states: list[str]
    initial: dict[str, Formula | None]  # Of states and constants. None if the model gives no value.
    rules: dict[str, Formula]  # What holds at all times.
    fluxes: list[Formula]
    stoichiometry: np.ndarray
    volumes: list[Formula]
    triggers: list[Trigger]
    compartments: set[str]  # Those that hold a concentration, which a change of size would dilute.


def read(path: Path) -> Network:
    sbml = optional_library("libsbml")
    text = path.read_text("utf-8-sig", errors="replace")
    if "<!DOCTYPE" in text:  # It could name other files, or addresses, to read.
        raise ValueError(f"{path.name} has a DOCTYPE, which SBML does not use. Remove it.")
    document = sbml.readSBMLFromString(text)
    model = document.getModel()
    if model is not None:
        for feature in _unsupported(document):
            raise NotImplementedError(f"{path.name}: {feature} not supported.")
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not _is_cosmetic(error):
            message = " ".join(error.getMessage().split())
            raise ValueError(f"{path.name}, line {error.getLine()}, is not valid SBML: {message}")
    if model is None:
        raise ValueError(f"{path.name} holds no SBML model.")
    with reading(path.name):
        return _network(model)


def _is_cosmetic(error: Any) -> bool:
    """Published models often have faults in their drawings, annotations and notes."""
    return error.getPackage() in _DRAWINGS or error.getErrorId() // 100 in _REMARK_RULES


def _unsupported(document: Any) -> Iterator[str]:
    model = document.getModel()
    for package in map(document.getPlugin, range(document.getNumPlugins())):
        if (title := package.getPackageName()) not in _HARMLESS:
            yield f"the SBML package {title} is"
        elif title == "comp" and model.getPlugin("comp").getNumSubmodels():
            yield "submodels, of the SBML package comp, are"
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        yield "algebraic rules are"
    if model.getNumConstraints():
        yield "constraints are"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"fast reactions, such as {reaction.getId()}, are"
    for event in model.getListOfEvents():
        if event.isSetDelay() and _formula(event.getDelay(), model, "a delay") is not number(0):
            yield f"events with a delay, such as {event.getId()}, are"
        if event.isSetPriority() and model.getNumEvents() > 1:
            yield f"events with a priority, such as {event.getId()}, are"


def _formula(element: Any, model: Any, label: str, local: Any = None) -> Formula:
    with reading(label):
        return convert(None if element is None else element.getMath(), model, local or {})


def _network(model: Any) -> Network:
    initial = _initial_values(model)
    rules: dict[str, Formula] = {}
    rates: dict[str, Formula] = {}
    for rule in model.getListOfRules():
        formula = _formula(rule, model, f"the rule for {rule.getVariable()}")
        (rates if rule.isRate() else rules)[rule.getVariable()] = formula
    triggers = _triggers(model)
    species = {each.getId(): each for each in model.getListOfSpecies() if each.getId() not in rules}
    assigned = [target for trigger in triggers for target in trigger.assignments]
    states = list(dict.fromkeys([*species, *rates, *assigned]))
    for state in states:
        if state not in initial or state in rules:
            raise ValueError(f"{state} is changed, but is undefined or has an assignment rule")
    # Each flux, with how much of it goes to each state.
    columns: list[tuple[Formula, dict[str, float]]] = [(f, {to: 1.0}) for to, f in rates.items()]
    for reaction in model.getListOfReactions():
        rules[reaction.getId()] = _kinetic_law(reaction, model)
        columns += _columns(reaction, model, {*rules, *rates, *assigned})
    rows = {state: i for i, state in enumerate(states)}
    stoichiometry = np.zeros((len(states), len(columns)))
    for j, (_, shares) in enumerate(columns):
        stoichiometry[[rows[state] for state in shares], j] = list(shares.values())
    homes = {
        key: each.getCompartment()
        for key, each in species.items()
        if not each.getHasOnlySubstanceUnits() and key not in rates
    }
    return Network(
        states,
        {key: value for key, value in initial.items() if key not in rules},
        rules,
        [flux for flux, _ in columns],
        stoichiometry,
        [name(homes[state]) if state in homes else ONE for state in states],
        triggers,
        set(homes.values()),
    )


def _initial_values(model: Any) -> dict[str, Formula | None]:
    values: dict[str, Formula | None] = {}
    for each in model.getListOfParameters():
        values[each.getId()] = number(each.getValue()) if each.isSetValue() else None
    for each in model.getListOfCompartments():
        values[each.getId()] = number(each.getSize()) if each.isSetSize() else ONE
    for each in model.getListOfSpecies():
        size, is_amount = name(each.getCompartment()), each.getHasOnlySubstanceUnits()
        value = None
        if each.isSetInitialAmount():
            value = call("divide", number(each.getInitialAmount()), ONE if is_amount else size)
        elif each.isSetInitialConcentration():
            value = call(
                "times", number(each.getInitialConcentration()), size if is_amount else ONE
            )
        values[each.getId()] = value
    for reaction in model.getListOfReactions():
        for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if each.isSetId():
                values[each.getId()] = number(_count(each))
    for each in model.getListOfInitialAssignments():
        label = f"the initial assignment to {each.getSymbol()}"
        values[each.getSymbol()] = _formula(each, model, label)
    return values


def _count(reference: Any) -> float:
    return 1.0 if np.isnan(count := reference.getStoichiometry()) else count


def _kinetic_law(reaction: Any, model: Any) -> Formula:
    law = reaction.getKineticLaw()
    own = [] if law is None else map(law.getParameter, range(law.getNumParameters()))
    local = {each.getId(): number(each.getValue()) for each in own}
    return _formula(law, model, f"the rate of {reaction.getId()}", local)


def _columns(reaction: Any, model: Any, ruled: set[str]) -> list[tuple[Formula, dict[str, float]]]:
    """The reaction's flux, and another for each stoichiometry that is a formula."""
    columns: dict[Formula, dict[str, float]] = {}
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for each in side:
            if (species := model.getSpecies(key := each.getSpecies())) is None:
                raise ValueError(f"{reaction.getId()} changes {key}, which is not a species")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if model.getRule(key) is not None:
                raise ValueError(f"{key} is changed by both a rule and {reaction.getId()}")
            factors, count = [name(reaction.getId())], 1.0
            if each.isSetStoichiometryMath():
                factors.append(_formula(each.getStoichiometryMath(), model, "a stoichiometry"))
            elif each.isSetId() and (
                each.getId() in ruled or model.getInitialAssignment(each.getId()) is not None
            ):
                factors.append(name(each.getId()))
            else:
                count = _count(each)
            if conversion := species.getConversionFactor() or model.getConversionFactor():
                factors.append(name(conversion))
            shares = columns.setdefault(call("times", *factors), {})
            shares[key] = shares.get(key, 0) + sign * count
    return list(columns.items())


def _triggers(model: Any) -> list[Trigger]:
    """Events with one trigger become one, so that all their values come from the state before."""
    found: dict[Any, Trigger] = {}
    for i, event in enumerate(model.getListOfEvents()):
        new = _trigger(event, model)
        key = (new.condition, new.true_before) if event.getUseValuesFromTriggerTime() else i
        found.setdefault(key, new).assignments.update(new.assignments)
    return list(found.values())


def _trigger(event: Any, model: Any) -> Trigger:
    label = f"the event {event.getId()}".strip()
    return Trigger(
        label,
        _formula(event.getTrigger(), model, label),
        event.getTrigger().getInitialValue(),
        {e.getVariable(): _formula(e, model, label) for e in event.getListOfEventAssignments()},
    )
