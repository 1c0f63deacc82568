"""Is a result that is marked ok ever wrong? A seeded sweep over random smooth systems.

    python -m experiments.sweep [--count 200] [--first 0]

Each system has 1 to 4 states and a tolerance between 1e-4 and 1e-10. Its field is a rotation with
weak damping or growth, plus either random quadratic and cubic terms or sines, tanh, Gaussian and
rational terms. Even seeds plan a `flow_map` for the box. Odd seeds `solve` for 300 states. The
truth is SciPy's DOP853 on the corners and on random states that the library never saw in planning.
No system is drawn again: one that blows up counts as not solved.
"""

import argparse
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.common import save_figure, truth
from experiments.problems import corners_and_random

ROUNDING = 1e-12
"""Errors below this are at the level of the truth's own, and say nothing about `error`."""


def polynomial(x, p):
    return p["linear"] @ x + p["a"] @ (p["b"] @ x * (p["c"] @ x + p["d"])) - p["e"] * x * (x @ x)


def transcendental(x, p):
    u, v = p["b"] @ x + p["d"], p["c"] @ x
    terms = jnp.stack([jnp.sin(2 * u), jnp.tanh(v), jnp.exp(-(u**2)), 1 / (2 + v**2)])
    return p["linear"] @ x + p["a"] @ (p["mix"] @ terms) - p["e"] * x


class Outcome(NamedTuple):
    seed: int
    states: int
    tol: float
    claimed: float  # NaN if it was refused.
    true: float
    seconds: float
    note: str

    @property
    def solved(self) -> bool:
        return bool(np.isfinite(self.claimed))

    @property
    def wrong(self) -> bool:
        return self.solved and not self.true <= self.tol

    @property
    def understatement(self) -> float:
        return self.true / self.claimed if self.solved and self.true > ROUNDING else 0.0


def attempt(seed: int) -> Outcome:
    rng = np.random.default_rng([2024, seed])
    m, tol = 1 + seed // 4 % 4, 10.0 ** -rng.uniform(4, 10)
    f = transcendental if seed // 2 % 2 else polynomial
    skew = rng.normal(size=(m, m))
    params = {name: rng.normal(size=(m, m)) / m**0.5 for name in "bc"} | {
        "linear": (skew - skew.T) / m**0.5 + np.diag(rng.uniform(-0.4, 0.1, m)),
        "a": rng.uniform(0.1, 0.8) * rng.normal(size=(m, m)) / m**0.5,
        "d": 0.5 * rng.normal(size=m),
        "e": rng.uniform(0.05, 0.4),
        "mix": rng.normal(size=4) * (rng.random(4) < 0.7),
    }
    centre, radius = rng.uniform(-0.6, 0.6, m), rng.uniform(0.1, 1, m) * 0.8 / m
    ts = np.sort(rng.uniform(0, rng.uniform(1, 6), 5))
    x0 = corners_and_random(centre - radius, centre + radius, 300, seed)
    start = time.perf_counter()
    try:
        if seed % 2:
            solution = kj.solve(f, x0, ts, params, tol=tol)
            ys, claimed = solution.ys, solution.error
        else:
            flow = kj.flow_map(f, centre - radius, centre + radius, ts, params, tol=tol)
            ys, claimed = flow(x0), flow.error
    except kj.AccuracyError as refusal:
        return Outcome(seed, m, tol, np.nan, np.nan, time.perf_counter() - start, refusal.cause)
    seconds = time.perf_counter() - start
    true = float(np.max(abs(np.asarray(ys) - truth(f, x0, ts, params))))
    return Outcome(seed, m, tol, float(claimed), true, seconds, f.__name__)


def draw(outcomes: list[Outcome]) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for m in range(1, 5):
        some = [o for o in outcomes if o.solved and o.states == m]
        true = [max(o.true, 1e-16) for o in some]
        left.loglog([o.tol for o in some], true, ".", label=f"{m} state{'s' * (m > 1)}")
        right.loglog([o.claimed for o in some], true, ".")
    left.loglog([1e-10, 1e-4], [1e-10, 1e-4], "k-", lw=1, label="the tolerance")
    right.loglog([1e-16, 1e-4], [1e-16, 1e-4], "k-", lw=1, label="equal")
    right.loglog([1e-16, 1e-4], [3e-16, 3e-4], "k:", lw=1, label="three times")
    left.set(xlabel="tolerance asked for", ylabel="true error")
    right.set(xlabel="error reported", ylabel="true error")
    left.legend()
    right.legend()
    save_figure(figure, "sweep")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for seed in range(args.first, args.first + args.count):
        outcomes.append(o := attempt(seed))
        print(
            f"{seed:4} m={o.states} tol={o.tol:.0e} error={o.claimed:.1e} true={o.true:.1e} "
            f"{o.seconds:5.1f} s {o.note}",
            flush=True,
        )
    solved, wrong = sum(o.solved for o in outcomes), sum(o.wrong for o in outcomes)
    worst = max(o.understatement for o in outcomes)
    print(f"solved {solved} of {len(outcomes)}, wrong {wrong}, worst understatement {worst:.2f}x")
    if args.count >= 200:
        draw(outcomes)
    raise SystemExit(bool(wrong or worst > 3 or solved < 0.95 * len(outcomes)))


if __name__ == "__main__":
    main()
