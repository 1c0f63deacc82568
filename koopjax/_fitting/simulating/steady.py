"""The outputs at each run's steady state, as a pure function that `objective` can trace."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import nan_unless
from koopjax._fitting.posing.runs import Runs, Setting
from koopjax._ode.status import Status
from koopjax._solving.resting.steady import AutonomousMotion, settle
from koopjax._solving.solve import solve


def outputs(runs: Runs, setting: Setting) -> Array:
    """Return the outputs `(N, k)` at the steady state that each run reaches.

    They are NaN for a run that does not settle, and meaningless for one with no sample at rest.
    """
    system = runs.system_at(setting.numbers)

    def of_run(x0: Array, per_run: Array) -> Array:
        settled = settle(
            solve, AutonomousMotion(x0, dataclasses.replace(system, observer=None), per_run), None
        )
        values = system.observe(settled.x, per_run, jnp.full((), jnp.inf, x0.dtype))
        return nan_unless(settled.status == int(Status.OK), values)

    # A run with no sample at rest might never settle, and its NaN would poison the gradient. So it
    # is replaced by a copy of the first run that has such a sample.
    wanted = jnp.broadcast_to(runs.at_rest.any(1), len(runs.x0))
    rows = jnp.where(wanted, jnp.arange(len(wanted)), wanted.argmax())
    run_arrays = (
        jnp.broadcast_to(a, (len(rows), a.shape[1]))[rows] for a in (setting.x0, setting.per_run)
    )
    return jax.vmap(of_run)(*run_arrays)
