"""`fit` on the published models, beside SciPy and beside diffrax with optimistix.

    python -m experiments.identification.speed [--tune] [NAME ...]

SciPy gets all the runs stacked into one system, which is several times faster than run by run. It
is timed at the settings in `MODELS`, which `--tune` finds: the quickest of three integrators and
five tolerances that reaches the target, or else comes closest. Each first call has a fresh process.
With no arguments, it rewrites a table in docs/identification.md.
"""

import itertools
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import koopjax as kj
from experiments.common import best_time, in_fresh_process, publish
from experiments.identification import double_pendulum, peers, petab, setup, theophylline
from experiments.peers import installed

SLACK = 1 + 1e-5  # On an optimum that is known.
USUAL = 1e-8  # A tolerance that one would choose without knowing the optimum.
PATIENCE = 20.0  # Seconds for one of SciPy's settings, while tuning.


class Model(NamedTuple):
    arguments: Callable  # Of `fit`, from the folder of data.
    target: float  # The SSE to reach.
    scipy: tuple[str, float]  # Its best integrator and tolerance.
    diffrax: str = "Tsit5"


MODELS = {
    "boehm": Model(petab.boehm, 48.0, ("LSODA", 1e-3), "Kvaerno5"),
    "crauste": Model(petab.crauste, 19.70, ("LSODA", 1e-8)),
    "perelson": Model(petab.perelson, 0.2414041 * SLACK, ("LSODA", 1e-3)),
    "theophylline, shared": Model(theophylline.shared, 274.44913 * SLACK, ("LSODA", 1e-3)),
    "theophylline, by subject": Model(theophylline.by_subject, 47.065825 * SLACK, ("LSODA", 1e-3)),
    "double pendulum": Model(double_pendulum.double_pendulum, 123.6335 * SLACK, ("RK45", 1e-6)),
}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def ours(name):
    arguments = MODELS[name].arguments(setup())
    found, first = timed(kj.fit, **arguments)
    assert found.converged
    return found.sse, first, best_time(lambda: kj.fit(**arguments).sse)


def optimistix(name):
    import diffrax  # noqa: F401 - Importing is not timed, for either side.
    import optimistix  # noqa: F401

    posed = peers.Posed(MODELS[name].arguments(setup()))
    v, seconds = timed(peers.by_optimistix, posed, MODELS[name].diffrax, 1e-7)
    return peers.true_sse(posed, v), seconds


def scipy(posed, settings, patience=np.inf):
    """The SSE and the time. The SSE is infinite if that took longer than `patience`."""
    try:
        v, seconds = timed(peers.by_scipy, posed, *settings, patience)
    except TimeoutError:
        return np.inf, patience
    if seconds < 1:
        seconds = best_time(peers.by_scipy, posed, *settings)
    return peers.true_sse(posed, v), seconds


def tune(name):
    model = MODELS[name]
    posed = peers.Posed(model.arguments(setup()))
    methods = ("LSODA", "DOP853", "RK45") if model.diffrax == "Tsit5" else ("LSODA", "BDF", "Radau")
    best = np.inf, PATIENCE
    for settings in itertools.product(methods, (USUAL, 1e-6, 1e-5, 1e-4, 1e-3)):
        sse, seconds = scipy(posed, settings, best[1] if best[0] == model.target else PATIENCE)
        if (max(sse, model.target), seconds) < best:
            best = max(sse, model.target), seconds
            print(name, settings, f"SSE {sse:.7g} in {seconds:.3g} s", flush=True)


def row(name):
    model, (sse, first, later) = MODELS[name], in_fresh_process(ours, name)
    posed = peers.Posed(model.arguments(setup()))

    def cell(result, beside):
        short = f", stops at SSE {result[0]:.5g}" * (not result[0] <= model.target)
        return f"{result[1]:.3g} s, **{result[1] / beside:.1f}x**{short}"

    cells = [name, f"{sse:.7g}", f"{1e3 * later:.0f} ms"]
    both = (model.scipy[0], USUAL), model.scipy
    results = {settings: scipy(posed, settings) for settings in set(both)}
    cells += [cell(results[settings], later) for settings in both]
    cells.append(f"{first:.1f} s")
    there = installed("diffrax", "optimistix")
    return [*cells, cell(in_fresh_process(optimistix, name), first) if there else "missing"]


def main(arguments):
    names = [name for name in arguments if name != "--tune"] or MODELS
    if "--tune" in arguments:
        for name in names:
            tune(name)
        return
    heads = "SciPy at 1e-8", "SciPy, tuned", "First call", "diffrax and optimistix"
    table = [["Model", "SSE", "Later call", *heads]]
    for name in names:
        table.append(row(name))
        print(*table[-1], sep=" | ", flush=True)
    publish(None if arguments else "identification.md", "published", table)


if __name__ == "__main__":
    main(sys.argv[1:])
