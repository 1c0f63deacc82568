"""`solve` at each state's own times, beside diffrax under `vmap` with a `SaveAt` for each state.

    python -m experiments.own_times [CASE ...]

Each state has a random initial time, and sorted random output times after it. The truth is
diffrax's Dopri8 at 1e-13. diffrax gets the best of its solvers and sizes of chunk, at the loosest
tolerance whose measured error is within `tol`. It rewrites a table in docs/performance.md.
"""

import functools
import sys

import jax
import numpy as np

import koopjax as kj
from experiments.common import best_time, publish
from experiments.problems import PROBLEMS

STATES = 8192
CHECKED = 256  # The states on which errors are measured.
CHUNKS = (64, 1024)
CASES = {  # A problem, and the output times of each state.
    "weak": ("weak", 20),
    "strong": ("strong", 200),
    "predation": ("Lotka-Volterra", 5),
}


def diffrax_solver(problem, method: str, chunk: int):
    """A function of the states, their times, their initial times and the tolerance."""
    import diffrax

    def one(tol, own):
        x0, ts, t0 = own
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, params: problem.f(x, params)),
            getattr(diffrax, method)(),
            t0,
            ts[-1],
            None,
            x0,
            problem.params,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),  # A plain loop, with no checkpoints.
            throw=False,
        ).ys

    return jax.jit(
        lambda tol, *own: jax.lax.map(functools.partial(one, tol), own, batch_size=chunk)
    )


def row(name: str) -> list[str]:
    problem, count = PROBLEMS[CASES[name][0]], CASES[name][1]
    rng = np.random.default_rng(0)
    x0, t0 = rng.uniform(*problem.box, (STATES, 2)), rng.uniform(0, 5, STATES)
    ts = t0[:, None] + np.sort(rng.uniform(0, problem.until, (STATES, count)))
    few = x0[:CHECKED], ts[:CHECKED], t0[:CHECKED]
    exact = diffrax_solver(problem, "Dopri8", CHUNKS[0])(1e-13, *few)

    def ours(x0, ts, t0):
        return kj.solve(problem.f, x0, ts, problem.params, t0=t0, tol=problem.tol).ys

    error = abs(ours(x0, ts, t0)[:CHECKED] - exact).max()
    plain, traced = (best_time(each, x0, ts, t0, seconds=0.5) for each in (ours, jax.jit(ours)))
    peer = []
    for method in ("Tsit5", "Dopri8"):
        solver = diffrax_solver(problem, method, CHUNKS[0])
        tols = problem.tol * 10 ** -np.arange(0, 6, 0.25)
        tol = next(tol for tol in tols if abs(solver(tol, *few) - exact).max() <= problem.tol)
        peer.append((best_time(solver, tol, *few, seconds=0.1), tol, method))
    _, tol, method = min(peer)
    solvers = (diffrax_solver(problem, method, chunk) for chunk in CHUNKS)
    theirs = min(best_time(solver, tol, x0, ts, t0, seconds=0) for solver in solvers)
    times = (f"{1e3 * seconds:.0f} ms" for seconds in (plain, traced, theirs))
    return [name, str(count), *times, method, f"{error / problem.tol:.0e}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    head = ["Case", "Times", "Plain call", "Under `jit`", "diffrax", "Its solver", "Error / `tol`"]
    rows = [row(name) for name in sys.argv[1:] or CASES]
    publish(None if sys.argv[1:] else "performance.md", "own times", [head, *rows])
