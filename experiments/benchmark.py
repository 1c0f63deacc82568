"""koopjax against diffrax and heyoka at equal measured error, on whatever backend JAX finds.

    python -m experiments.benchmark [--rows weak halo ...] [--shrink 4]

Everything is float64. The error is the largest over the corners and 2,000 random states, against
SciPy's DOP853. Each peer runs at the loosest tolerance that keeps it within 1e-7, with the best of
its methods and batch widths. heyoka runs on one core, and its time is divided by the number of
cores. First calls are timed in fresh processes. A full run rewrites the tables in
docs/performance.md and the work-precision figure. Run nothing else meanwhile.
"""

import argparse
import functools
import math
import os
import platform
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

import koopjax as kj
from experiments import peers
from experiments.common import best_time, in_fresh_process, publish, save_figure, truth
from experiments.problems import PROBLEMS, corners_and_random

TARGET = 1e-7
CHECKED = 2048
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
TOLERANCES = 10.0 ** -np.arange(4, 12.1, 0.25)


class Row(NamedTuple):
    problem: str
    count: int
    times: int

    @property
    def title(self) -> str:
        when = "final time" if self.times == 1 else f"{self.times} times"
        return f"{self.problem}, 2^{math.log2(self.count):.0f} states, {when}"

    def arguments(self):
        problem = PROBLEMS[self.problem]
        ts = np.linspace(0, problem.until, self.times) if self.times > 1 else np.r_[problem.until]
        return problem, ts.astype(float), corners_and_random(*problem.box, self.count)


ROWS = {
    "weak": Row("weak", 2**20, 1),
    "weak-101": Row("weak", 2**17, 101),
    "strong": Row("strong", 2**20, 1),
    "halo": Row("halo", 2**20, 1),
}


class Result(NamedTuple):
    setting: dict
    error: float
    warm: float  # Seconds for the whole batch.
    first: float = math.nan
    fixed: float = math.nan  # The part of a first call that does not depend on the batch.
    curve: tuple = ()  # Pairs of an error and seconds a state.


def solver(name: str, problem, ts, **setting):
    if name == "koopjax":
        return kj.flow_map(problem.f, *problem.box, ts, problem.params, **setting)
    return getattr(peers, f"{name}_solver")(problem, ts, **setting)


def first_call(name: str, row: Row, setting: dict) -> float:
    """Setting up, compiling and running once. Imports are not counted, for anyone."""
    jax.config.update("jax_enable_x64", True)
    problem, ts, x0 = row.arguments()
    x0 = jax.block_until_ready(jax.device_put(x0))
    if name == "diffrax":
        import diffrax  # noqa: F401
    elif name == "heyoka":
        peers.forget_heyoka_compilations()
    start = time.perf_counter()
    solve = solver(name, problem, ts, **setting)
    ready = time.perf_counter()
    jax.block_until_ready(solve(x0))
    return ready - start + (time.perf_counter() - ready) / (CORES if name == "heyoka" else 1)


class Contest:
    """One row's problem, and the measuring of each solver on it."""

    def __init__(self, row: Row) -> None:
        self.row = row
        self.problem, self.ts, x0 = row.arguments()
        self.x0 = jax.device_put(x0)
        self.sample, self.part = self.x0[:CHECKED], self.x0[: 2**15]
        self.exact = truth(self.problem.f, x0[:CHECKED], self.ts, self.problem.params)

    def solver(self, name: str, **setting):
        return solver(name, self.problem, self.ts, **setting)

    def error(self, ys) -> float:
        return float(abs(np.asarray(ys[:CHECKED]) - self.exact[:, -ys.shape[1] :]).max())

    def koopjax(self) -> Result:
        results = []
        for tol in (TARGET, 1e-4, 1e-10):
            flow = self.solver("koopjax", tol=tol)
            results.append((self.error(flow(self.x0)), best_time(flow, self.x0)))
        curve = tuple(sorted((error, seconds / self.row.count) for error, seconds in results))
        return Result({"tol": TARGET}, *results[0], curve=curve)

    def formula(self) -> Result:
        """`propagate` on one box around the motion, at the lowest order that meets the target."""
        f, params, m = self.problem.f, self.problem.params, self.x0.shape[1]
        paths = truth(f, self.sample[: 2**m], np.linspace(0, self.problem.until, 200), params)
        for order in range(1, 16):
            model = kj.assemble(f, kj.Basis(paths.min((0, 1)), paths.max((0, 1)), order), params)
            if (error := self.error(kj.propagate(model, self.sample, self.ts))) <= TARGET:
                break
        return Result({"order": order}, error, best_time(kj.propagate, model, self.x0, self.ts))

    def _loosest(self, run) -> tuple[float, float, list]:
        """The loosest tolerance that meets the target, its error, and a work-precision curve."""
        error = functools.cache(lambda tol: self.error(run(tol)))
        tol = next(float(tol) for tol in TOLERANCES if error(float(tol)) <= TARGET)
        return tol, error(tol), [(error(t), t) for t in (300 * tol, tol, tol / 1000)]

    def diffrax(self) -> Result:
        trials = []
        for method in ("Tsit5", "Dopri8"):
            # The tolerance is an argument here, so that the search compiles once.
            run = jax.jit(lambda tol, x, m=method: self.solver("diffrax", tol=tol, method=m)(x))
            tol, error, points = self._loosest(lambda tol, run=run: run(tol, self.sample))
            curve = np.array([(e, best_time(run, t, self.sample)) for e, t in points])
            for chunk in (128, 1024, 8192, len(self.part)):
                setting = {"tol": tol, "method": method, "chunk": chunk}
                solve = self.solver("diffrax", **setting)
                trials.append((best_time(solve, self.part), solve, setting, error, curve))
        _, solve, setting, error, curve = min(trials, key=lambda trial: trial[0])
        warm = best_time(solve, self.x0)
        curve[:, 1] *= warm / self.row.count / curve[1, 1]
        return Result(setting, error, warm, curve=tuple(map(tuple, curve)))

    def unchunked(self, chunked: Result) -> Result:
        """diffrax as most people call it, with one `vmap` over the whole batch."""
        setting = chunked.setting | {"chunk": None}
        solve = self.solver("diffrax", **setting).lower(self.x0).compile()
        start = time.perf_counter()
        ys = solve(self.x0).block_until_ready()
        seconds = time.perf_counter() - start
        return Result(setting, self.error(ys), seconds)

    def heyoka(self) -> Result:
        def run(tol):
            return peers.heyoka_states(self.solver("heyoka", tol=tol, width=16)(self.sample))

        tol, error, points = self._loosest(run)
        trials = {w: self.solver("heyoka", tol=tol, width=w) for w in (8, 16, 32, 64, 128)}
        width = min(trials, key=lambda w: best_time(trials[w], self.part))
        curve = tuple(
            (
                e,
                best_time(self.solver("heyoka", tol=t, width=width), self.part)
                / CORES
                / len(self.part),
            )
            for e, t in points
        )
        warm = best_time(trials[width], self.x0) / CORES
        return Result({"tol": tol, "width": width}, error, warm, curve=curve)

    def taylor_map(self) -> Result:
        """At the lowest order that meets the target, or the best of those that build in time."""
        best = None
        for order in range(3, 22, 2) if len(self.problem.centre) == 2 else range(2, 5):
            start = time.perf_counter()
            solve = self.solver("taylor_map", order=order)
            built, error = time.perf_counter() - start, self.error(solve(self.sample))
            if best is None or error < best.error:
                warm = best_time(solve, self.x0)
                best = Result({"order": order}, error, warm, built + warm)
            if error <= TARGET or built > 3:
                break
        return best

    def writing(self) -> float:
        """The time to write an array of the output's size, in JAX or in NumPy if that is less."""
        scales = np.ones((len(self.ts), 1))
        seconds = best_time(jax.jit(lambda x, scales: x[:, None] * scales), self.x0, scales)
        if jax.default_backend() != "cpu":
            return seconds
        return min(seconds, best_time(np.ones, (len(self.ts), *self.x0.shape)))


def with_first_call(name: str, row: Row, result: Result) -> Result:
    settings = [result.setting]
    if name == "heyoka" and result.setting["width"] > 16:  # A wide batch is slow to compile.
        settings.append(result.setting | {"width": 16})

    def quickest(row: Row) -> float:
        return min(in_fresh_process(first_call, name, row, setting) for setting in settings)

    first = quickest(row)
    if name == "koopjax":
        return result._replace(first=first, fixed=first - result.warm)
    # The noise in a peer's long run would swamp that difference.
    fixed = quickest(row._replace(count=CHECKED)) - result.warm * CHECKED / row.count
    return result._replace(first=first, fixed=fixed)


def measure(row: Row) -> dict:
    contest = Contest(row)
    results = {"koopjax": contest.koopjax(), "writing": contest.writing()}
    if row.problem == "weak" and row.times == 1:  # Where the formula alone will do.
        results["`propagate`"] = contest.formula()
    for name in ("diffrax", "heyoka"):
        if peers.installed(name):
            results[name] = getattr(contest, name)()
    if "diffrax" in results:
        results["diffrax, unchunked"] = contest.unchunked(results["diffrax"])
    if peers.installed("heyoka") and row.times == 1:
        results["Taylor map"] = contest.taylor_map()
    for name in ("koopjax", "diffrax", "heyoka"):
        if name in results:
            results[name] = with_first_call(name, row, results[name])
    for name, result in results.items():
        print(f"{row.title}: {name}: {result}", file=sys.stderr, flush=True)
    return results


def break_even(ours: Result, theirs: Result, count: int) -> str:
    """The batch from which a first call of koopjax takes less time than the peer's."""
    extra = ours.fixed - theirs.fixed
    if theirs.warm <= ours.warm:
        return "never"
    return (
        "any" if extra <= 0 else f"{float(f'{extra * count / (theirs.warm - ours.warm):.2g}'):,.0f}"
    )


def _ratio(peer: Result, ours: Result) -> str:
    ratio = peer.warm / ours.warm
    return f"{ratio:,.0f}x" if ratio >= 10 else f"{ratio:#.2g}x"


def tables(results: dict[Row, dict]) -> dict[str, list[list[str]]]:
    warm = [["Case", "koopjax", "Writing the output", "Over heyoka", "Over diffrax"]]
    first = [
        ["Case", "koopjax", "diffrax", "heyoka", "Even with diffrax at", "Even with heyoka at"]
    ]
    settings = [["Case", "Solver", "Setting", "Error", "Warm time", "Over koopjax's"]]
    headline = [["Case", "Over diffrax", "Breaks even at", "Over heyoka", "Breaks even at"]]
    for row, found in results.items():
        ours = found["koopjax"]

        def cells(show, names, found=found):
            return [show(found[name]) if name in found else "missing" for name in names]

        def over(own, cells=cells):
            return cells(lambda peer: _ratio(peer, own), ["heyoka", "diffrax"])

        ratios, writing = over(ours), f"{1e3 * found['writing']:.1f} ms"
        warm.append([row.title, f"{1e3 * ours.warm:.1f} ms", writing, *ratios])
        if raw := found.get("`propagate`"):
            warm.append(
                ["the same, by `propagate`", f"{1e3 * raw.warm:.1f} ms", writing, *over(raw)]
            )
        seconds = cells(lambda result: f"{result.first:.1f} s", ["koopjax", "diffrax", "heyoka"])
        even = cells(functools.partial(break_even, ours, count=row.count), ["diffrax", "heyoka"])
        first.append([row.title, *seconds, *even])
        headline.append([row.title, ratios[1], even[0], ratios[0], even[1]])
        for name, result in found.items():
            if name != "writing":
                setting = ", ".join(
                    f"{key} {value:.1e}" if key == "tol" else f"{key} {value}"
                    for key, value in result.setting.items()
                    if value is not None
                )
                setting += f", built in {result.first:.1f} s" * (name == "Taylor map")
                cell, ratio = f"{1e3 * result.warm:,.1f} ms", _ratio(result, ours)
                settings.append([row.title, name, setting, f"{result.error:.1e}", cell, ratio])
    return {"warm": warm, "first": first, "settings": settings, "headline": headline}


def draw(results: dict[Row, dict]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    colours = {"koopjax": "C0", "diffrax": "C1", "heyoka": "C2", "Taylor map": "C3"}
    for ax, (row, found) in zip(axes.flat, results.items(), strict=False):
        for name, colour in colours.items():
            if result := found.get(name):
                errors, seconds = np.transpose(
                    result.curve or [(result.error, result.warm / row.count)]
                )
                ax.loglog(errors, 1e9 * seconds, "o-", color=colour, label=name)
        ax.axhline(
            1e9 * found["writing"] / row.count, color="grey", ls="--", label="writing the output"
        )
        ax.axvline(TARGET, color="grey", lw=0.5)
        ax.set(title=row.title, xlabel="largest error", ylabel="ns a state, warm")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save_figure(figure, "work_precision")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--shrink", type=int, default=0, help="halve the batches this many times")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [
        ROWS[name]._replace(count=max(ROWS[name].count >> args.shrink, CHECKED))
        for name in args.rows
    ]
    results = {row: measure(row) for row in rows}
    whole = not args.shrink and len(rows) == len(ROWS)
    device = jax.devices()[0].device_kind
    print(f"{device}, {CORES} cores, {platform.machine()}, jax {jax.__version__}")
    for name, table in tables(results).items():
        page = "../README.md" if name == "headline" else "performance.md"
        publish(page if whole else None, name, table)
    if whole:
        draw(results)


if __name__ == "__main__":
    main()
