"""The steady state that one motion reaches, under any transformation.

The motion is followed to ever later horizons until it is at rest. A root of the field would not do:
it may be another one than the motion reaches, and knows nothing of conserved totals. For the same
reason, derivatives are those of the motion, followed until they are at rest too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import nan_unless
from koopjax._ode.status import Status
from koopjax._problem.system import System
from koopjax._solving.solution import Solution

_GROWTH = 4.0  # Each horizon over the last. The earlier runs then add a third to the work.
_HORIZONS = 50  # They span 30 decades, which is more than the rates of any model do.
_LOOKS = 0.13, 0.73, 1.0  # Shares of the horizon. No simple fractions, which a period could match.
_MARGIN = 0.1  # Of the tolerance, for the way that is left. Newton's step may fall short of it.
_DECAYS = 40.0  # Time constants after which a mode has decayed to rounding.
_TURNS = 1e3  # Motion that has not halved in so many of its own time constants never settles...
_STIFF_TURNS = 50.0  # ...or in these, if it is stiff: each then takes a hundred times the steps.
_MOST_TURNS = 1e5  # After so many, no motion is followed further.
_ROUNDINGS = 1e3  # A rate within this many roundings of its own terms may be zero.
_DRIFT = 100.0  # Relative tolerances by which a derivative at rest may differ between two looks.
_MOVING = -1  # The status while the search goes on.


class Motion(NamedTuple):
    """One state, and a system with no inputs."""

    x0: Array
    system: System
    own: Array

    def rate(self, x: Array) -> Array:
        return self.system.rate(x, self.own, jnp.zeros(0, x.dtype), jnp.zeros((), x.dtype))

    def jacobian(self, x: Array) -> Array:
        slopes = jax.jacfwd(self.rate)(x)
        return jnp.where(jnp.isfinite(slopes), slopes, 0)  # As of a square root at zero.


class Rest(NamedTuple):
    x: Array  # (m,) NaN unless the status is OK.
    status: Array
    error: Array  # (m,)
    tol: Array  # (m,)
    horizon: Array  # How long the motion was followed.


Solve = Callable[..., Solution]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def settle(solve: Solve, motion: Motion, tol: Any) -> Rest:
    """Where `motion` comes to rest, to the tolerance `tol`, which is `(m,)` or None."""
    x0 = motion.x0

    def look_further(last: Rest) -> Rest:
        # Under `vmap` a state that is done goes round with the others, so give it nothing to do.
        horizon = jnp.where(last.status == _MOVING, last.horizon * _GROWTH, 0)
        found = _follow(solve, motion, horizon, tol)
        early, earlier, x = found.ys
        left = jnp.maximum(abs(_newton_step(motion, x, found.tol)), abs(x - earlier))
        is_at_rest = (left <= _MARGIN * found.tol).all() & ~_may_depart(motion, x, horizon)
        is_hopeless = _is_restless(motion, early, x, horizon, found.tol) | (horizon >= farthest)
        status = jnp.where(is_hopeless, int(Status.UNSETTLED), _MOVING)
        status = jnp.where(is_at_rest, int(Status.OK), status)
        # A motion whose errors grow is not on its way to rest.
        failure = jnp.where(found.status == int(Status.CHAOS), int(Status.UNSETTLED), found.status)
        status = jnp.where(found.ok, status, failure).astype(np.int8)
        error = jnp.maximum(left, jnp.minimum(found.error, found.tol))
        return Rest(x, status, error, found.tol, horizon)

    first = _DECAYS / _fastest_rate(motion)
    farthest = jnp.minimum(first * _GROWTH**_HORIZONS, jnp.finfo(x0.dtype).max / _GROWTH**2)
    start = Rest(x0, jnp.int8(_MOVING), x0, x0, first / _GROWTH)
    rest = lax.while_loop(lambda rest: rest.status == _MOVING, look_further, start)
    return rest._replace(x=jnp.where(rest.status == int(Status.OK), rest.x, jnp.nan))


def _follow(solve: Solve, motion: Motion, horizon: Array, tol: Any) -> Solution:
    ts = horizon * jnp.array(_LOOKS, horizon.dtype)
    return solve(lambda x, held: held.rate(x), motion.x0, ts, motion._replace(x0=None), tol=tol)  # type: ignore[arg-type]


def _fastest_rate(motion: Motion) -> Array:
    """At the start, or 1 if nothing there tells."""
    x0 = motion.x0
    rate = abs(jnp.linalg.eigvals(motion.jacobian(x0))).max()
    speed = abs(motion.rate(x0)).max() / abs(x0).max()
    rate = jnp.maximum(rate, jnp.where(jnp.isfinite(speed), speed, 0))
    return jnp.where(rate > 0, rate, 1)


def _damped_step(motion: Motion, x: Array, damping: Array, tol: Array) -> Array:
    """An implicit Euler step of length `1 / damping`, in units of the tolerance."""
    matrix = jnp.diag(jnp.broadcast_to(damping, x.shape)) - motion.jacobian(x) * tol / tol[:, None]
    sizes = abs(matrix).max(1)
    return jnp.linalg.solve(matrix / sizes[:, None], motion.rate(x) / tol / sizes)


def _newton_step(motion: Motion, x: Array, tol: Array) -> Array:
    """The way that is left, however slowly the state moves along it.

    A conserved total makes the Jacobian singular. So the step is damped, by just enough that the
    rounding of the rates cannot move it by the tolerance.
    """
    limits = jnp.finfo(x.dtype)
    terms = (abs(motion.jacobian(x)) * (abs(x) + tol)).sum(1)
    damping = limits.eps / _MARGIN**2 * terms / tol
    return tol * _damped_step(motion, x, jnp.maximum(damping, limits.tiny**0.5), tol)


def _is_restless(motion: Motion, early: Array, x: Array, horizon: Array, tol: Array) -> Array:
    """Whether the state moves about as far in a sliver of the horizon as in the whole of it.

    It must do so both `early` and late, which one sudden change, such as an ignition, does not.
    """

    def reaches(time: Array) -> Array:
        steps = jax.vmap(lambda x: _damped_step(motion, x, 1 / time, tol))(jnp.stack([early, x]))
        return jnp.linalg.norm(steps, axis=1)

    whole = reaches(horizon)
    is_stiff = horizon * abs(_growth_rates(motion, x)).max() > _TURNS
    turns = jnp.where(is_stiff, _STIFF_TURNS, _TURNS)
    turns = jnp.where(whole[1] < whole[0] / 2, _MOST_TURNS, turns)
    return (reaches(horizon / turns) > jnp.maximum(1, whole / 2)).all()


def _growth_rates(motion: Motion, x: Array) -> Array:
    """Of small departures from `x`. Zero for those that rounding cannot tell from a neutral one."""
    rates = jnp.linalg.eigvals(motion.jacobian(x))
    floor = _ROUNDINGS * jnp.finfo(x.dtype).eps * abs(rates).max()
    return jnp.where(abs(rates.real) > floor, rates.real, 0)


def _may_depart(motion: Motion, x: Array, horizon: Array) -> Array:
    """Whether `x` is unstable, and the least departure from it has not yet had time to show."""
    growth = _growth_rates(motion, x).max() * horizon
    return (growth > 0) & (growth < -np.log(jnp.finfo(x.dtype).tiny))


@functools.partial(settle.defjvp, symbolic_zeros=True)
def _settle_jvp(solve: Solve, primals: Any, tangents: Any) -> tuple[Rest, Rest]:
    (motion, tol), rest = primals, settle(solve, *primals)
    still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), rest)
    (leaves, structure), given = jax.tree.flatten(motion), jax.tree.leaves(tangents[0])
    moves = {i: m for i, m in enumerate(given) if not isinstance(m, SymbolicZero) and m.size}
    if not moves:
        return rest, still
    # A state that starts at rest is soon done, but its derivatives need all its modes to decay.
    ok = rest.status == int(Status.OK)
    rates = _growth_rates(*lax.stop_gradient((motion, jnp.where(ok, rest.x, motion.x0))))
    slowest = jnp.where(rates < 0, -rates, jnp.inf).min()
    horizon = jnp.where(ok, jnp.maximum(rest.horizon, _DECAYS / slowest), 0)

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
    allowed = _DRIFT * (rest.tol + jnp.minimum(relative, _DRIFT**-2) * abs(last))
    is_sound = ok & jnp.isfinite(ys).all() & (abs(last - earlier) <= allowed).all()
    return rest, still._replace(x=nan_unless(is_sound, linear(moves)[-1]))
