"""The Runge-Kutta integrator that scouts and checks. None of its values reach the user.

It is DOP853 with SciPy's tableau, compiled so that every state has its own step size. SciPy's own
driver gives a whole batch one step size, so one state that blew up would stop all the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.integrate import DOP853

from koopjax._compiling import compiled
from koopjax._flow.course import Course
from koopjax._flow.dynamics import Dynamics
from koopjax._flow.effort import Effort

MOST_STEPS = 200_000
"""Steps allowed over the whole horizon, besides those that end at an output time or a knot."""

_HEAD_START = 5_000  # Steps by which a state may run ahead of an even use of MOST_STEPS.
_STOPS = 128  # Intervals in one compiled call.


class Run(NamedTuple):
    """What became of a batch of states."""

    states: np.ndarray  # (B, T, m), NaN from a failure on.
    last: np.ndarray  # (B, m), the last state that was reached...
    reached: np.ndarray  # (B,) ...and when.
    steps: np.ndarray  # (B,)
    exhausted: np.ndarray  # (B,) Whether it ran out of steps.
    peak: np.ndarray  # (B, m) The largest magnitude on the way.


def runge_kutta(
    rates: Callable[[Array, Array], Array], x: Array, since: Array, h: Array
) -> tuple[Array, Array, tuple[Array, Array]]:
    """One step of `rates(x, since)`: the new states, the stages, and the range that they swept."""
    weights = jnp.asarray(np.vstack([DOP853.A[1:], DOP853.B]), x.dtype)
    offsets = jnp.asarray(DOP853.C, x.dtype)

    def stage(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, slopes, low, high = carry
        slopes = slopes.at[i].set(rates(y, since + offsets[i] * h))
        y = x + h[None] * _combine(weights[i], slopes)
        return y, slopes, jnp.minimum(low, y), jnp.maximum(high, y)

    blank = jnp.zeros_like(x, shape=(len(offsets), *x.shape))
    y, slopes, low, high = lax.fori_loop(0, len(offsets), stage, (x, blank, x, x))
    return y, slopes, (low, high)


def _combine(weights: Array, slopes: Array) -> Array:
    # Written out, the sum is one fused loop. As a product it would be a call into a library.
    return sum(weights[i] * slopes[i] for i in range(len(slopes)))  # type: ignore[return-value]


class _Lanes(NamedTuple):
    x: Any
    h: Any
    reached: Any
    steps: Any
    alive: Any
    peak: Any
    noise: Any


@compiled
def _advance(
    dynamics: Dynamics, lanes: _Lanes, stops: tuple[Array, ...], count: Array, tolerance: Any
) -> tuple[_Lanes, Array]:
    """Take the lanes through `count` intervals. Returns them, and their states at each stop."""
    rtol, floor = tolerance
    dtype = lanes.x.dtype
    eps = jnp.finfo(dtype).eps
    fifth, third = (jnp.asarray(e[:-1], dtype) for e in (DOP853.E5, DOP853.E3))

    def interval(i: Array, carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        length, context, allowed = (column[i] for column in stops)

        def step(state: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
            (x, h, reached, steps, alive, peak, noise), since = state
            active = alive & (since < length)
            least = 8 * eps * jnp.maximum(since, eps * length)
            final = jnp.maximum(h, least) >= length - since
            size = jnp.where(final, length - since, jnp.maximum(h, least))
            y, slopes, _ = runge_kutta(lambda x, s: dynamics.rates(x, context, s), x, since, size)
            # Rounding in the field passes for error, and no step is short enough to cure it.
            # Measure it by moving the arguments a few units in the last place.
            phase = jnp.arange(1, len(x) + 1, dtype=dtype)[:, None] * steps[None]
            shaken = x * (1 + 4 * eps * jnp.sin(phase + 1))
            jitter = jnp.abs(dynamics.rates(shaken, context * (1 + 2 * eps), since) - slopes[0])
            noise = jnp.fmax(0.8 * noise, jnp.fmin(jitter, jnp.sqrt(eps) * (peak / size[None])))
            unit = rtol * jnp.maximum(abs(x), abs(y)) + floor[:, None] + size[None] * noise
            e5, e3 = (jnp.max(abs(_combine(e, slopes)) / unit, axis=0) for e in (fifth, third))
            error = size * e5 * (e5 / jnp.maximum(jnp.hypot(e5, 0.1 * e3), jnp.finfo(dtype).tiny))
            error = jnp.where(jnp.isfinite(y).all(0) & ~jnp.isnan(error), error, jnp.inf)
            # At a jump in the field the shortest step is the best there is.
            shortest = size <= least
            accept = active & (error <= jnp.where(shortest, 1e4, 1))
            proposal = size * jnp.clip(0.9 * error ** (-1 / 8), 0.1, 6)
            keep = ~active | (accept & final & (proposal > size) & (proposal < h))
            steps = jnp.where(active & ~(accept & final), steps + 1, steps)
            alive = alive & ~(active & shortest & ~accept) & (steps <= allowed)
            x = jnp.where(accept[None], y, x)
            lanes = _Lanes(
                x,
                jnp.where(keep, h, proposal),
                jnp.where(accept, reached + size, reached),
                steps,
                alive,
                jnp.maximum(peak, abs(x)),
                noise,
            )
            return lanes, jnp.where(accept, jnp.where(final, length, since + size), since)

        start = carry[0], jnp.zeros_like(carry[0].h)
        lanes, _ = lax.while_loop(lambda s: (s[0].alive & (s[1] < length)).any(), step, start)
        return lanes, carry[1].at[i].set(jnp.where(lanes.alive[None], lanes.x, jnp.nan))

    return lax.fori_loop(0, count, interval, (lanes, jnp.zeros((_STOPS, *lanes.x.shape), dtype)))


def integrate(
    course: Course,
    x: np.ndarray,
    times: np.ndarray,
    floor: np.ndarray,
    effort: Effort,
    *,
    start: float = 0.0,
    rtol: float = 0.0,
) -> Run:
    """Integrate states `(B, m)` from `start` through `times`, all elapsed along the course.

    Each step may err by `floor`, plus `rtol` of the state, which is at least a few roundings.
    """
    dtype, knots = course.dtype, course.knots
    edges = np.unique(np.r_[start, times, knots[(knots > start) & (knots < times[-1])]])
    edges = np.r_[start, edges]  # An interval of no length records the initial state.
    allowed = _HEAD_START + MOST_STEPS * (edges[1:] - start) / (course.span or 1.0)
    columns = (np.diff(edges).astype(dtype), course.contexts(edges), allowed.astype(dtype))
    wanted = np.searchsorted(edges[1:], times)
    info = np.finfo(dtype)
    tolerance = np.asarray(max(rtol, 8 * info.eps), dtype), np.fmax(floor, info.tiny).astype(dtype)
    width = next((w for w in (4, 32) if len(x) <= w), 256)

    def batch(x: np.ndarray) -> Run:
        count, x = len(x), np.ascontiguousarray(np.resize(x, (width, x.shape[1])).T, dtype)
        zero = np.zeros(width, dtype)
        first_step = np.full(width, (times[-1] - start) / 1000, dtype)
        lanes = _Lanes(x, first_step, zero, zero, np.isfinite(x).all(0), abs(x), np.zeros_like(x))
        states = np.full((len(times), *x.shape), np.nan, dtype)
        for first in range(0, len(allowed), _STOPS):
            used = min(_STOPS, len(allowed) - first)
            stops = tuple(
                np.resize(c[first : first + used], (_STOPS, *c.shape[1:])) for c in columns
            )
            lanes, found = jax.device_get(_advance(course.dynamics, lanes, stops, used, tolerance))
            here = slice(*np.searchsorted(wanted, [first, first + used]))
            states[here] = found[wanted[here] - first]
            effort.spend(0)
            if not lanes.alive.any():
                break
        effort.spend(2e-4 + (lanes.steps.max() + len(allowed)) * (1e-5 + 6e-8 * x.size))
        limit = allowed[np.searchsorted(edges[1:-1], start + lanes.reached)]
        steps = lanes.steps + np.searchsorted(edges[2:], start + lanes.reached, side="right")
        found = states.transpose(2, 0, 1), lanes.x.T, start + lanes.reached, steps
        return Run(*(a[:count] for a in (*found, lanes.steps > limit - 1, lanes.peak.T)))

    runs = [batch(x[first : first + width]) for first in range(0, len(x), width)]
    return Run(*map(np.concatenate, zip(*runs, strict=True)))
