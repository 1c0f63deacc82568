"""Judging whether a motion has come to rest, or never will, from the field around its states.

The motion is followed for a time called the *horizon*, and is looked at early, late and at the end.
It is at rest if it has all but stopped, Newton's step to the equilibrium is far within the
tolerance, and no slow or unstable mode could still take it away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._ode.status import Status
from koopjax._solving.resting.modes import Local, modes
from koopjax._solving.resting.rounding import Rate
from koopjax._types import Scalar

GROWTH = 4.0
"""The ratio of each horizon to the one before. The earlier runs then add a third to the work."""

HORIZONS = 50
"""The most horizons that are tried. They span 30 decades, more than the rates of any model do."""

DECAYS = 40.0
"""The number of time constants after which a mode has decayed to rounding."""

MOVING = -1
"""The status while the search goes on."""

# A derivative at rest may differ by this many tolerances between two times late in the motion.
_DERIVATIVE_DRIFT = 100.0
# At rest, the distance that is left is within this share of the tolerance. The share is small
# because Newton's step may fall short of the true distance.
_REST_SHARE = 0.1
# A motion that has not halved in this many of its own time constants is taken never to settle.
_TIME_CONSTANTS = 1e3
# A stiff motion gets only this many time constants, since each takes a hundred times the steps.
_STIFF_TIME_CONSTANTS = 50.0
# Even a motion that is dying down is followed for no more than this many time constants.
_MAX_TIME_CONSTANTS = 1e5
# The field's rounding may move the equilibrium by at most this share of the tolerance.
_MAX_ROUNDING_SHIFT = 0.5


class RestVerdict(NamedTuple):
    """The judgement on a motion at one horizon."""

    status: Array  # `OK`, `MOVING`, `UNSETTLED` or `ROUNDING`.
    left: Array  # (m,) The distance that is left to the equilibrium.
    decay_time: Array  # The time in which the slowest mode decays, or zero if none does.


def first_horizon(start: Local) -> Array:
    """Return the time in which the fastest mode at the `start` decays.

    The rate comes from the Jacobian or from the state's relative speed. If both are zero it is 1.
    """
    rate = abs(jnp.linalg.eigvals(start.jacobian)).max()
    speed = abs(start.rate).max() / abs(start.x).max()
    rate = jnp.maximum(rate, jnp.where(jnp.isfinite(speed), speed, 0))
    return DECAYS / jnp.where(rate > 0, rate, 1)


def verdict(
    rate: Rate, early: Local, earlier: Array, last: Local, horizon: Array, tol: Array
) -> RestVerdict:
    """Judge whether a motion is at rest, from three of its states.

    Args:
        rate: The field, as a function of the state alone.
        early: The field around a state early in the motion.
        earlier: A state `(m,)` from some time before the last.
        last: The field around the state at the horizon.
        horizon: How long the motion has been followed.
        tol: The absolute tolerance `(m,)` on the state.
    """
    limits, slow = jnp.finfo(tol.dtype), modes(rate, early, earlier, last, horizon, tol)
    left = jnp.maximum(abs(_newton_step(last, tol)), abs(last.x - earlier))
    seems_still = (left <= _REST_SHARE * tol).all() & (
        slow.distance <= _REST_SHARE + slow.rounding_shift
    ).all()
    # An unstable state may yet depart, until the least departure has had time to show.
    growth = slow.growth_rates.max() * horizon
    may_depart = (growth > 0) & (growth < -np.log(limits.tiny))
    is_at_rest = seems_still & ~slow.drifts & ~may_depart
    is_unclear = slow.is_too_slow | (is_at_rest & (slow.rounding_shift > _MAX_ROUNDING_SHIFT).any())

    is_restless = _is_restless(early, last, horizon, abs(slow.growth_rates).max(), tol)
    status = jnp.where(is_restless, int(Status.UNSETTLED), MOVING)
    status = jnp.where(is_at_rest, int(Status.OK), status)
    # A total that rounding drains would in the end be gone, and that would look like rest.
    status = jnp.where(
        (seems_still & is_unclear) | (slow.creep > _REST_SHARE), int(Status.ROUNDING), status
    )
    slowest = jnp.where(slow.growth_rates < 0, -slow.growth_rates, jnp.inf).min()
    decay_time = jnp.minimum(DECAYS / slowest, limits.max / GROWTH**2)
    return RestVerdict(status, jnp.maximum(left, tol * slow.distance), decay_time)


def is_derivative_at_rest(earlier: Array, last: Array, tol: Array, relative_tol: Scalar) -> Array:
    """Return whether a derivative of the state is the same at two times, and so has settled.

    `tol` is the absolute tolerance of the state. A large derivative may also drift in proportion
    to `relative_tol`, but never by more than a hundredth of itself.
    """
    allowed = _DERIVATIVE_DRIFT * (
        tol + jnp.minimum(relative_tol, _DERIVATIVE_DRIFT**-2) * abs(last)
    )
    return (abs(last - earlier) <= allowed).all()


def _damped_step(at: Local, damping: Array, tol: Array) -> Array:
    """Return an implicit Euler step of length `1 / damping`, in units of the tolerance."""
    matrix = jnp.diag(jnp.broadcast_to(damping, tol.shape)) - at.jacobian * tol / tol[:, None]
    sizes = abs(matrix).max(1)
    return jnp.linalg.solve(matrix / sizes[:, None], at.rate / tol / sizes)


def _newton_step(at: Local, tol: Array) -> Array:
    """Return how far the state has yet to go along its faster modes, with conserved totals kept.

    A conserved total makes the Jacobian singular. So the step is damped, by just enough that the
    rounding of the rates cannot move it by the tolerance.
    """
    limits = jnp.finfo(tol.dtype)
    terms = (abs(at.jacobian) * (abs(at.x) + tol)).sum(1)
    damping = limits.eps / _REST_SHARE**2 * terms / tol
    return tol * _damped_step(at, jnp.maximum(damping, limits.tiny**0.5), tol)


def _is_restless(early: Local, last: Local, horizon: Array, fastest: Array, tol: Array) -> Array:
    """Return whether the state moves about as far in a sliver of the horizon as in the whole of it.

    That is the mark of an oscillation. It must hold at both the `early` and the `last` state, so
    that one sudden change, such as an ignition, does not count. `fastest` is the largest rate at
    which a mode grows or decays.
    """
    both = jax.tree.map(lambda *pair: jnp.stack(pair), early, last)

    def step_lengths(time: Array) -> Array:
        """Return how many tolerances an implicit Euler step of this `time` moves each state."""
        return jnp.linalg.norm(jax.vmap(lambda at: _damped_step(at, 1 / time, tol))(both), axis=1)

    # Entry 0 is for the early state, and entry 1 for the last.
    over_horizon = step_lengths(horizon)
    time_constants = jnp.where(
        horizon * fastest > _TIME_CONSTANTS, _STIFF_TIME_CONSTANTS, _TIME_CONSTANTS
    )
    time_constants = jnp.where(
        over_horizon[1] < over_horizon[0] / 2, _MAX_TIME_CONSTANTS, time_constants
    )
    return (step_lengths(horizon / time_constants) > jnp.maximum(1, over_horizon / 2)).all()
