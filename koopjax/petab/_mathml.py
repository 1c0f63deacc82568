"""Converting the MathML of an SBML model from libsbml's trees to ours."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from koopjax.petab._files import optional_library
from koopjax.petab._formulas import TIME, FormulaTree, call, name, number

SbmlObject: TypeAlias = Any
"""An object of libsbml, such as a model or a reaction. That optional library declares no types."""

LocalNames: TypeAlias = Mapping[str, FormulaTree | None]
"""The values of a reaction's local parameters (None if unset), or of a function's arguments."""

_CONSTANTS = {"E": math.e, "PI": math.pi, "TRUE": 1, "FALSE": 0}
_OPERATORS = {"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power"}


def convert(tree: SbmlObject, model: SbmlObject, local: LocalNames) -> FormulaTree:
    """Return the formula for one of libsbml's trees.

    Calls of the `model`'s function definitions are written out, and `local` names are replaced.
    """
    sbml = optional_library("libsbml")
    if tree is None:
        raise ValueError("its formula is missing")
    kind = tree.getType()
    if tree.isNumber() or kind == sbml.AST_NAME_AVOGADRO:
        return number(tree.getValue())
    if kind == sbml.AST_NAME_TIME:
        return TIME
    if kind == sbml.AST_NAME:
        if (meaning := local.get(tree.getName(), name(tree.getName()))) is None:
            raise ValueError(f"its local parameter {tree.getName()} has no value. Give it one")
        return meaning
    for constant, value in _CONSTANTS.items():
        if kind == getattr(sbml, f"AST_CONSTANT_{constant}"):
            return number(value)
    if kind in (sbml.AST_FUNCTION_DELAY, sbml.AST_FUNCTION_RATE_OF):
        feature = "delays are" if kind == sbml.AST_FUNCTION_DELAY else "rateOf is"
        raise NotImplementedError(f"{feature} not supported")
    arguments = [convert(tree.getChild(i), model, local) for i in range(tree.getNumChildren())]
    if kind != sbml.AST_FUNCTION:
        return call(_OPERATORS.get(tree.getCharacter()) or tree.getName(), *arguments)
    definition = model.getFunctionDefinition(tree.getName())
    if definition is None or definition.getNumArguments() != len(arguments):
        raise ValueError(f"no function {tree.getName()} of {len(arguments)} arguments is defined")
    bound_arguments = {
        definition.getArgument(i).getName(): part for i, part in enumerate(arguments)
    }
    return convert(definition.getBody(), model, bound_arguments)
