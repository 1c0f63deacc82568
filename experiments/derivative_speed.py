"""Derivatives through `solve`, beside diffrax.

    python -m experiments.derivative_speed [CASE ...]

The values must be within the case's tolerance, and each derivative times its input's size too (or
as accurate relatively, where that is large). The truth is diffrax's Dopri8 at 1e-13. diffrax gets
the best of its solvers and its modes of differentiation, at the loosest tolerance that will do. A
first call is timed in a fresh process. It rewrites a table in docs/performance.md.
"""

import itertools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import koopjax as kj
from experiments import peers
from experiments.common import best_time, in_fresh_process, publish
from experiments.problems import HALO, HALO_PERIOD
from koopjax import systems


class Case(NamedTuple):
    field: Callable
    x0: np.ndarray
    ts: np.ndarray
    params: Any  # With None, the work is the Jacobian in the state. Else it is a loss's gradient.
    tol: float


def network(x, layers):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(weights @ x + bias)
    return layers[-1][0] @ x + layers[-1][1]


def random_layers(rng, *sizes):
    return [
        (rng.normal(size=(after, before)) / before**0.5, 0.1 * rng.normal(size=after))
        for before, after in itertools.pairwise(sizes)
    ]


def predation(x, p):
    return jnp.array([(p[0] - p[1] * x[1]) * x[0], (p[3] * x[0] - p[2]) * x[1]])


_rng = np.random.default_rng(0)
_RATES = np.array([0.55, 0.028, 0.8, 0.024])
CASES = {
    "network": Case(
        network,
        _rng.normal(size=(32, 2)),
        np.linspace(0.1, 5, 50),
        random_layers(_rng, 2, 32, 32, 2),
        1e-4,
    ),
    "predation": Case(
        predation, _rng.uniform([25, 3], [40, 8], (1000, 2)), np.arange(1.0, 21), _RATES, 1e-6
    ),
    "one predation": Case(predation, np.array([[30.0, 4]]), np.arange(1.0, 21), _RATES, 1e-6),
    "halo": Case(systems.cr3bp, HALO[None], np.array([HALO_PERIOD / 2]), None, 1e-7),
}
DESCRIPTIONS = {
    "network": "gradient in 1,218 weights, 32 states, 50 times",
    "predation": "gradient in 4 rates, 1,000 states, 20 times",
    "one predation": "the same for one state",
    "halo": "Jacobian in the state",
}
OPTIONS = {
    "By default": {},
    "`stiff=False`": {"stiff": False},
    "And `check=False`": {"stiff": False, "check": False},
}


def differentiated(case: Case, solution: Callable, forward: bool) -> Callable:
    """From `(x0, params, *rest)` to the derivative and the states."""

    def result(x0, params, *rest):
        ys = solution(x0, params, *rest)
        return ys if case.params is None else jnp.mean(ys**2), ys

    mode = jax.jacfwd if forward else jax.grad
    return jax.jit(mode(result, int(case.params is not None), has_aux=True))


def contender(case: Case, peer: tuple[str, bool] | dict) -> Callable:
    """It takes `(x0, params, tol)`.

    A `peer` is diffrax's solver and whether it goes forward, or else the options of `solve`.
    """
    if isinstance(peer, dict):

        def ours(x0, params, tol):
            return kj.solve(case.field, x0, case.ts, params, tol=tol, **peer).ys

        return differentiated(case, ours, case.params is None)
    import diffrax

    adjoint = None if peer[1] else diffrax.RecursiveCheckpointAdjoint()

    def solution(x0, params, tol):
        one = peers.diffrax_solution(case.field, case.ts, tol, peer[0], adjoint, max_steps=4096)
        return one(x0[0], params)[None] if len(x0) == 1 else jax.vmap(one, (0, None))(x0, params)

    return differentiated(case, solution, peer[1])


def excess(case: Case, found: Any, truth: Any) -> float:
    """The largest error over what is allowed."""
    size = abs(truth[1]).max()
    units = size if case.params is None else abs(ravel_pytree(case.params)[0]) / size
    slopes, right = (ravel_pytree(each[0])[0] * units for each in (found, truth))
    errors = abs(slopes - right).max() / max(1, abs(right).max() / size), found[1] - truth[1]
    return max(float(abs(error).max()) for error in errors) / case.tol


def timed(name: str, peer: Any, tol: float) -> tuple[float, float, Any]:
    """A first call and a later one, in this process."""
    jax.config.update("jax_enable_x64", True)
    case = CASES[name]
    call, arguments = contender(case, peer), jax.device_put((case.x0, case.params, tol))
    start = time.perf_counter()
    found = jax.tree.map(np.asarray, call(*arguments))
    return time.perf_counter() - start, best_time(call, *arguments), found


def described(first: float, later: float) -> str:
    return f"{first:.1f} s, then {1e3 * later:.3g} ms"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = [["Work", *OPTIONS, "diffrax"]]
    for name in sys.argv[1:] or CASES:
        case = CASES[name]
        modes = {"network": [False], "halo": [True]}.get(name, [True, False])
        calls = {p: contender(case, p) for p in itertools.product(("Dopri8", "Tsit5"), modes)}
        truth = calls["Dopri8", modes[0]](case.x0, case.params, 1e-13)
        tols, cells = case.tol * 10 ** -np.arange(-1, 6, 0.5), []
        for options in OPTIONS.values():
            tol = case.tol
            if not options.get("check", True):  # Unchecked, it is tuned as diffrax is.
                call = contender(case, options)
                tol = next(
                    t for t in tols if excess(case, call(case.x0, case.params, t), truth) <= 1
                )
            *ours, found = in_fresh_process(timed, name, options, tol)
            assert excess(case, found, truth) <= 1, name
            print(name, options, f"{tol:.0e}", ours, flush=True)
            cells.append(described(*ours))
        theirs = {}
        for peer, call in calls.items():
            tol = next(t for t in tols if excess(case, call(case.x0, case.params, t), truth) <= 1)
            theirs[peer] = in_fresh_process(timed, name, peer, tol)[:2]
            print(name, peer, f"{tol:.0e}", theirs[peer], flush=True)
        cells.append(described(*map(min, zip(*theirs.values(), strict=True))))
        table.append([f"{name}: {DESCRIPTIONS[name]}", *cells])
    publish(None if sys.argv[1:] else "performance.md", "derivatives", table)


if __name__ == "__main__":
    main()
