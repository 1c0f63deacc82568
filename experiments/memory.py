"""Memory and time of `flow(x0)` and `solve` from one million states to ten.

    python -m experiments.memory

Each size is measured in a fresh process, and the time is the best later call's. "Beyond" is the
growth of the peak resident memory in the first call, over what the process held with the plan and
the input in place, minus the output. It includes compiling for that size.
"""

import tempfile
from pathlib import Path

import jax
import numpy as np

import koopjax as kj
from experiments.common import best_time, in_fresh_process, peak_memory, publish
from experiments.problems import PROBLEMS

# The problem, the times, the tolerance, and the method if it goes through `solve`.
PLANS = {
    "weak, one short polynomial": ("weak", [10], 1e-7, None),
    "halo, six states": ("halo", [PROBLEMS["halo"].until], 1e-7, None),
    "pendulum to t = 60, a chain of polynomials": ("pendulum", [30, 60], 1e-4, None),
    "weak, by `solve`": ("weak", [10], 1e-7, "auto"),
    "halo, by `solve`": ("halo", [PROBLEMS["halo"].until], 1e-7, "auto"),
    "weak to t = 2, by `solve` directly": ("weak", [2], 1e-7, "direct"),
}


def measure(path: Path, name: str, method: str | None, count: int) -> tuple[float, float]:
    """Nanoseconds a state, and megabytes beyond the input and the output.

    It calls the saved flow, or with a `method`, `solve` on the same box and times.
    """
    jax.config.update("jax_enable_x64", True)
    flow = kj.load(path)
    rng, m = np.random.default_rng(0), len(flow.lower)
    block = jax.device_put(rng.uniform(flow.lower, flow.upper, (count // 100, m)))
    x0 = jax.jit(lambda block: jax.numpy.tile(block, (100, 1)))(block).block_until_ready()
    problem = PROBLEMS[name]

    def solve(x0):
        return kj.solve(problem.f, x0, flow.ts, problem.params, tol=flow.tol, method=method).ys

    run = solve if method else flow
    if method:
        solve(block)  # The integrator's compiling takes memory too, whatever the batch.
    before = peak_memory()
    size = run(x0).block_until_ready().nbytes
    beyond = peak_memory() - before - size
    return 1e9 * best_time(run, x0) / count, beyond / 1e6


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = [
        [
            "Plan",
            "Time per state, 1e6 states",
            "1e7 states",
            "Extra memory, 1e6 states",
            "1e7 states",
        ]
    ]
    with tempfile.TemporaryDirectory() as folder:
        for title, (name, ts, tol, method) in PLANS.items():
            problem, path = PROBLEMS[name], Path(folder) / "flow.npz"
            kj.flow_map(problem.f, *problem.box, ts, problem.params, tol=tol).save(path)
            runs = (in_fresh_process(measure, path, name, method, n) for n in (10**6, 10**7))
            (few, little), (many, much) = runs
            times = f"{few:,.0f} ns", f"{many:,.0f} ns"
            table.append([title, *times, f"{little:.0f} MB", f"{much:.0f} MB"])
    publish("performance.md", "memory", table)


if __name__ == "__main__":
    main()
