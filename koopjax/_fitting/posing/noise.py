"""Noise that the user gives as a function of the prediction and the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._fitting.posing.runs import Runs
from koopjax._problem.capture import Captured
from koopjax._problem.events import call_on_state
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_with_params


def capture_noise(
    sigma: Callable[..., Any], layout: Layout, own: tuple[int, ...], channels: int
) -> Captured:
    """`sigma(y, params)` or `sigma(y, params, t)`, which gives one value for each channel."""

    def noise(y: Array, params: Any, t: Array) -> Array:
        value = jnp.asarray(call_on_state(sigma, "sigma", y, params, t))
        if value.shape not in ((), (1,), (channels,)) or jnp.iscomplexobj(value):
            raise ValueError(
                f"sigma must return one real number, or one for each of the {channels} channels, "
                f"but it returns {value.dtype} of shape {value.shape}."
            )
        return jnp.broadcast_to(value, (channels,))

    dtype = working_dtype()
    return capture_with_params(noise, layout, own, np.zeros(channels, dtype), np.zeros((), dtype))


def noise_at(sigma: Captured, numbers: Any, own: Array, ys: Array, clocks: Array) -> Array:
    """`(N, T, k)` for predictions of that shape. `own` and `clocks` may have one row for all."""

    def of_run(own: Array, ys: Array, clock: Array) -> Array:
        return jax.vmap(lambda y, t: sigma(y, own, numbers, t))(ys, clock)

    own, clocks = (jnp.broadcast_to(a, (len(ys), a.shape[1])) for a in (own, clocks))
    return jax.vmap(of_run)(own, ys, clocks)


def usable_noise(
    sigma: Captured, numbers: Any, own: Array, ys: Array, clocks: Array, present: Array
) -> Array:
    """`noise_at`, but 1 where no value is `present`, and fit for reverse-mode differentiation.

    The noise of a missing value may be undefined, and would poison the gradient. So its prediction
    is replaced first, unless another value's noise needs it.
    """

    def noise(ys: Array) -> Array:
        return jnp.where(present, noise_at(sigma, numbers, own, ys, clocks), 1)

    safe = jnp.where(present, ys, 1)
    same = (noise(safe) == noise(ys)).all(2, keepdims=True)
    return noise(jnp.where(same, safe, ys))


def noise_with_slopes(
    sigma: Captured,
    runs: Runs,
    clocks: np.ndarray,
    values: np.ndarray,
    ys: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The noise `(N, T, k)` and its slopes `(N, T, k, D)`, from the model's, at `values`."""
    bare = dataclasses.replace(runs, schedule=None, initial=None, before=None)  # type: ignore[arg-type]
    arguments = sigma, bare, *(a.astype(working_dtype()) for a in (clocks, values, ys, slopes))
    noise, moves = _with_slopes(*arguments)
    return np.asarray(noise, float), np.asarray(moves, float)


@kept
def _with_slopes(
    sigma: Captured, runs: Runs, clocks: Array, values: Array, ys: Array, slopes: Array
) -> tuple[Array, Array]:
    def noise(values: Array, ys: Array) -> Array:
        setting = runs.setting(values)
        return noise_at(sigma, runs.system_at(setting.numbers).numbers, setting.own, ys, clocks)

    def along(direction: Array, move: Array) -> Array:
        direction = jnp.broadcast_to(direction, values.shape)
        direct = jax.jvp(lambda values: noise(values, ys), (values,), (direction,))[1]
        through = jax.jvp(lambda ys: noise(values, ys), (ys,), (move,))[1]
        # A root of the prediction has an infinite slope at zero, where nothing may move it.
        return direct + jnp.where(jnp.isnan(through) & (move == 0), 0, through)

    directions = jnp.eye(values.shape[1], dtype=values.dtype)
    return noise(values, ys), jax.vmap(along, (0, -1), -1)(directions, slopes)
