"""Long, stiff and switching problems, beside diffrax.

    python -m experiments.long_and_stiff

Each solver must come within the problem's tolerance of a far tighter solution by SciPy. diffrax
gets the best of its solvers, the loosest tolerance that will do, and the switches' times. A first
call is timed in a fresh process, compiling included. It rewrites a table in docs/performance.md.
"""

import sys
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import koopjax as kj
from experiments import hard_fields
from experiments.common import best_time, in_fresh_process, publish

SOLVERS = ("Tsit5", "Dopri8", "Kvaerno5")
PATIENCE = 15.0  # Seconds. A solver whose loose run takes longer cannot be the best.


class Case(NamedTuple):
    field: Any
    x0: np.ndarray  # (N, m)
    until: float
    switch: float | None  # Its time. Without one, the state stops at the ground.


CASES = {
    "beam": Case(hard_fields.beam, np.zeros((1, 80)), 5.0, np.pi),
    "penetration": Case(hard_fields.penetration, hard_fields.PENETRATION_START[None], 20.0, 5.0),
    "re-entry": Case(
        hard_fields.reentry,
        np.random.default_rng(0).normal([0, 119e3, 7000, -600], [1, 100, 50, 30], (100, 4)),
        2000.0,
        None,
    ),
}


def by_scipy(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The last states of the first few, and the tolerance."""
    field, ends = jax.jit(case.field), []

    def height(_, x):
        return x[1]

    height.terminal = True
    for x in case.x0[:8]:
        if case.switch is None:
            options = {"events": height, "rtol": 3e-14, "atol": 1e-12, "max_step": 0.2}
            x = solve_ivp(lambda t, x: field(x, None), (0, case.until), x, "DOP853", **options).y[
                :, -1
            ]
        for span in (
            () if case.switch is None else ((0, case.switch), (case.switch + 1e-14, case.until))
        ):
            x = solve_ivp(
                lambda t, x: field(x, None, t), span, x, "DOP853", rtol=1e-12, atol=1e-14
            ).y[:, -1]
        ends.append(x)
    return np.array(ends), np.full(4, 1e-3) if case.switch is None else 1e-6 * abs(x) + 1e-10


def ours(case: Case, tol: np.ndarray):
    if case.switch is None:
        return lambda: (
            kj.solve(case.field, case.x0, [case.until], tol=tol, event=lambda x: x[1]).event_state
        )
    return lambda: kj.solve(case.field, case.x0, [case.until], tol=tol, inputs=lambda t: t).ys[:, 0]


def theirs(case: Case, solver: str):
    import diffrax
    import optimistix

    def one(x0, rtol):
        lands = case.switch is None
        controller = diffrax.PIDController(rtol=rtol, atol=rtol * (1 if lands else 1e-4))
        if not lands:
            controller = diffrax.ClipStepSizeController(
                controller, jump_ts=jnp.array([case.switch])
            )
        ground = diffrax.Event(lambda t, y, args, **_: y[1], optimistix.Newton(1e-8, 1e-8))
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: case.field(x, None, *(() if lands else (t,)))),
            getattr(diffrax, solver)(),
            0.0,
            case.until,
            None,
            x0,
            stepsize_controller=controller,
            event=ground if lands else None,
            max_steps=10**6 if solver != "Kvaerno5" else 2000,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys[0]

    if len(case.x0) == 1:
        return jax.jit(lambda rtol: one(case.x0[0], rtol)[None])
    return jax.jit(lambda rtol: jax.vmap(one, (0, None))(case.x0, rtol))


def timed(name: str, solver: str | None, tol: Any) -> tuple[float, float, np.ndarray]:
    """A first call and a later one, in this process."""
    jax.config.update("jax_enable_x64", True)
    if solver is None:
        call = ours(CASES[name], tol)
    else:
        run = theirs(CASES[name], solver)

        def call():
            return run(tol)

    start = time.perf_counter()
    found = np.asarray(call())
    return time.perf_counter() - start, best_time(call, seconds=0.2), found


def loosest(name: str, solver: str, truth: np.ndarray, tol: np.ndarray) -> float | None:
    run = theirs(CASES[name], solver)
    for rtol in 10.0 ** -np.arange(4, 14.5, 0.5):
        start = time.perf_counter()
        if (abs(np.asarray(run(rtol))[: len(truth)] - truth) <= tol).all():
            return rtol
        if time.perf_counter() - start > PATIENCE:
            break
    return None


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = [["Case", "First call", "Later call", "diffrax", "Its first call", "Its later call"]]
    for name in sys.argv[1:] or CASES:
        truth, tol = by_scipy(CASES[name])
        first, later, found = in_fresh_process(timed, name, None, tol)
        assert (abs(found[: len(truth)] - truth) <= tol).all(), name
        solvers = SOLVERS[: 2 if CASES[name].switch is None else None]
        enough = {solver: loosest(name, solver, truth, tol) for solver in solvers}
        peers = [(*in_fresh_process(timed, name, s, r)[:2], s, r) for s, r in enough.items() if r]
        print(name, first, later, peers, flush=True)
        times = first, later, min(peers)[0], min(peer[1] for peer in peers)
        cells = [f"{seconds:.2g} s" for seconds in times]
        table.append([name, *cells[:2], min(peers)[2], *cells[2:]])
    publish(None if sys.argv[1:] else "performance.md", "long", table)


if __name__ == "__main__":
    main()
