"""Each solver on one case: its best settings, its error, and its first and later calls."""

import functools
import itertools
import math
import time
from typing import NamedTuple

import jax
import numpy as np

import koopjax as kj
from experiments import peers
from experiments.benchmark.cases import CASES, Case
from experiments.common import CORES, best_time, in_fresh_process

TOLERANCES = (10.0 ** -np.arange(2, 15.1, 0.25)).tolist()
PART_SECONDS = 0.3
"""A peer is timed on as many states as take about this long, and that is scaled to the case."""

LARGE = 10**7
"""States in a further first call, for the boxes that have one output time."""


class Result(NamedTuple):
    setting: dict
    excess: float  # The largest error, over the tolerance.
    warm: float  # Seconds for all of the case's states.
    first: float = math.nan
    large: float = math.nan  # A first call on `LARGE` states.


def first_call(name: str, solver: str, count: int, setting: dict) -> float:
    """Setting up, compiling and running once. Imports are not counted, for anyone."""
    jax.config.update("jax_enable_x64", True)
    case = CASES[name]
    points = case.points(count)
    jax.block_until_ready(jax.device_put(points))
    if solver == "diffrax":
        import diffrax  # noqa: F401
    elif solver == "heyoka":
        peers.forget_heyoka_compilations()
    start = time.perf_counter()
    ours = {"solve": case.solve, "jitted": jax.jit(case.solve)}
    solve = ours[solver] if solver in ours else _peer(case, solver, **setting)
    if solver != "heyoka":  # Its run is scaled from the warm one, over all the cores.
        jax.block_until_ready(solve(points))
    return time.perf_counter() - start


def _peer(case: Case, name: str, **setting):
    if name == "heyoka":
        return peers.heyoka_solver(peers.equations(case.name), case.ts, **setting)
    weights = case.tol / np.max(case.tol)
    return peers.diffrax_solver(
        case.field, case.params, case.ts, weights=weights, own=case.own, **setting
    )


class Contest:
    def __init__(self, case: Case) -> None:
        self.case, self.points = case, case.points(case.count)
        self.rows = case.sample(self.points)
        self.sample = self.points[self.rows]
        self.excess = case.judge(self.sample)

    def _first(self, solver: str, count: int, *settings: dict, repeats: int = 1) -> float:
        calls = [(self.case.name, solver, count, setting) for setting in settings] * repeats
        return min(in_fresh_process(first_call, *call) for call in calls)

    def solve(self) -> Result:
        """Later calls get new states each time. For a box they are on the device, as `flow` has."""
        case = self.case
        solution = case.solve(self.points)
        clouds = [case.points(case.count, seed) for seed in range(1, 5)]
        fresh = itertools.cycle(clouds if case.box is None else jax.device_put(clouds))
        warm = best_time(lambda: case.solve(next(fresh)))
        excess = self.excess(np.asarray(solution.ys)[self.rows])
        first = self._first("solve", case.count, {}, repeats=2)
        large = self._first("solve", LARGE, {}) if case.box and len(case.ts) == 1 else math.nan
        return Result({"method": solution.method}, excess, warm, first, large)

    def jitted(self) -> Result:
        """`solve` inside the user's `jit`, which finds and checks a polynomial at every call."""
        solve, points = jax.jit(self.case.solve), jax.device_put(self.points)
        solution = solve(points)
        excess = self.excess(np.asarray(solution.ys)[self.rows])
        warm, first = best_time(solve, points), self._first("jitted", self.case.count, {})
        return Result({"method": solution.method}, excess, warm, first)

    def flow(self) -> Result:
        case, points = self.case, jax.device_put(self.points)
        flow = kj.flow_map(case.field, *case.box, case.ts, case.params, tol=case.tol)
        excess = self.excess(np.asarray(flow(points))[self.rows])
        setting = {"method": flow.method, "terms": len(flow._chain.terms)}
        return Result(setting, excess, best_time(flow, points))

    def _loosest(self, run) -> tuple[float, float]:
        """The loosest tolerance that meets the case's, and the error there."""
        excess = functools.cache(lambda i: self.excess(run(TOLERANCES[i])))
        coarse = next((i for i in range(0, len(TOLERANCES), 4) if excess(i) <= 1), None)
        if coarse is None:
            return TOLERANCES[-1], excess(len(TOLERANCES) - 1)
        place = next(i for i in range(max(coarse - 3, 0), coarse + 1) if excess(i) <= 1)
        return TOLERANCES[place], excess(place)

    def _part(self, seconds_per_state: float) -> np.ndarray:
        count = 2 ** round(math.log2(max(PART_SECONDS / seconds_per_state, 512)))
        return self.points[: min(count, 2 ** int(math.log2(self.case.count)))]

    def _tuned_diffrax(self, method: str) -> Result:
        """The loosest tolerance for one of its methods, and the time on the sample."""
        # The tolerance is an argument here, so that the search compiles once.
        run = jax.jit(lambda tol, x: _peer(self.case, "diffrax", tol=tol, method=method)(x))
        tol, excess = self._loosest(functools.partial(run, x=self.sample))
        seconds = best_time(run, tol, self.sample, seconds=0.2)
        return Result({"tol": tol, "method": method}, excess, seconds)

    def diffrax(self) -> Result:
        """With the better of two methods."""
        methods = ("Kvaerno5",) if self.case.stiff else ("Tsit5", "Dopri8")
        tuned = [self._tuned_diffrax(method) for method in methods]
        accurate = [result for result in tuned if result.excess <= 1] or tuned
        if jax.default_backend() == "cpu":
            return self._diffrax_in_chunks(min(accurate, key=lambda result: result.warm))
        return self._diffrax_at_once(accurate)

    def _diffrax_in_chunks(self, tuned: Result) -> Result:
        """A CPU is quickest on chunks that fit its cache."""
        each, trials = tuned.warm / len(self.sample), []
        for chunk in (128, 1024, 8192):
            part = jax.device_put(self.points[: max(len(self._part(each)), chunk)])
            if len(part) * each < 10 * PART_SECONDS:
                solve = _peer(self.case, "diffrax", chunk=chunk, **tuned.setting)
                trials.append((best_time(solve, part, seconds=0.5) / len(part), chunk))
        each, chunk = min(trials, default=(each, len(self.sample)))
        setting = tuned.setting | {"chunk": chunk}
        rest = each * (self.case.count - 2 * chunk)
        first = self._first("diffrax", 2 * chunk, setting) + rest
        return Result(setting, tuned.excess, each * self.case.count, first)

    def _diffrax_at_once(self, tuned: list[Result]) -> Result:
        """An accelerator is quickest with all the states side by side."""
        points = jax.device_put(self.points)
        times = [best_time(_peer(self.case, "diffrax", **one.setting), points) for one in tuned]
        best = tuned[int(np.argmin(times))]
        first = self._first("diffrax", self.case.count, best.setting)
        return best._replace(warm=min(times), first=first)

    def heyoka(self) -> Result:
        """In batch mode at its best width, on one core, and credited with all of them."""

        def run(tol):
            solve = _peer(self.case, "heyoka", tol=tol, width=8, compact=True)
            return peers.heyoka_states(solve(self.sample))

        tol, excess = self._loosest(run)
        trials, part = [], self.points[:1024]
        large = self.points.shape[1] > 10  # Written out in full, it takes minutes to compile.
        for width, compact in ((8, large), (16, True), (32, large), (128, large)):
            setting = {"tol": tol, "width": width, "compact": compact}
            solve = _peer(self.case, "heyoka", **setting)
            part = self._part(best_time(solve, part, seconds=0) / len(part))
            warm = best_time(solve, part, seconds=0.5) / len(part) * self.case.count / CORES
            trials.append((warm, setting))
        warm, setting = min(trials, key=lambda trial: trial[0])
        calls = [(self._first("heyoka", 1, chosen), seconds) for seconds, chosen in trials]
        first, largest = (
            min(compiling + seconds * count / self.case.count for compiling, seconds in calls)
            for count in (self.case.count, LARGE)
        )
        return Result(setting, excess, warm, first, largest)

    def taylor_map(self) -> Result:
        """heyoka's, at the lowest order that meets the tolerance, or the best built in time."""
        best, centre = None, np.mean(self.case.box, axis=0)
        for order in range(3, 22, 2) if len(centre) == 2 else range(2, 5):
            start = time.perf_counter()
            solve = peers.taylor_map(peers.equations(self.case.name), centre, self.case.ts, order)
            built, excess = time.perf_counter() - start, self.excess(solve(self.sample))
            if best is None or excess < best.excess:
                warm = best_time(solve, self.points, seconds=0.3)
                best = Result({"order": order}, excess, warm, built + warm)
            if excess <= 1 or built > 3 or excess > 10 * best.excess:
                break
        return best

    def writing(self) -> Result:
        """The time to write an array of the output's size, in JAX or in NumPy if that is less."""
        scales, points = np.ones((len(self.case.ts), 1)), jax.device_put(self.points)
        in_jax = best_time(jax.jit(lambda x, scales: x[:, None] * scales), points, scales)
        return Result({}, 0.0, min(in_jax, best_time(np.ones, (len(scales), *points.shape))))


def measure(case: Case) -> dict[str, Result]:
    contest, solvers = Contest(case), ["solve", "jitted"]
    solvers += [] if case.box is None else ["flow", "writing"]
    solvers += ["diffrax"] * peers.installed("diffrax")
    if peers.installed("heyoka") and not case.stiff:
        solvers += ["heyoka"] + ["taylor_map"] * (case.box is not None and len(case.ts) == 1)
    results = {}
    for solver in solvers:
        results[solver] = getattr(contest, solver)()
        print(f"{case.name}: {solver}: {results[solver]}", flush=True)
    return results
