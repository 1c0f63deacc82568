"""The explicit step: Dormand and Prince's Runge-Kutta method of order 8, known as DOP853.

A step evaluates the field at twelve *stages*, each at a state that is a weighted sum of the stages
before. One more such sum is the result. Others are the differences from embedded methods of orders
5 and 3, which estimate the error at no further cost. Three more stages give a polynomial of order 7
through the step, for the outputs inside it.

See Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.10. The
coefficients are SciPy's. The stages are a loop, so the field is compiled once and not twelve times.

In shapes, `L` is the number of lanes.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.integrate import DOP853

from koopjax._ode.job import Rate, Trial, mean, mean_square
from koopjax._types import AnyArray, DType

ROUNDING = 1.0
"""The smallest error of a step that can be asked for, in units of the state's rounding."""

# This is the index of the stage at the step's end, which is also the first stage of the next step.
_END = 12
# Row i of the Butcher tableau gives the state of stage i, and `_NODES[i]` its time as a share of
# the step. The last three stages serve only to interpolate.
_WEIGHTS = np.zeros((16, 16))
_WEIGHTS[:_END, :_END], _WEIGHTS[_END, :_END] = DOP853.A, DOP853.B
_WEIGHTS[_END + 1 :] = DOP853.A_EXTRA
_NODES = np.r_[DOP853.C, 1.0, DOP853.C_EXTRA]

# The method's own error estimate of order 5 passes through zero now and then, and a step that is
# far too long would then be accepted. These weights give a second estimate, whose zeros lie
# elsewhere. They too cancel every term up to order 5, and are scaled to see a kink about as well.
# fmt: off
SECOND_ESTIMATE = np.array([
    0.012628245971401003, 0, 0, 0, 0, 0.1631111485927831, -0.14332924251084786,
    0.002810557276348867, -0.2300421066889564, 0.12568252313708805, 0.09890266448733047,
    0.3022492362868663, -0.3320130265520136,
])
# fmt: on


def weighted_sum(weights: np.ndarray | Array, stages: Array) -> Array:
    """Return the sum of the first `len(weights)` stages, each times its weight.

    The sum is written out, so that XLA fuses it. If the weights are a NumPy array, zeros are
    skipped.
    """
    known = isinstance(weights, np.ndarray)
    terms = (
        (float(weights[j]) if known else lax.index_in_dim(weights, j, keepdims=False))
        * lax.index_in_dim(stages, j, keepdims=False)
        for j in range(len(weights))
        if not known or weights[j]
    )
    return functools.reduce(operator.add, terms)


@functools.cache
def _rounded_weights(dtype: DType) -> np.ndarray:
    """Return the tableau rounded to `dtype`, and corrected so that each row keeps its sum.

    Without the correction, every step would be too long by the same share.
    """
    weights = _WEIGHTS.astype(dtype).astype(float)
    # The result's row also keeps its product with the nodes, which is the condition for order 2.
    weights[_END, _END - 1] += (_WEIGHTS - weights)[_END] @ _NODES
    weights = weights.astype(dtype).astype(float)
    weights[:, 0] += (_WEIGHTS - weights).sum(1)
    return weights


def _compute_stages(
    rate: Rate, t: Array, x: Array, h: Array, stages: Array, first: int
) -> tuple[Array, Array]:
    """Compute the `stages` from index `first` on, and return them all with the last one's state."""
    rows = np.arange(first, len(stages), dtype=np.uint32)

    def stage(
        carry: tuple[Array, Array], table: tuple[AnyArray, ...]
    ) -> tuple[tuple[Array, Array], None]:
        """Evaluate the field for one row of the tableau, and store it among the stages."""
        (stages, _), (i, weights, node), offset = carry, table, np.uint32(0)
        state = x + h[None] * weighted_sum(weights, stages)
        # The field comes in blocks of components, and each is written at its own `offset`.
        for block in rate.blocks(t + node * h, state):
            stages = lax.dynamic_update_slice(stages, block[None], (i, offset, np.uint32(0)))
            offset += np.uint32(len(block))
        return (stages, state), None

    weights = _rounded_weights(x.dtype)[rows, : rows[-1]]
    tables = rows, weights.astype(x.dtype), _NODES[rows].astype(x.dtype)
    return lax.scan(stage, (stages, x), tables)[0]


def step(rate: Rate, t: Array, x: Array, start_rate: Array, h: Array, size: Array) -> Trial:
    """Try one step in every lane.

    Args:
        rate: The field.
        t: `(L,)` The time at the step's start.
        x: `(m, L)` The state at that time.
        start_rate: `(m, L)` The field at that state.
        h: `(L,)` The step's length.
        size: `(m, L)` Each component's size, which only the implicit step uses.
    """
    stages, end = _compute_stages(
        rate, t, x, h, jnp.broadcast_to(start_rate, (_END + 1, *x.shape)), 1
    )
    estimates = DOP853.E5, SECOND_ESTIMATE, DOP853.E3
    errors = tuple(h[None] * weighted_sum(weights, stages) for weights in estimates)
    increment = h[None] * weighted_sum(_rounded_weights(x.dtype)[_END, :_END], stages)
    return Trial(end, stages[_END], errors, increment, stages)


def squared_error(errors: tuple[Array, ...], allowed: Array, is_smooth: bool) -> Array:
    """Return the square of the estimated error over the `allowed` one, as `(L,)`.

    The `errors` are two estimates of order 5 and one of order 3, and the ratio of the two orders
    extrapolates to order 8. Extrapolating would understate the error at a small kink, so it is done
    only if the field `is_smooth`.
    """
    fifth_published, fifth_added, third = (mean_square(error * (1 / allowed)) for error in errors)
    fifth = fifth_published + fifth_added
    return (
        fifth * (fifth / (fifth + 0.01 * third + jnp.finfo(fifth_published.dtype).tiny))
        if is_smooth
        else fifth
    )


def step_factor(ratio: Array) -> Array:
    """Return the factor on a step's length that multiplies its error by `ratio`: the 8th root."""
    return lax.sqrt(lax.sqrt(lax.sqrt(ratio)))


def mode_rates(trial: Trial, size: Array) -> tuple[Array, Array, Array]:
    """Return three rates that reveal stiffness, each `(L,)` and multiplied by the step's length.

    They are the rate of the field's fastest mode, the rate at which the motion itself changes, and
    the rate at which the fastest mode decays. The first and the last compare the two stages at the
    step's end, which have the same time but different states. See Hairer and Wanner, "Solving
    Ordinary Differential Equations II", section IV.2.
    """
    assert trial.stages is not None
    weight, end = 1 / size, trial.stages[_END]
    state_change = weight * weighted_sum(
        _WEIGHTS[_END, :_END] - _WEIGHTS[_END - 1, :_END], trial.stages
    )
    rate_change, squared_distance = (
        weight * (end - trial.stages[_END - 1]),
        mean_square(state_change),
    )
    turning = mean_square(weight * (end - trial.stages[0])) / mean_square(weight * end)
    return (
        lax.sqrt(mean_square(rate_change) / squared_distance),
        lax.sqrt(turning),
        -mean(rate_change * state_change) / squared_distance,
    )


def interpolant(rate: Rate, t: Array, x: Array, h: Array, trial: Trial) -> Array:
    """Return the coefficients `(8, m, L)` of a polynomial through the step, for `interpolate`."""
    assert trial.stages is not None
    stages, _ = _compute_stages(
        rate, t, x, h, jnp.pad(trial.stages, ((0, 3), (0, 0), (0, 0))), _END + 1
    )
    increment, first, last = trial.x - x, h[None] * stages[0], h[None] * stages[_END]
    higher = [h[None] * weighted_sum(weights, stages) for weights in DOP853.D]
    return jnp.stack([x, increment, first - increment, 2 * increment - first - last, *higher])


def interpolate(coefficients: Array, shares: Array) -> Array:
    """Return the states `(n, m, L)` at `n` fractions of the step, `shares`, `(n, L)`."""
    shares, value = shares[:, None], coefficients[-1:]
    # This is Horner's rule, but DOP853's factors alternate between `shares` and `1 - shares`.
    for i in reversed(range(len(coefficients) - 1)):
        value = coefficients[i : i + 1] + (1 - shares if i % 2 else shares) * value
    return value
