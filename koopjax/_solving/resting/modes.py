"""The slow modes of a field near rest, which its fast ones would hide.

Once the fast modes have decayed, every rate is as small as the rounding of its largest terms. The
state may still have far to go along a slow mode. So the Jacobian is split by its singular values,
with each component in units of its tolerance and each rate in units of its largest slope:

- Where a singular value is clear of rounding, Newton's step gives the way that is left.
- The other directions are *neutral*. Each is a conserved total, or a mode too slow for the Jacobian
  to show. The field itself tells which: along a conserved total it is nothing but rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._solving.resting.rounding import Rate, scatter

_NEUTRAL = 2.0  # Roundings, times the root of the dimension: the error of a singular value.
_MOST_ROUNDING = 4.0  # Roundings of a rate's terms. More scatter than that comes from a kink.
_SIGNIFICANT = 2.0  # A drift must exceed the largest sample of its rounding by this factor.
_CLEAR = 1e3  # Roundings of a rate, beyond which an eigenvalue's real part is surely not zero.
_PERSISTENT = 8.0  # An eigenvalue that changes by more than this factor is on its way to zero.


class Local(NamedTuple):
    """The field around one state."""

    x: Array
    rate: Array
    jacobian: Array


def linearised(rate: Rate, x: Array) -> Local:
    slopes, value = jax.jacfwd(lambda x: (rate(x),) * 2, has_aux=True)(x)
    return Local(x, value, jnp.where(jnp.isfinite(slopes), slopes, 0))  # As of a root at zero.


class Modes(NamedTuple):
    """What the field says of a state that seems to be at rest. Distances are in tolerances."""

    distance: Array  # (m,) To the nearest equilibrium, leaving out the neutral directions.
    doubt: Array  # (m,) By how much the field's rounding moves that equilibrium.
    drifts: Array  # Whether the state still moves along a neutral direction...
    is_too_slow: Array  # ...and so slowly that the Jacobian's entries have no digit for it.
    creep: Array  # How far a conserved total has moved of late, if rounding could have done that.
    growth_rates: Array  # (m,) Of small departures. Zero for the neutral ones.


class _Split(NamedTuple):
    """The singular value decomposition of a Jacobian."""

    rows: Array  # (m, m) From rates to their parts along the singular directions...
    steps: Array  # (m, m) ...and from those to Newton's step, in tolerances.
    is_neutral: Array  # (m,)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _resolution(x: Array) -> float:
    """The singular value below which a direction is neutral."""
    return _NEUTRAL * float(jnp.finfo(x.dtype).eps) * len(x) ** 0.5


def _split(at: Local, tol: Array) -> _Split:
    matrix = at.jacobian * tol[None]
    sizes = jnp.maximum(abs(matrix).max(1), abs(at.rate))
    sizes = jnp.where(sizes > jnp.finfo(tol.dtype).tiny, sizes, 1)
    matrix = matrix / sizes[:, None]
    left, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(matrix), matrix, 0))
    is_neutral = values <= _resolution(tol) * jnp.maximum(values[0], 1)
    inverse = jnp.where(is_neutral, 0, 1 / values)
    return _Split(left / sizes[:, None], -inverse[:, None] * right, is_neutral)


def modes(
    rate: Rate, early: Local, earlier: Array, last: Local, horizon: Array, tol: Array
) -> Modes:
    """The modes at the `last` of three states of a motion, which it reached at the `horizon`."""
    # What is left of the fast modes would pass for a drift, so the rest is judged without it.
    split = _split(last, tol)
    first = _product(_product(last.rate, split.rows), split.steps)
    near = linearised(rate, last.x + tol * first)
    is_usable = (abs(first) <= 1).all() & jnp.isfinite(near.rate).all()
    near = jax.tree.map(lambda a, b: jnp.where(is_usable, a, b), near, last)
    first, split = (near.x - last.x) / tol, _split(near, tol)

    terms = _product(abs(near.jacobian), abs(near.x))
    one_rounding = jnp.finfo(tol.dtype).eps * _product(terms, abs(split.rows))
    most = _MOST_ROUNDING * one_rounding[None]
    of_arithmetic, of_constants = (
        jnp.clip(_product(errors, split.rows), -most, most)
        for errors in scatter(rate, near.x, near.jacobian)
    )
    parts = _product(near.rate, split.rows)[None] + of_arithmetic
    steps = first[None] + _product(parts, split.steps)
    distance, drift = abs(steps.mean(0)), abs(parts.mean(0))

    # The singular directions have their own rounding, through which the other parts leak in.
    rounding = _SIGNIFICANT * abs(jnp.concatenate([of_arithmetic, of_constants])).max(0)
    noise = rounding + _resolution(tol) * distance.max()
    # A slow decay to zero stays clear of its rounding for ever. It is over once it has both halved
    # and come within what the slowest mode that is not neutral would give a tolerance from rest.
    has_decayed = drift <= jnp.minimum(_resolution(tol), abs(_product(early.rate, split.rows)) / 2)
    drifts = split.is_neutral & (drift > noise) & ~has_decayed
    is_too_slow = (drifts & (drift < one_rounding / 2)).any()
    moved = abs(_product(last.x - earlier, split.rows))
    creeps = split.is_neutral & (drift <= rounding) & (moved <= rounding * horizon)
    creep = jnp.where(creeps, moved / _product(tol, abs(split.rows)), 0).max()
    rates = _growth_rates(last, near, split.is_neutral.sum())
    return Modes(distance, steps.std(0), drifts.any(), is_too_slow, creep, rates)


def _growth_rates(last: Local, near: Local, neutral: Array) -> Array:
    """The real parts of the eigenvalues at the `last` state, or zero where they are not real rates.

    One that is small beside the largest may belong to one of the `neutral` directions. Or it may be
    in proportion to what is left of a fast mode, and then it is gone at the equilibrium `near` by.
    """
    both = jnp.linalg.eigvals(jnp.stack([last.jacobian, near.jacobian]))
    rates = both[0][jnp.argsort(abs(both[0]))]
    sizes, at_rest = abs(rates), jnp.sort(abs(both[1]))
    persists = (sizes < _PERSISTENT * at_rest) & (at_rest < _PERSISTENT * sizes)
    is_mode = persists & (jnp.arange(len(sizes)) >= neutral)
    floor = _CLEAR * jnp.finfo(sizes.dtype).eps * jnp.where(is_mode, sizes, sizes[-1])
    return jnp.where(abs(rates.real) > floor, rates.real, 0)
