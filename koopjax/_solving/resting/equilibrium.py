"""Whether a motion has come to rest, or never will, from the field around two of its states."""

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
"""Each horizon over the last. The earlier runs then add a third to the work."""

HORIZONS = 50
"""They span 30 decades, which is more than the rates of any model do."""

DECAYS = 40.0
"""Time constants after which a mode has decayed to rounding."""

MOVING = -1
"""The status while the search goes on."""

_DRIFT = 100.0  # Tolerances by which a derivative at rest may differ between two looks.
_MARGIN = 0.1  # Of the tolerance, for the way that is left. Newton's step may fall short of it.
_TURNS = 1e3  # Motion that has not halved in so many of its own time constants never settles...
_STIFF_TURNS = 50.0  # ...or in these, if it is stiff: each then takes a hundred times the steps.
_MOST_TURNS = 1e5  # After so many, no motion is followed further.
_MOST_DOUBT = 0.5  # Of the tolerance: how far the field's rounding may move the equilibrium.


class RestVerdict(NamedTuple):
    status: Array  # `OK`, `MOVING`, `UNSETTLED` or `ROUNDING`.
    left: Array  # (m,) The way that is left.
    decay_time: Array  # The time in which the slowest mode decays, or zero if none does.


def first_horizon(start: Local) -> Array:
    """The time in which the fastest mode decays. Its rate is taken for 1 if nothing tells."""
    rate = abs(jnp.linalg.eigvals(start.jacobian)).max()
    speed = abs(start.rate).max() / abs(start.x).max()
    rate = jnp.maximum(rate, jnp.where(jnp.isfinite(speed), speed, 0))
    return DECAYS / jnp.where(rate > 0, rate, 1)


def verdict(
    rate: Rate, early: Local, earlier: Array, last: Local, horizon: Array, tol: Array
) -> RestVerdict:
    """Whether a motion in the field `rate` is at rest, from three of its states, in their order."""
    limits, slow = jnp.finfo(tol.dtype), modes(rate, early, earlier, last, horizon, tol)
    left = jnp.maximum(abs(_newton_step(last, tol)), abs(last.x - earlier))
    seems_still = (left <= _MARGIN * tol).all() & (slow.distance <= _MARGIN + slow.doubt).all()
    # An unstable state may yet depart, until the least departure has had time to show.
    growth = slow.growth_rates.max() * horizon
    may_depart = (growth > 0) & (growth < -np.log(limits.tiny))
    is_at_rest = seems_still & ~slow.drifts & ~may_depart
    is_unclear = slow.is_too_slow | (is_at_rest & (slow.doubt > _MOST_DOUBT).any())

    is_restless = _is_restless(early, last, horizon, abs(slow.growth_rates).max(), tol)
    status = jnp.where(is_restless, int(Status.UNSETTLED), MOVING)
    status = jnp.where(is_at_rest, int(Status.OK), status)
    # A total that rounding drains would in the end be gone, and that would look like rest.
    status = jnp.where(
        (seems_still & is_unclear) | (slow.creep > _MARGIN), int(Status.ROUNDING), status
    )
    slowest = jnp.where(slow.growth_rates < 0, -slow.growth_rates, jnp.inf).min()
    decay_time = jnp.minimum(DECAYS / slowest, limits.max / GROWTH**2)
    return RestVerdict(status, jnp.maximum(left, tol * slow.distance), decay_time)


def is_derivative_at_rest(earlier: Array, last: Array, tol: Array, relative_tol: Scalar) -> Array:
    """Return whether a derivative of the state is the same at two looks, and so has settled.

    `tol` is the absolute tolerance of the state. A large derivative may also drift in proportion
    to `relative_tol`, but never by more than a hundredth of itself.
    """
    allowed = _DRIFT * (tol + jnp.minimum(relative_tol, _DRIFT**-2) * abs(last))
    return (abs(last - earlier) <= allowed).all()


def _damped_step(at: Local, damping: Array, tol: Array) -> Array:
    """An implicit Euler step of length `1 / damping`, in units of the tolerance."""
    matrix = jnp.diag(jnp.broadcast_to(damping, tol.shape)) - at.jacobian * tol / tol[:, None]
    sizes = abs(matrix).max(1)
    return jnp.linalg.solve(matrix / sizes[:, None], at.rate / tol / sizes)


def _newton_step(at: Local, tol: Array) -> Array:
    """The way that the motion has left along its faster modes, with its totals kept.

    A conserved total makes the Jacobian singular. So the step is damped, by just enough that the
    rounding of the rates cannot move it by the tolerance.
    """
    limits = jnp.finfo(tol.dtype)
    terms = (abs(at.jacobian) * (abs(at.x) + tol)).sum(1)
    damping = limits.eps / _MARGIN**2 * terms / tol
    return tol * _damped_step(at, jnp.maximum(damping, limits.tiny**0.5), tol)


def _is_restless(early: Local, last: Local, horizon: Array, fastest: Array, tol: Array) -> Array:
    """Whether the state moves about as far in a sliver of the horizon as in the whole of it.

    It must do so both `early` and late, which one sudden change, such as an ignition, does not.
    """
    both = jax.tree.map(lambda *pair: jnp.stack(pair), early, last)

    def reaches(time: Array) -> Array:
        return jnp.linalg.norm(jax.vmap(lambda at: _damped_step(at, 1 / time, tol))(both), axis=1)

    whole = reaches(horizon)
    turns = jnp.where(horizon * fastest > _TURNS, _STIFF_TURNS, _TURNS)
    turns = jnp.where(whole[1] < whole[0] / 2, _MOST_TURNS, turns)
    return (reaches(horizon / turns) > jnp.maximum(1, whole / 2)).all()
