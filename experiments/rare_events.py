"""Whether `flow.probability` is honest, on problems with known answers, and how fast it is.

    python -m experiments.rare_events coverage [--seeds 10]
    python -m experiments.rare_events speed

In the study of coverage, each map is that of a linear system, and each limit state first undoes the
motion. So it is a known function of the standard normal or uniform variables, and its probability
has a closed form or is an integral in one variable. Each part rewrites a table in
docs/probability.md.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.integrate import quad

import koopjax as kj
from experiments.common import best_time, publish

RATE = 0.3  # Every component decays at this rate, for one unit of time.
OUTSIDE = 1e-14
MANY = 20  # Axes.
SEEDS = 10
above, quantile = stats.norm.sf, stats.norm.isf


class Known(NamedTuple):
    """A margin of the initial state, which is standard normal or else uniform on [0, 1]."""

    axes: int
    margin: Callable[[jax.Array], jax.Array]
    probability: float
    is_box: bool = False


def plane(axes: int, probability: float) -> Known:
    return Known(axes, lambda u: quantile(probability) - u.sum() / axes**0.5, probability)


def either(*probabilities: float) -> float:
    """The probability that any of some independent events happens."""
    return -np.expm1(np.log1p(-np.array(probabilities)).sum())


def over_normal(function: Callable[[float], float]) -> float:
    """The mean of a function of one standard normal variable."""
    return quad(lambda u: stats.norm.pdf(u) * function(u), -9, 9, epsabs=0, limit=200)[0]


def small_disc(u):
    return jnp.hypot(u[0] - 1, u[1]) - 2e-3


DISC = stats.ncx2.cdf(2e-3**2, 2, 1)
PROBLEMS = {
    "a plane, even odds": plane(2, 0.5),
    "a plane": plane(2, 1e-3),
    "a far plane": plane(2, 1e-9),
    "a far plane, many axes": plane(MANY, 1e-9),
    "two regions, one 1000 times steeper": Known(
        2, lambda u: jnp.minimum(1000 * (5 - u[0]), 5.1 + u[0]), above(5) + above(5.1)
    ),
    "the same, many axes": Known(
        MANY, lambda u: jnp.minimum(1000 * (5 - u[0]), 5.1 + u[1]), either(above(5), above(5.1))
    ),
    "a steep curved region beside a plane": Known(
        2,
        lambda u: jnp.minimum(1000 * (5 - u[0] - 0.1 * u[1] ** 2), 4.8 + u[0]),
        above(4.8) + over_normal(lambda u: above(5 - 0.1 * u**2)),
    ),
    "40 regions": Known(MANY, lambda u: 5.5 - abs(u).max(), either(*[2 * above(5.5)] * MANY)),
    "outside a sphere": Known(MANY, lambda u: stats.chi2.isf(1e-7, MANY) - u @ u, 1e-7),
    "a small disc": Known(2, small_disc, DISC),
    "a small disc and a steep plane": Known(
        2, lambda u: jnp.minimum(small_disc(u), 1000 * (4.7 + u[0])), DISC + above(4.7)
    ),
    "a thin curved band": Known(
        2,
        lambda u: abs(u[0] - 2 - 0.5 * u[1] ** 2) - 1e-4,
        over_normal(lambda u: 2e-4 * stats.norm.pdf(2 + 0.5 * u**2)),
    ),
    "a margin of only -1 or 1": Known(2, lambda u: jnp.sign(5 - u[0]), above(5)),
    "a box's two corners": Known(
        2, lambda u: jnp.minimum(u.sum(), 2 - u.sum()) - 1e-4, 1e-8, is_box=True
    ),
    "a box's corner, many axes": Known(8, lambda u: u.max() - 0.075, 0.075**8, is_box=True),
    "a box's sum, many axes": Known(8, lambda u: u.sum() - 0.5, 0.5**8 / 40320, is_box=True),
}


@functools.cache
def decay_map(axes: int, is_box: bool) -> kj.FlowMap:
    def field(x, rate):
        return -rate * x

    if is_box:
        return kj.flow_map(field, np.zeros(axes), np.ones(axes), [1.0], RATE, tol=1e-10)
    standard = np.zeros(axes), np.eye(axes)
    return kj.gaussian_map(field, *standard, [1.0], RATE, tol=1e-9, outside=OUTSIDE)


def estimates(known: Known, seeds: range) -> np.ndarray:
    """`(2, seeds)`: the values, and their standard errors."""
    flow = decay_map(known.axes, known.is_box)
    found = [flow.probability(lambda ys: known.margin(ys[0] * np.exp(RATE)), s) for s in seeds]
    return np.array([(each.value, each.stderr) for each in found]).T


def coverage(seeds: int) -> None:
    table = [["Failure", "Axes", "Probability", "Standard error", "Errors in those, RMS", "Worst"]]
    scores = []
    for place, (name, known) in enumerate(PROBLEMS.items()):
        values, errors = estimates(known, range(place * seeds, (place + 1) * seeds))
        scores.append((values - known.probability) / errors)
        figures = np.sqrt(np.mean(scores[-1] ** 2)), abs(scores[-1]).max()
        sizes = f"{known.probability:.1e}", f"{np.mean(errors) / known.probability:.1%}"
        table.append([name, str(known.axes), *sizes, *(f"{figure:.1f}" for figure in figures)])
        print(*table[-1], sep=" | ", flush=True)
    every = abs(np.concatenate(scores))
    within = ", ".join(f"{np.mean(every < n):.1%}" for n in (1, 2, 3))
    summary = f"{np.sqrt(np.mean(every**2)):.2f}", f"{every.max():.1f}"
    table.append([f"all {len(every)} runs: {within} within 1, 2, 3", "", "", "", *summary])
    publish("probability.md" if seeds == SEEDS else None, "coverage", table)


def speed() -> None:
    """A Duffing oscillator that overshoots in either direction, beside plain sampling."""
    deviation, limit = 0.1, 0.47
    flow = kj.gaussian_map(
        kj.systems.duffing, [0, 0], deviation**2 * np.eye(2), [5.0], {"eps": 1.0}, tol=1e-6
    )

    def g(ys):
        return limit - abs(ys[-1, 0])

    start, found = time.perf_counter(), flow.probability(g)
    first, later = time.perf_counter() - start, best_time(flow.probability, g, 1)
    needed = (1 - found.value) / found.value / 0.03**2
    count = jax.jit(lambda x0: (jax.vmap(g)(flow(x0)) < 0).sum())
    rng, chunks = np.random.default_rng(0), 16

    def by_numpy(size):
        return [count(rng.normal(0, deviation, (size, 2))) for _ in range(chunks)]

    @functools.partial(jax.jit, static_argnums=0)
    def by_jax(size):
        keys = jax.random.split(jax.random.key(0), chunks)
        return jax.lax.map(lambda key: count(deviation * jax.random.normal(key, (size, 2))), keys)

    each = min(
        best_time(run, size, seconds=0.3) / (chunks * size)
        for run in (by_numpy, by_jax)
        for size in (2**13, 2**16, 2**18)
    )
    plain = needed * each
    table = [
        ["Method", "Probability", "Standard error", "Time"],
        [
            "`probability`",
            f"{found.value:.2e}",
            f"{found.stderr / found.value:.1%}",
            f"{later:.2f} s",
        ],
        ["its first call, which compiles", "", "", f"{first:.2f} s"],
        [
            f"plain sampling, {needed:.1e} states",
            "",
            "3.0%",
            f"{plain:.0f} s, {plain / later:.0f}x",
        ],
    ]
    publish("probability.md", "rare", table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["coverage", "speed"])
    parser.add_argument("--seeds", type=int, default=SEEDS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", UserWarning)
    coverage(arguments.seeds) if arguments.part == "coverage" else speed()


if __name__ == "__main__":
    main()
