"""Reverse mode through the integrator: its passes are put on a tape, and then taken backward.

JAX cannot reverse a loop of unknown length. So the run is made with a tape, which holds the state
before each *pass*: a step, a crossing, or the entry to or exit from a segment. A *sweep* then goes
through the passes from last to first, and pulls the cotangents back through each with `jax.vjp`.
This is the discrete adjoint: the result is the exact transpose of the steps that were taken, and no
adjoint equation is integrated. See Griewank and Walther, "Evaluating Derivatives" (2008), for
reverse mode by a tape and by recomputation.

The run propagates one forward direction, the *probe*, so that its steps suit the derivatives too. A
run that is longer than the tape is made again for each earlier part, so memory does not grow with
the number of steps.

A *set* is the states that are stepped side by side, and a *place* is a position among the leaves of
the flattened job.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import nan_unless
from koopjax._ode import batch, crossing, dense, explicit, implicit, lanes, methods, stepping, tape
from koopjax._ode.batch import Leaves
from koopjax._ode.forward_mode import along, place_of_state, to_order, with_leaves
from koopjax._ode.job import Job, Stepper
from koopjax._ode.state import LaneMotion, LaneState, SegmentPassage, select_lanes
from koopjax._problem.schedule import Schedule
from koopjax._types import Mask

# A tape has room for at least this many passes. Few runs are longer, and clearing the tape costs
# about ten steps.
_PASSES = 1024
# A tape holds at least about this many numbers, so for a few small states it has room for more than
# `_PASSES`. Clearing it still takes only 0.1 ms.
_FEWEST_NUMBERS = 2**19
# A set has few enough lanes for its tape to fit in this many numbers, unless one lane needs more.
_MOST_NUMBERS = 2**24


def gradient(
    job: Job,
    probe: Job,
    stiff: Mask,
    schedule: Schedule | None,
    weights: Array,
    places: Sequence[int],
) -> Leaves:
    """Return the gradient of `sum(weights * values)`, by the discrete adjoint of the taped steps.

    Args:
        job: The states, with their axis first.
        probe: Tangents of the job along one direction, whose errors the steps also control.
        stiff: `(N,)` Which states take the implicit method.
        schedule: A dense schedule for the explicit method, or None: see `methods.by_each_method`.
        weights: `(N, Q)` The cotangents of the run's values.
        places: The places, among the job's leaves, of the arrays whose gradient is wanted.
    """

    def gradient_by_method(
        job: Job, directions: Sequence[Job], is_implicit: bool, width: int
    ) -> Leaves:
        """Return the part of the gradient that comes from the states of one method."""
        # A dense schedule has more leaves, which shifts the places of the leaves after it.
        shift = place_of_state(job) - state_place
        shifted_places = [place + shift * (place >= state_place) for place in places]
        if not methods.is_shared_out(job):
            row_size = jax.eval_shape(
                _tape_row, batch.lanes_last(batch.select(job, slice(1)), 1)
            ).size
            width = min(width, max(_MOST_NUMBERS // (_PASSES * row_size), 1))
        one_set = functools.partial(
            _gradient_of_set, implicit if is_implicit else explicit, shifted_places, width
        )
        gradients = batch.summed_over_sets(
            one_set, job, (directions, weights), shifted_places, width
        )
        return {
            place: gradients[shifted] for place, shifted in zip(places, shifted_places, strict=True)
        }

    state_place, join = place_of_state(job), functools.partial(jax.tree.map, jnp.add)
    return methods.by_each_method(gradient_by_method, join, job, [probe], stiff, schedule)


def _tape_row(job: Job) -> Array:
    """Return a blank tape of one row for this job, whose size is that of one pass's entry."""
    return tape.blank(lanes.start(job), 1, jnp.zeros((), np.int32)).rows


class _Sweep(NamedTuple):
    """The cotangents of the backward sweep: how much each thing adds to the weighted values."""

    motion: LaneMotion  # For the motion, before the pass that was last reversed.
    ends: Array  # For the states at the segments' ends.
    inside: Array | None  # For the states at the outputs inside the segments.
    leaves: Leaves  # For the job's leaves, summed over the passes reversed so far.


def _gradient_of_set(
    stepper: Stepper,
    places: Sequence[int],
    width: int,
    job: Job,
    extras: tuple[Sequence[Job], Array],
) -> Leaves:
    """Return the gradient for one set of `width` states, in the job's leaves at some `places`.

    `extras` holds the probe's directions and the weights. All arrays have their axis of states
    first.
    """
    shapes = {place: jax.tree.leaves(job)[place].shape for place in places}
    job = batch.lanes_last(job, width)
    directions, weights = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), extras)
    # A lane whose `local_tol` is zero is idle, and adds nothing.
    weights = jnp.where(job.control.local_tol[None] > 0, weights, 0)
    first_order_job, span = to_order(job, 1), lanes.span_of(job)
    leaves = {place: jax.tree.leaves(job)[place] for place in places}
    length = max(_PASSES, _FEWEST_NUMBERS // jax.eval_shape(_tape_row, job).size)

    def run_with_tape(
        end: Array, job: Job, _arrays: tuple[()]
    ) -> tuple[tuple[()], tuple[LaneState, lanes.PassedStates]]:
        """Make the run, with a tape that keeps the last passes before pass number `end`."""
        # No lane takes more steps than there are passes, so the run may stop after `end` steps.
        job = job._replace(control=job.control._replace(max_steps=end.astype(span.dtype)[None]))
        first = lanes.start(job)
        first = first._replace(tape=tape.blank(first, length, end))
        state, _, passed = lanes.march(stepper, lax.while_loop, job, first)
        return (), (state, passed)

    def one_part(carry: tuple[Array, _Sweep]) -> tuple[Array, _Sweep]:
        """Make the run again, and sweep back from pass `end` as far as the tape reaches."""
        end, sweep = carry
        state, passed = along(functools.partial(run_with_tape, end), job, directions)[1]
        # The first run goes to its end, which gives the number of passes and starts the sweep.
        is_first_run, end = end == no_end, jnp.minimum(end, state.tape.passes)
        final_sweep = _start_sweep(first_order_job, leaves, state, passed, weights)
        sweep = jax.tree.map(functools.partial(jnp.where, is_first_run), final_sweep, sweep)

        def one_pass(carry: tuple[Array, _Sweep]) -> tuple[Array, _Sweep]:
            """Reverse the last pass that is left. `carry` is how many are left, and the sweep."""
            entry = tape.read(state, carry[0] - 1)
            return carry[0] - 1, _reverse_pass(
                stepper, first_order_job, span, leaves, entry, carry[1]
            )

        start = jnp.maximum(end - tape.capacity(state.tape), 0)
        return lax.while_loop(lambda carry: carry[0] > start, one_pass, (end, sweep))

    # The number of passes is unknown until the first run, so `end` starts as the largest integer.
    no_end, first = np.int32(np.iinfo(np.int32).max), lanes.start(first_order_job)
    ends = jnp.zeros((len(job.schedule.segments.length), *job.x.shape), job.x.dtype)
    blank = _Sweep(first.motion, ends, first.outputs and first.outputs.states, leaves)
    carry = jnp.asarray(no_end), jax.tree.map(jnp.zeros_like, blank)
    sweep = lax.while_loop(lambda carry: carry[0] > 0, one_part, carry)[1]
    gradients = dict(sweep.leaves)
    if place_of_state(job) in gradients:
        gradients[place_of_state(job)] += sweep.motion.x
    # Put the states first again, and sum over them for a leaf that they share.
    gradients = {place: jnp.moveaxis(a, -1, 0) for place, a in gradients.items()}
    return {
        leaf_place: a if a.shape == shapes[leaf_place] else a.sum(0, keepdims=True)
        for leaf_place, a in gradients.items()
    }


def _start_sweep(
    job: Job, leaves: Leaves, state: LaneState, passed: lanes.PassedStates, weights: Array
) -> _Sweep:
    """Start the sweep, by pulling the `weights` back from the values to the states passed.

    All the cotangents are NaN if any run of the set did not finish.
    """

    def read_values(passed: lanes.PassedStates, leaves: Leaves) -> Array:
        return lanes.values_of(with_leaves(job, leaves), passed, state)[0]

    (ends, inside, event), direct = jax.vjp(read_values, passed, leaves)[1](weights)
    motion = jax.tree.map(jnp.zeros_like, state.motion)._replace(event=event)
    sweep = _Sweep(motion, ends, inside, direct)
    finished = ((state.progress.status == 0) | (job.control.local_tol == 0)).all()
    return jax.tree.map(functools.partial(nan_unless, finished), sweep)


def _reverse_pass(
    stepper: Stepper, job: Job, span: Array, leaves: Leaves, entry: tape.TapeEntry, sweep: _Sweep
) -> _Sweep:
    """Pull the sweep back through the one pass that `entry` records."""
    number, state, inside = entry.segment[0].astype(np.int32), entry.state, job.schedule.inside
    motion = state.motion
    if state.watch is not None:
        # No pass moves a lane that has stopped. But the field may be NaN there, and a zero
        # cotangent times NaN is NaN, so the lane is given its initial state instead.
        has_stopped = state.watch.stopped & ~state.watch.pending
        motion = motion._replace(x=select_lanes(has_stopped, job.x, motion.x))

    def repeat_pass(
        kind: int, motion: LaneMotion, leaves: Leaves
    ) -> tuple[LaneMotion, Array | None]:
        """Repeat the differentiable part of the pass. Return the motion and any dense outputs."""
        varied_job, start = with_leaves(job, leaves), state._replace(motion=motion)
        segment = jax.tree.map(lambda a: a[number], varied_job.schedule.segments)
        passage = SegmentPassage(stepper, varied_job, segment, number, span, 0)
        if kind != tape.STEP:
            passes = {tape.ENTER: lanes.enter, tape.LEAVE: lanes.leave, tape.CROSS: crossing.cross}
            return passes[kind](passage, start).motion, None
        trial = stepping.attempt(passage, start, entry.h)
        # A step that was rejected is on the tape with length zero, and leaves `x` and `rate` alone.
        x, rate = select_lanes(entry.h > 0, trial[:2], motion[:2])
        if inside is None:
            return motion._replace(x=x, rate=rate), None
        curve = stepping.interpolant(passage, start, trial, entry.h)
        within = dense.within(inside, number, curve, state.progress.t, entry.t, entry.h)
        return motion._replace(x=x, rate=rate), within

    def backward(kind: int) -> tuple[LaneMotion, Leaves]:
        """Return the cotangents of the motion and of the leaves, before a pass of this kind."""
        after = sweep.motion
        if kind == tape.LEAVE:
            after = after._replace(x=after.x + sweep.ends[number])
        pull_back = jax.vjp(functools.partial(repeat_pass, kind), motion, leaves)[1]
        before, leaf_cotangents = pull_back((after, sweep.inside if kind == tape.STEP else None))
        return before, jax.tree.map(jnp.add, sweep.leaves, leaf_cotangents)

    # Without gaps there is no crossing, which is the last kind of pass.
    kinds = range(tape.CROSS + (state.watch is not None))
    branches = [functools.partial(backward, kind) for kind in kinds]
    before, total = lax.switch(entry.kind[0].astype(np.int32), branches)
    return sweep._replace(motion=before, leaves=total)
