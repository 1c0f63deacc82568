"""Where a million projectiles land, beside diffrax with its own events.

    python -m experiments.landing

Both solvers give the time and the state of the landing within 1e-6, measured against SciPy on the
corners of the cloud and on some states at random. diffrax has the better of Tsit5 and Dopri8, the
loosest tolerance and the best size of chunk, and is timed on a part of the states. It rewrites a
table and a figure in docs/probability.md.
"""

import time

import jax
import numpy as np
from scipy.integrate import solve_ivp

import koopjax as kj
from experiments import peers
from experiments.clouds import CLOUDS, projectile
from experiments.common import best_time, publish, save_figure

COUNT, CHECKED, PART, UNTIL, TOL = 10**6, 64, 2**15, 20.0, 1e-6


def states(seed: int) -> np.ndarray:
    x0 = CLOUDS["projectile"].points(COUNT, seed)
    x0[:4, 2:] = [[45, 45], [45, 55], [55, 45], [55, 55]]
    return x0


def ours(x0) -> kj.Solution:
    return kj.solve(projectile, x0, [UNTIL], tol=TOL, event=lambda x: x[1])


def by_scipy(x0: np.ndarray) -> np.ndarray:
    """The time of the landing, followed by the state."""

    def rate(_, x):
        return np.r_[x[2:], [0, -9.81] - 0.005 * np.hypot(*x[2:]) * x[2:]]

    def height(_, x):
        return x[1]

    height.terminal, height.direction = True, -1
    run = solve_ivp(rate, (0, UNTIL), x0, "DOP853", events=height, rtol=3e-14, atol=1e-13)
    return np.r_[run.t[-1], run.y[:, -1]]


def diffrax_landings(x0, tol, method: str, chunk: int):
    import diffrax
    import optimistix

    def one(x0):
        ground = diffrax.Event(
            lambda t, y, args, **_: y[1], optimistix.Newton(1e-8, 1e-8), direction=False
        )
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, params: projectile(x, params)),
            getattr(diffrax, method)(),
            0.0,
            UNTIL,
            None,
            x0,
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            event=ground,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return jax.numpy.concatenate([found.ts, found.ys[0]])

    # It must start above the ground, or it would not see the fall.
    return jax.lax.map(one, x0.at[:, 1].add(1e-12), batch_size=chunk)


def peer(x0: np.ndarray, exact: np.ndarray) -> list[str]:
    run, part, trials = jax.jit(diffrax_landings, static_argnums=(2, 3)), x0[:PART], []
    for method in ("Tsit5", "Dopri8"):
        for tol in 10.0 ** -np.arange(5, 13, 0.25):
            error = abs(run(x0[:CHECKED], tol, method, CHECKED) - exact).max()
            if error <= TOL:
                break
        for chunk in (128, 1024, 8192):
            seconds = best_time(run, part, tol, method, chunk, seconds=0.3) * COUNT / PART
            trials.append((seconds, error, f"diffrax ({method}, tol {tol:.0e}, chunk {chunk})"))
    return min(trials)


def draw(solution: kj.Solution) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    where, when = np.asarray(solution.event_state[:, 0]), np.asarray(solution.event_time)
    image = ax.hist2d(where, when, bins=120, cmin=1)[3]
    ax.set(xlabel="range (m)", ylabel="time of flight (s)", title=f"{COUNT:,} landings")
    figure.colorbar(image, label="landings in a cell")
    save_figure(figure, "landing")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    x0, start = states(0), time.perf_counter()
    solution = ours(x0)
    first, later = time.perf_counter() - start, best_time(ours, states(1))
    exact = np.array([by_scipy(x) for x in x0[:CHECKED]])
    error = abs(np.c_[solution.event_time, solution.event_state][:CHECKED] - exact).max()
    table = [["Solver", "Error", "First call", "Later call"]]
    table.append(
        [f"`solve` ({solution.method})", f"{error:.0e}", f"{first:.1f} s", f"{later:.2f} s"]
    )
    if peers.installed("diffrax", "optimistix"):
        seconds, error, name = peer(x0, exact)
        table.append([name, f"{error:.0e}", "-", f"{seconds:.1f} s, {seconds / later:.0f}x"])
    publish("probability.md", "landing", table)
    draw(solution)


if __name__ == "__main__":
    main()
