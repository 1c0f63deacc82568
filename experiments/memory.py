"""Memory and time of `flow(x0)` from one million states to ten, for each kind of plan.

    python -m experiments.memory

Each plan is measured in a fresh process. "Beyond" is the growth of the peak resident memory over
what the process held with the plan and the input in place, minus the output. It rewrites a table
in docs/performance.md.
"""

import tempfile
from pathlib import Path

import jax
import numpy as np

import koopjax as kj
from experiments.common import best_time, in_fresh_process, peak_memory, publish
from experiments.problems import PROBLEMS

# The problem, the times, and the tolerance.
PLANS = {
    "weak, one short polynomial": ("weak", [10], 1e-7),
    "strong, one long polynomial": ("strong", [10], 1e-7),
    "halo, six states": ("halo", [PROBLEMS["halo"].until], 1e-7),
    "Lotka-Volterra, 12 times": ("Lotka-Volterra", np.linspace(1, 20, 12), 1e-3),
    "pendulum to t = 60, a chain of polynomials": ("pendulum", [30, 60], 1e-4),
}


def measure(path: Path, count: int) -> tuple[float, float]:
    """Nanoseconds a state, and megabytes beyond the input and the output."""
    jax.config.update("jax_enable_x64", True)
    flow = kj.load(path)
    rng, m = np.random.default_rng(0), len(flow.lower)
    block = jax.device_put(rng.uniform(flow.lower, flow.upper, (count // 100, m)))
    x0 = jax.jit(lambda block: jax.numpy.tile(block, (100, 1)))(block).block_until_ready()
    before = peak_memory()
    size = flow(x0).block_until_ready().nbytes
    return 1e9 * best_time(flow, x0) / count, (peak_memory() - before - size) / 1e6


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = [["Plan", "A state, of 1e6", "A state, of 1e7", "Memory beyond, at 1e7"]]
    with tempfile.TemporaryDirectory() as folder:
        for title, (name, ts, tol) in PLANS.items():
            problem, path = PROBLEMS[name], Path(folder) / "flow.npz"
            kj.flow_map(problem.f, *problem.box, ts, problem.params, tol=tol).save(path)
            (few, _), (many, beyond) = (in_fresh_process(measure, path, n) for n in (10**6, 10**7))
            table.append([title, f"{few:,.0f} ns", f"{many:,.0f} ns", f"{beyond:.0f} MB"])
    publish("performance.md", "memory", table)


if __name__ == "__main__":
    main()
