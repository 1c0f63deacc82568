"""Show the library at work on the Duffing oscillator. It needs no files."""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from koopjax import Basis, Objective, assemble, flow_map, objective, plot, propagate, solve
from koopjax._cli.commands import figures
from koopjax.systems import duffing

_NAMES = ["q", "p"]
# This many steps of gradient descent bring eps to about seven digits.
_DESCENT_STEPS = 100
_Params = dict[str, jax.Array]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `koopjax demo` to its parser."""
    parser.epilog = "example:\n  koopjax demo --out figures"
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("koopjax-demo"),
        help="the folder for the PNG figures (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    """Run the three parts of the demo, each of which saves a figure named after its function."""
    args.out.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    for part in (_tutorial, _million, _identify):
        path = args.out / f"{part.__name__.strip('_')}.png"
        part(str(path))
        print(f"   figure: {path}\n", flush=True)
    print(f"Done in {time.perf_counter() - start:.0f} s.")
    return 0


def _scipy_trajectories(x0: np.ndarray, ts: np.ndarray, eps: float) -> np.ndarray:
    """Return reference trajectories `(N, T, 2)` from SciPy's DOP853, which uses no code of ours."""

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        """Return the Duffing field for all the states at once: every `q`, and then every `p`."""
        q, p = flat.reshape(2, -1)
        return np.r_[p, -q - eps * q**3]

    run = solve_ivp(rate, (0, ts[-1]), x0.T.ravel(), "DOP853", ts, rtol=1e-13, atol=1e-14)
    return run.y.reshape(2, len(x0), len(ts)).transpose(1, 2, 0)


def _tutorial(path: str) -> None:
    """Solve the paper's example by its formula and by `solve`, and compare both with SciPy."""
    print("1. The tutorial's example (Servadio, Arnas and Linares): eps = 0.001, from (1, 0)")
    x0, ts, params = np.array([1.0, 0.0]), np.linspace(0, 10, 100), {"eps": 0.001}
    exact = _scipy_trajectories(x0[None], ts, params["eps"])[0]
    formula = propagate(assemble(duffing, Basis([-1, -1], [1, 1], 3), params), x0, ts)
    solved = solve(duffing, x0, ts, params, tol=1e-10).ys
    errors = {"the formula at order 3": formula, "solve, asked for 1e-10": solved}
    with figures.drawn(path, []) as figure:
        assert figure is not None
        top, bottom = figure.subplots(2, sharex=True)
        plot.trajectories(ts, solved, ax=top, names=_NAMES)
        dots = top.plot(ts[::4], exact[::4], "k.", ms=4)
        dots[0].set_label("SciPy")
        top.legend(loc="lower right", ncols=3)
        for label, ys in errors.items():
            error = abs(np.asarray(ys) - exact).max(1)
            print(f"   {label}: largest error against SciPy {error.max():.1e}")
            bottom.semilogy(ts[1:], np.maximum(error[1:], 1e-17), label=label)
        top.set(xlabel="", title="The Duffing oscillator from (1, 0), eps = 0.001")
        bottom.set(xlabel="t", ylabel="error against SciPy")
        bottom.legend()


def _million(path: str) -> None:
    """Propagate a million states, time it, and compare some of them with SciPy."""
    count, params, ts, tol = 2**20, {"eps": 0.1}, np.linspace(0, 5, 6), 1e-7
    box = np.array([[0.4, -0.1], [1.2, 0.1]])
    print(f"2. {count:,} states at {len(ts)} times, with eps = 0.1 and a tolerance of {tol:g}")
    x0 = jax.device_put(np.random.default_rng(0).uniform(box[0], box[1], (count, 2)))
    start = time.perf_counter()
    solution = jax.block_until_ready(solve(duffing, x0, ts, params, tol=tol))
    seconds = time.perf_counter() - start
    print(f"   solve, by the {solution.method} method: {seconds:.2f} s, compiling included")
    flow, times = flow_map(duffing, box[0], box[1], ts, params, tol=tol), []
    for _ in range(3):
        start = time.perf_counter()
        flow(x0).block_until_ready()
        times.append(time.perf_counter() - start)
    print(f"   a flow_map, warm: {1e3 * min(times):.0f} ms")
    checked = np.asarray(x0)[:2000]
    error = abs(
        np.asarray(solution.ys)[: len(checked)] - _scipy_trajectories(checked, ts, params["eps"])
    ).max()
    print(f"   largest error against SciPy on {len(checked):,} of them: {error:.1e}")
    with figures.drawn(path, []) as figure:
        assert figure is not None
        ax = plot.cloud(ts, solution, ax=figure.subplots(), names=_NAMES)
        ax.set(title=f"5,000 of {count:,} states: the outer ones turn faster", aspect="equal")


def _identify(path: str) -> None:
    """Recover eps from many trajectories, by gradient descent on an `objective`."""
    import optax

    eps, guess, count, ts = 0.05, 0.001, 10_000, np.linspace(0, 10, 51)
    print(f"3. eps from {count:,} of SciPy's trajectories, by optax.adam, starting at {guess}")
    x0 = np.random.default_rng(1).uniform(-0.7, 0.7, (count, 2))
    ys, start = _scipy_trajectories(x0, ts, eps), time.perf_counter()
    cost, optimizer = objective(duffing, ts, ys, {"eps": guess}, stiff=False), optax.adam(5e-3, 0.7)

    @jax.jit
    def step(cost: Objective, params: _Params, state: optax.OptState) -> tuple:
        """Take one step of Adam, and return the new parameters and the optimiser's state."""
        updates, state = optimizer.update(jax.grad(cost)(params), state)
        return optax.apply_updates(params, updates), state

    params = {"eps": jnp.float64(guess)}
    state, estimates, step_ends = optimizer.init(params), [guess], []
    for _ in range(_DESCENT_STEPS):
        params, state = step(cost, params, state)
        estimates.append(float(params["eps"]))
        step_ends.append(time.perf_counter())
    errors, step_seconds = abs(np.array(estimates) / eps - 1), np.median(np.diff(step_ends))
    print(f"   eps = {estimates[-1]:.10f}, true {eps}: relative error {errors[-1]:.1e}")
    print(
        f"   {_DESCENT_STEPS} steps of {1e3 * step_seconds:.0f} ms, "
        f"after {step_ends[0] - start:.1f} s of compiling"
    )
    with figures.drawn(path, []) as figure:
        assert figure is not None
        top, bottom = figure.subplots(2, sharex=True)
        top.plot(estimates, label="estimate")
        top.axhline(eps, color="k", linestyle=":", label="true value")
        top.set(ylabel="eps", title=f"Gradient descent on {count:,} trajectories")
        top.legend()
        bottom.semilogy(errors)
        bottom.set(xlabel="step", ylabel="relative error")
