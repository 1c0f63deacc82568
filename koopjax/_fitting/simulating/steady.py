"""Measurements at an infinite time: each run's outputs at the steady state that it reaches.

The integrator gives such a sample the run's last finite time, and these values then take its place.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import nan_unless, working_dtype
from koopjax._compiling import LOOPS
from koopjax._fitting.posing.runs import Runs, Setting, program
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


def put_in(runs: Runs, values: np.ndarray, model: np.ndarray) -> np.ndarray:
    """`model`, `(N, T, k, 1 + D)`, with the steady values and their slopes where they belong."""
    arguments = runs, values.astype(working_dtype())
    steady = np.asarray(program(_with_slopes, LOOPS, *arguments)(*arguments), float)
    return np.where(runs.at_rest[..., None, None], steady[:, None], model)


def _with_slopes(runs: Runs, values: Array) -> Array:
    def along(direction: Array) -> tuple[Array, Array]:
        direction = jnp.broadcast_to(direction, values.shape)
        return jax.jvp(lambda values: outputs(runs, runs.setting(values)), (values,), (direction,))

    directions = jnp.eye(values.shape[1], dtype=values.dtype)
    found, slopes = jax.vmap(along, out_axes=(None, -1))(directions)
    return jnp.concatenate([found[..., None], slopes], -1)
