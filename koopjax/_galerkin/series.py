"""The rows `H exp(K t)` that read the state, as a power series in `t`, without forming `K`."""

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._polynomials.legendre import lift
from koopjax._polynomials.projection import Projector


def series_length(order: int) -> int:
    """How many powers of time it takes for the basis, and not the series, to limit a leg."""
    return min(max(order + 6, 10), 18)


def state_series(projector: Projector, rates: Array, count: int) -> Array:
    """The rows `H K^j / j!` for `j = 1, 2, ...`, as `(powers, count, n)`.

    `rates`, `(m, N)`, is the field at the projector's nodes, in the cube's coordinates and with
    the leg's length as the unit of time. `H` reads the first `count` coordinates. `K` is the
    product of `dL/dt` at the nodes and the projection, and a few rows pass through those two
    factors for much less than the product would cost.
    """
    nodes, matrix = jax.lax.optimization_barrier((projector.nodes, projector.matrix))
    _, slopes = jax.jvp(lambda z: lift(z, projector.indices), (nodes,), (rates,))

    def next_power(values: Array, power: Array) -> tuple[Array, Array]:
        rows = jnp.matmul(values, matrix, precision="highest") / power
        return jnp.matmul(rows, slopes, precision="highest"), rows

    powers = jnp.arange(1, series_length(projector.order) + 1, dtype=rates.dtype)
    return jax.lax.scan(next_power, rates[:count], powers)[1]
