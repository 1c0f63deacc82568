"""The probability that two satellites collide, for Alfano's published encounters.

    python -m experiments.conjunctions [--trials 10000000]

Each object is a Gaussian at time 0, and gets one `gaussian_map` for some times in the window around
the closest approach. A trial draws both objects, and hits if they come within the radius at any
time. The peers integrate the same trials to the same times, on a smaller batch that is scaled up.
It rewrites a table and a figure in docs/probability.md.
"""

import argparse
import json
import time

import jax
import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments import peers
from experiments.common import CORES, best_time, data_folder, publish, save_figure, truth

TOL = np.array([1e-2] * 3 + [1e-5] * 3)  # In m and m/s: a thousandth of the smallest radius.
SAMPLES = 33  # Times in the window. Between two, the relative motion is a cubic.
CHUNK = 2**13  # Trials at a time, so that their paths stay in cache.
PEER_TRIALS = 512


def two_body(x, mu):
    return jnp.concatenate([x[3:], -mu * x[:3] * (x[:3] @ x[:3]) ** -1.5])


def load() -> tuple[float, list[dict]]:
    content = json.loads((data_folder() / "conjunctions" / "alfano.json").read_text("utf-8"))
    return content["mu"], content["cases"]


def window(case: dict, samples: int = SAMPLES) -> np.ndarray:
    return case["closest_approach_s"] + case["window_half_width_s"] * np.linspace(-1, 1, samples)


def gaussians(case: dict) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (np.array(case[o]["state"]), np.array(case[o]["cov"])) for o in ("primary", "secondary")
    ]


def nearest(relative, step):
    """The relative position `(N, 3)` at the closest approach, from relative states `(N, T, 6)`."""
    r, v = ([relative[..., i + shift] for i in range(3)] for shift in (0, 3))
    cubics = []
    for x, u in zip(r, v, strict=True):
        rise, first, last = x[:, 1:] - x[:, :-1], step * u[:, :-1], step * u[:, 1:]
        cubics.append((x[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise))

    def at(s):
        return [a + s * (b + s * (c + s * d)) for a, b, c, d in cubics]

    s = jnp.full_like(cubics[0][0], 0.5)
    for _ in range(3):  # Each pass moves to the nearest point of the tangent.
        slopes = [b + s * (2 * c + 3 * s * d) for _, b, c, d in cubics]
        along = sum(x * u for x, u in zip(at(s), slopes, strict=True))
        s = jnp.clip(s - along / sum(u * u for u in slopes), 0, 1)
    best = sum(x * x for x in at(s)).argmin(1)[:, None]
    return jnp.concatenate([jnp.take_along_axis(x, best, 1) for x in at(s)], 1)


def draws(case: dict, count: int, seed: int = 0):
    """Both objects' initial states, a chunk at a time."""
    rng = np.random.default_rng(seed)
    roots = [(mean, np.linalg.cholesky(covariance).T) for mean, covariance in gaussians(case)]
    for _ in range(-(-count // CHUNK)):
        yield [mean + rng.standard_normal((CHUNK, 6)) @ root for mean, root in roots]


def probability(mu: float, case: dict, trials: int) -> tuple[float, float, np.ndarray]:
    """The probability, its standard error, and some of the positions at the closest approach."""
    ts = window(case)
    flows = [kj.gaussian_map(two_body, *both, ts, mu, tol=TOL) for both in gaussians(case)]

    @jax.jit
    def misses(flows, primary, secondary):
        return nearest(flows[1](secondary) - flows[0](primary), ts[1] - ts[0])

    hits = count = 0
    for states in draws(case, trials):
        miss = np.asarray(misses(flows, *states))
        # A trial beyond a map's ellipsoid is NaN. There is one in 500 million.
        hits += np.count_nonzero((miss * miss).sum(1) < case["radius_m"] ** 2)
        count += len(miss)
    share = hits / count
    return share, (share * (1 - share) / count) ** 0.5, miss


def agrees(case: dict, share: float, error: float) -> bool:
    """Whether it is within three standard errors, plus 0.5%, of the published one."""
    published = case["probability_cara"]
    return abs(share - published) <= 3 * error + 0.005 * published


def peer_seconds(mu: float, case: dict) -> dict[str, float]:
    """What each peer takes to propagate one trial, at the loosest tolerance that meets `TOL`."""
    ts, x0 = window(case), np.vstack([x[: PEER_TRIALS // 2] for x in next(draws(case, 1))])
    exact, found = truth(two_body, x0[::32], ts, mu), {}

    def loosest(run):
        accurate = (
            t for t in 10.0 ** -np.arange(9, 16.1, 0.5) if (abs(run(t) - exact) <= TOL).all()
        )
        return float(next(accurate, 1e-16))

    if peers.installed("diffrax"):

        @jax.jit
        def run(
            tol, x0
        ):  # Its steps land on the times, which beats interpolating at this accuracy.
            one = peers.diffrax_solution(two_body, ts, tol, "Dopri8", landing=True)
            return jax.lax.map(lambda x: one(x, mu), x0, batch_size=128)

        tol = loosest(lambda tol: run(tol, x0)[::32])
        found["diffrax"] = 2 * best_time(run, tol, x0, seconds=0) / len(x0)
    if peers.installed("heyoka"):

        def solver(tol, width, compact):
            # Its grid of times must begin where the states do.
            system, times = peers.equations("two-body"), np.r_[0, ts]
            return peers.heyoka_solver(system, times, tol, width, compact)

        tol = loosest(lambda tol: peers.heyoka_states(solver(tol, 8, True)(x0[::32]))[:, 1:])
        found["heyoka"] = 2 * best_time(solver(tol, 32, False), x0, seconds=0.2) / len(x0) / CORES
    return found


def draw(cases: list[dict], misses: list[np.ndarray]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(cases), figsize=(12, 3), layout="constrained")
    for ax, case, miss in zip(axes, cases, misses, strict=True):
        # The plane that holds most of the misses.
        plane = miss @ np.linalg.svd(miss, full_matrices=False)[2][:2].T
        hit = np.linalg.norm(miss, axis=1) < case["radius_m"]
        ax.plot(*plane[~hit].T, ".", ms=1.5, color="C0", alpha=0.4, label="a miss")
        ax.plot(*plane[hit].T, ".", ms=3, color="C3", label="a hit")
        ax.add_patch(plt.Circle((0, 0), case["radius_m"], fill=False, label="the radius", zorder=3))
        ax.set(title=f"Case {case['case']}", xlabel="m")
    axes[0].set_ylabel("m")
    figure.suptitle(f"Where the secondary passes the primary, in {CHUNK:,} of the trials")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, markerscale=4)
    save_figure(figure, "conjunctions")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=10**7)
    trials = parser.parse_args().trials
    jax.config.update("jax_enable_x64", True)
    mu, cases = load()
    table, misses = [["Case", "Published", "koopjax", "Agrees", "Time", "diffrax", "heyoka"]], []
    for case in cases:
        start = time.perf_counter()
        share, error, miss = probability(mu, case, trials)
        seconds, others = time.perf_counter() - start, peer_seconds(mu, case)
        times = [f"{trials * others[p]:,.0f} s" if p in others else "-" for p in table[0][-2:]]
        found = f"{share:.5g} ± {error:.1g}", "yes" if agrees(case, share, error) else "no"
        published = f"{case['probability_cara']:.5g}"
        table.append([str(case["case"]), published, *found, f"{seconds:.0f} s", *times])
        misses.append(miss)
        print(*table[-1], flush=True)
    publish("probability.md" if trials >= 10**7 else None, "conjunctions", table)
    draw(cases, misses)


if __name__ == "__main__":
    main()
