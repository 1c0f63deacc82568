"""Eigenfunctions against exact ones, and the speed of a phase against time averages over diffrax.

python -m experiments.eigenfunctions accuracy
python -m experiments.eigenfunctions speed

Each rewrites a table in docs/eigenfunctions.md.
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments import curved
from experiments.common import CORES, best_time, publish, truth
from koopjax._compiling import on_all_cores

COUNT, PART, SAMPLE, TARGET = 250_000, 50_000, 1_000, 1e-6
CHUNKS = (125, 1000)
PERIOD = 6.66328685932313  # Of Van der Pol's oscillator at mu = 1.

KNOWN = {
    "a node: -0.3, -1.07": functools.partial(curved.equilibrium, [-0.3, -1.07]),
    "a focus: -0.2 ± 1.3i": functools.partial(curved.equilibrium, [-0.2 + 1.3j]),
    "a node: -1, -7.3": functools.partial(curved.equilibrium, [-1, -7.3]),
    "a stiff node: -1, -1003.7": functools.partial(curved.equilibrium, [-1, -1003.7]),
    "six states: -0.3 to -1.69": functools.partial(
        curved.equilibrium, [-0.3, -0.47, -0.71 + 1.1j, -1.13, -1.69]
    ),
    "a cycle in three states: i, -0.37, -1": functools.partial(curved.cycle, 0.5, 1.0, [-0.37]),
}


def accuracy() -> None:
    rows = [["Eigenvalues", "Slowest given", "Fastest given", "Wrong", "Worst / `tol`"]]
    for name, make in KNOWN.items():
        known = make(seed=0)
        errors = known.errors(known.solved())
        given = [f"{share:.0%}" for share in np.isfinite(errors).mean(0)[[0, -1]]]
        rows.append([name, *given, str((errors > 1).sum()), f"{np.nanmax(errors):.2g}"])
        print(*rows[-1], sep=" | ", flush=True)
    publish("eigenfunctions.md", "eigenfunction accuracy", rows)


def averaging(state, _=None):
    """The oscillator, the time, and the integral of its position times `exp(-i omega t)`."""
    x, angle = state[:2], 2 * np.pi / PERIOD * state[2]
    weights = jnp.array([jnp.cos(angle), -jnp.sin(angle)])
    return jnp.r_[kj.systems.van_der_pol(x, None), 1, x[0] * weights]


def as_phase(integrals, transient):
    """`exp(i phase)`, up to a constant angle, from integrals that began after the `transient`."""
    turned = (integrals[:, 0] + 1j * integrals[:, 1]) * np.exp(-2j * np.pi * transient / PERIOD)
    return turned / abs(turned)


def scipy_phase(x, transient=45.0):
    late = truth(kj.systems.van_der_pol, x, [transient])[:, 0]
    return as_phase(truth(averaging, np.pad(late, ((0, 0), (0, 3))), [PERIOD])[:, 0, 3:], transient)


@functools.partial(jax.jit, static_argnums=(3, 4))
def diffrax_integrals(x, transient, tol, method: str, chunk: int):
    import diffrax

    def run(field, start, end):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(y, None)),
            getattr(diffrax, method)(),
            0.0,
            end,
            None,
            start,
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),  # A plain loop, with no checkpoints.
            throw=False,
        ).ys[0]

    def one(x):
        return run(averaging, jnp.pad(run(kj.systems.van_der_pol, x, transient), (0, 3)), PERIOD)[
            3:
        ]

    return jax.lax.map(one, x, batch_size=chunk)


def diffrax_phase(x, transient, *settings):
    """The cores take blocks of one shape, so that each setting is compiled once."""

    def one_block(block):
        return np.asarray(diffrax_integrals(block, transient, *settings))

    integrals = on_all_cores(one_block, x.reshape(-1, SAMPLE, 2))
    return as_phase(np.vstack(integrals), transient)


def best_diffrax(x, exact):
    """The quickest setting that meets the target on the first states, and its error."""

    def error_of(*setting):
        return abs(diffrax_phase(x[:SAMPLE], *setting) - exact).max()

    transients = (float(time) for time in range(10, 40))
    least = next(time for time in transients if error_of(time, 1e-10, "Dopri8", CHUNKS[0]) < TARGET)
    trials, tols = [], (10 ** -np.arange(6, 10.1, 0.5)).tolist()
    for method in ("Tsit5", "Dopri8"):
        settings = itertools.product(tols, (least, least + 1))
        errors = ((error_of(time, tol, method, CHUNKS[0]), time, tol) for tol, time in settings)
        error, transient, tol = next((each for each in errors if each[0] <= TARGET), (None,) * 3)
        for chunk in CHUNKS if error else ():
            setting = transient, tol, method, chunk
            seconds = best_time(diffrax_phase, x[: 2 * CORES * SAMPLE], *setting, seconds=0.3)
            print(f"{setting}: {seconds / (2 * CORES * SAMPLE) * COUNT:.1f} s", flush=True)
            trials.append((seconds, setting, error))
    return min(trials)[1:]


def speed() -> None:
    x = np.random.default_rng(0).uniform(-3, 3, (COUNT, 2))
    make = functools.partial(kj.eigenfunctions, kj.systems.van_der_pol, [1.0, 0.0])
    usual = make()
    exact = scipy_phase(np.vstack([x[:SAMPLE], usual.point]))
    exact, at_point = exact[:-1], exact[-1]

    def error_of(phi):
        return abs(np.asarray(phi(x[:SAMPLE]))[:, 0] * at_point - exact).max()

    looser = (make(tol=tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5))
    ours = []
    for phi in (next((phi for phi in looser if error_of(phi) <= TARGET), usual), usual):
        name = f"`phi(x)`, with its isostable too, at `tol={float(phi.tol):.0e}`"
        ours.append((name, error_of(phi), best_time(phi, x, seconds=0)))
        print(ours[-1], flush=True)
    setting, error = best_diffrax(x, exact)
    peer = best_time(diffrax_phase, x[:PART], *setting, seconds=0) * COUNT / PART
    name = "time averages over diffrax ({2}, tol {1:.0e}, after t = {0:g})".format(*setting)
    rows = [
        ["Method", "Error", "Seconds", "Times faster"],
        [name, f"{error:.0e}", f"{peer:.1f}", ""],
    ]
    rows += [[name, f"{e:.0e}", f"{s:.1f}", f"{peer / s:.1f}x"] for name, e, s in ours]
    publish("eigenfunctions.md", "eigenfunction speed", rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"accuracy": accuracy, "speed": speed}[sys.argv[1]]()
