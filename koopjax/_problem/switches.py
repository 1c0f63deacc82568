"""Reading the switches out of a captured function, and evaluating it with their branches held.

A switch is a comparison, `abs`, `floor`, a table look-up, or any other operation that `primitives`
does not know to be smooth. There are three kinds:

- A *held* switch can change along the motion. It has gaps, which the integrator watches, and with
  its branch held the function is smooth. See `branches`.
- A *fixed* switch reads only parameters, some of which differ between states. Each state keeps one
  branch throughout, so the integrator ignores it, and a polynomial must not.
- A *hidden* switch may differ between states, and nothing shows which branch a state takes.

Each function here takes the state and `per_state` as its first two arguments, and the time last.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import working_dtype
from koopjax._jax_internals import equations
from koopjax._problem.branches import Holder
from koopjax._problem.capture import Captured, Program
from koopjax._problem.holding import Walk, curves
from koopjax._problem.primitives import may_switch

MOST_KINKS = 32
"""With more kinks in the state, as in a network, a motion meets so many that landing on each would
cost more than the short steps with which the error control crosses them."""


class Switches(NamedTuple):
    """The switches of a function."""

    varies: tuple[bool, ...] = ()  # For each held gap, whether it may differ between states.
    is_loose: bool = False  # Whether a motion may cross a switch that is not held.
    holds_kinks: bool = True  # Whether those in the state are among the held.
    is_curved: bool = False  # Whether it is more than a polynomial in time on each branch.
    fixed: int = 0  # The number of gaps of its fixed switches.
    has_hidden: bool = False


@functools.lru_cache(maxsize=256)
def switches_of(program: Program, every_kink: bool = False) -> Switches:
    """With `every_kink`, kinks are held even if there are more than `MOST_KINKS`."""
    if not may_switch(program.jaxpr):
        return Switches(is_curved=any(map(curves, equations(program.jaxpr))))

    def surveyed(holds_kinks: bool) -> tuple[Switches, int]:
        moving, fixed = (Holder(None, None, working_dtype()) for _ in range(2))
        walk = Walk(moving, holds_kinks, fixed)
        types = [v.aval for v in (*program.jaxpr.constvars, *program.jaxpr.invars)]
        jax.make_jaxpr(lambda *values: walk.whole(program.jaxpr, values))(*types)
        switches = Switches(
            varies=tuple(walk.varies),
            is_loose=walk.is_loose,
            holds_kinks=holds_kinks,
            is_curved=walk.is_curved,
            fixed=fixed.size,
            has_hidden=walk.has_hidden,
        )
        return switches, walk.kinks

    switches, kinks = surveyed(holds_kinks=True)
    return switches if every_kink or kinks <= MOST_KINKS else surveyed(holds_kinks=False)[0]


def held(
    function: Captured,
    switches: Switches,
    arguments: Any,
    holder: Holder,
    *,
    value: bool = True,
) -> Any:
    """The function's value, if that is wanted, with the branches that the `holder` gives."""
    if not switches.varies:
        return function(*arguments) if value else None
    walk = Walk(holder, switches.holds_kinks)
    return walk.whole(function.program.jaxpr, function.inputs(arguments), value)


def fixed_switches(function: Captured, switches: Switches, arguments: Any) -> tuple[Array, Array]:
    """The gaps of the function's fixed switches, and the counts that say which branches they take.

    The `arguments` may end after the parameters, since no fixed switch reads the later ones.
    """
    jaxpr, dtype, inputs = function.program.jaxpr, working_dtype(), function.inputs(arguments)
    unread = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)][len(inputs) :]
    inputs += [jnp.zeros(aval.shape, aval.dtype) for aval in unread]  # type: ignore[attr-defined]
    # A negative slack lets every switch take the branch that its operands call for.
    fixed = Holder(None, jnp.full(switches.fixed, -1, dtype), dtype)
    if switches.fixed:
        Walk(Holder(None, None, dtype), switches.holds_kinks, fixed).whole(jaxpr, inputs, False)
    return fixed.results()
