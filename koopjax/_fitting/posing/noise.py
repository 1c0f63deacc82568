"""Noise that the user gives as a function of the prediction and the parameters.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
from collections.abc import Callable, Sequence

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
from koopjax._types import AnyArray, ArrayLike, Mask, Params


def capture_noise(
    sigma: Callable[..., ArrayLike], layout: Layout, per_run_entries: tuple[int, ...], channels: int
) -> Captured:
    """Capture `sigma(y, params)` or `sigma(y, params, t)`, to give one value for each channel."""

    def noise(y: Array, params: Params, t: Array) -> Array:
        value = jnp.asarray(call_on_state(sigma, "sigma", y, params, t))
        if value.shape not in ((), (1,), (channels,)) or jnp.iscomplexobj(value):
            raise ValueError(
                f"sigma must return one real number, or one for each of the {channels} channels, "
                f"but it returns {value.dtype} of shape {value.shape}."
            )
        return jnp.broadcast_to(value, (channels,))

    dtype = working_dtype()
    return capture_with_params(
        noise, layout, per_run_entries, np.zeros(channels, dtype), np.zeros((), dtype)
    )


def noise_at(
    sigma: Captured, numbers: Sequence[AnyArray], per_run: AnyArray, ys: Array, clocks: Array
) -> Array:
    """Return the noise `(N, T, k)` of the predictions `ys`, which have that shape.

    `per_run` is `(N or 1, v)`, and `clocks`, `(N or 1, T)`, holds the times of the samples.
    """

    def of_run(per_run: Array, ys: Array, clock: Array) -> Array:
        return jax.vmap(lambda y, t: sigma(y, per_run, numbers, t))(ys, clock)

    per_run, clocks = (jnp.broadcast_to(a, (len(ys), a.shape[1])) for a in (per_run, clocks))
    return jax.vmap(of_run)(per_run, ys, clocks)


def usable_noise(
    sigma: Captured,
    numbers: Sequence[AnyArray],
    per_run: AnyArray,
    ys: Array,
    clocks: Array,
    present: Mask,
) -> Array:
    """Return `noise_at` with 1 where no value is `present`, in a way that is safe for `grad`.

    The noise of a missing value may be undefined, and would poison the gradient. So its prediction
    is replaced first, unless another value's noise needs it.
    """

    def noise(ys: Array) -> Array:
        return jnp.where(present, noise_at(sigma, numbers, per_run, ys, clocks), 1)

    safe_ys = jnp.where(present, ys, 1)
    # One channel's noise may read another's prediction. At such a time, replace nothing.
    is_unchanged = (noise(safe_ys) == noise(ys)).all(2, keepdims=True)
    return noise(jnp.where(is_unchanged, safe_ys, ys))


def noise_with_jacobian(
    sigma: Captured,
    runs: Runs,
    clocks: np.ndarray,
    values: np.ndarray,
    ys: np.ndarray,
    sensitivities: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise `(N, T, k)`, and its Jacobian `(N, T, k, D)` in the unknowns.

    `ys` and `sensitivities` are the model's predictions and their derivatives, at the unknowns
    `values`.
    """
    # The noise needs none of these parts, so the compiled program need not depend on them.
    bare_runs = dataclasses.replace(runs, schedule=None, initial=None, preequilibration=None)  # type: ignore[arg-type]
    arguments = (
        sigma,
        bare_runs,
        *(a.astype(working_dtype()) for a in (clocks, values, ys, sensitivities)),
    )
    noise, jacobian = _with_jacobian(*arguments)
    return np.asarray(noise, float), np.asarray(jacobian, float)


@kept
def _with_jacobian(
    sigma: Captured, runs: Runs, clocks: Array, values: Array, ys: Array, sensitivities: Array
) -> tuple[Array, Array]:
    """Compute `noise_with_jacobian`. The unknowns act directly, and through the predictions."""

    def noise(values: Array, ys: Array) -> Array:
        setting = runs.setting(values)
        return noise_at(sigma, runs.system_at(setting.numbers).numbers, setting.per_run, ys, clocks)

    def along(direction: Array, y_tangent: Array) -> Array:
        """Return the noise's derivative in one unknown, which moves `ys` by `y_tangent`."""
        direction = jnp.broadcast_to(direction, values.shape)
        direct = jax.jvp(lambda values: noise(values, ys), (values,), (direction,))[1]
        through_ys = jax.jvp(lambda ys: noise(values, ys), (ys,), (y_tangent,))[1]
        # The square root of a prediction has an infinite derivative at zero. That gives NaN even
        # along a direction that does not change the prediction, where the true answer is zero.
        return direct + jnp.where(jnp.isnan(through_ys) & (y_tangent == 0), 0, through_ys)

    directions = jnp.eye(values.shape[1], dtype=values.dtype)
    return noise(values, ys), jax.vmap(along, (0, -1), -1)(directions, sensitivities)
