"""The implicit step: the Rosenbrock method Rodas5P, of order 5, L-stable and stiffly accurate.

See G. Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within
the Julia Differential Equations package", BIT 63 (2023). A step solves eight linear systems with
one matrix, and needs no iteration.

The published tables have entries above 100 that must cancel. Rounded to float32 they do not, and
every step would be too long by 2.4e-6 of itself. So each stage is written here as a multiple of
the first stage's velocity, whose sums are known exactly, plus a remainder that vanishes with the
step. Only the remainders meet the rounded tables.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import linear
from koopjax._ode.explicit import weighted_sum
from koopjax._ode.job import Rate, Trial, mean_square
from koopjax._problem.rewrites import is_steep

ROUNDING = 16.0
"""As for the explicit step. The linear solves make the estimate of the error noisier."""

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
    return np.pad(np.array(row, float), (0, length - len(row)))


# A row for each stage after the first. The first has no remainder, so its column is left out too.
_TABLES = (
    np.array([_padded(row[1:], 6) for row in _WEIGHTS[1:]]),
    np.array([_padded(row[1:], 6) for row in _COUPLINGS[1:]]),
    np.array(_NODES[1:]),
    _padded(_DRIFTS[1:], 7) / _GAMMA - 1,
)


def step(rate: Rate, t: Array, x: Array, slope: Array, h: Array, size: Array) -> Trial:
    """From `x` over the time `h`. The linear systems are balanced by each component's `size`."""
    m, program = len(x), rate.program

    def along(direction: Array) -> Array:
        dt, dx = jnp.broadcast_to(direction[m], t.shape), direction[:m, None] * size
        return jax.jvp(rate.__call__, (t, x), (dt, dx))[1]

    columns = jax.vmap(along)(jnp.eye(m + 1, dtype=x.dtype))
    # A slope may be infinite where the field is not, as that of a square root at zero.
    is_vertical = is_steep(columns)
    columns = jnp.where(is_vertical, 0, columns)
    jacobian = columns[:m].swapaxes(0, 1) / size[:, None]
    matrix = jnp.eye(m, dtype=x.dtype)[..., None] - _GAMMA * h[None, None] * jacobian

    def times(v: Array) -> Array:
        change = jax.jvp(lambda x: rate.__call__(t, x), (x,), (v * size,))[1]
        return v - _GAMMA * h[None] * jnp.where(is_vertical[:m].any(0), 0, change) / size

    in_time = columns[m]
    in_kernel = program is None or program.is_plain
    if linear.uses_library(matrix, in_kernel) and program and program.is_reversible:
        # A sensitivity then needs the Jacobian's derivative along eight vectors, and not along `m`.
        solve = linear.solver(matrix, in_kernel, times)
        in_time = jax.jvp(lambda t: rate(t, x), (t,), (jnp.ones_like(t),))[1]
        in_time = jnp.where(is_vertical[m], 0, in_time)
    else:
        solve = linear.solver(matrix, in_kernel)

    # The state may have moved by a rounding since `slope` was read, which a stiff field magnifies.
    # But on a switch, only `slope` is sure to exist.
    slope = slope if rate.is_held else rate(t, x)
    velocity = size * solve((slope + _GAMMA * h[None] * in_time) / size)

    def stage(remainders: Array, table: tuple[Any, ...]) -> tuple[Array, None]:
        i, weights, couplings, node, drift = table
        state = x + h[None] * (node * velocity + weighted_sum(weights, remainders))
        push = rate(t + node * h, state) - slope
        push += weighted_sum(couplings, remainders) + drift * (velocity - slope)
        remainder = size * solve(_GAMMA * push / size)
        return lax.dynamic_update_index_in_dim(remainders, remainder, i, 0), None

    tables = np.arange(7, dtype=np.uint32), *(table.astype(x.dtype) for table in _TABLES)
    remainders, _ = lax.scan(stage, jnp.broadcast_to(0 * x, (7, *x.shape)), tables)
    move = h[None] * (velocity + weighted_sum(np.array(_SOLUTION[1:]), remainders))
    return Trial(x + move, rate(t + h, x + move), (h[None] * remainders[-1],), move)


def squared_error(errors: tuple[Array, ...], allowed: Array, is_smooth: bool) -> Array:
    """The square of the error over what is `allowed`, `(L,)`."""
    return mean_square(errors[0] / allowed)


def root(ratio: Array) -> Array:
    """By what factor a step's length changes its error by `ratio`."""
    return lax.exp(0.2 * lax.log(ratio))
