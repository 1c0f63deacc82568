"""How much of each parameter it takes to matter. A parameter at zero has no size of its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import compiled
from koopjax._flow.course import Course
from koopjax._flow.dynamics import Dynamics

_POINTS = 64


@compiled
def _steepest(dynamics: Dynamics, x: Array, contexts: Array, scale: Array) -> Any:
    """The most that any component's rate, over its scale, changes with each parameter."""

    def slopes(x: Array, context: Array) -> Any:
        def rate(numbers: tuple[Array, ...]) -> Array:
            # A whole number may be an index or a power: it keeps its type, and has no slope.
            pairs = zip(numbers, dynamics.numbers, strict=True)
            numbers = tuple(new if new.dtype == old.dtype else old for new, old in pairs)
            return dataclasses.replace(dynamics, numbers=numbers).rate(x, context, 0 * x[0]) / scale

        return jax.jacrev(rate)(tuple(n.real.astype(x.dtype) for n in dynamics.numbers))

    return jax.tree.map(lambda s: jnp.nanmax(abs(s), (0, 1)), jax.vmap(slopes)(x, contexts))


def natural_steps(course: Course, seen: np.ndarray, scale: np.ndarray) -> list[np.ndarray]:
    """For each parameter, the change that could move the state by its own size over the course.

    `seen` are states along the way. A parameter with no effect on the field there gets infinity.
    """
    rng = np.random.default_rng(0)
    # Off the trajectory too: a component at rest hides the parameters that multiply it.
    x = rng.choice(seen, _POINTS) + 0.2 * scale * rng.random((_POINTS, len(scale)))
    contexts = course.contexts(np.linspace(0, course.span, _POINTS + 1))
    slopes = _steepest(
        course.dynamics, x.astype(course.dtype), contexts, scale.astype(course.dtype)
    )
    return [1 / (course.span * np.nan_to_num(slope)) for slope in jax.device_get(slopes)]


def awaken(course: Course, seen: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Parameters at which every term of the field matters, if some term is dormant.

    A plan for `eps = 0` has no need to resolve what `eps` multiplies, and derivatives in `eps`
    would be wrong. So they get a plan in which each such term moves the state by a few percent.
    """
    numbers = course.dynamics.numbers
    if not numbers:
        return None
    awake = tuple(
        np.where(np.isfinite(step) & (abs(old) < 1e-4 * step), step / 20, old).astype(old.dtype)
        for old, step in zip(numbers, natural_steps(course, seen, scale), strict=True)
    )
    return None if all(map(np.array_equal, awake, numbers)) else awake
