"""`fit` on the published models, beside SciPy and beside diffrax with optimistix.

    python -m experiments.identification.speed [NAME ...]

SciPy gets the quickest of its integrators, at the loosest tolerance that reaches the target, both
run by run and with the runs stacked into one system. If no setting reaches the target, the one that
comes closest counts. Each first call has a fresh process. With no names, it rewrites a table in
docs/fitting.md.
"""

import sys
import time

import koopjax as kj
from experiments.common import best_time, in_fresh_process, publish
from experiments.identification import double_pendulum, peers, petab, setup, theophylline
from experiments.peers import installed

MODELS = {  # The arguments of the fit, the SSE to reach, and whether it is stiff.
    "boehm": (petab.boehm, 48.0, True),
    "crauste": (petab.crauste, 19.70, False),
    "perelson": (petab.perelson, 0.2414041 * (1 + 1e-5), False),
    "theophylline, shared": (theophylline.shared, 274.44913 * (1 + 1e-5), False),
    "theophylline, by subject": (theophylline.by_subject, 47.065825 * (1 + 1e-5), False),
    "double pendulum": (double_pendulum.double_pendulum, 123.6335 * (1 + 1e-5), False),
}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def ours(name):
    arguments = MODELS[name][0](setup())
    found, first = timed(kj.fit, **arguments)
    assert found.converged
    return found.sse, first, best_time(lambda: kj.fit(**arguments).sse)


def optimistix(name):
    import diffrax  # noqa: F401 - Importing is not timed, for either side.

    model, _, stiff = MODELS[name]
    posed = peers.Posed(model(setup()))
    v, seconds = timed(peers.by_optimistix, posed, "Kvaerno5" if stiff else "Tsit5", 1e-7)
    return peers.true_sse(posed, v), seconds


def scipy(name, stacked):
    """The SSE, the time and the settings."""
    model, target, stiff = MODELS[name]
    posed, tries = peers.Posed(model(setup())), []
    for method in ("LSODA",) if stiff else ("LSODA", "DOP853", "RK45"):
        for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
            v, seconds = timed(peers.by_scipy, posed, method, tol, stacked)
            sse = peers.true_sse(posed, v)
            if sse <= target and seconds < 1:
                seconds = best_time(peers.by_scipy, posed, method, tol, stacked)
            tries.append((max(sse, target), seconds, sse, f"{method}, {tol:.0e}"))
            if sse <= target or (min(tries)[0] == target and seconds > min(tries)[1]):
                break
    _, seconds, sse, settings = min(each for each in tries if each[2] == each[2])
    return sse, seconds, settings


def row(name):
    sse, first, later = in_fresh_process(ours, name)
    cells = [name, f"{sse:.7g}", f"{first:.1f} s", f"{1e3 * later:.0f} ms"]
    many = len(peers.Posed(MODELS[name][0](setup())).ys) > 1
    for stacked in (False, True)[: 1 + many]:
        theirs, seconds, settings = scipy(name, stacked)
        missed = f"; SSE {theirs:.5g}" * (not theirs <= MODELS[name][1])
        cells.append(f"{seconds:.3g} s, **{seconds / later:.1f}x** ({settings}{missed})")
    cells += ["-"] * (not many)
    if not installed("diffrax", "optimistix"):
        return [*cells, "missing"]
    theirs, seconds = in_fresh_process(optimistix, name)
    missed = f" (SSE {theirs:.5g})" * (not theirs <= MODELS[name][1])
    return [*cells, f"{seconds:.1f} s, **{seconds / first:.1f}x**{missed}"]


if __name__ == "__main__":
    heads = "SciPy, run by run", "SciPy, runs stacked", "diffrax and optimistix, first call"
    table = [["Model", "SSE", "First call", "Later call", *heads]]
    for name in sys.argv[1:] or MODELS:
        table.append(row(name))
        print(*table[-1], sep=" | ", flush=True)
    publish(None if sys.argv[1:] else "fitting.md", "published", table)
