"""A whole call of `fit` against diffrax with optimistix's Levenberg-Marquardt.

    python -m experiments.fit_speed

The task is Duffing's eps = 0.05 from a guess of 0.001, on 2,000 clean runs of 101 samples with
known initial states. The peer runs at the loosest tolerance that leaves eps within 1e-7, with the
better of Tsit5 and Dopri8, as one compiled call. It rewrites a table in docs/performance.md.
"""

import time

import jax
import numpy as np

import koopjax as kj
from experiments import peers
from experiments.common import best_time, publish, truth

EPS, GUESS, TS = 0.05, 0.001, np.linspace(0, 10, 101)


def runs(count: int):
    x0 = np.random.default_rng(0).uniform(-0.7, 0.7, (count, 2))
    return x0, truth(kj.systems.duffing, x0, TS, {"eps": EPS})


def ours(x0, ys) -> float:
    found = kj.fit(kj.systems.duffing, TS, ys, {"eps": GUESS}, x0=x0, fit_x0=False)
    assert found.converged and found.method == "galerkin"
    return float(found.params["eps"])


def timed(function, *arguments) -> tuple[float, float, float]:
    """The error in eps, and the times of the first call and of a later one."""
    start = time.perf_counter()
    error = abs(float(function(*arguments)) - EPS)
    return error, time.perf_counter() - start, best_time(function, *arguments)


def peer(x0, ys):
    found = []
    for method in ("Tsit5", "Dopri8"):
        # The tolerance is an argument here, so that the search compiles once.
        search = jax.jit(
            lambda tol, x0, ys, m=method: peers.diffrax_fitter(
                kj.systems.duffing, TS, x0, ys, tol, m
            )(GUESS)
        )
        tolerances = (10.0 ** -np.arange(4, 11, 0.5)).tolist()
        tol = next(tol for tol in tolerances if abs(search(tol, x0, ys) - EPS) <= 1e-7)
        fitter = peers.diffrax_fitter(kj.systems.duffing, TS, x0, ys, tol, method)
        found.append((timed(fitter, GUESS), f"diffrax ({method}, tol {tol:.0e}) and optimistix"))
    return min(found, key=lambda result: result[0][2])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = [["Fitter", "Runs", "Error in eps", "First call", "Later call"]]

    def add(name, count, error, first, later):
        table.append([name, f"{count:,}", f"{error:.0e}", first, later])

    few = runs(2000)
    error, first, later = timed(ours, *few)
    add("`fit`", 2000, error, f"{first:.1f} s", f"{later:.3f} s")
    many = runs(20000)
    error, _, seconds = timed(ours, *many)
    add("`fit`", 20000, error, "-", f"{seconds:.3f} s")
    if peers.installed("diffrax", "optimistix"):
        (error, first, seconds), name = peer(*jax.device_put(few))
        add(name, 2000, error, f"{first:.1f} s", f"{seconds:.2f} s, {seconds / later:.1f}x")
    else:
        table.append(["diffrax and optimistix", *["missing"] * 4])
    publish("performance.md", "fit", table)


if __name__ == "__main__":
    main()
