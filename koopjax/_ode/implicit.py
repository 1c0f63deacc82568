"""The implicit step: the Rosenbrock method Rodas5P, of order 5, L-stable and stiffly accurate.

A Rosenbrock method builds the field's Jacobian `J` into its formula, which keeps long steps stable
on a stiff problem. Each of the eight stages solves a linear system with the same matrix,
`I - gamma h J`, so a step needs one factorisation and no Newton iteration. The last stage is the
estimate of the error. See G. Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and
numerical benchmarks within the Julia Differential Equations package", BIT 63 (2023).

The published tables have entries above 100 that must cancel. Rounded to float32 they do not, and
every step would be too long by 2.4e-6 of itself. So each stage is written here as a multiple of the
first stage's velocity, whose sums are known exactly, plus a *remainder* that vanishes with the
step. Only the remainders meet the rounded tables.

In shapes, `L` is the number of lanes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import linear
from koopjax._ode.explicit import weighted_sum
from koopjax._ode.job import Rate, Trial, mean_square
from koopjax._problem.rewrites import is_steep
from koopjax._types import AnyArray

ROUNDING = 16.0
"""The smallest error of a step that can be asked for, in units of the state's rounding.

It is larger than the explicit step's, because the linear solves make the estimate noisier.
"""

# These are the published coefficients. For each stage, `_NODES` gives its time as a share of the
# step, and `_DRIFTS` the weight of the field's derivative in time. `_WEIGHTS` combines the earlier
# stages into its state, and `_COUPLINGS` adds them to its right-hand side. `_SOLUTION` combines all
# the stages into the result.
_GAMMA = 0.21193756319429014
_INNER = [0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664]
_NODES = [0, *_INNER, 1, 1, 1]
_DRIFTS = [_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069]
# fmt: off
_SOLUTION = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
             0.030198172008377946, 1, 1, 1]
_WEIGHTS = [
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SOLUTION[:5],
    _SOLUTION[:6],
    _SOLUTION[:7],
]
_COUPLINGS = [
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
]
# fmt: on


def _padded(row: list[float], length: int) -> np.ndarray:
    """Return `row` as an array, padded with zeros to this `length`."""
    return np.pad(np.array(row, float), (0, length - len(row)))


# These tables have a row for each stage after the first. They hold its weights, its couplings, its
# node, and its drift, which is rewritten as a factor on `velocity - start_rate`. The first stage
# has no remainder, so its column is left out too.
_TABLES = (
    np.array([_padded(row[1:], 6) for row in _WEIGHTS[1:]]),
    np.array([_padded(row[1:], 6) for row in _COUPLINGS[1:]]),
    np.array(_NODES[1:]),
    _padded(_DRIFTS[1:], 7) / _GAMMA - 1,
)


def step(rate: Rate, t: Array, x: Array, start_rate: Array, h: Array, size: Array) -> Trial:
    """Try one step in every lane. The arguments are those of `explicit.step`.

    The linear systems are balanced by measuring each component in units of its `size`.
    """
    m, program = len(x), rate.program

    def field_derivative(direction: Array) -> Array:
        """Return the field's derivative along a direction in the scaled state and the time."""
        dt, dx = jnp.broadcast_to(direction[m], t.shape), direction[:m, None] * size
        return jax.jvp(rate.__call__, (t, x), (dt, dx))[1]

    # The first `m` columns are the Jacobian, and the last is the derivative in time.
    columns = jax.vmap(field_derivative)(jnp.eye(m + 1, dtype=x.dtype))
    # A derivative may be infinite where the field is not, as that of a square root is at zero.
    is_infinite = is_steep(columns)
    columns = jnp.where(is_infinite, 0, columns)
    jacobian = columns[:m].swapaxes(0, 1) / size[:, None]
    matrix = jnp.eye(m, dtype=x.dtype)[..., None] - _GAMMA * h[None, None] * jacobian

    def multiply(v: Array) -> Array:
        """Return `matrix` times `v`, by differentiating the field along `v`."""
        change = jax.jvp(lambda x: rate.__call__(t, x), (x,), (v * size,))[1]
        return v - _GAMMA * h[None] * jnp.where(is_infinite[:m].any(0), 0, change) / size

    time_derivative = columns[m]
    in_kernel = program is None or program.is_small
    if linear.uses_library(matrix, in_kernel) and program and program.is_reversible:
        # With `multiply`, a sensitivity needs the Jacobian's derivative along only the eight
        # stages, and not along `m` vectors.
        solve = linear.solver(matrix, in_kernel, multiply)
        time_derivative = jax.jvp(lambda t: rate(t, x), (t,), (jnp.ones_like(t),))[1]
        time_derivative = jnp.where(is_infinite[m], 0, time_derivative)
    else:
        solve = linear.solver(matrix, in_kernel)

    # The state may have moved by a rounding since `start_rate` was computed, and a stiff field
    # magnifies that move, so the rate is computed again. But with held branches the state may be
    # just beyond a switch, where only the given rate is sure to exist.
    start_rate = start_rate if rate.is_held else rate(t, x)
    velocity = size * solve((start_rate + _GAMMA * h[None] * time_derivative) / size)

    def stage(remainders: Array, table: tuple[AnyArray, ...]) -> tuple[Array, None]:
        """Solve for the remainder of one stage, from its row of `_TABLES`, and store it."""
        i, weights, couplings, node, drift = table
        state = x + h[None] * (node * velocity + weighted_sum(weights, remainders))
        right_side = rate(t + node * h, state) - start_rate
        right_side += weighted_sum(couplings, remainders) + drift * (velocity - start_rate)
        remainder = size * solve(_GAMMA * right_side / size)
        return lax.dynamic_update_index_in_dim(remainders, remainder, i, 0), None

    tables = np.arange(7, dtype=np.uint32), *(table.astype(x.dtype) for table in _TABLES)
    remainders, _ = lax.scan(stage, jnp.broadcast_to(0 * x, (7, *x.shape)), tables)
    increment = h[None] * (velocity + weighted_sum(np.array(_SOLUTION[1:]), remainders))
    return Trial(x + increment, rate(t + h, x + increment), (h[None] * remainders[-1],), increment)


def squared_error(errors: tuple[Array, ...], allowed: Array, is_smooth: bool) -> Array:
    """Return the square of the estimated error over the `allowed` one, as `(L,)`.

    `is_smooth` is not used. It is there so that both steppers are called alike.
    """
    return mean_square(errors[0] / allowed)


def step_factor(ratio: Array) -> Array:
    """Return the factor on a step's length that multiplies its error by `ratio`: the 5th root."""
    return lax.exp(0.2 * lax.log(ratio))
