"""What the values in a captured function depend on.

The kind of a switch follows from what its operands depend on. So `holding.py` gives every value a
`Source`, starting from those of the function's arguments.
"""

import enum
import functools
from collections.abc import Sequence

from jax.extend.core import Jaxpr, Literal, Var

from koopjax._jax_internals import STOP_GRADIENT, Atom


class Source(enum.IntFlag):
    """The set of things that a value depends on while every branch is held.

    Attributes:
        NONE: Only constants, and parameters that all states share.
        STATE: The state.
        TIME: The time.
        PER_STATE: The parameters that differ between states.
        STEP: Something that changes along the motion, but only at a switch or a knot.
        BRANCH: The branch of a switch, which may differ between states.
        KINK: A held switch with a kink, such as `maximum(x, 0)`. Its result may stay exactly
            constant for a while, so a test for equality on it must be treated as a switch too.
        MOVING: A mask for the sources that change continuously along the motion.
        DIFFERS: A mask for the sources that may differ between states.
    """

    NONE = 0
    STATE = 1
    TIME = 2
    PER_STATE = 4
    STEP = 8
    BRANCH = 16
    KINK = 32
    MOVING = STATE | TIME
    DIFFERS = STATE | PER_STATE | BRANCH


def sources_of_inputs(jaxpr: Jaxpr) -> list[Source]:
    """Return the sources of a captured function's constants and arguments.

    The arguments are the state, the per-state parameters, the shared parameters, the context of the
    segment, and the time. The *context* is the array from which the forcing inputs are read during
    one segment, so it changes only between segments. Whatever comes just before the time is taken
    for the context.
    """
    # These are the arguments other than the state, the per-state parameters and the time.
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
    """Return the source of a value that depends on all of these."""
    return functools.reduce(Source.__or__, sources, Source.NONE)


def piecewise_constant(source: Source) -> Source:
    """Return the source of a result that is constant while the branches are held, such as a flag.

    `source` is that of the operands from which the result is computed.
    """
    steps = Source.STEP if source & (Source.MOVING | Source.STEP) else Source.NONE
    return steps | (Source.BRANCH if source & Source.DIFFERS else Source.NONE)


def can_change(source: Source) -> bool:
    """Return whether a switch on a value with this source must be watched along the motion.

    A switch that reads only the branches of earlier switches needs no watching, since it changes
    only when they do.
    """
    # The second test is for a value with both sources, such as a per-state parameter times an
    # earlier switch's flag.
    return bool(source & Source.MOVING) or Source.PER_STATE | Source.STEP in source


def needed_variables(
    jaxpr: Jaxpr, results: Sequence[Atom], *, for_derivatives: bool = False
) -> set[Var]:
    """Return the variables that some `results` depend on.

    With `for_derivatives`, leave out the variables that reach them only through `stop_gradient`.
    """
    needed = {atom for atom in results if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        stops = for_derivatives and equation.primitive.name == STOP_GRADIENT
        if needed.intersection(equation.outvars) and not stops:
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return needed
