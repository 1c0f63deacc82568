"""Is a result that is marked ok ever wrong? A seeded sweep over random systems.

    python -m experiments.sweep [--count 76] [--first 0] [--float32] [--jit] [--dense]

Each system has 1 to 30 states and a tolerance between 1e-4 and 1e-10. Its field is a rotation with
weak damping or growth, plus polynomial, transcendental, kinked or stiff terms. The states are a
box, a Gaussian or a correlated Gaussian, and go through `solve` in batches of 1 to 100,000, or
through `flow_map` or `gaussian_map`. The truth is SciPy's, on the outermost states, on some at
random, and on those that differ most from a far tighter solution of up to 20,000. No system is
drawn again, and a state that `solve` refuses counts against it unless SciPy fails there too.

With `--float32`, x64 is off and the tolerances run from 1e-2 to 1e-5. A refusal is then no fault.
With `--jit`, the systems of up to six states each get 20,000 states, and `solve` inside `jax.jit`.
With `--dense`, every system gets a dense map, which is read at random times, shared and each
state's own. A few of the times are very early, where a stiff state is still in its transient.
"""

import argparse
import itertools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import koopjax as kj
from experiments.common import CORES, as_posed, is_float32, publish, save_figure

COUNT = 76  # Each kind of field at each size, two or three times.
# Ten of these go through `solve`, with every kind of field, and three through the maps.
FLOAT32_SEEDS = (1, 3, 4, 6, 7, 9, 10, 12, 13, 14, 22, 31, 35)
JIT_SEEDS = [seed for seed in range(20) if seed % 4 != 2] + [2]  # One kinked field is enough.
DENSE_SEEDS = range(20)  # Each kind of field, with up to six states.
SIZES = (1, 2, 3, 4, 6, 12, 30)
BATCHES = (1, 30, 3000, 20_000, 100_000)
COMPARED = 20_000  # Numbers in the states that are solved again, far more tightly.
LSODA_CALLS = 20_000  # With more, it has missed the stiffness, and the slower Radau takes over.
ROUNDING = 1e-11
"""Errors below this are at the level of the truth's own, and say nothing about `error`."""


def polynomial(x, p, xp=jnp):
    return p["linear"] @ x + p["a"] @ (p["b"] @ x * (p["c"] @ x + p["d"])) - p["e"] * x * (x @ x)


def transcendental(x, p, xp=jnp):
    u, v = p["b"] @ x + p["d"], p["c"] @ x
    terms = xp.stack([xp.sin(2 * u), xp.tanh(v), xp.exp(-(u**2)), 1 / (2 + v**2)])
    return p["linear"] @ x + p["a"] @ (p["mix"] @ terms) - p["e"] * x


def kinked(x, p, xp=jnp):
    bent = abs(p["b"] @ x + p["d"]) + p["mix"][0] * xp.clip(p["c"] @ x, -0.3, 0.3)
    return p["linear"] @ x + p["a"] @ bent - p["e"] * x


def stiff(x, p, xp=jnp):
    return polynomial(x, p, xp) - p["fast"] * (x - 0.3 * xp.sin(p["b"] @ x + p["d"]))


FIELDS = (polynomial, transcendental, kinked, stiff)


class Outcome(NamedTuple):
    seed: int
    kind: str
    call: str
    states: int
    tol: float
    claimed: float  # NaN if it was refused.
    true: float
    seconds: float
    note: str  # The method, or the cause of a refusal.
    unjust: bool = False  # Whether `solve` refused a state that SciPy solves to the tolerance.

    @property
    def solved(self) -> bool:
        return bool(np.isfinite(self.claimed))

    @property
    def wrong(self) -> bool:
        return self.solved and not self.true <= self.tol

    @property
    def understatement(self) -> float:
        return self.true / self.claimed if self.solved and self.true > ROUNDING else 0.0


def by_scipy(f, x0, ts, params, rtol=3e-14):
    """One state, on its own steps and with the field in NumPy. NaN if SciPy fails."""

    def by(method, rtol, patience):
        states, calls = [x0], itertools.count()

        def rate(_, x):
            if next(calls) > patience:
                raise TimeoutError
            return f(x, params, np)

        for span in zip(np.r_[0, ts], ts, strict=False):
            run = solve_ivp(rate, span, states[-1], method, rtol=rtol, atol=rtol / 10)
            if not run.success:
                return np.full((len(ts), len(x0)), np.nan)
            states.append(run.y[:, -1])
        return np.array(states[1:])

    if f is not stiff:
        return by("DOP853", rtol, np.inf)
    try:
        return by("LSODA", max(rtol, 1e-13), LSODA_CALLS)
    except TimeoutError:
        return by("Radau", 30 * rtol, np.inf)


def draw_system(rng, m):
    skew = rng.normal(size=(m, m))
    return {name: rng.normal(size=(m, m)) / m**0.5 for name in "bc"} | {
        "linear": (skew - skew.T) / m**0.5 + np.diag(rng.uniform(-0.4, 0.1, m)),
        "a": rng.uniform(0.1, 0.8) * rng.normal(size=(m, m)) / m**0.5,
        "d": 0.5 * rng.normal(size=m),
        "e": rng.uniform(0.05, 0.4),
        "mix": rng.normal(size=4) * (rng.random(4) < 0.7),
        "fast": 10.0 ** rng.uniform(3, 7, m) * (np.arange(m) % 2 == (m > 1)),
    }


def at_random_times(flow, x0, rng):
    """Some ascending times in a dense map's span, and the states `(N, T, m)` there.

    Every second state is read at its own times, which are those in an order of its own.
    """
    shares = np.r_[rng.random(12), 10.0 ** -rng.uniform(1, 8, 4)]
    ts = as_posed(np.sort(shares) * float(flow.ts.max()))
    orders = np.argsort(rng.random((len(x0), len(ts))), axis=1)
    own = np.take_along_axis(np.asarray(flow.at(x0, ts[orders])), orders.argsort(1)[..., None], 1)
    return ts, np.where(np.arange(len(x0))[:, None, None] % 2, own, flow.at(x0, ts))


def attempt(
    seed: int, largest: int = BATCHES[-1], jit: bool = False, dense: bool = False
) -> Outcome:
    rng = np.random.default_rng([2026, seed])
    digits, tightest = ((2, 5), 1e-5) if is_float32() else ((4, 10), 1e-11)
    f, m, tol = FIELDS[seed % 4], SIZES[seed // 4 % 7], 10.0 ** -rng.uniform(*digits)
    params, ts = as_posed((draw_system(rng, m), np.sort(rng.uniform(0, rng.uniform(1, 6), 3))))
    centre = rng.uniform(-0.6, 0.6, m)
    radius = rng.uniform(0.1, 1, m) * 10.0 ** -rng.uniform(0, 2 + 2 * (m > 4)) / m**0.5
    shape, is_map = rng.choice(["box", "Gaussian", "correlated"]), rng.random() < 0.25 or dense
    # Many large states that are stiff, or cross kinks all the time, take minutes in any integrator.
    most = 400_000 // m**2 if f in (stiff, kinked) and m > 4 else largest
    count = min(2000 if is_map else rng.choice(BATCHES), largest, most)
    count, is_map = (BATCHES[-2], False) if jit else (count, is_map)
    root, count = np.diag(radius / 3), int(count)
    if shape == "correlated":
        root = radius[:, None] * rng.normal(size=(m, rng.integers(1, m + 1))) / (3 * m**0.5)
    x0 = centre + rng.normal(size=(count, root.shape[1])) @ root.T
    if shape == "box":
        x0 = centre + radius * np.clip(rng.uniform(-1.05, 1.05, (count, m)), -1, 1)
    x0 = as_posed(x0)
    call = "solve" if not is_map else "flow_map" if shape == "box" else "gaussian_map"
    facts, start, unjust = (seed, f.__name__, call, m, tol), time.perf_counter(), False
    if is_map:
        domain = (centre - radius, centre + radius) if shape == "box" else (centre, root @ root.T)
        try:
            result = getattr(kj, call)(f, *domain, ts, params, tol=tol, dense=dense)
        except kj.AccuracyError as refusal:
            return Outcome(*facts, np.nan, np.nan, time.perf_counter() - start, refusal.cause)
        ts, ys = at_random_times(result, x0, rng) if dense else (ts, np.asarray(result(x0)))
    else:
        solve = lambda x0, params: kj.solve(f, x0, ts, params, tol=tol, throw=False)  # noqa: E731
        result = (jax.jit(solve) if jit else solve)(x0, params)
        ys = np.asarray(result.ys)
    seconds, ok = time.perf_counter() - start, np.isfinite(ys).all((1, 2))
    for x in x0[~ok][: 0 if is_map else 3]:
        gap = abs(by_scipy(f, x, ts, params) - by_scipy(f, x, ts, params, 3e-13)).max()
        unjust |= bool(gap <= tol)
    if not ok.any():
        return Outcome(*facts, np.nan, np.nan, seconds, "no state", unjust)
    distance = np.where(ok, (((x0 - centre) / radius) ** 2).sum(1), -1)
    half = COMPARED // m // (10 if f is stiff else 1) // 2
    rows = np.union1d(np.argsort(-distance)[:half], np.arange(min(half, count)))
    x0, ys, distance = (a[rows[ok[rows]]] for a in (x0, ys, distance))
    tight = kj.solve(f, x0, ts, params, tol=max(tol / 30, tightest), method="direct", throw=False)
    suspicion = np.nan_to_num(abs(ys - tight.ys).max((1, 2)), nan=np.inf)
    rows = np.unique(np.r_[np.argsort(-suspicion)[:3], np.argsort(-distance)[:2], 0])
    true = max(abs(ys[i] - by_scipy(f, x0[i], ts, params)).max() for i in rows)
    note = f"{result.method} {count}" + f", {np.sum(~ok)} without a value" * (not ok.all())
    return Outcome(*facts, float(result.error), float(true), seconds, note, unjust)


def tabulate(outcomes: list[Outcome], name: str) -> None:
    rows = [
        [
            "Call",
            "Systems",
            "Solved",
            "Marked ok and wrong",
            "Refused where SciPy solves",
            "Slowest refusal",
        ]
    ]
    for call in ("solve", "flow_map", "gaussian_map"):
        if not (some := [o for o in outcomes if o.call == call]):
            continue
        refusals = [o.seconds for o in some if not o.solved]
        counts = len(some), sum(o.solved for o in some), sum(o.wrong for o in some)
        unjust = str(sum(o.unjust for o in some)) if call == "solve" else "-"
        rows.append(
            [f"`{call}`", *map(str, counts), unjust, f"{max(refusals):.0f} s" if refusals else "-"]
        )
    publish("limits.md", name, rows)


def draw(outcomes: list[Outcome]) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharey=True)
    for method in ("galerkin", "map", "direct"):
        some = [o for o in outcomes if o.solved and o.note.startswith(method)]
        true = [max(o.true, 1e-16) for o in some]
        left.loglog([o.tol for o in some], true, ".", label=method)
        right.loglog([o.claimed for o in some], true, ".")
    left.loglog([1e-10, 1e-4], [1e-10, 1e-4], "k-", lw=1, label="the tolerance")
    right.loglog([1e-16, 1e-4], [1e-16, 1e-4], "k-", lw=1, label="equal")
    left.set(xlabel="tolerance asked for", ylabel="true error")
    right.set(xlabel="error reported")
    left.legend()
    right.legend()
    save_figure(figure, "sweep")


def announced(seed: int, float32: bool, jit: bool, dense: bool) -> Outcome:
    jax.config.update("jax_enable_x64", not float32)
    o = attempt(seed, BATCHES[-2] if float32 else BATCHES[-1], jit, dense)
    print(
        f"{seed:4} {o.kind:14} {o.call:12} m={o.states:<2} tol={o.tol:.0e} "
        f"error={o.claimed:.1e} true={o.true:.1e} {o.seconds:5.1f} s {o.note}"
        f"{' WRONG' * o.wrong}{' UNJUST' * o.unjust}",
        flush=True,
    )
    return o


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=COUNT)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--float32", action="store_true", help="with x64 off, on fewer systems")
    parser.add_argument("--jit", action="store_true", help="large clouds inside jax.jit")
    parser.add_argument("--dense", action="store_true", help="dense maps, at random times")
    args = parser.parse_args()
    if args.dense and args.jit:
        parser.error("--dense and --jit are separate sweeps")
    seeds = range(args.first, args.first + args.count)
    is_whole = args.count >= COUNT
    seeds = JIT_SEEDS if args.jit and seeds == range(COUNT) else seeds
    seeds = DENSE_SEEDS if args.dense and seeds == range(COUNT) else seeds
    seeds = FLOAT32_SEEDS if args.float32 and seeds == range(COUNT) else seeds
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        outcomes = list(
            pool.map(announced, seeds, *map(itertools.repeat, (args.float32, args.jit, args.dense)))
        )
    solved = sum(o.solved for o in outcomes)
    faults = sum(o.wrong or (o.unjust and not args.float32) for o in outcomes)
    worst = max(o.understatement for o in outcomes)
    print(f"solved {solved} of {len(outcomes)}, faults {faults}, worst understatement {worst:.2f}x")
    if is_whole:
        name = "sweep" + " of dense maps" * args.dense + " in float32" * args.float32
        tabulate(outcomes, name + " under jit" * args.jit)
    if is_whole and not (args.float32 or args.jit or args.dense):
        draw(outcomes)
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
