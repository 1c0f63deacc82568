"""The steady state that one motion reaches, under any transformation.

The motion is followed to ever later horizons until it is at rest. A root of the field would not do:
it may be another one than the motion reaches, and knows nothing of conserved totals. For the same
reason, derivatives are those of the motion, followed until they are at rest too.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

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

_LOOKS = 0.13, 0.73, 1.0  # Shares of the horizon. No simple fractions, which a period could match.


class Motion(NamedTuple):
    """One state, and a system with no inputs."""

    x0: Array
    system: System
    own: Array

    def rate(self, x: Array) -> Array:
        return self.system.rate(x, self.own, jnp.zeros(0, x.dtype), jnp.zeros((), x.dtype))


class Rest(NamedTuple):
    x: Array  # (m,) NaN unless the status is OK.
    status: Array
    error: Array  # (m,)
    tol: Array  # (m,)
    horizon: Array  # How long the motion was followed.
    decay_time: Array  # That of the slowest mode at rest.


Solve = Callable[..., Solution]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@follows_from_its_body
def settle(solve: Solve, motion: Motion, tol: Any) -> Rest:
    """Where `motion` comes to rest, to the tolerance `tol`, which is `(m,)` or None."""
    x0 = motion.x0

    def look_further(last: Rest) -> Rest:
        # Under `vmap` a state that is done goes round with the others, so give it nothing to do.
        horizon = jnp.where(last.status == MOVING, last.horizon * GROWTH, 0)
        found = _follow(solve, motion, horizon, tol)
        early, earlier, x = found.ys
        both = jax.vmap(functools.partial(linearised, motion.rate))(jnp.stack([early, x]))
        first, now = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
        status, left, decay_time = verdict(motion.rate, first, earlier, now, horizon, found.tol)
        status = jnp.where(
            (status == MOVING) & (horizon >= farthest), int(Status.UNSETTLED), status
        )
        # A motion whose errors grow is not on its way to rest.
        failure = jnp.where(found.status == int(Status.CHAOS), int(Status.UNSETTLED), found.status)
        status = jnp.where(found.ok, status, failure).astype(np.int8)
        error = jnp.maximum(left, jnp.minimum(found.error, found.tol))
        return Rest(x, status, error, found.tol, horizon, decay_time)

    first = first_horizon(linearised(motion.rate, x0))
    farthest = jnp.minimum(first * GROWTH**HORIZONS, jnp.finfo(x0.dtype).max / GROWTH**2)
    start = Rest(x0, jnp.int8(MOVING), x0, x0, first / GROWTH, jnp.zeros_like(first))
    rest = lax.while_loop(lambda rest: rest.status == MOVING, look_further, start)
    return rest._replace(x=jnp.where(rest.status == int(Status.OK), rest.x, jnp.nan))


def _follow(solve: Solve, motion: Motion, horizon: Array, tol: Any) -> Solution:
    ts = horizon * jnp.array(_LOOKS, horizon.dtype)
    return solve(lambda x, held: held.rate(x), motion.x0, ts, motion._replace(x0=None), tol=tol)  # type: ignore[arg-type]


@functools.partial(settle.defjvp, symbolic_zeros=True)
def _settle_jvp(solve: Solve, primals: Any, tangents: Any) -> tuple[Rest, Rest]:
    (motion, tol), rest = primals, settle(solve, *primals)
    still = no_change(rest)
    (leaves, structure), given = jax.tree.flatten(motion), jax.tree.leaves(tangents[0])
    moves = {i: m for i, m in enumerate(given) if not isinstance(m, SymbolicZero) and m.size}
    if not moves:
        return rest, still
    # A state that starts at rest is soon done, but its derivatives need all its modes to decay.
    ok = rest.status == int(Status.OK)
    horizon = jnp.where(ok, jnp.maximum(rest.horizon, rest.decay_time), 0)

    def looks(given: dict[int, Array]) -> Array:
        moved = jax.tree.unflatten(structure, [given.get(i, a) for i, a in enumerate(leaves)])
        return _follow(solve, moved, lax.stop_gradient(horizon), tol).ys

    point = {i: leaves[i] for i in moves}
    ys, linear = jax.linearize(looks, point)
    # One direction of all the inputs shows whether any derivative is still on the move.
    rng = np.random.default_rng(0)
    probe = {
        i: jnp.where(a != 0, abs(a), 1) * rng.uniform(0.5, 1, a.shape).astype(a.dtype)
        for i, a in point.items()
    }
    _, earlier, last = linear(probe)
    relative = (rest.tol / jnp.maximum(abs(rest.x), rest.tol)).min()
    is_sound = (
        ok & jnp.isfinite(ys).all() & is_derivative_at_rest(earlier, last, rest.tol, relative)
    )
    return rest, still._replace(x=nan_unless(is_sound, linear(moves)[-1]))
