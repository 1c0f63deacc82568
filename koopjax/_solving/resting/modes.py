"""The slow modes of a field near rest, which its fast ones would hide.

Once the fast modes have decayed, every rate is as small as the rounding of its largest terms. The
state may still have far to go along a slow mode. So the Jacobian is split by its singular values,
with each component in units of its tolerance and each rate in units of its largest derivative:

- Where a singular value is clear of rounding, Newton's step gives the distance that is left.
- The other directions are *neutral*. Each is a conserved total, or a mode too slow for the Jacobian
  to show. The field itself tells which: along a conserved total it is nothing but rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._solving.resting.rounding import Rate, scatter

# The error of a singular value is this many roundings, times the square root of the dimension.
_NEUTRAL_ROUNDINGS = 2.0
# A rate scatters by at most this many roundings of its terms. More than that comes from a kink.
_MAX_SCATTER_ROUNDINGS = 4.0
# A drift counts only if it exceeds the largest sample of its rounding by this factor.
_DRIFT_OVER_ROUNDING = 2.0
# An eigenvalue's real part is surely not zero if it exceeds this many roundings of a rate.
_NONZERO_ROUNDINGS = 1e3
# An eigenvalue that changes by more than this factor is on its way to zero.
_MAX_EIGENVALUE_CHANGE = 8.0


class Local(NamedTuple):
    """One state `(m,)`, with the field's value `(m,)` and Jacobian `(m, m)` there."""

    x: Array
    rate: Array
    jacobian: Array


def linearised(rate: Rate, x: Array) -> Local:
    """Return the field's value and Jacobian at `x`.

    An entry of the Jacobian that is not finite, as that of a square root at zero, becomes zero.
    """
    jacobian, value = jax.jacfwd(lambda x: (rate(x),) * 2, has_aux=True)(x)
    return Local(x, value, jnp.where(jnp.isfinite(jacobian), jacobian, 0))


class Modes(NamedTuple):
    """What the field says of a state that seems to be at rest. Distances are in tolerances."""

    # (m,) The distance to the nearest equilibrium, leaving out the neutral directions.
    distance: Array
    rounding_shift: Array  # (m,) By how much the field's rounding moves that equilibrium.
    drifts: Array  # Whether the state still moves along a neutral direction.
    # Whether the state drifts so slowly that the Jacobian's entries have no digit for it.
    is_too_slow: Array
    creep: Array  # How far a conserved total has moved of late, if rounding could have done that.
    # (m,) The rates at which small departures grow. They are zero for neutral directions.
    growth_rates: Array


class _SingularSplit(NamedTuple):
    """The singular value decomposition of a Jacobian."""

    rows: Array  # (m, m) It maps rates to their parts along the singular directions.
    steps: Array  # (m, m) It maps those parts to Newton's step, in tolerances.
    is_neutral: Array  # (m,) Which singular values are lost in rounding.


def _product(a: Array, b: Array) -> Array:
    """Return the matrix product in full precision."""
    return jnp.matmul(a, b, precision="highest")


def _resolution(x: Array) -> float:
    """Return the singular value below which a direction is neutral, for states like `x`."""
    return _NEUTRAL_ROUNDINGS * float(jnp.finfo(x.dtype).eps) * len(x) ** 0.5


def _split(at: Local, tol: Array) -> _SingularSplit:
    """Decompose the Jacobian, with its columns scaled by `tol` and its rows to a size of one."""
    matrix = at.jacobian * tol[None]
    sizes = jnp.maximum(abs(matrix).max(1), abs(at.rate))
    sizes = jnp.where(sizes > jnp.finfo(tol.dtype).tiny, sizes, 1)
    matrix = matrix / sizes[:, None]
    left, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(matrix), matrix, 0))
    is_neutral = values <= _resolution(tol) * jnp.maximum(values[0], 1)
    inverse = jnp.where(is_neutral, 0, 1 / values)
    return _SingularSplit(left / sizes[:, None], -inverse[:, None] * right, is_neutral)


def modes(
    rate: Rate, early: Local, earlier: Array, last: Local, horizon: Array, tol: Array
) -> Modes:
    """Analyse the modes at the `last` of three states of a motion.

    The arguments are those of `equilibrium.verdict`.
    """
    # What is left of the fast modes would pass for a drift. One step of Newton's method removes it.
    split = _split(last, tol)
    first_step = _product(_product(last.rate, split.rows), split.steps)
    near = linearised(rate, last.x + tol * first_step)
    is_usable = (abs(first_step) <= 1).all() & jnp.isfinite(near.rate).all()
    near = jax.tree.map(lambda a, b: jnp.where(is_usable, a, b), near, last)
    first_step, split = (near.x - last.x) / tol, _split(near, tol)

    # Each sample of the field's rounding gives its own step to the equilibrium. Their mean is the
    # distance, and their spread is how far rounding moves the equilibrium.
    terms = _product(abs(near.jacobian), abs(near.x))
    one_rounding = jnp.finfo(tol.dtype).eps * _product(terms, abs(split.rows))
    max_scatter = _MAX_SCATTER_ROUNDINGS * one_rounding[None]
    of_arithmetic, of_constants = (
        jnp.clip(_product(errors, split.rows), -max_scatter, max_scatter)
        for errors in scatter(rate, near.x, near.jacobian)
    )
    parts = _product(near.rate, split.rows)[None] + of_arithmetic
    steps = first_step[None] + _product(parts, split.steps)
    distance, drift = abs(steps.mean(0)), abs(parts.mean(0))

    # The singular directions have their own rounding, through which the other parts leak in.
    rounding = _DRIFT_OVER_ROUNDING * abs(jnp.concatenate([of_arithmetic, of_constants])).max(0)
    noise = rounding + _resolution(tol) * distance.max()
    # A slow decay to zero stays clear of its rounding for ever. It is over once it has both halved
    # and fallen to the rate that the slowest non-neutral mode would have at one tolerance from
    # rest.
    has_decayed = drift <= jnp.minimum(_resolution(tol), abs(_product(early.rate, split.rows)) / 2)
    drifts = split.is_neutral & (drift > noise) & ~has_decayed
    is_too_slow = (drifts & (drift < one_rounding / 2)).any()
    moved = abs(_product(last.x - earlier, split.rows))
    creeps = split.is_neutral & (drift <= rounding) & (moved <= rounding * horizon)
    creep = jnp.where(creeps, moved / _product(tol, abs(split.rows)), 0).max()
    rates = _growth_rates(last, near, split.is_neutral.sum())
    return Modes(distance, steps.std(0), drifts.any(), is_too_slow, creep, rates)


def _growth_rates(last: Local, near: Local, neutral_count: Array) -> Array:
    """Return the real parts of the eigenvalues at the `last` state, or zero for the spurious ones.

    An eigenvalue that is small beside the largest may be spurious in two ways. It may belong to one
    of the neutral directions. Or it may be in proportion to what is left of a fast mode, and then
    it is gone at the state `near` the equilibrium.
    """
    eigenvalues = jnp.linalg.eigvals(jnp.stack([last.jacobian, near.jacobian]))
    rates = eigenvalues[0][jnp.argsort(abs(eigenvalues[0]))]
    sizes, at_rest = abs(rates), jnp.sort(abs(eigenvalues[1]))
    persists = (sizes < _MAX_EIGENVALUE_CHANGE * at_rest) & (
        at_rest < _MAX_EIGENVALUE_CHANGE * sizes
    )
    is_mode = persists & (jnp.arange(len(sizes)) >= neutral_count)
    floor = _NONZERO_ROUNDINGS * jnp.finfo(sizes.dtype).eps * jnp.where(is_mode, sizes, sizes[-1])
    return jnp.where(abs(rates.real) > floor, rates.real, 0)
