"""How fast is `flow.at`? Against a map planned for the same times, and against diffrax.

    python -m experiments.dense

With shared times, the peer is `flow(x0)` of a map that was planned for just those times. With each
state's own times, it is diffrax, with the better of Tsit5 and Dopri8, at the loosest tolerance that
meets ours, on chunks of 128 states. It gets sorted times, and stops at each state's last. Its
steps interpolate the times or land on them, whichever is quicker.
"""

import functools

import jax
import numpy as np

import koopjax as kj
from experiments.common import best_time, publish, truth
from experiments.problems import PROBLEMS, Problem, corners_and_random

STATES = 2**17
CHECKED = 256  # States that are compared with SciPy, the corners among them.
GRID = 997  # The checked states' own times are drawn from so many, at which SciPy stops.
COUNTS = (1, 10, 100)  # Times for each state.
PEER_STATES = 2**11  # diffrax is timed on so many, and that is scaled to all.
CHUNK = 128  # States that diffrax takes at a time. It is slower with 1,024.
TOLERANCES = (10.0 ** -np.arange(7, 13, 0.25)).tolist()
SECONDS = 0.15  # For each timing.


def diffrax_at(problem: Problem, method: str, landing: bool):
    """A jitted function from a tolerance, states `(N, m)` and times `(N, T)` to `(N, T, m)`."""
    import diffrax

    def one(tol, x0, ts):
        controller = diffrax.PIDController(rtol=tol, atol=tol)
        if landing:
            controller = diffrax.ClipStepSizeController(controller, step_ts=ts)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, params: problem.f(x, params)),
            getattr(diffrax, method)(),
            0.0,
            ts[-1],
            None,
            x0,
            problem.params,
            saveat=diffrax.SaveAt(t1=True) if len(ts) == 1 else diffrax.SaveAt(ts=ts),
            stepsize_controller=controller,
            max_steps=2**16,
            adjoint=diffrax.ForwardMode(),  # A plain loop, with no checkpoints.
            throw=False,
        ).ys

    return jax.jit(
        lambda tol, x0, ts: jax.lax.map(lambda row: one(tol, *row), (x0, ts), batch_size=CHUNK)
    )


def best_diffrax(problem: Problem, x0, ts, excess) -> tuple[float, float, str]:
    """The seconds for all the states, the error over the tolerance, and the setting."""
    x0, ts = x0[:PEER_STATES], ts[:PEER_STATES]

    def tuned(method: str, landing: bool) -> tuple[float, float, str]:
        solve = diffrax_at(problem, method, landing)
        error = functools.cache(lambda tol: excess(solve(tol, x0, ts)))
        rough = next(i for i in range(0, len(TOLERANCES), 4) if error(TOLERANCES[i]) <= 1)
        tol = next(tol for tol in TOLERANCES[max(rough - 3, 0) :] if error(tol) <= 1)
        seconds = best_time(solve, tol, x0, ts, seconds=SECONDS) * STATES / PEER_STATES
        return seconds, error(tol), f"{method}{', landing' * landing}, tol {tol:.1e}"

    # Dopri8 interpolates at a lower order than it steps. So with several times, it may pay to land
    # on them, or to use Tsit5, which cannot compete at this tolerance otherwise.
    others = [("Dopri8", True), ("Tsit5", False)] if ts.shape[1] > 1 else []
    return min(tuned(*way) for way in [("Dopri8", False), *others])


def milliseconds(seconds: float) -> str:
    return f"{float(f'{1e3 * seconds:.2g}'):,g} ms"


def measure(name: str) -> tuple[list[list[str]], list[list[str]]]:
    """The rows of the two tables for one problem."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    plan = functools.partial(kj.flow_map, problem.f, *problem.box, params=problem.params)
    flow = plan([problem.until], tol=problem.tol, dense=True)
    x0 = jax.device_put(corners_and_random(*problem.box, STATES))
    grid = np.r_[np.sort(rng.uniform(0, problem.until, GRID - 1)), problem.until]
    exact = truth(problem.f, x0[:CHECKED], grid, problem.params)

    def excess(picks, ys) -> float:
        expected = exact[np.arange(CHECKED)[:, None], picks]
        return float(abs(np.asarray(ys[:CHECKED]) - expected).max() / problem.tol)

    shared, own = [], []
    for count in COUNTS:
        picks = np.linspace(GRID - 1, 0, count, endpoint=False).astype(int)[::-1]
        planned = plan(grid[picks], tol=problem.tol)
        calls = functools.partial(flow.at, x0, grid[picks]), functools.partial(planned, x0)
        ours, theirs = np.min([[best_time(c, seconds=0.1) for c in calls] for _ in range(2)], 0)
        errors = " and ".join(f"{excess(picks, call()):.2f}" for call in calls)
        figures = milliseconds(ours), milliseconds(theirs), f"{ours / theirs:.2f}x"
        shared.append([name, str(count), *figures, errors])

        picks = np.sort(rng.integers(GRID - count + 1, size=(STATES, count)), 1) + np.arange(count)
        ts, judge = jax.device_put(grid[picks]), functools.partial(excess, picks[:CHECKED])
        ours = best_time(flow.at, x0, ts, seconds=SECONDS)
        theirs, error, setting = best_diffrax(problem, x0, ts, judge)
        figures = milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.1f}x"
        errors = f"{judge(flow.at(x0, ts)):.2f} and {error:.2f}"
        own.append([name, str(count), *figures, errors, setting])
        print(shared[-1], own[-1], flush=True)
    return shared, own


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    shared = [["Case", "Times", "`at`", "A map for them", "`at` takes", "Errors, in `tol`"]]
    own = [
        ["Case", "Times", "`at`", "diffrax", "`at` gains", "Errors, in `tol`", "diffrax's setting"]
    ]
    for name in ("weak", "strong"):
        for table, rows in zip((shared, own), measure(name), strict=True):
            table += rows
    publish("performance.md", "dense at shared times", shared)
    publish("performance.md", "dense at own times", own)


if __name__ == "__main__":
    main()
