"""Keeping watch on the gaps while the lanes step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import gaps
from koopjax._ode.gaps import Gap
from koopjax._ode.job import UNDERFLOW, Job, Trial, by_rows, uneven
from koopjax._ode.state import Passage, State, Watch, chosen, clock_at, gaps_on
from koopjax._problem.rewrites import is_steep
from koopjax._problem.system import System

ON_ZERO = 4.0
"""A gap within this many times its noise is on its zero..."""

OPEN = 2 * ON_ZERO
"""...and beyond this many it is open."""

# Roundings of the time since t0, by the bytes in a float. A switch that is nearer is crossed along
# a straight line, without a step. In float32 that must be as short as the shortest steps allow.
_INSTANT = {4: 8, 8: 64}
_FIRST_REACH = 1 / 61  # Of the span. It is no round share, which a period might divide.
_GROWTH = 2.0  # Of the reach, over the last step. A leap could land a wave where it looks smooth.
_LONGEST = 1 / 16  # Of the span, with events. A simple motion would let one step pass over all.


class Kinds(NamedTuple):
    """What each gap belongs to, `(G, 1)`."""

    trigger: np.ndarray  # An event or a dose...
    dose: np.ndarray
    stop: np.ndarray  # ...or an event that stops the state.
    direction: np.ndarray


def kinds_of(system: System) -> Kinds:
    triggers, count = system.triggers, len(system.varies)
    place = np.arange(count) - count + (0 if triggers is None else triggers.values.program.size)
    stop, direction = np.zeros(count, bool), np.zeros(count, np.int8)
    if triggers is not None:
        events = (place >= 0) & (place < system.events)
        stop[events], direction[events] = triggers.stops, triggers.directions
    return Kinds(*(a[:, None] for a in (place >= 0, place >= system.events, stop, direction)))


def start(job: Job, span: Array) -> Watch:
    lane = jnp.zeros_like(job.control.local_tol)
    zero = jnp.zeros((len(job.system.varies), len(lane)), lane.dtype)
    return Watch(
        Gap(zero, zero, zero),
        counts=zero,
        due=zero > 0,
        peak=zero,
        age=zero,
        chatter=zero,
        clearance=zero + jnp.inf,
        course=zero,
        fired=zero[: job.system.events],
        limit=lane + jnp.inf,
        reach=lane + _FIRST_REACH * job.control.max_step_share * span,
        pending=lane > 0,
        entering=lane > 0,
        fresh=lane == 0,
        stopped=lane > 0,
    )


def instant(passage: Passage, t: Array) -> Array:
    """A time too short to step over, once `t` has passed in the segment.

    With jitter it is twice as long, so that the two runs of a check do not cut the same corners.
    """
    eps, elapsed = jnp.finfo(t.dtype).eps, lax.stop_gradient(passage.segment.elapsed)
    roundings = _INSTANT[t.dtype.itemsize] * (1 + lax.stop_gradient(passage.job.control.jitter))
    return roundings * eps * jnp.maximum(elapsed + t, eps * passage.span)


def measure(
    passage: Passage, counts: Array, t: Array, x: Array, rate: Array, inside: list[Array]
) -> tuple[Gap, Array, list[Array]]:
    """The gaps, whether the events' functions are numbers, and the gaps at some other points.

    Those are given as `inside`: a time, a state, a time, and so on.
    """
    job, segment, t, x, rate, inside = lax.stop_gradient(
        (passage.job, passage.segment, t, x, rate, inside)
    )

    def values(t: Array, x: Array) -> Array:
        return gaps_on(job, x, clock_at(job, segment, t), counts)[0]

    eps, control = jnp.finfo(x.dtype).eps, job.control
    error = control.local_tol[None] * jnp.maximum(abs(x), control.scale) + eps * abs(x)
    blur = jnp.zeros_like(t) + 2 * eps * abs(clock_at(job, segment, t)[-1])
    points = jnp.stack([t, t, *inside[::2]]), jnp.stack([x, x, *inside[1::2]])
    along: Any = (
        jnp.stack([jnp.ones_like(t), blur]),
        jnp.stack([rate, error * uneven(len(x), x.dtype)]),
    )
    along = tuple(
        jnp.concatenate([a, jnp.zeros_like(p[2:])]) for a, p in zip(along, points, strict=True)
    )
    found, changes = jax.jvp(jax.vmap(values), points, along)
    brief = instant(passage, t)

    def finite(found: list[Array], changes: list[Array]) -> tuple[Gap, Array, list[Array]]:
        # An infinite gap, as at the end of a table, stands still.
        value, _, *samples = (
            jnp.where(jnp.isfinite(a), a, jnp.where(a < 0, -1.0, 1.0)) for a in found
        )
        slope, noise = (jnp.where(jnp.isfinite(found[0]) & ~is_steep(a), a, 0) for a in changes)
        return Gap(value, slope, abs(noise) + abs(slope) * brief), jnp.isnan(found[0]), samples

    gap, undefined, samples = by_rows(finite, list(found), list(changes[:2]))
    return gap, ~(undefined & kinds_of(job.system).trigger).any(0), samples


def at_end(
    passage: Passage, state: State, trial: Trial, h: Array
) -> tuple[Gap, Array, list[Array]]:
    """`measure` for a step, with samples along the cubic through its ends."""
    assert state.watch is not None
    t, (x, rate) = state.progress.t, lax.stop_gradient(state.motion[:2])
    move, first, last = trial.x - x, h[None] * rate, h[None] * trial.rate
    inside = []
    for s in gaps.SHARES:
        bow = (1 - s) * (first - move) + s * (move - last)
        inside += [t + s * h, x + s * move + s * (1 - s) * bow]
    return measure(passage, state.watch.counts, t + h, trial.x, trial.rate, inside)


def raised(peak: Array, value: Array, gap: Gap) -> Array:
    """The `peak`, with this value. One that has underflowed takes no notice of noise."""
    return jnp.where((peak < 0) & (value <= OPEN * gap.noise), peak, jnp.maximum(peak, value))


def is_strict(passage: Passage, watch: Watch) -> Array:
    """Which gaps could fire: see `gaps.time_to_zero`."""
    return kinds_of(passage.job.system).trigger & ~watch.stopped[None] & (watch.peak >= 0)


def reviewed(
    passage: Passage, state: State, gap: Gap, samples: list[Array], h: Array, accurate: Array
) -> tuple[Array, Watch]:
    """Which of the `accurate` steps may stand, and the watch after them."""
    watch, t, kinds = state.watch, state.progress.t + h, kinds_of(passage.job.system)
    assert watch is not None
    max_step_share, strict = passage.job.control.max_step_share, is_strict(passage, watch)
    judge = functools.partial(
        gaps.review, h=h, instant=instant(passage, t), max_step_share=max_step_share
    )
    review = by_rows(judge, watch.gap, gap, samples, strict)
    heeded = ~(kinds.trigger & watch.stopped[None])
    fails = (review.fails & heeded).any(0)
    accepted, due = accurate & ~fails, review.arrives & heeded & ~is_early(passage, t)
    # A step that failed for its error still shows where it met a kink. Its other limits lapse.
    counts = heeded & (accepted[None] | review.fails) & (accurate[None] | (gap.value < -gap.noise))
    limit = jnp.where(counts, review.limit, jnp.inf).min(0)
    resolved = jnp.where(heeded & ~jnp.isnan(review.resolved), review.resolved, jnp.inf).min(0)
    reach = jnp.minimum(resolved, jnp.maximum(watch.reach, _GROWTH * h))
    reach = jnp.minimum(reach, _LONGEST * passage.span) if passage.job.system.events else reach
    # A function that only decays toward zero will underflow to it, which is no crossing.
    has_decayed = (gap.value > 0) & (gap.value < jnp.finfo(h.dtype).tiny ** UNDERFLOW)
    peak = raised(watch.peak, jnp.maximum(gap.value, h * watch.gap.slope / 4), gap)
    seen = watch._replace(
        gap=gap,
        due=due,
        peak=jnp.where(has_decayed & (gap.slope < 0) & ~due, -1, peak),
        age=watch.age + h[None],
        clearance=nearer(watch, review.turn, True),
        pending=due.any(0),
    )
    watch = chosen(accepted, seen, watch)
    return accepted, watch._replace(
        limit=jnp.where(h > 0, limit, watch.limit), reach=jnp.where(accurate, reach, watch.reach)
    )


def is_early(passage: Passage, t: Array) -> Array | np.ndarray:
    """Which gaps must wait: going backward, a dose is taken away after the output at its time."""
    doses, segment = kinds_of(passage.job.system).dose, lax.stop_gradient(passage.segment)
    if not doses.any():
        return doses
    return doses & ((segment.direction < 0) & (t >= segment.length - instant(passage, t)))[None]


def nearer(watch: Watch, distance: Array, counts: Any) -> Array:
    """The clearance, once the gaps have been at this `distance`. Their own zeros do not count."""
    counts &= (distance > ON_ZERO * watch.gap.noise) & ~watch.stopped[None]
    return jnp.where(counts, jnp.minimum(watch.clearance, distance), watch.clearance)
