"""What accuracy is wanted, of which quantities, and whether the arithmetic can deliver it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._flow import reference
from koopjax._flow.course import Course
from koopjax._flow.dynamics import Pinned, working_dtype
from koopjax._flow.effort import Effort
from koopjax._flow.marching import Aim

_SCOUTING = 1e-7  # The relative tolerance of the first look at the motion.


def default_tolerance(dtype: np.dtype) -> float:
    """The default tolerance, relative to the size of each component."""
    return 1e-8 if dtype == np.float64 else 3e-4


def as_observer(g: Callable[[Array], Any] | None, m: int, name: str) -> Pinned | None:
    """Check and wrap a function of one state."""
    if g is None:
        return None
    if not callable(g):
        raise TypeError(f"{name} must be a function of one state, such as lambda x: x[:1].")
    observer = Pinned(g, np.zeros(m, working_dtype()))
    if any(leaf.ndim > 1 for leaf in jax.tree.leaves(observer.result)):
        raise ValueError(f"{name} must return a vector, but it returns {observer.result}.")
    return observer


def output_count(observer: Pinned | None, m: int) -> int:
    """How many values the observer gives."""
    return m if observer is None else sum(leaf.size for leaf in jax.tree.leaves(observer.result))


def observe_one(observer: Pinned | None, x: Array) -> Array:
    """The observables `(k,)` of one state."""
    if observer is None:
        return x
    return jnp.hstack(jax.tree.leaves(observer.function(x))).astype(x.dtype)


@functools.partial(jax.jit, static_argnums=0)
def observe(observer: Pinned | None, states: Array) -> Array:
    """The observables `(..., k)` of states `(..., m)`."""
    each = functools.partial(observe_one, observer)
    for _ in states.shape[:-1]:
        each = jax.vmap(each)
    return each(states)


@functools.partial(jax.jit, static_argnums=0)
def slopes_of(observer: Pinned, states: Array) -> Array:
    """The observables' Jacobians `(N, k, m)` at states `(N, m)`."""
    return jax.vmap(jax.jacfwd(functools.partial(observe_one, observer)))(states)


class Certified(NamedTuple):
    """The reference solution, and how far it can itself be trusted."""

    values: np.ndarray  # (B, T, k)
    doubt: np.ndarray  # (B, T, k), infinite where there is no value.
    run: reference.Run


@dataclasses.dataclass(frozen=True)
class Target:
    """A tolerance on the outputs, with what it implies for the states."""

    tol: np.ndarray  # (k,)
    state_tol: np.ndarray  # (m,)
    scale: np.ndarray  # (m,) The size of each component.
    dtype: np.dtype  # Of the result, which may be narrower than the planner's.
    observer: Pinned | None
    per_component: bool  # Whether the user gave one tolerance for each output.

    def read(self, states: np.ndarray) -> np.ndarray:
        return states if self.observer is None else np.asarray(observe(self.observer, states))

    def of_states(self) -> "Target":
        """A target for the states that is enough for this one."""
        if self.observer is None:
            return self
        return dataclasses.replace(self, tol=self.state_tol, observer=None)

    def report(self, error: np.ndarray) -> np.ndarray:
        """An error of each output, in the form in which the tolerance was given."""
        return np.asarray(error if self.per_component else error.max(), self.dtype)

    def aim(self, pace: float, share: float, differentiable: bool) -> Aim:
        """The aim of a march whose legs may use up `share` of the tolerance."""
        # Across too thin a box, a derivative is mostly rounding.
        thin = np.finfo(working_dtype()).eps ** 0.4 * self.scale
        return Aim(share * self.state_tol, thin if differentiable else 1e-6 * self.state_tol, pace)

    def integrate(
        self, course: Course, x: np.ndarray, times: np.ndarray, effort: Effort, start: float = 0.0
    ) -> reference.Run:
        """The reference solution, far more accurate than the tolerance if it can be."""
        return reference.integrate(course, x, times, 1e-7 * self.state_tol, effort, start=start)

    def certify(
        self, course: Course, x: np.ndarray, times: np.ndarray, effort: Effort
    ) -> Certified:
        """Integrate twice, the second time less carefully and from a state one rounding away."""
        eps = np.finfo(course.dtype).eps
        shaken = x * (1 + 2 * eps * np.where(np.arange(x.shape[1]) % 3, 1, -1))
        # A state that grows from next to nothing needs purely relative control. That is slow on
        # others, so it comes second.
        for floor in (1e-7 * self.state_tol, 1e-20 * self.state_tol):
            run = reference.integrate(course, x, times, floor, effort)
            twin = reference.integrate(course, shaken, times, 8 * floor, effort, rtol=64 * eps)
            values = self.read(run.states)
            spread = abs(self.read(twin.states) - values) / 4
            doubt = np.nan_to_num(spread + np.finfo(self.dtype).eps * abs(values), nan=np.inf)
            found = Certified(values, doubt, run)
            if floor[0] < 1e-10 * self.state_tol[0]:
                break
            first = found
            if not (spread > self.tol / 20).any():
                return found
        better = found.doubt.max((1, 2)) < first.doubt.max((1, 2))
        return jax.tree.map(lambda new, old: np.where(better, new.T, old.T).T, found, first)

    def hopeless(self, certified: Certified) -> np.ndarray:
        """Where, `(B, T)`, no result could be shown to meet the tolerance."""
        return ~(certified.doubt <= self.tol / 2).all(-1)


def survey(
    courses: Sequence[Course], x: np.ndarray, effort: Effort
) -> tuple[np.ndarray, list[float], np.ndarray]:
    """A first, rough look: each component's size, each course's pace, and states on the way."""
    initial = abs(x).max(0)
    smallest = initial[initial > 0].min(initial=1.0)
    floor = 1e-2 * _SCOUTING * np.where(initial > 0, initial, 1e-3 * smallest)
    scale, paces, seen = initial, [], [x]
    for course in courses:
        run = reference.integrate(course, x, course.times[-1:], floor, effort, rtol=_SCOUTING)
        alive = np.isfinite(run.states).all((1, 2))
        if alive.any():
            # A few states on the verge of blowing up must not loosen the others' tolerance.
            scale = np.maximum(scale, np.quantile(run.peak[alive], 0.9, axis=0))
            seen.append(run.last[alive])
        steps = np.quantile(run.steps[alive] if alive.any() else run.steps, 0.9)
        # An eighth-order method at full precision takes steps about an eighth as long.
        paces.append((course.span or 1.0) / max(steps, 1) / 8)
    return np.where(scale > 0, scale, scale[scale > 0].min(initial=1.0)), paces, np.vstack(seen)


def set_target(
    tol: Any, scale: np.ndarray, seen: np.ndarray, dtype: np.dtype, observer: Pinned | None = None
) -> Target:
    """Turn the user's `tol`, checked by `as_tolerance`, into a `Target`."""
    size, slopes = scale, np.eye(len(scale))
    if observer is not None:
        seen = np.resize(seen, (512, len(scale))).astype(working_dtype())
        finite = functools.partial(np.nan_to_num, posinf=0)
        slopes = np.quantile(finite(abs(np.asarray(slopes_of(observer, seen)))), 0.98, axis=0)
        size = finite(abs(np.asarray(observe(observer, seen)))).max(0)
        size = np.maximum(size, 1e-3 * slopes @ scale)
        size = np.where(size > 0, size, 1.0)
    given = default_tolerance(dtype) * size if tol is None else np.broadcast_to(tol, size.shape)
    # Components feed one another, so each needs the strictest relative accuracy of any.
    relative = np.min(given / np.maximum(slopes @ scale, np.finfo(float).tiny))
    return Target(given, min(relative, 1e-3) * scale, scale, dtype, observer, np.ndim(tol) == 1)


def as_tolerance(tol: Any, count: int) -> np.ndarray | None:
    """Check the user's `tol`, for `count` outputs."""
    if tol is None:
        return None
    tol = np.asarray(tol, float)
    if tol.shape not in ((), (count,)) or not (np.isfinite(tol) & (tol > 0)).all():
        raise ValueError(
            f"tol must be one positive, finite number, or one for each of the {count} outputs, "
            f"but got {tol}."
        )
    return tol
