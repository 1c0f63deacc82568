"""A whole call of `fit` against diffrax with optimistix's Levenberg-Marquardt.

    python -m experiments.fit_speed

The task is Duffing's eps = 0.05 from a guess of 0.001, on 2,000 clean runs of 101 samples with
known initial states. The peer is one compiled call. It rewrites a table in docs/identification.md.
"""

import time
from typing import NamedTuple

import jax
import numpy as np

import koopjax as kj
from experiments import peers
from experiments.common import best_time, publish, truth

EPS, GUESS, TS, RUNS = 0.05, 0.001, np.linspace(0, 10, 101), 2000
ACCURACY = 1e-7
METHOD, TOL = "Tsit5", 10**-7.5
"""The quicker of Tsit5 and Dopri8, each at the loosest half-decade that reaches that accuracy."""


class Timing(NamedTuple):
    later: float  # Seconds.
    first: float
    error: float
    name: str


def runs(count: int):
    x0 = np.random.default_rng(0).uniform(-0.7, 0.7, (count, 2))
    return x0, truth(kj.systems.duffing, x0, TS, {"eps": EPS})


def timed(name: str, function, *arguments) -> Timing:
    start = time.perf_counter()
    error = abs(float(function(*arguments)) - EPS)
    first = time.perf_counter() - start
    assert error <= ACCURACY
    return Timing(best_time(function, *arguments), first, error, name)


def ours(x0, ys) -> Timing:
    def fit():
        found = kj.fit(kj.systems.duffing, TS, ys, {"eps": GUESS}, x0=x0, fit_x0=False)
        assert found.converged
        return found.params["eps"]

    return timed("`fit`", fit)


def peer(x0, ys) -> Timing:
    fitter = peers.diffrax_fitter(kj.systems.duffing, TS, *jax.device_put((x0, ys)), TOL, METHOD)
    return timed(f"diffrax ({METHOD}) and optimistix", fitter, GUESS)


def main() -> None:
    jax.config.update("jax_enable_x64", True)

    def row(timing: Timing, count: int, ratio: str = "") -> list[str]:
        first = f"{timing.first:.1f} s" if count == RUNS else "-"
        later = f"{1e3 * timing.later:.0f} ms{ratio}"
        return [timing.name, f"{count:,}", f"{timing.error:.0e}", first, later]

    data = runs(RUNS)
    mine = ours(*data)
    table = [["Fitter", "Runs", "Error in eps", "First call", "Later call"], row(mine, RUNS)]
    table.append(row(ours(*runs(10 * RUNS)), 10 * RUNS))
    if peers.installed("diffrax", "optimistix"):
        theirs = peer(*data)
        table.append(row(theirs, RUNS, f", **{theirs.later / mine.later:.1f}x**"))
    else:
        table.append(["diffrax and optimistix", *["missing"] * 4])
    publish("identification.md", "many runs", table)


if __name__ == "__main__":
    main()
