"""For `objective`: each run's outputs at the steady state that it reaches, traceably."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import nan_unless
from koopjax._fitting.posing.runs import Runs, Setting
from koopjax._ode.status import Status
from koopjax._solving.resting.steady import Motion, settle
from koopjax._solving.solve import solve


def outputs(runs: Runs, setting: Setting) -> Array:
    """`(N, k)`. NaN for a run that does not settle, and meaningless for one that need not."""
    system = runs.system_at(setting.numbers)

    def one(x0: Array, own: Array) -> Array:
        rest = settle(solve, Motion(x0, dataclasses.replace(system, observer=None), own), None)
        values = system.observe(rest.x, own, jnp.full((), jnp.inf, x0.dtype))
        return nan_unless(rest.status == int(Status.OK), values)

    # A run that need not settle follows one that must, or its NaN would poison the gradient.
    wanted = jnp.broadcast_to(runs.at_rest.any(1), len(runs.x0))
    rows = jnp.where(wanted, jnp.arange(len(wanted)), wanted.argmax())
    each = (jnp.broadcast_to(a, (len(rows), a.shape[1]))[rows] for a in (setting.x0, setting.own))
    return jax.vmap(one)(*each)
