"""The explicit step: Dormand and Prince's method of order 8, known as DOP853.

See Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.10. The
coefficients are SciPy's. The stages are a loop, so the field is compiled once and not twelve times.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.integrate import DOP853

from koopjax._ode.job import Rate, Trial

ROUNDING = 1.0
"""The smallest error of a step that can be asked for, in units of the state's rounding."""

_END = 12  # The stage at the end of the step, which is also the first of the next.
_WEIGHTS = np.zeros((16, 16))  # The last three stages serve only to interpolate.
_WEIGHTS[:_END, :_END], _WEIGHTS[_END, :_END] = DOP853.A, DOP853.B
_WEIGHTS[_END + 1 :] = DOP853.A_EXTRA
_NODES = np.r_[DOP853.C, 1.0, DOP853.C_EXTRA]


def weighted_sum(weights: np.ndarray | Array, stages: Array) -> Array:
    """The sum of the first stages, written out so that XLA fuses it. Known zeros are skipped."""
    known = isinstance(weights, np.ndarray)
    terms = (
        (float(weights[j]) if known else lax.index_in_dim(weights, j, keepdims=False))
        * lax.index_in_dim(stages, j, keepdims=False)
        for j in range(len(weights))
        if not known or weights[j]
    )
    return functools.reduce(operator.add, terms)


def _fill(
    rate: Rate, t: Array, x: Array, h: Array, stages: Array, first: int
) -> tuple[Array, Array]:
    """`stages`, with those from `first` on computed, and the state at the last."""
    count = len(stages)
    following = _WEIGHTS[np.minimum(np.arange(1, count + 1), count - 1), : count - 1]
    tables = jnp.asarray(following, x.dtype), jnp.asarray(_NODES, x.dtype)

    # Each stage's state is carried to the next pass. In one pass, XLA would fuse its sum into
    # the field, and add it up again wherever the field reads a component.
    def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, node = (lax.dynamic_index_in_dim(a, i, keepdims=False) for a in tables)
        stages = lax.dynamic_update_index_in_dim(carry[0], rate(t + node * h, carry[1]), i, 0)
        return stages, x + h[None] * weighted_sum(weights, stages)

    start = stages, x + h[None] * weighted_sum(_WEIGHTS[first, :first], stages)
    return lax.fori_loop(np.uint32(first), np.uint32(count), stage, start)


def step(rate: Rate, t: Array, x: Array, slope: Array, h: Array, size: Array) -> Trial:
    """From `x`, where the field is `slope`, over the time `h`."""
    stages, end = _fill(rate, t, x, h, jnp.broadcast_to(slope, (_END + 1, *x.shape)), 1)
    errors = tuple(h[None] * weighted_sum(weights, stages) for weights in (DOP853.E5, DOP853.E3))
    return Trial(end, stages[_END], errors, stages)


def error(errors: tuple[Array, ...], allowed: Array) -> Array:
    """The error over what is `allowed`, `(L,)`.

    The method's estimates are of orders 5 and 3, and their ratio extrapolates to order 8.
    """
    fifth, third = (abs(e / allowed).max(0) for e in errors)
    return fifth * lax.rsqrt(1 + (0.1 * third / jnp.where(fifth > 0, fifth, 1)) ** 2)


def root(ratio: Array) -> Array:
    """By what factor a step's length changes its error by `ratio`."""
    return lax.sqrt(lax.sqrt(lax.sqrt(ratio)))


def stiffness(trial: Trial, size: Array) -> Array:
    """The step times the fastest rate of the field, from the two stages at the step's end."""
    apart = weighted_sum(_WEIGHTS[_END, :_END] - _WEIGHTS[_END - 1, :_END], trial.stages)
    change = trial.stages[_END] - trial.stages[_END - 1]
    return abs(change / size).max(0) / abs(apart / size).max(0)


def interpolant(rate: Rate, t: Array, x: Array, h: Array, trial: Trial) -> Array:
    """`(8, m, L)` coefficients of a polynomial of order 7 through the step, for `interpolate`."""
    stages, _ = _fill(rate, t, x, h, jnp.pad(trial.stages, ((0, 3), (0, 0), (0, 0))), _END + 1)
    move, first, last = trial.x - x, h[None] * stages[0], h[None] * stages[_END]
    higher = [h[None] * weighted_sum(weights, stages) for weights in DOP853.D]
    return jnp.stack([x, move, first - move, 2 * move - first - last, *higher])


def interpolate(coefficients: Array, shares: Array) -> Array:
    """The states `(n, m, L)` at these `shares` of the step, `(n, L)`."""
    shares, value = shares[:, None], coefficients[-1:]
    for i in reversed(range(len(coefficients) - 1)):
        value = coefficients[i : i + 1] + (1 - shares if i % 2 else shares) * value
    return value
