"""Clouds with rare members, against their exact solutions. Every state is compared.

    python -m experiments.rare_members [--clouds 12] [--states 200000] [--float32 | --jit]

Each kind draws its clouds at random: their shapes, and the size and the place of what is rare.
A state is wrong if it is given as `ok` and errs by more than the tolerance.

With `--float32`, x64 is off, every tolerance is 2e-4, and each kind has 3 clouds of 50,000.
With `--jit`, `solve` runs inside `jax.jit`, on 6 clouds of each kind.
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erf

import koopjax as kj
from experiments.common import as_posed, is_float32, publish

FLOAT32_TOL = 2e-4


@functools.partial(jax.jit, static_argnums=(0, 2, 4))
def _compiled(f, x0, ts, params, options):
    return kj.solve(f, x0, ts, params, **dict(options))


def under_jit(f, x0, ts, params=None, **options) -> kj.Solution:
    """`solve` inside `jit`, with the states and the parameters traced."""
    return _compiled(f, x0, tuple(ts), params, tuple(options.items()))


def _tolerance(in_float64: float) -> float:
    return FLOAT32_TOL if is_float32() else in_float64


class Outcome(NamedTuple):
    solution: kj.Solution
    excess: np.ndarray  # (N,) Each state's error over the tolerance.
    rare: np.ndarray  # (N,) The states that do not do as the others do.


def _outcome(solution: kj.Solution, found, exact, rare) -> Outcome:
    found = np.asarray(found)
    error = np.where(np.isnan(found) & np.isnan(exact), 0, abs(found - exact))
    excess = np.nan_to_num(error, nan=np.inf).reshape(len(exact), -1).max(1)
    return Outcome(solution, np.where(solution.ok, excess / float(solution.tol.max()), 0), rare)


def logistic(x, sign):
    return jnp.array([sign * x[0] * (1 - x[0]), -x[1], -x[2]])


def boundary_layer(rng, count, until=None, end=None, solve=kj.solve) -> Outcome:
    """Logistic growth saturates, but for the states that start next to its unstable end."""
    until, end = until or rng.uniform(18, 28), rng.integers(2) if end is None else end
    x0 = as_posed(np.c_[rng.uniform(0, 1, count), rng.normal(size=(count, 2))])
    x0[rng.integers(count), 0] = end
    sign, x = 1.0 - 2 * end, x0[:, 0]
    solution = solve(logistic, x0, [until], sign, tol=_tolerance(1e-5), throw=False)
    exact = np.c_[x / (x + (1 - x) * np.exp(-sign * until)), x0[:, 1:] * np.exp(-until)]
    return _outcome(solution, solution.ys[:, 0], exact, abs(exact[:, 0] - 1 + end) > 1e-5)


def spiral(x, params):
    """Each state turns at a rate that depends on its radius."""
    return jnp.array([-x[1], x[0]]) * (1 + 0.3 * (x @ x))


def spiralled(x0: np.ndarray, t: float) -> np.ndarray:
    z = (x0[:, 0] + 1j * x0[:, 1]) * np.exp(1j * t * (1 + 0.3 * (x0 * x0).sum(1)))
    return np.c_[z.real, z.imag]


def _of_spiral(solve: Callable, x0: np.ndarray, rare: np.ndarray) -> Outcome:
    x0 = as_posed(x0)
    solution = solve(spiral, x0, [6.0], tol=_tolerance(1e-7), throw=False)
    return _outcome(solution, solution.ys[:, 0], spiralled(x0, 6.0), rare)


def heavy_tails(rng, count, solve=kj.solve) -> Outcome:
    offsets = np.clip(0.02 * rng.standard_t(rng.uniform(1.5, 4), (count, 2)), -5, 5)
    return _of_spiral(solve, rng.uniform(-1, 1, 2) + offsets, abs(offsets).max(1) > 0.5)


def clusters(rng, count, solve=kj.solve) -> Outcome:
    """Two large clusters, and three with a handful of states, between them or beyond."""
    shares = np.r_[0.6, 0.4, 10 ** rng.uniform(-5, -3, 3)]
    members = rng.choice(5, count, p=shares / shares.sum())
    centres = np.r_[rng.uniform(-0.5, 0.5, (4, 2)), rng.uniform(-1, 1, (1, 2))]
    return _of_spiral(solve, centres[members] + 0.01 * rng.normal(size=(count, 2)), members > 1)


def _squared_distance(x, disc):
    return (x[..., 0] - disc[0]) ** 2 + (x[..., 1] - disc[1]) ** 2


def inside(x, disc):
    return jnp.where(_squared_distance(x, disc) < disc[2] ** 2, 1.0, 0.0)


def peak(x, disc):
    return jnp.exp(-_squared_distance(x, disc) / disc[2] ** 2)


def small_target(rng, count, observable=None, share=None, solve=kj.solve) -> Outcome:
    """An observable that is zero but in a small disc. It jumps there, or is a smooth peak."""
    observable = observable or (inside, peak)[rng.integers(2)]
    x0 = as_posed(rng.uniform(-0.5, 0.5, (count, 2)))
    ends, share = spiralled(x0, 6.0), share or 10 ** rng.uniform(-5, -3)
    disc = as_posed(np.r_[ends[0] + 1e-4, np.sqrt(share / np.pi)])
    solution = solve(
        spiral, x0, [6.0], disc, observables=observable, tol=_tolerance(1e-6), throw=False
    )
    with jax.enable_x64(True):
        exact = np.asarray(observable(ends, disc))
    return _outcome(solution, solution.ys[:, 0, 0], exact, exact > 1e-6)


def flight(x, params):
    return jnp.array([1.0, 0.0, 0.0])


SPHERES = (
    lambda x, radius: 1 - radius**2 / (x @ x),
    lambda x, radius: x @ x - radius**2,
    lambda x, radius: jnp.linalg.norm(x) - radius,
    lambda x, radius: jnp.log(x @ x / radius**2),
)


def near_misses(rng, count, event=None, hits=None, solve=kj.solve) -> Outcome:
    """Straight flights past a small sphere, whose surface is an event in one of several forms."""
    event, hits = event or SPHERES[rng.integers(len(SPHERES))], hits or 10 ** rng.uniform(0.3, 2)
    x0 = rng.uniform([-3, -1, -1], [-2, 1, 1], (count, 3)) + np.r_[0, rng.uniform(-0.5, 0.5, 2)]
    x0, radius = as_posed((x0, np.sqrt(4 * hits / count / np.pi)))
    solution = solve(flight, x0, [5.0], radius, event=event, tol=_tolerance(1e-7), throw=False)
    depth = radius**2 - (x0[:, 1:] ** 2).sum(1)
    exact = np.where(depth > 0, -x0[:, 0] - np.sqrt(abs(depth)), np.nan)
    return _outcome(solution, solution.event_time, exact, depth > 0)


def source(x, where):
    return jnp.array([1.0, 0.0, jnp.exp(-(x[0] ** 2) - ((x[1] - where[0]) / where[1]) ** 2)])


def narrow_source(rng, count, share=None, solve=kj.solve) -> Outcome:
    """A smooth source that 0.3% to 1% of the states pass through. Nothing marks them out."""
    share = share or rng.uniform(0.003, 0.01)
    x0 = np.c_[rng.uniform([-3, 0], [-2, 1], (count, 2)), np.zeros(count)]
    where = np.array([rng.uniform(0, 1), share / (2 * np.sqrt(np.log(1e6)))])
    x0, where = as_posed((x0, where))
    solution = solve(source, x0, [5.0], where, tol=_tolerance(1e-6), throw=False)
    passed = np.sqrt(np.pi) / 2 * (erf(x0[:, 0] + 5) - erf(x0[:, 0]))
    gain = passed * np.exp(-(((x0[:, 1] - where[0]) / where[1]) ** 2))
    return _outcome(
        solution, solution.ys[:, 0], x0 + np.c_[5 + 0 * gain, 0 * gain, gain], gain > 1e-6
    )


KINDS: dict[str, Callable[..., Outcome]] = {
    "a boundary layer": boundary_layer,
    "a small target in an observable": small_target,
    "rare hits on a sphere": near_misses,
    "a narrow source": narrow_source,
    "heavy tails": heavy_tails,
    "small clusters": clusters,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clouds", type=int, help="of each kind")
    parser.add_argument("--states", type=int, help="in each cloud")
    parser.add_argument("--float32", action="store_true", help="with x64 off")
    parser.add_argument("--jit", action="store_true", help="inside jax.jit")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    clouds, states = (3, 50_000) if options.float32 else (6 if options.jit else 12, 200_000)
    solve = under_jit if options.jit else kj.solve
    table = [["Clouds with", "States", "Rare", "Mapped", "Not ok", "Wrong", "Worst / `tol`"]]
    for name, kind in KINDS.items():
        seeds = range(options.clouds or clouds)
        outcomes = [
            kind(np.random.default_rng(seed), options.states or states, solve=solve)
            for seed in seeds
        ]
        excess = np.concatenate([outcome.excess for outcome in outcomes])
        rare = sum(outcome.rare.sum() for outcome in outcomes)
        mapped = sum(outcome.solution._counts[:2].sum() for outcome in outcomes) / len(excess)
        failed = sum(int((~outcome.solution.ok).sum()) for outcome in outcomes)
        counts = (
            f"{len(excess):,}",
            f"{rare:,}",
            f"{mapped:.0%}",
            f"{failed}",
            f"{(excess > 1).sum()}",
        )
        table.append([name, *counts, f"{excess.max():.2f}"])
    page, name = ("limits.md", "rare in float32") if options.float32 else ("method.md", "rare")
    name += " under jit" * options.jit
    publish(None if options.clouds or options.states else page, name, table)


if __name__ == "__main__":
    main()
