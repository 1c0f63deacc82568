"""Reverse mode through the integrator: its passes are put on a tape, and then taken backward.

The run carries one direction, the *probe*, so that its steps suit the derivatives too. The result
is the exact transpose of those steps. A run that is longer than the tape is made again for each
earlier part, so memory does not grow with the steps.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import nan_unless
from koopjax._ode import batch, crossing, dense, explicit, implicit, lanes, methods, stepping, tape
from koopjax._ode.forward_mode import along, place_of_state, to_order, with_leaves
from koopjax._ode.job import Job
from koopjax._ode.state import Motion, Passage, State, chosen

Leaves = dict[int, Array]
"""Arrays by their place among a job's leaves."""

_PASSES = 1024  # On the tape. Few runs are longer, and clearing it costs about ten steps.
_FEWEST_NUMBERS = 2**19  # A tape for a few small states holds more passes, and clears in 0.1 ms.
_MOST_NUMBERS = 2**24  # Unless one lane needs more.


def gradient(
    job: Job, probe: Job, stiff: Array, schedule: Any, weights: Array, places: Sequence[int]
) -> Leaves:
    """That of the values `(N, Q)` times their `weights`, in the job's leaves at some `places`.

    The other arguments are those of `methods.either_way`.
    """

    def work(job: Job, directions: Sequence[Job], is_implicit: bool, width: int) -> Leaves:
        # A dense schedule has more leaves, which shifts the places of those after it.
        shift = place_of_state(job) - first
        moved = [place + shift * (place >= first) for place in places]
        if not methods.is_shared_out(job):
            row = jax.eval_shape(_tape_row, batch.lanes_last(batch.select(job, slice(1)), 1)).size
            width = min(width, max(_MOST_NUMBERS // (_PASSES * row), 1))
        one_set = functools.partial(_one_set, implicit if is_implicit else explicit, moved, width)
        found = batch.summed_over_sets(one_set, job, (directions, weights), moved, width)
        return {place: found[there] for place, there in zip(places, moved, strict=True)}

    first, join = place_of_state(job), functools.partial(jax.tree.map, jnp.add)
    return methods.by_each_method(work, join, job, [probe], stiff, schedule)


def _tape_row(job: Job) -> Array:
    return tape.blank(lanes.start(job), 1, jnp.zeros((), np.int32)).rows


class _Sweep(NamedTuple):
    """The weights that the final values give to each thing, as the passes are taken backward."""

    motion: Motion  # Before the last pass that was taken.
    ends: Array  # The states at the segments' ends...
    inside: Array | None  # ...and inside them.
    leaves: Leaves  # So far.


def _one_set(
    stepper: ModuleType, places: Sequence[int], width: int, job: Job, rest: tuple[Any, Array]
) -> Leaves:
    shapes = {place: jax.tree.leaves(job)[place].shape for place in places}
    job = batch.lanes_last(job, width)
    directions, weights = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rest)
    weights = jnp.where(job.control.local_tol[None] > 0, weights, 0)
    plain, span = to_order(job, 1), lanes.span_of(job)
    leaves = {place: jax.tree.leaves(job)[place] for place in places}
    length = max(_PASSES, _FEWEST_NUMBERS // jax.eval_shape(_tape_row, job).size)

    def recorded(end: Array, job: Job, _: Any) -> tuple[tuple[()], tuple[State, lanes.Passed]]:
        job = job._replace(control=job.control._replace(max_steps=end.astype(span.dtype)[None]))
        first = lanes.start(job)
        first = first._replace(tape=tape.blank(first, length, end))
        state, _, passed = lanes.march(stepper, lax.while_loop, job, first)
        return (), (state, passed)

    def one_part(carry: tuple[Array, _Sweep]) -> tuple[Array, _Sweep]:
        end, sweep = carry
        state, passed = along(functools.partial(recorded, end), job, directions)[1]
        is_whole, end = end == whole, jnp.minimum(end, state.tape.passes)
        last = _from_values(plain, leaves, state, passed, weights)
        sweep = jax.tree.map(functools.partial(jnp.where, is_whole), last, sweep)

        def one_pass(carry: tuple[Array, _Sweep]) -> tuple[Array, _Sweep]:
            entry = tape.read(state, carry[0] - 1)
            return carry[0] - 1, _before(stepper, plain, span, leaves, entry, carry[1])

        start = jnp.maximum(end - tape.room(state.tape), 0)
        return lax.while_loop(lambda carry: carry[0] > start, one_pass, (end, sweep))

    whole, first = np.int32(np.iinfo(np.int32).max), lanes.start(plain)
    ends = jnp.zeros((len(job.schedule.segments.length), *job.x.shape), job.x.dtype)
    blank = _Sweep(first.motion, ends, first.outputs and first.outputs.states, leaves)
    carry = jnp.asarray(whole), jax.tree.map(jnp.zeros_like, blank)
    sweep = lax.while_loop(lambda carry: carry[0] > 0, one_part, carry)[1]
    found = dict(sweep.leaves)
    if place_of_state(job) in found:
        found[place_of_state(job)] += sweep.motion.x
    found = {place: jnp.moveaxis(a, -1, 0) for place, a in found.items()}
    return {p: a if a.shape == shapes[p] else a.sum(0, keepdims=True) for p, a in found.items()}


def _from_values(
    job: Job, leaves: Leaves, state: State, passed: lanes.Passed, weights: Array
) -> _Sweep:
    """Where the sweep starts. It is NaN if a run did not finish."""

    def values(passed: lanes.Passed, leaves: Leaves) -> Array:
        return lanes.values_of(with_leaves(job, leaves), passed, state)[0]

    (ends, inside, event), direct = jax.vjp(values, passed, leaves)[1](weights)
    motion = jax.tree.map(jnp.zeros_like, state.motion)._replace(event=event)
    sweep = _Sweep(motion, ends, inside, direct)
    finished = ((state.progress.status == 0) | (job.control.local_tol == 0)).all()
    return jax.tree.map(functools.partial(nan_unless, finished), sweep)


def _before(
    stepper: ModuleType, job: Job, span: Array, leaves: Leaves, entry: tape.Entry, sweep: _Sweep
) -> _Sweep:
    """The sweep before one more pass."""
    number, state, inside = entry.segment[0].astype(np.int32), entry.state, job.schedule.inside
    motion = state.motion
    if state.watch is not None:
        # No pass moves a lane that has stopped, but the field may be NaN there, and 0 * NaN too.
        has_stopped = state.watch.stopped & ~state.watch.pending
        motion = motion._replace(x=chosen(has_stopped, job.x, motion.x))

    def take(kind: int, motion: Motion, leaves: Leaves) -> Any:
        """The pass, as far as it can be differentiated, and the outputs inside it."""
        given, start = with_leaves(job, leaves), state._replace(motion=motion)
        segment = jax.tree.map(lambda a: a[number], given.schedule.segments)
        passage = Passage(stepper, given, segment, number, span, 0)
        if kind != tape.STEP:
            change = {tape.ENTER: lanes.enter, tape.LEAVE: lanes.leave, tape.CROSS: crossing.cross}
            return change[kind](passage, start).motion, None
        trial = stepping.attempt(passage, start, entry.h)
        x, rate = chosen(entry.h > 0, trial[:2], motion[:2])
        if inside is None:
            return motion._replace(x=x, rate=rate), None
        curve = stepping.curve(passage, start, trial, entry.h)
        within = dense.within(inside, number, curve, state.progress.t, entry.t, entry.h)
        return motion._replace(x=x, rate=rate), within

    def backward(kind: int) -> tuple[Motion, Leaves]:
        after = sweep.motion
        if kind == tape.LEAVE:
            after = after._replace(x=after.x + sweep.ends[number])
        pull = jax.vjp(functools.partial(take, kind), motion, leaves)[1]
        before, more = pull((after, sweep.inside if kind == tape.STEP else None))
        return before, jax.tree.map(jnp.add, sweep.leaves, more)

    kinds = range(tape.CROSS + (state.watch is not None))
    branches = [functools.partial(backward, kind) for kind in kinds]
    before, total = lax.switch(entry.kind[0].astype(np.int32), branches)
    return sweep._replace(motion=before, leaves=total)
