"""Reading an SBML model as a network of reactions, whose formulas keep the model's own names.

SBML has three ways to give a quantity a formula. An *initial assignment* holds at the start, an
*assignment rule* holds at all times, and a *rate rule* gives its derivative. A reaction's rate is
its *kinetic law*, and its *species references* say how much of each species it takes or makes.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Set
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from koopjax.petab import _vocabulary
from koopjax.petab._files import optional_library, reading
from koopjax.petab._formulas import ONE, FormulaTree, call, name, number
from koopjax.petab._mathml import LocalNames, SbmlObject, convert

_Value = TypeVar("_Value")

_Column = tuple[FormulaTree, dict[str, float]]
"""A column of the stoichiometry matrix: a flux, and how much of it goes to each state."""

# SBML's validation rules 104xx and 108xx concern only annotations and notes.
_COSMETIC_RULE_GROUPS = (104, 108)


class SbmlEvent(NamedTuple):
    """An event of the model: when its trigger turns true, some quantities get new values.

    Attributes:
        label: The event's name in messages.
        true_before: Whether the trigger counts as true just before the start.
        is_persistent: Whether it fires even if another event has made the trigger false again.
        uses_trigger_time: Whether its values come from before the other events of that instant.
    """

    label: str
    trigger: FormulaTree
    assignments: dict[str, FormulaTree]
    true_before: bool
    is_persistent: bool
    uses_trigger_time: bool


@dataclasses.dataclass(frozen=True)
class Network:
    """A model as differential equations: `d(states)/dt = stoichiometry @ fluxes / volumes`.

    A species stands for its concentration, or for its amount if it has only substance units.

    Attributes:
        states: The names of the `m` quantities that reactions, rate rules or events may change.
        initial: The initial value of each state and constant, or None if the model gives none.
        rules: The formulas that hold at all times: assignment rules, and each reaction's rate.
        fluxes: The `r` rates of the rate rules and the reactions.
        stoichiometry: `(m, r)` how much of each flux goes to each state.
        volumes: For each state, the size of its compartment, or 1 if its rate needs no dividing.
        compartments: The compartment of each state that is a concentration.
        declared: The names of the model's quantities and reactions.
        local_parameters: For the name of each local parameter, a reaction that has it.
    """

    states: list[str]
    initial: dict[str, FormulaTree | None]
    rules: dict[str, FormulaTree]
    fluxes: list[FormulaTree]
    stoichiometry: np.ndarray
    volumes: list[FormulaTree]
    events: list[SbmlEvent]
    compartments: dict[str, str]
    declared: set[str]
    local_parameters: dict[str, str]


def read(path: Path, set_by_tables: Set[str]) -> Network:
    """Read the model at `path`. The tables will give values to the names in `set_by_tables`."""
    sbml = optional_library("libsbml")
    text = path.read_text("utf-8-sig", errors="replace")
    if "<!DOCTYPE" in text:  # A DOCTYPE could name other files, or addresses, to read.
        raise ValueError(f"{path.name} has a DOCTYPE, which SBML does not use. Remove it.")
    document = sbml.readSBMLFromString(text)
    model = document.getModel()
    if model is not None:
        for feature in _unsupported_features(document):
            raise NotImplementedError(f"{path.name}: {feature} not supported.")
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not _is_cosmetic(error):
            message = " ".join(error.getMessage().split())
            raise ValueError(f"{path.name}, line {error.getLine()}, is not valid SBML: {message}")
    if model is None:
        raise ValueError(f"{path.name} holds no SBML model.")
    with reading(path.name):
        _vocabulary.check(text)
        return _read_network(model, set_by_tables)


def _is_cosmetic(error: SbmlObject) -> bool:
    """Return whether an error is in a drawing, annotation or note, as in many published models."""
    return (
        error.getPackage() in _vocabulary.DRAWING_PACKAGES
        or error.getErrorId() // 100 in _COSMETIC_RULE_GROUPS
    )


def _unsupported_features(document: SbmlObject) -> Iterator[str]:
    """Yield each unsupported feature of the model, as the words that go before "not supported"."""
    model = document.getModel()
    for package in map(document.getPlugin, range(document.getNumPlugins())):
        if (title := package.getPackageName()) not in _vocabulary.HARMLESS_PACKAGES:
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
        if event.isSetDelay() and _read_formula(event.getDelay(), model, "a delay") is not number(
            0
        ):
            yield f"events with a delay, such as {event.getId()}, are"
        if event.isSetPriority() and model.getNumEvents() > 1:
            yield f"events with a priority, such as {event.getId()}, are"


def _read_formula(
    element: SbmlObject, model: SbmlObject, label: str, local: LocalNames | None = None
) -> FormulaTree:
    """Return the formula that an element holds. The `label` names it in messages."""
    with reading(label):
        return convert(None if element is None else element.getMath(), model, local or {})


def _by_name(what: str, pairs: Iterable[tuple[str, _Value]]) -> dict[str, _Value]:
    """Return a dict of the `pairs`, and refuse two that give one name different values.

    One of the two would otherwise be ignored. `what` is the plural noun for them in the message.
    """
    values: dict[str, _Value] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise ValueError(f"{key} has two different {what}. Remove one")
    return values


def _read_network(model: SbmlObject, set_by_tables: Set[str]) -> Network:
    """Return the network of a valid model, and refuse a quantity that is defined in two ways."""
    declared = _by_name("declarations", _declarations(model))
    initial_assignments = _by_name(
        "initial assignments",
        (
            (
                key := element.getSymbol(),
                _read_formula(element, model, f"the initial assignment to {key}"),
            )
            for element in model.getListOfInitialAssignments()
        ),
    )
    initial = declared | initial_assignments
    rules, rate_rules = _read_rules(model)
    for key in initial_assignments.keys() & rules.keys():
        if initial_assignments[key] is not rules[key]:
            raise ValueError(f"{key} has an initial assignment and an assignment rule. Remove one")
    events = [_read_event(element, model) for element in model.getListOfEvents()]
    species = {
        element.getId(): element
        for element in model.getListOfSpecies()
        if element.getId() not in rules
    }
    assigned = [target for event in events for target in event.assignments]
    states = list(dict.fromkeys([*species, *rate_rules, *assigned]))
    for state in states:
        if state not in initial or state in rules:
            raise ValueError(f"{state} is changed, but is undefined or has an assignment rule")
    columns: list[_Column] = [(rate, {state: 1.0}) for state, rate in rate_rules.items()]
    for reaction in model.getListOfReactions():
        if reaction.getId() in rules or reaction.getId() in initial:
            raise ValueError(f"the reaction {reaction.getId()} shares its id. Rename one")
        rules[reaction.getId()] = _kinetic_law(reaction, model)
        columns += _reaction_columns(
            reaction, model, {*rules, *states, *initial_assignments, *set_by_tables}
        )
    rows = {state: i for i, state in enumerate(states)}
    stoichiometry = np.zeros((len(states), len(columns)))
    for j, (_, shares) in enumerate(columns):
        stoichiometry[[rows[state] for state in shares], j] = list(shares.values())
    compartments = {
        key: element.getCompartment()
        for key, element in species.items()
        if not element.getHasOnlySubstanceUnits()
    }
    return Network(
        states,
        initial={key: value for key, value in initial.items() if key not in rules},
        rules=rules,
        fluxes=[flux for flux, _ in columns],
        stoichiometry=stoichiometry,
        volumes=[
            name(compartments[state]) if state in compartments and state not in rate_rules else ONE
            for state in states
        ],
        events=events,
        compartments=compartments,
        declared={*declared, *(reaction.getId() for reaction in model.getListOfReactions())},
        local_parameters={
            element.getId(): reaction.getId()
            for reaction in model.getListOfReactions()
            for element in _local_parameters(reaction)
        },
    )


def _declarations(model: SbmlObject) -> Iterator[tuple[str, FormulaTree | None]]:
    """Yield the name of each quantity, with the value that its own element gives, if any."""
    for element in model.getListOfParameters():
        yield element.getId(), number(element.getValue()) if element.isSetValue() else None
    for element in model.getListOfCompartments():
        yield element.getId(), number(element.getSize()) if element.isSetSize() else ONE
    for element in model.getListOfSpecies():
        yield element.getId(), _initial_value(element)
    for element in _species_references(model):
        if element.isSetId():
            yield element.getId(), number(_stoichiometry(element))


def _initial_value(species: SbmlObject) -> FormulaTree | None:
    """Return a species' initial value, as the amount or the concentration that it stands for."""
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


def _species_references(model: SbmlObject) -> Iterator[SbmlObject]:
    """Yield the reactants and the products of every reaction."""
    for reaction in model.getListOfReactions():
        yield from (*reaction.getListOfReactants(), *reaction.getListOfProducts())


def _stoichiometry(reference: SbmlObject) -> float:
    """Return how much of a species one occurrence of a reaction takes or makes, by default 1.

    SBML Level 1 has a denominator, which libsbml also uses for a rational number of Level 2.
    """
    count = reference.getStoichiometry()
    if not reference.getDenominator():
        raise ValueError(f"a stoichiometry of {reference.getSpecies()} has the denominator 0")
    return (1.0 if np.isnan(count) else count) / reference.getDenominator()


def _read_rules(model: SbmlObject) -> tuple[dict[str, FormulaTree], dict[str, FormulaTree]]:
    """Return the assignment rules and the rate rules, each keyed by the quantity that it sets."""
    pairs = [
        (
            key := rule.getVariable(),
            (rule.isRate(), _read_formula(rule, model, f"the rule for {key}")),
        )
        for rule in model.getListOfRules()
    ]
    pairs += [
        (
            reference.getId(),
            (False, _read_formula(reference.getStoichiometryMath(), model, "a stoichiometry")),
        )
        for reference in _species_references(model)
        if reference.isSetId() and reference.isSetStoichiometryMath()
    ]
    rules = _by_name("rules", pairs)
    return (
        {key: formula for key, (is_rate, formula) in rules.items() if not is_rate},
        {key: formula for key, (is_rate, formula) in rules.items() if is_rate},
    )


def _local_parameters(reaction: SbmlObject) -> list[SbmlObject]:
    """Return the parameters that only this reaction's kinetic law can see."""
    law = reaction.getKineticLaw()
    return [] if law is None else list(map(law.getParameter, range(law.getNumParameters())))


def _kinetic_law(reaction: SbmlObject, model: SbmlObject) -> FormulaTree:
    """Return a reaction's rate, with the values of its local parameters written in."""
    label = f"the rate of {reaction.getId()}"
    local = _by_name(
        f"values in {label}",
        (
            (parameter.getId(), number(parameter.getValue()) if parameter.isSetValue() else None)
            for parameter in _local_parameters(reaction)
        ),
    )
    return _read_formula(reaction.getKineticLaw(), model, label, local)


def _reaction_columns(reaction: SbmlObject, model: SbmlObject, varied: set[str]) -> list[_Column]:
    """Return the columns that a reaction adds to the stoichiometry matrix.

    Usually there is one. But the matrix holds only numbers, so any other factor is multiplied into
    a flux of its own: a conversion factor, or a stoichiometry that is a formula or is named in
    `varied`.
    """
    columns: dict[FormulaTree, dict[str, float]] = {}
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in side:
            if (species := model.getSpecies(key := reference.getSpecies())) is None:
                raise ValueError(f"{reaction.getId()} changes {key}, which is not a species")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if model.getRule(key) is not None:
                raise ValueError(f"{key} is changed by both a rule and {reaction.getId()}")
            factors, count = [name(reaction.getId())], 1.0
            if reference.isSetStoichiometryMath():
                factors.append(
                    _read_formula(reference.getStoichiometryMath(), model, "a stoichiometry")
                )
            elif reference.isSetId() and reference.getId() in varied:
                factors.append(name(reference.getId()))
            else:
                count = _stoichiometry(reference)
            if conversion := species.getConversionFactor() or model.getConversionFactor():
                factors.append(name(conversion))
            shares = columns.setdefault(call("times", *factors), {})
            shares[key] = shares.get(key, 0) + sign * count
    return list(columns.items())


def _read_event(event: SbmlObject, model: SbmlObject) -> SbmlEvent:
    """Return the trigger, the assignments and the settings of one of libsbml's events."""
    label = f"the event {event.getId()}".strip()
    assignments = (
        (assignment.getVariable(), _read_formula(assignment, model, label))
        for assignment in event.getListOfEventAssignments()
    )
    return SbmlEvent(
        label,
        _read_formula(event.getTrigger(), model, label),
        _by_name(f"assignments in {label}", assignments),
        true_before=event.getTrigger().getInitialValue(),
        is_persistent=event.getTrigger().getPersistent(),
        uses_trigger_time=event.getUseValuesFromTriggerTime(),
    )
