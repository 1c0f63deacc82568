"""An SBML model as differential equations, in the model's own names."""

import dataclasses
from collections.abc import Iterable, Iterator, Set
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from koopjax.petab import _vocabulary
from koopjax.petab._files import optional_library, reading
from koopjax.petab._formulas import ONE, Formula, call, name, number
from koopjax.petab._mathml import convert

Value = TypeVar("Value")

_REMARK_RULES = (104, 108)  # SBML's validation rules 104xx and 108xx: annotations and notes.


class SbmlEvent(NamedTuple):
    """When the trigger turns true, some quantities get new values."""

    label: str
    trigger: Formula
    assignments: dict[str, Formula]
    true_before: bool  # Whether the trigger counts as true just before the start.
    is_persistent: bool  # Whether it fires even if another event has made the trigger false again.
    uses_trigger_time: bool  # Whether its values come from before the other events of that instant.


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
    events: list[SbmlEvent]
    homes: dict[str, str]  # The compartment of each state that is a concentration.
    declared: set[str]  # The names of the model's quantities and reactions.
    local_parameters: dict[str, str]  # For each, a reaction that has it.


def read(path: Path, set_by_tables: Set[str]) -> Network:
    """The model at `path`. The tables will give values to the names in `set_by_tables`."""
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
        _vocabulary.check(text)
        return _network(model, set_by_tables)


def _is_cosmetic(error: Any) -> bool:
    """Published models often have faults in their drawings, annotations and notes."""
    return error.getPackage() in _vocabulary.DRAWINGS or error.getErrorId() // 100 in _REMARK_RULES


def _unsupported(document: Any) -> Iterator[str]:
    model = document.getModel()
    for package in map(document.getPlugin, range(document.getNumPlugins())):
        if (title := package.getPackageName()) not in _vocabulary.PACKAGES:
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


def _by_name(what: str, pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """A dict of the `pairs`. Two that disagree are refused, since one would be passed over."""
    found: dict[str, Value] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value:
            raise ValueError(f"{key} has two different {what}. Remove one")
    return found


def _network(model: Any, set_by_tables: Set[str]) -> Network:
    declared = _by_name("declarations", _declarations(model))
    starts = _by_name(
        "initial assignments",
        (
            (key := each.getSymbol(), _formula(each, model, f"the initial assignment to {key}"))
            for each in model.getListOfInitialAssignments()
        ),
    )
    initial = declared | starts
    rules, rates = _rules(model)
    for key in starts.keys() & rules.keys():
        if starts[key] is not rules[key]:
            raise ValueError(f"{key} has an initial assignment and an assignment rule. Remove one")
    events = [_event(each, model) for each in model.getListOfEvents()]
    species = {each.getId(): each for each in model.getListOfSpecies() if each.getId() not in rules}
    assigned = [target for event in events for target in event.assignments]
    states = list(dict.fromkeys([*species, *rates, *assigned]))
    for state in states:
        if state not in initial or state in rules:
            raise ValueError(f"{state} is changed, but is undefined or has an assignment rule")
    # Each flux, with how much of it goes to each state.
    columns: list[tuple[Formula, dict[str, float]]] = [(f, {to: 1.0}) for to, f in rates.items()]
    for reaction in model.getListOfReactions():
        if reaction.getId() in rules or reaction.getId() in initial:
            raise ValueError(f"the reaction {reaction.getId()} shares its id. Rename one")
        rules[reaction.getId()] = _kinetic_law(reaction, model)
        columns += _columns(reaction, model, {*rules, *states, *starts, *set_by_tables})
    rows = {state: i for i, state in enumerate(states)}
    stoichiometry = np.zeros((len(states), len(columns)))
    for j, (_, shares) in enumerate(columns):
        stoichiometry[[rows[state] for state in shares], j] = list(shares.values())
    homes = {
        key: each.getCompartment()
        for key, each in species.items()
        if not each.getHasOnlySubstanceUnits()
    }
    return Network(
        states,
        {key: value for key, value in initial.items() if key not in rules},
        rules,
        [flux for flux, _ in columns],
        stoichiometry,
        [name(homes[state]) if state in homes and state not in rates else ONE for state in states],
        events,
        homes,
        {*declared, *(reaction.getId() for reaction in model.getListOfReactions())},
        {
            each.getId(): reaction.getId()
            for reaction in model.getListOfReactions()
            for each in _local_parameters(reaction)
        },
    )


def _declarations(model: Any) -> Iterator[tuple[str, Formula | None]]:
    """Each quantity, with the value that its own element gives."""
    for each in model.getListOfParameters():
        yield each.getId(), number(each.getValue()) if each.isSetValue() else None
    for each in model.getListOfCompartments():
        yield each.getId(), number(each.getSize()) if each.isSetSize() else ONE
    for each in model.getListOfSpecies():
        yield each.getId(), _initial_value(each)
    for each in _references(model):
        if each.isSetId():
            yield each.getId(), number(_count(each))


def _initial_value(species: Any) -> Formula | None:
    size, is_amount = name(species.getCompartment()), species.getHasOnlySubstanceUnits()
    if species.isSetInitialAmount() and species.isSetInitialConcentration():
        raise ValueError(
            f"{species.getId()} has both an initialAmount and an initialConcentration. Remove one"
        )
    if species.isSetInitialAmount():
        return call("divide", number(species.getInitialAmount()), ONE if is_amount else size)
    if species.isSetInitialConcentration():
        return call("times", number(species.getInitialConcentration()), size if is_amount else ONE)
    return None


def _references(model: Any) -> Iterator[Any]:
    for reaction in model.getListOfReactions():
        yield from (*reaction.getListOfReactants(), *reaction.getListOfProducts())


def _count(reference: Any) -> float:
    """Level 1 has a denominator, and libsbml reads a rational number of Level 2 into it as well."""
    count = reference.getStoichiometry()
    if not reference.getDenominator():
        raise ValueError(f"a stoichiometry of {reference.getSpecies()} has the denominator 0")
    return (1.0 if np.isnan(count) else count) / reference.getDenominator()


def _rules(model: Any) -> tuple[dict[str, Formula], dict[str, Formula]]:
    """The assignment rules, and the rate rules."""
    found = [
        (key := rule.getVariable(), (rule.isRate(), _formula(rule, model, f"the rule for {key}")))
        for rule in model.getListOfRules()
    ]
    found += [
        (each.getId(), (False, _formula(each.getStoichiometryMath(), model, "a stoichiometry")))
        for each in _references(model)
        if each.isSetId() and each.isSetStoichiometryMath()
    ]
    rules = _by_name("rules", found)
    return (
        {key: formula for key, (is_rate, formula) in rules.items() if not is_rate},
        {key: formula for key, (is_rate, formula) in rules.items() if is_rate},
    )


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [] if law is None else list(map(law.getParameter, range(law.getNumParameters())))


def _kinetic_law(reaction: Any, model: Any) -> Formula:
    label = f"the rate of {reaction.getId()}"
    local = _by_name(
        f"values in {label}",
        (
            (each.getId(), number(each.getValue()) if each.isSetValue() else None)
            for each in _local_parameters(reaction)
        ),
    )
    return _formula(reaction.getKineticLaw(), model, label, local)


def _columns(reaction: Any, model: Any, varied: set[str]) -> list[tuple[Formula, dict[str, float]]]:
    """The reaction's flux, and another for each stoichiometry that is a formula or is `varied`."""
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
            elif each.isSetId() and each.getId() in varied:
                factors.append(name(each.getId()))
            else:
                count = _count(each)
            if conversion := species.getConversionFactor() or model.getConversionFactor():
                factors.append(name(conversion))
            shares = columns.setdefault(call("times", *factors), {})
            shares[key] = shares.get(key, 0) + sign * count
    return list(columns.items())


def _event(event: Any, model: Any) -> SbmlEvent:
    label = f"the event {event.getId()}".strip()
    assignments = (
        (each.getVariable(), _formula(each, model, label))
        for each in event.getListOfEventAssignments()
    )
    return SbmlEvent(
        label,
        _formula(event.getTrigger(), model, label),
        _by_name(f"assignments in {label}", assignments),
        event.getTrigger().getInitialValue(),
        event.getTrigger().getPersistent(),
        event.getUseValuesFromTriggerTime(),
    )
