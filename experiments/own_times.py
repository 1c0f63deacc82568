"""`solve` at each state's own times, beside diffrax under `vmap` with a `SaveAt` for each state.

    python -m experiments.own_times [CASE ...]

Each state has a random initial time, and sorted random output times after it. diffrax gets the best
of its solvers and sizes of chunk, at the loosest tolerance whose measured error is no more than
ours, and again at the loosest that is within `tol`. It rewrites a table in docs/performance.md.
"""

import functools
import sys

import jax
import numpy as np
from scipy.integrate import solve_ivp

import koopjax as kj
from experiments.common import best_time, publish
from experiments.problems import PROBLEMS

STATES = 8192
CHECKED = 128  # The states on which errors are measured.
CHUNKS = (64, 1024)
CASES = {  # A problem, and the output times of each state.
    "weak": ("weak", 20),
    "strong": ("strong", 200),
    "predation": ("Lotka-Volterra", 5),
}


@functools.cache
def diffrax_solver(problem_name: str, method: str, chunk: int):
    """A function of the states, their times, their initial times and the tolerance."""
    import diffrax

    problem = PROBLEMS[problem_name]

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


def exact_states(problem, x0: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """`(N, T, m)` each state after its own `elapsed` times, from SciPy's DOP853 in short steps."""
    rate = jax.jit(
        lambda flat: jax.vmap(problem.f, (0, None))(flat.reshape(x0.shape), problem.params)
    )
    options = {"rtol": 3e-14, "atol": 1e-16, "max_step": problem.until / 1000, "dense_output": True}
    run = solve_ivp(
        lambda t, x: np.ravel(rate(x)), (0, problem.until), x0.ravel(), "DOP853", **options
    )
    return np.stack([run.sol(ts).reshape(*x0.shape, -1)[i].T for i, ts in enumerate(elapsed)])


def row(name: str) -> list[str]:
    problem, count = PROBLEMS[CASES[name][0]], CASES[name][1]
    rng = np.random.default_rng(0)
    x0, t0 = rng.uniform(*problem.box, (STATES, 2)), rng.uniform(0, 5, STATES)
    ts = t0[:, None] + np.sort(rng.uniform(0, problem.until, (STATES, count)))
    exact = exact_states(problem, x0[:CHECKED], (ts - t0[:, None])[:CHECKED])

    def ours(x0, ts, t0):
        return kj.solve(problem.f, x0, ts, problem.params, t0=t0, tol=problem.tol).ys

    error = abs(ours(x0, ts, t0)[:CHECKED] - exact).max()
    plain, traced = (best_time(each, x0, ts, t0, seconds=0.4) for each in (ours, jax.jit(ours)))
    few = x0[:CHECKED], ts[:CHECKED], t0[:CHECKED]
    solvers = {
        method: diffrax_solver(CASES[name][0], method, CHECKED) for method in ("Tsit5", "Dopri8")
    }

    def peer_time(allowed: float) -> float:
        """The best time in which diffrax's error is no more than `allowed`."""
        trials = []
        for method, solver in solvers.items():
            for tol in allowed * 10 ** -np.arange(-1, 4, 0.25):
                if abs(solver(tol, *few) - exact).max() <= allowed:
                    trials.append((best_time(solver, tol, *few, seconds=0.05), tol, method))
                    break
        _, tol, method = min(trials)
        chunked = (diffrax_solver(CASES[name][0], method, chunk) for chunk in CHUNKS)
        return min(best_time(solver, tol, x0, ts, t0, seconds=0.2) for solver in chunked)

    times = plain, traced, peer_time(error), peer_time(problem.tol)
    return [name, str(count), *(f"{1e3 * t:.0f} ms" for t in times), f"{error / problem.tol:.0e}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    head = [
        "Case",
        "Times",
        "Plain call",
        "Under `jit`",
        "diffrax at our error",
        "diffrax at `tol`",
    ]
    rows = [[*head, "Our error / `tol`"], *map(row, sys.argv[1:] or CASES)]
    publish(None if sys.argv[1:] else "performance.md", "own times", rows)
