"""The probability that two satellites collide, for Alfano's published encounters.

    python -m experiments.conjunctions

Each object is a Gaussian at time 0. One `gaussian_map` carries both to some times in the window
around the closest approach, and `flow.probability` gives the chance that they come within the
radius at any time. The peers integrate plain trials to the same times, on a small batch that is
scaled up to the number that has the same standard error. It rewrites a table and a figure in
docs/probability.md.
"""

import bisect
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import koopjax as kj
from experiments import peers
from experiments.common import CORES, best_time, data_folder, publish, save_figure, truth

TOL = np.array([1e-2] * 3 + [1e-5] * 3)  # In m and m/s: a thousandth of the smallest radius.
SAMPLES = 33  # Times in the window. Between two, the relative motion is a cubic.
CHUNK = 2**13  # Trials at a time for the figure, so that their paths stay in cache.
VIEW = 4  # Radii. The figure shows the trials that come so near...
SHOWN_HITS, SHOWN = 100, 1500  # ...until it has so many hits, or so many trials in all.
PEER_STATES = 128


def two_body(x, mu):
    return jnp.concatenate([x[3:], -mu * x[:3] * (x[:3] @ x[:3]) ** -1.5])


def both_objects(x, mu):
    return jnp.concatenate([two_body(x[:6], mu), two_body(x[6:], mu)])


def load() -> tuple[float, list[dict]]:
    content = json.loads((data_folder() / "conjunctions" / "alfano.json").read_text("utf-8"))
    return content["mu"], content["cases"]


def window(case: dict, samples: int = SAMPLES) -> np.ndarray:
    return case["closest_approach_s"] + case["window_half_width_s"] * np.linspace(-1, 1, samples)


def gaussian(case: dict) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of both objects' states, the primary's first."""
    objects = case["primary"], case["secondary"]
    mean = np.concatenate([each["state"] for each in objects])
    return mean, scipy.linalg.block_diag(*(each["cov"] for each in objects))


def plan(mu: float, case: dict) -> kj.FlowMap:
    return kj.gaussian_map(both_objects, *gaussian(case), window(case), mu, tol=np.tile(TOL, 2))


def nearest(ys, step):
    """The nearest relative position `(3, T - 1)` in each interval of one trajectory `(T, 12)`."""
    relative, cubics = ys[:, 6:] - ys[:, :6], []
    for x, u in ((relative[:, i], step * relative[:, i + 3]) for i in range(3)):
        rise, first, last = x[1:] - x[:-1], u[:-1], u[1:]
        cubics.append((x[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise))

    def at(s):
        return [a + s * (b + s * (c + s * d)) for a, b, c, d in cubics]

    s = jnp.full_like(cubics[0][0], 0.5)
    for _ in range(3):  # Each pass moves to the nearest point of the tangent.
        slopes = [b + s * (2 * c + 3 * s * d) for _, b, c, d in cubics]
        along = sum(x * u for x, u in zip(at(s), slopes, strict=True))
        s = jnp.clip(s - along / sum(u * u for u in slopes), 0, 1)
    return at(s)


def probability(flow: kj.FlowMap, case: dict) -> kj.Probability:
    step = np.diff(window(case))[0]

    def clearance(ys):
        return jnp.sqrt(sum(x * x for x in nearest(ys, step)).min()) - case["radius_m"]

    return flow.probability(clearance)


def draws(case: dict, count: int, rng: np.random.Generator) -> np.ndarray:
    """Initial states `(count, 12)`."""
    mean, covariance = gaussian(case)
    return mean + rng.standard_normal((count, 12)) @ np.linalg.cholesky(covariance).T


def near_misses(flow: kj.FlowMap, case: dict) -> np.ndarray:
    """Where plain trials that come near pass the primary: radial, along-track and cross-track."""

    def closest(ys):
        positions = jnp.stack(nearest(ys, np.diff(window(case))[0]))
        interval = (positions**2).sum(0).argmin()
        primary = ys[interval, :6] + ys[interval + 1, :6]  # Only its directions matter.
        radial, across = primary[:3], jnp.cross(primary[:3], primary[3:])
        axes = jnp.stack([radial, jnp.cross(across, radial), across])
        return axes @ positions[:, interval] / jnp.linalg.norm(axes, axis=1)

    run = jax.jit(lambda x0: jax.lax.map(lambda x: closest(flow(x)), x0, batch_size=256))
    rng, found, radius = np.random.default_rng(0), np.zeros((0, 3)), case["radius_m"]
    while (np.linalg.norm(found, axis=1) < radius).sum() < SHOWN_HITS:
        misses = np.asarray(run(draws(case, CHUNK, rng)))
        found = np.vstack([found, misses[np.linalg.norm(misses, axis=1) < VIEW * radius]])
    return found[:SHOWN]


def agrees(case: dict, share: float, error: float) -> bool:
    """Whether it is within three standard errors, plus 0.5%, of the published one."""
    published = case["probability_cara"]
    return abs(share - published) <= 3 * error + 0.005 * published


def peer_seconds(mu: float, case: dict) -> dict[str, float]:
    """What each peer takes to propagate one trial, at the loosest tolerance that meets `TOL`."""
    trials = draws(case, PEER_STATES // 2, np.random.default_rng(0))
    ts, x0 = window(case), np.vstack(np.split(trials, 2, axis=1))
    exact, found = truth(two_body, x0[::8], ts, mu), {}

    def loosest(run):
        tols = 10.0 ** -np.arange(9, 16.1, 0.5)
        place = bisect.bisect(tols[:-1], False, key=lambda t: (abs(run(t) - exact) <= TOL).all())
        return float(tols[place])

    if peers.installed("diffrax"):

        @jax.jit
        def run(
            tol, x0
        ):  # Its steps land on the times, which beats interpolating at this accuracy.
            one = peers.diffrax_solution(two_body, ts, tol, "Dopri8", landing=True)
            return jax.lax.map(lambda x: one(x, mu), x0, batch_size=128)

        tol = loosest(lambda tol: run(tol, x0)[::8])
        found["diffrax"] = 2 * best_time(run, tol, x0, seconds=0) / len(x0)
    if peers.installed("heyoka"):

        def solver(tol, width, compact):
            # Its grid of times must begin where the states do.
            system, times = peers.equations("two-body"), np.r_[0, ts]
            return peers.heyoka_solver(system, times, tol, width, compact)

        tol = loosest(lambda tol: peers.heyoka_states(solver(tol, 8, True)(x0[::8]))[:, 1:])
        x0 = np.tile(x0, (4, 1))  # It is so quick that the cost of a call would count.
        found["heyoka"] = 2 * best_time(solver(tol, 32, False), x0, seconds=0.2) / len(x0) / CORES
    return found


def draw(cases: list[dict], misses: list[np.ndarray]) -> None:
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(2, len(cases), figsize=(12, 5.6), layout="constrained")
    for column, case, miss in zip(grid.T, cases, misses, strict=True):
        radius = case["radius_m"]
        hit, limits = np.linalg.norm(miss, axis=1) < radius, (-VIEW * radius, VIEW * radius)
        for ax, axis, name in zip(column, (0, 2), ("radial", "cross-track"), strict=True):
            ax.plot(miss[~hit, 1], miss[~hit, axis], ".", ms=2, color="0.6", label="a near miss")
            ax.plot(miss[hit, 1], miss[hit, axis], ".", ms=2.5, color="C3", label="a hit")
            ax.add_patch(plt.Circle((0, 0), radius, fill=False, label="the radius", zorder=3))
            ax.set(xlim=limits, ylim=limits, xlabel="along-track (m)", ylabel=f"{name} (m)")
            ax.set_aspect("equal")
        column[0].set_title(f"Case {case['case']}")
    figure.suptitle(
        f"Where the secondary passes the primary, in trials that come within {VIEW} radii"
    )
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, markerscale=4)
    save_figure(figure, "conjunctions")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    mu, cases = load()
    table, flows = [["Case", "Published", "koopjax", "Agrees", "Time", "diffrax", "heyoka"]], []
    for case in cases:
        start = time.perf_counter()
        flow = plan(mu, case)
        found = probability(flow, case)
        seconds, others = time.perf_counter() - start, peer_seconds(mu, case)
        trials = found.value * (1 - found.value) / found.stderr**2
        times = [f"{trials * others[p]:,.0f} s" if p in others else "-" for p in table[0][-2:]]
        verdict = "yes" if agrees(case, found.value, found.stderr) else "no"
        figures = f"{case['probability_cara']:.5g}", f"{found.value:.4g} ± {found.stderr:.1g}"
        table.append([str(case["case"]), *figures, verdict, f"{seconds:.0f} s", *times])
        flows.append(flow)
        print(*table[-1], flush=True)
    publish("probability.md", "conjunctions", table)
    draw(cases, list(map(near_misses, flows, cases)))


if __name__ == "__main__":
    main()
