"""The steady state that one motion reaches, under any transformation.

The motion is followed to ever later horizons until it is at rest. Finding a root of the field would
not do: it may be another root than the motion reaches, and it knows nothing of conserved totals.

For the same reason, the derivatives do not come from the implicit function theorem, whose Jacobian
a conserved total makes singular. They are the sensitivities of the motion itself. The rule for
derivatives first finds the steady state, then differentiates one more solution up to a fixed
horizon, by which the slowest mode has decayed. It gives NaN unless the sensitivities have come to
rest too.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import nan_unless
from koopjax._ode.status import Status
from koopjax._problem.rules import follows_from_its_body
from koopjax._problem.system import System
from koopjax._solving.resting.equilibrium import (
    GROWTH,
    HORIZONS,
    MOVING,
    first_horizon,
    is_derivative_at_rest,
    verdict,
)
from koopjax._solving.resting.modes import linearised
from koopjax._solving.solution import Solution
from koopjax._transforming import no_change
from koopjax._types import Tangents

# The motion is looked at after these shares of the horizon. They are not simple fractions, which
# the period of an oscillation could match.
_LOOK_SHARES = 0.13, 0.73, 1.0


class AutonomousMotion(NamedTuple):
    """One initial state, and the system with no inputs that moves it."""

    x0: Array
    system: System
    per_state: Array  # The parameters that belong to this state alone.

    def rate(self, x: Array) -> Array:
        """Return the field's value at the state `x`."""
        return self.system.rate(x, self.per_state, jnp.zeros(0, x.dtype), jnp.zeros((), x.dtype))


class Rest(NamedTuple):
    """Where a motion came to rest, or why it did not."""

    x: Array  # (m,) The steady state. It is NaN unless the status is `OK`.
    status: Array  # A `Status`, or `MOVING` while the search goes on.
    error: Array  # (m,) The estimated error of the steady state.
    tol: Array  # (m,) The tolerance that it was held to.
    horizon: Array  # How long the motion was followed.
    decay_time: Array  # The time in which the slowest mode at rest decays.


Solve = Callable[..., Solution]
"""The public `solve`. It is passed as an argument because its module imports this one."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@follows_from_its_body
def settle(solve: Solve, motion: AutonomousMotion, tol: Array | None) -> Rest:
    """Follow `motion` until it is at rest, to the tolerance `tol`, which is `(m,)` or None."""
    x0 = motion.x0

    def look_further(last: Rest) -> Rest:
        """Follow the motion from its start to the next horizon, and judge it there."""
        # Under `vmap` a state that is done goes round with the others, so give it nothing to do.
        horizon = jnp.where(last.status == MOVING, last.horizon * GROWTH, 0)
        solution = _follow(solve, motion, horizon, tol)
        early, earlier, x = solution.ys
        linearisations = jax.vmap(functools.partial(linearised, motion.rate))(jnp.stack([early, x]))
        at_early, at_end = (jax.tree.map(operator.itemgetter(i), linearisations) for i in (0, 1))
        status, left, decay_time = verdict(
            motion.rate, at_early, earlier, at_end, horizon, solution.tol
        )
        status = jnp.where(
            (status == MOVING) & (horizon >= farthest), int(Status.UNSETTLED), status
        )
        # A motion whose errors grow is not on its way to rest.
        failure = jnp.where(
            solution.status == int(Status.CHAOS), int(Status.UNSETTLED), solution.status
        )
        status = jnp.where(solution.ok, status, failure).astype(np.int8)
        error = jnp.maximum(left, jnp.minimum(solution.error, solution.tol))
        return Rest(x, status, error, solution.tol, horizon, decay_time)

    first = first_horizon(linearised(motion.rate, x0))
    farthest = jnp.minimum(first * GROWTH**HORIZONS, jnp.finfo(x0.dtype).max / GROWTH**2)
    # Only the status and the horizon of this first carry are read. The others are placeholders.
    start = Rest(x0, jnp.int8(MOVING), x0, x0, first / GROWTH, jnp.zeros_like(first))
    rest = lax.while_loop(lambda rest: rest.status == MOVING, look_further, start)
    return rest._replace(x=jnp.where(rest.status == int(Status.OK), rest.x, jnp.nan))


def _follow(solve: Solve, motion: AutonomousMotion, horizon: Array, tol: Array | None) -> Solution:
    """Solve the motion, with an output at each of the `_LOOK_SHARES` of the `horizon`."""
    ts = horizon * jnp.array(_LOOK_SHARES, horizon.dtype)
    return solve(lambda x, params: params.rate(x), motion.x0, ts, motion._replace(x0=None), tol=tol)  # type: ignore[arg-type]


@functools.partial(settle.defjvp, symbolic_zeros=True)
def _settle_jvp(
    solve: Solve, primals: tuple[AutonomousMotion, Array | None], tangents: Tangents
) -> tuple[Rest, Rest]:
    """Return the steady state and its tangent, as the module's docstring describes."""
    (motion, tol), rest = primals, settle(solve, *primals)
    zero_tangent = no_change(rest)
    (leaves, structure), tangent_leaves = jax.tree.flatten(motion), jax.tree.leaves(tangents[0])
    input_tangents = {
        i: tangent
        for i, tangent in enumerate(tangent_leaves)
        if not isinstance(tangent, SymbolicZero) and tangent.size
    }
    if not input_tangents:
        return rest, zero_tangent
    # A state that starts at rest is soon done, but its derivatives need all its modes to decay.
    ok = rest.status == int(Status.OK)
    horizon = jnp.where(ok, jnp.maximum(rest.horizon, rest.decay_time), 0)

    def states_at_looks(inputs: dict[int, Array]) -> Array:
        """Return the states at the `_LOOK_SHARES`, with these `inputs` as the motion's leaves."""
        moved = jax.tree.unflatten(structure, [inputs.get(i, a) for i, a in enumerate(leaves)])
        return _follow(solve, moved, lax.stop_gradient(horizon), tol).ys

    point = {i: leaves[i] for i in input_tangents}
    ys, linear = jax.linearize(states_at_looks, point)
    # One random direction of all the inputs shows whether any derivative is still changing.
    rng = np.random.default_rng(0)
    probe = {
        i: jnp.where(a != 0, abs(a), 1) * rng.uniform(0.5, 1, a.shape).astype(a.dtype)
        for i, a in point.items()
    }
    _, earlier, last = linear(probe)
    relative_tol = (rest.tol / jnp.maximum(abs(rest.x), rest.tol)).min()
    is_sound = (
        ok & jnp.isfinite(ys).all() & is_derivative_at_rest(earlier, last, rest.tol, relative_tol)
    )
    return rest, zero_tangent._replace(x=nan_unless(is_sound, linear(input_tangents)[-1]))
