"""The gradient of a mean square over thousands of runs, under `jit`, beside diffrax.

The model is a damped Duffing oscillator with three parameters, and the data are its noisy motion at
other parameters. The values must be within the tolerance, and so must each derivative times its
parameter. `objective` takes no tolerance. Its default is 1e-8 of the size of the states,
and diffrax is tuned to that for the comparison with it.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments import peers
from experiments.common import best_time, in_fresh_process, peak_memory, truth

RUNS, TOL, TS = 20_000, 1e-6, np.linspace(0.2, 10, 50)
DEFAULT_TOL = 1e-8  # The largest states have a size of about 1.
GUESS, TRUE = np.array([1.0, 0.1, 0.3]), np.array([1.1, 0.12, 0.25])
CHECKED = 256  # Runs on which diffrax's settings are chosen, and everyone's error is measured.
PART = 2048  # Runs on which diffrax's settings are compared.


class Timing(NamedTuple):
    first: float
    later: float
    memory: float  # The most bytes that the process held beyond its data, compiling included.
    gradient: np.ndarray


def oscillator(x, p):
    return jnp.array([x[1], -p[0] * x[0] - p[1] * x[1] - p[2] * x[0] ** 3])


def measurements(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Initial states, and data that are near their motion. Only their sizes matter for the time."""
    rng = np.random.default_rng(0)
    x0 = rng.uniform(-0.7, 0.7, (count, 2))
    linear = truth(oscillator, np.eye(2), TS, TRUE * [1, 1, 0])
    return x0, np.tensordot(x0, linear, 1) + 0.01 * rng.normal(size=(count, len(TS), 2))


def through_solve(params, x0, ys):
    return jnp.mean((kj.solve(oscillator, x0, TS, params, tol=TOL).ys - ys) ** 2)


def through_diffrax(method: str, is_forward: bool, chunk: int) -> Callable:
    """The gradient, from `(tol, params, x0, ys)`. It takes so many runs at a time."""
    import diffrax

    adjoint = None if is_forward else diffrax.RecursiveCheckpointAdjoint()

    def gradient(tol, params, x0, ys):
        one = peers.diffrax_solution(oscillator, TS, tol, method, adjoint, max_steps=512)

        def of_chunk(data):
            def loss(params):
                return jnp.sum((jax.vmap(one, (0, None))(data[0], params) - data[1]) ** 2)

            return (jax.jacfwd if is_forward else jax.grad)(loss)(params)

        size = np.gcd(len(x0), chunk)
        chunks = x0.reshape(-1, size, 2), ys.reshape(-1, size, *ys.shape[1:])
        return jax.lax.map(of_chunk, chunks).sum(0) / ys.size

    return gradient


def timed(who: str, count: int, *setting) -> Timing:
    """In a fresh process. Building an objective counts toward its first call."""
    jax.config.update("jax_enable_x64", True)
    x0, ys = measurements(count)
    if who == "with gaps":
        ys[np.random.default_rng(1).random(ys.shape) < 0.1] = np.nan
    arguments = jax.block_until_ready(jax.device_put((GUESS, x0, ys)))
    if who == "diffrax":
        import diffrax  # noqa: F401
    start, held = time.perf_counter(), peak_memory()
    if who == "diffrax":
        function, arguments = through_diffrax(*setting[1:]), (setting[0], *arguments)
    elif who == "solve":
        function = jax.grad(through_solve)
    else:
        function = jax.grad(lambda params, cost: cost(params) / ys.size)
        arguments = GUESS, kj.objective(oscillator, TS, ys, GUESS, x0=x0, t0=0.0)
    compiled = jax.jit(function).lower(*arguments).compile()
    gradient = np.asarray(compiled(*arguments))
    first, later = time.perf_counter() - start, best_time(compiled, *arguments, seconds=2)
    return Timing(first, later, peak_memory() - held, gradient)


def best_of_diffrax(target: float) -> tuple:
    """The quickest of its methods, modes and chunks, each at the loosest tolerance that will do."""
    import diffrax  # noqa: F401

    x0, ys = measurements(PART)
    few, trials = x0[np.argsort(-(x0 * x0).sum(1))[:: PART // CHECKED]], []
    if jax.default_backend() == "cpu":  # Chunks that fit the cache, compared on some of the runs.
        modes, data = [(True, 32), (True, 160), (False, 160)], (x0[:1600], ys[:1600])
    else:
        modes, data = [(True, RUNS), (False, RUNS)], jax.device_put(measurements(RUNS))
    for method in ("Tsit5", "Dopri8"):

        @jax.jit
        def motion(tol, method=method):
            one = peers.diffrax_solution(oscillator, TS, tol, method)
            of_params = lambda params: jax.vmap(one, (0, None))(few, params)  # noqa: E731
            return of_params(GUESS), jax.jacfwd(of_params)(GUESS) * GUESS

        values, slopes = motion(1e-13)
        allowed = target, target * max(1, abs(slopes).max() / abs(values).max())
        for tol in target * 10 ** -np.arange(-1, 4, 0.25):
            errors = (abs(a - b).max() for a, b in zip(motion(tol), (values, slopes), strict=True))
            if all(error <= most for error, most in zip(errors, allowed, strict=True)):
                break
        for is_forward, chunk in modes:
            gradient = jax.jit(through_diffrax(method, is_forward, chunk))
            seconds = best_time(gradient, tol, GUESS, *data, seconds=0.3)
            trials.append((seconds, float(tol), method, is_forward, chunk))
    return min(trials)[1:]


def measure() -> dict[str, Timing]:
    results = {
        who: in_fresh_process(timed, who, RUNS) for who in ("solve", "objective", "with gaps")
    }
    results |= {
        f"{who}, ten times": in_fresh_process(timed, who, 10 * RUNS)
        for who in ("solve", "objective")
    }
    for who, target in (("diffrax", TOL), ("diffrax, tighter", DEFAULT_TOL)):
        if peers.installed("diffrax"):
            print(
                f"gradient: {who} is best with {(setting := best_of_diffrax(target))}", flush=True
            )
            results[who] = in_fresh_process(timed, "diffrax", RUNS, *setting)
    for who, result in results.items():
        print(f"gradient: {who}: {result}", flush=True)
        if who in ("objective", "diffrax", "diffrax, tighter"):
            assert (abs(result.gradient - results["solve"].gradient) * GUESS < TOL).all(), who
    return results
