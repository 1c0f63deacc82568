"""What the values in a captured function depend on."""

import enum
import functools
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Jaxpr, Literal


class Source(enum.IntFlag):
    """What a value depends on while every branch is held."""

    NONE = 0
    STATE = 1
    TIME = 2
    PER_STATE = 4  # The parameters that differ between states.
    STEP = 8  # Something that changes along the motion, but only at a switch or a knot.
    BRANCH = 16  # The branch of a switch, which may differ between states.
    KINK = 32  # A held kink, past which a value may stand exactly still, as `maximum(x, 0)` does.
    MOVING = STATE | TIME
    DIFFERS = STATE | PER_STATE | BRANCH


def of_inputs(jaxpr: Jaxpr) -> list[Source]:
    """The sources of a function's constants and arguments.

    Between `per_state` and the time come the parameters, and lastly the context of the input.
    """
    between = [Source.NONE] * (len(jaxpr.invars) - 3)
    if between:
        between[-1] = Source.STEP
    return [
        *[Source.NONE] * len(jaxpr.constvars),
        Source.STATE,
        Source.PER_STATE,
        *between,
        Source.TIME,
    ]


def joined(sources: Sequence[Source]) -> Source:
    return functools.reduce(Source.__or__, sources, Source.NONE)


def settled(source: Source) -> Source:
    """The source of a result that stays the same while the branches are held."""
    steps = Source.STEP if source & (Source.MOVING | Source.STEP) else Source.NONE
    return steps | (Source.BRANCH if source & Source.DIFFERS else Source.NONE)


def can_change(source: Source) -> bool:
    """Whether a switch on a value must be watched along the motion.

    One on earlier branches alone needs no watching, since it changes only when they do.
    """
    return bool(source & Source.MOVING) or Source.PER_STATE | Source.STEP in source


def needed(jaxpr: Jaxpr, results: Sequence[Any], with_slope: bool = False) -> set[Any]:
    """The variables that some `results` depend on, or those that their slopes do."""
    needed = {atom for atom in results if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        stops = with_slope and equation.primitive.name == "stop_gradient"
        if needed.intersection(equation.outvars) and not stops:
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return needed
