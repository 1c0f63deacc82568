"""Time and memory of assembly on the halo field, against nodes-by-basis matrices.

    python -m experiments.assembly

Every measurement runs in a fresh process, so that its peak resident memory is its own. The
peak includes Python, JAX and the compiler.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.common import in_fresh_process, peak_memory, publish
from experiments.problems import HALO
from koopjax._polynomials.legendre import lift
from koopjax._polynomials.quadrature import box_grid, gauss_legendre


@functools.partial(jax.jit, static_argnums=0)
def nodes_by_basis(f, basis):
    """The direct formula: tabulate `L` and `dL/dt` at every node, then take one product."""
    count = basis.order + 2
    x = box_grid(basis.lower, basis.upper, count)
    centre, radius = (basis.upper + basis.lower) / 2, (basis.upper - basis.lower) / 2
    line = jnp.asarray(gauss_legendre(count)[1])
    weights = functools.reduce(jnp.kron, [line] * basis.dimension)
    z, rates = (x - centre) / radius, jax.vmap(f)(x) / radius
    values, derivatives = jax.jvp(lambda z: lift(z, basis.indices), (z.T,), (rates.T,))
    return jnp.matmul(derivatives * weights, values.T, precision="highest")


def measure(method, order, repeats):
    """The matrix, the first call's time, the best warm time, and the peak memory in GB."""
    jax.config.update("jax_enable_x64", True)
    basis = kj.Basis(HALO - 1e-4, HALO + 1e-4, order)
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        K = method(kj.systems.cr3bp, basis).block_until_ready()
        times.append(time.perf_counter() - start)
    return np.asarray(K), times[0], min(times[1:]), peak_memory() / 1e9


def direct(f, basis):
    # A jitted function cannot be sent to another process by name; this wrapper can.
    return nodes_by_basis(f, basis)


def main():
    table = [["Method", "Order", "Functions", "First call", "Warm", "Peak memory"]]

    def report(name, method, order, repeats):
        K, first, warm, peak = in_fresh_process(measure, method, order, repeats)
        table.append(
            [name, str(order), str(len(K)), f"{first:.2f} s", f"{warm:.3f} s", f"{peak:.2f} GB"]
        )
        return K, warm

    expected, slow = report("nodes-by-basis matrices", direct, 5, 5)
    K, fast = report("`koopman_matrix`", kj.koopman_matrix, 5, 5)
    report("`koopman_matrix`", kj.koopman_matrix, 7, 2)
    publish("performance.md", "assembly", table)
    difference = np.abs(K - expected).max() / np.abs(expected).max()
    print(f"Order 5: {slow / fast:.1f} times faster; relative difference {difference:.0e}.")


if __name__ == "__main__":
    main()
