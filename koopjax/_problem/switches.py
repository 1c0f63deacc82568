"""Finding the switches in a captured function, and evaluating it with their branches held.

A switch is a comparison, `abs`, `floor`, a table look-up, or any other operation that
`primitives.py` does not know to be smooth. Users do not declare their switches. The function's
jaxpr is walked once with abstract values (`holding.py`), which sorts them into three kinds:

- A *held* switch can change along the motion. It has gaps, which the integrator watches, and with
  its branch held the function is smooth. `branches.py` explains the method.
- A *fixed* switch reads only parameters, some of which differ between states. Each state keeps one
  branch throughout, so the integrator ignores it. A polynomial must not serve states on both sides.
- A *hidden* switch may differ between states, and nothing shows which branch a state takes.

Every captured function that comes here takes the state and the per-state parameters as its first
two arguments, and the time as its last.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import working_dtype
from koopjax._jax_internals import array_type, equations
from koopjax._problem.branches import Holder
from koopjax._problem.capture import Captured, Program
from koopjax._problem.holding import Walk, is_nonpolynomial
from koopjax._problem.primitives import may_switch
from koopjax._types import PyTree

MAX_HELD_KINKS = 32
"""The most gaps of kinks in the state that are held. If a function has more, none of them is.

With more, as in a neural network, a motion meets so many kinks that landing on each would cost more
than the short steps with which the error control crosses them.
"""


class Switches(NamedTuple):
    """A summary of the switches in a captured function.

    Attributes:
        varies: For each held gap, whether it may differ between states. A switch on the time alone
            does not.
        is_loose: Whether a motion may cross a switch that is not held.
        holds_kinks: Whether the kinks in the state are among the held switches.
        is_curved: Whether, on some branch, the function may be more than a polynomial in the state
            and the time.
        fixed: The number of gaps of the fixed switches.
        has_hidden: Whether there is a hidden switch.
    """

    varies: tuple[bool, ...] = ()
    is_loose: bool = False
    holds_kinks: bool = True
    is_curved: bool = False
    fixed: int = 0
    has_hidden: bool = False


@functools.lru_cache(maxsize=256)
def switches_of(program: Program, *, every_kink: bool = False) -> Switches:
    """Find and classify the switches in a program.

    With `every_kink`, the kinks in the state are held even if there are more than `MAX_HELD_KINKS`.
    """
    if not may_switch(program.jaxpr):
        return Switches(is_curved=any(map(is_nonpolynomial, equations(program.jaxpr))))

    def survey(holds_kinks: bool) -> tuple[Switches, int]:
        """Return the summary, and how many of its gaps belong to kinks in the state."""
        holder, fixed = (Holder(None, None, working_dtype()) for _ in range(2))
        walk = Walk(holder, holds_kinks, fixed)
        types = [v.aval for v in (*program.jaxpr.constvars, *program.jaxpr.invars)]
        jax.make_jaxpr(lambda *values: walk.evaluate(program.jaxpr, values))(*types)
        switches = Switches(
            varies=tuple(walk.varies),
            is_loose=walk.is_loose,
            holds_kinks=holds_kinks,
            is_curved=walk.is_curved,
            fixed=fixed.size,
            has_hidden=walk.has_hidden,
        )
        return switches, walk.kink_count

    switches, kink_count = survey(holds_kinks=True)
    return switches if every_kink or kink_count <= MAX_HELD_KINKS else survey(holds_kinks=False)[0]


def held(
    function: Captured, switches: Switches, arguments: tuple[PyTree, ...], holder: Holder
) -> Array:
    """Evaluate a function on the branches that the `holder` gives, which also collects its gaps."""
    if not switches.varies:
        return function(*arguments)
    walk = Walk(holder, switches.holds_kinks)
    return walk.evaluate(function.program.jaxpr, function.inputs(arguments))


def record_gaps(
    function: Captured, switches: Switches, arguments: tuple[PyTree, ...], holder: Holder
) -> None:
    """Record a function's gaps in the `holder`, as `held` does, without computing its value."""
    if switches.varies:
        walk = Walk(holder, switches.holds_kinks)
        walk.record_gaps(function.program.jaxpr, function.inputs(arguments))


def fixed_switches(
    function: Captured, switches: Switches, arguments: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    """Return the gaps of a function's fixed switches, and the counts that give their branches.

    The `arguments` may end after the parameters, since no fixed switch reads the later ones.
    """
    jaxpr, dtype, inputs = function.program.jaxpr, working_dtype(), function.inputs(arguments)
    unread = [array_type(v) for v in (*jaxpr.constvars, *jaxpr.invars)][len(inputs) :]
    inputs += [jnp.zeros(aval.shape, aval.dtype) for aval in unread]
    # A negative noise lets every switch take the branch that its operands call for.
    fixed = Holder(None, jnp.full(switches.fixed, -1, dtype), dtype)
    if switches.fixed:
        Walk(Holder(None, None, dtype), switches.holds_kinks, fixed).record_gaps(jaxpr, inputs)
    return fixed.results()
