"""The explicit step: Dormand and Prince's method of order 8, known as DOP853.

See Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.10. The
coefficients are SciPy's. The stages are a loop, so the field is compiled once and not twelve times.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.integrate import DOP853

from koopjax._ode.job import Rate, Trial, mean, mean_square

ROUNDING = 1.0
"""The smallest error of a step that can be asked for, in units of the state's rounding."""

_END = 12  # The stage at the end of the step, which is also the first of the next.
_WEIGHTS = np.zeros((16, 16))  # The last three stages serve only to interpolate.
_WEIGHTS[:_END, :_END], _WEIGHTS[_END, :_END] = DOP853.A, DOP853.B
_WEIGHTS[_END + 1 :] = DOP853.A_EXTRA
_NODES = np.r_[DOP853.C, 1.0, DOP853.C_EXTRA]

# The method's own estimate of order 5 passes through zero now and then, and a step that is far too
# long would pass with it. These weights give a second one, whose zeros lie elsewhere. They too
# cancel every term up to order 5, and are scaled to see a kink about as well.
# fmt: off
SECOND_ESTIMATE = np.array([
    0.012628245971401003, 0, 0, 0, 0, 0.1631111485927831, -0.14332924251084786,
    0.002810557276348867, -0.2300421066889564, 0.12568252313708805, 0.09890266448733047,
    0.3022492362868663, -0.3320130265520136,
])
# fmt: on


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


@functools.cache
def _rounded_weights(dtype: Any) -> np.ndarray:
    """Rounded so that each row keeps its sum, or every step would be too long by the same share."""
    weights = _WEIGHTS.astype(dtype).astype(float)
    weights[_END, _END - 1] += (_WEIGHTS - weights)[
        _END
    ] @ _NODES  # And the result its second order.
    weights = weights.astype(dtype).astype(float)
    weights[:, 0] += (_WEIGHTS - weights).sum(1)
    return weights


def _fill(
    rate: Rate, t: Array, x: Array, h: Array, stages: Array, first: int
) -> tuple[Array, Array]:
    """`stages`, with those from `first` on computed, and the state at the last."""
    rows = np.arange(first, len(stages), dtype=np.uint32)

    def stage(carry: tuple[Array, Array], table: tuple[Any, ...]) -> Any:
        (stages, _), (i, weights, node), top = carry, table, np.uint32(0)
        state = x + h[None] * weighted_sum(weights, stages)
        for block in rate.blocks(t + node * h, state):
            stages = lax.dynamic_update_slice(stages, block[None], (i, top, np.uint32(0)))
            top += np.uint32(len(block))
        return (stages, state), None

    weights = _rounded_weights(x.dtype)[rows, : rows[-1]]
    tables = rows, weights.astype(x.dtype), _NODES[rows].astype(x.dtype)
    return lax.scan(stage, (stages, x), tables)[0]


def step(rate: Rate, t: Array, x: Array, slope: Array, h: Array, size: Array) -> Trial:
    """From `x`, where the field is `slope`, over the time `h`."""
    stages, end = _fill(rate, t, x, h, jnp.broadcast_to(slope, (_END + 1, *x.shape)), 1)
    estimates = DOP853.E5, SECOND_ESTIMATE, DOP853.E3
    errors = tuple(h[None] * weighted_sum(weights, stages) for weights in estimates)
    move = h[None] * weighted_sum(_rounded_weights(x.dtype)[_END, :_END], stages)
    return Trial(end, stages[_END], errors, move, stages)


def squared_error(errors: tuple[Array, ...], allowed: Array, is_smooth: bool) -> Array:
    """The square of the error over what is `allowed`, `(L,)`.

    The estimates are of orders 5 and 3, and their ratio extrapolates to order 8. That would make
    light of a small kink, so it is done only for a smooth field.
    """
    own, second, third = (mean_square(e * (1 / allowed)) for e in errors)
    fifth = own + second
    return (
        fifth * (fifth / (fifth + 0.01 * third + jnp.finfo(own.dtype).tiny)) if is_smooth else fifth
    )


def root(ratio: Array) -> Array:
    """By what factor a step's length changes its error by `ratio`."""
    return lax.sqrt(lax.sqrt(lax.sqrt(ratio)))


def paces(trial: Trial, size: Array) -> tuple[Array, Array, Array]:
    """The step times three rates: the field's fastest, the motion's, and the fastest mode's decay.

    The first and the last come from the two stages at the step's end.
    """
    weight, end = 1 / size, trial.stages[_END]
    apart = weight * weighted_sum(_WEIGHTS[_END, :_END] - _WEIGHTS[_END - 1, :_END], trial.stages)
    change, distance = weight * (end - trial.stages[_END - 1]), mean_square(apart)
    turning = mean_square(weight * (end - trial.stages[0])) / mean_square(weight * end)
    return (
        lax.sqrt(mean_square(change) / distance),
        lax.sqrt(turning),
        -mean(change * apart) / distance,
    )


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
