"""Dense output: the states at times inside a step, read from its interpolating polynomial.

The lanes are at different times, so each needs different outputs. Where the outputs are few, a step
*sweeps* over all that any lane needs, on whole vectors of lanes. Where they are many, the lanes
drift too far apart for that, so each looks up its next ones and *scatters* them into a row of its
own.

`U` is the length of the schedule's `Inside`, which lists these outputs in the order of passing.
`L` is the number of lanes, and `n` the number of outputs that are handled at once. An output's
time, `since`, is measured from the start of its segment.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._compiling import on_cpu
from koopjax._ode import explicit
from koopjax._problem.schedule import Inside

_OUTPUTS_PER_PASS = 8  # One pass of scattering writes up to this many outputs of each lane.
_MAX_SWEPT_OUTPUTS = 256  # Up to this many outputs, sweeping costs a CPU less than scattering.

_IsPassed = Callable[[Array, Array], Array]
"""A function that says which outputs a step has passed, from their segments and times `(n, L)`."""

_Curve = Callable[[Array], Array]
"""A function that gives the states `(n, m, L)` at some times `(n, L)` within a step."""


class DenseOutputs(NamedTuple):
    """The states at the output times inside segments, as far as they have been written."""

    states: Array  # (U, m, L) if they are swept, and (L, U, m) if they are scattered.
    done: Array  # (L,) How many outputs each lane has written.


def _is_swept(inside: Inside) -> bool:
    """Return whether these outputs are written by sweeping, and not by scattering."""
    return on_cpu() and len(inside.since) <= _MAX_SWEPT_OUTPUTS


def lanes_last(inside: Inside, states: Array) -> Array:
    """Return `DenseOutputs.states` as `(U, m, L)`, whichever way they were written."""
    return states if _is_swept(inside) else jnp.moveaxis(states, 0, -1)


def blank(inside: Inside, zeros: Array) -> DenseOutputs:
    """Return room for the outputs, filled with copies of `zeros`, `(m, L)`."""
    count, done = len(inside.since), jnp.zeros(zeros.shape[1], jnp.int32)
    if _is_swept(inside):
        return DenseOutputs(jnp.repeat(zeros[None], count, 0), done)
    return DenseOutputs(jnp.repeat(zeros.T[:, None], count, 1), done)


def record(
    outputs: DenseOutputs,
    inside: Inside,
    segment: Array,
    curve: Array,
    start: Array,
    end: Array,
    h: Array,
) -> DenseOutputs:
    """Write the outputs that each lane passed in one step.

    Args:
        outputs: The outputs so far.
        inside: The outputs' segments and times.
        segment: The index of the present segment.
        curve: The step's polynomial, from `explicit.interpolant`.
        start: `(L,)` The clock before the step.
        end: `(L,)` The clock after it, which equals `start` if the step was rejected.
        h: `(L,)` The step's length.
    """

    def is_passed(segments: Array, since: Array) -> Array:
        # An output in an earlier segment of no length also counts as passed. What is written for it
        # is never used, since it is read from that segment's end.
        is_behind = (segments < segment) | ((segments == segment) & (since <= end[None]))
        return is_behind & (end > start)[None]

    def values_at(since: Array) -> Array:
        return explicit.interpolate(curve, (since - start[None]) / h[None])

    if not _is_swept(inside):
        return _scatter(outputs, inside, is_passed, values_at)
    first = jnp.where(end > start, outputs.done, len(inside.since) - 1).min()
    return _sweep(outputs, inside, is_passed, values_at, first)


def _sweep(
    outputs: DenseOutputs, inside: Inside, is_passed: _IsPassed, values_at: _Curve, first: Array
) -> DenseOutputs:
    """Write one output at a time in all the lanes, from the `first` that any lane still lacks."""

    def row(array: Array, place: Array) -> Array:
        """Return row `place` of an array, as an axis of length 1."""
        return lax.dynamic_slice_in_dim(array, place, 1, allow_negative_indices=False)

    def passed_at(place: Array) -> Array:
        """Return which lanes have passed output number `place`."""
        return is_passed(row(inside.segment, place), row(inside.since, place))[0]

    def write(carry: tuple[Array, DenseOutputs]) -> tuple[Array, DenseOutputs]:
        place, (states, done) = carry
        is_new = passed_at(place) & (done <= place)
        new = jnp.where(is_new[None, None], values_at(row(inside.since, place)), row(states, place))
        states = lax.dynamic_update_slice_in_dim(
            states, new, place, 0, allow_negative_indices=False
        )
        return place + 1, DenseOutputs(states, jnp.where(is_new, place + 1, done))

    return lax.while_loop(lambda carry: passed_at(carry[0]).any(), write, (first, outputs))[1]


def _scatter(
    outputs: DenseOutputs, inside: Inside, is_passed: _IsPassed, values_at: _Curve
) -> DenseOutputs:
    """Write each lane's own next outputs, several at a time."""
    count, lanes = len(inside.since), len(outputs.done)

    def upcoming(done: Array, ahead: int) -> tuple[Array, Array, Array]:
        """Return the places and times of each lane's next outputs, and which are passed."""
        places = jnp.minimum(done[None] + jnp.arange(ahead, dtype=done.dtype)[:, None], count - 1)
        segments, since = (jnp.take_along_axis(a, places, 0, mode="clip") for a in inside)
        return places, since, is_passed(segments, since)

    def write(outputs: DenseOutputs) -> DenseOutputs:
        places, since, due = upcoming(outputs.done, _OUTPUTS_PER_PASS)
        # An output that is not yet passed gets an index out of range, so its write is dropped.
        where = jnp.arange(lanes, dtype=places.dtype)[None], jnp.where(due, places, count)
        states = outputs.states.at[where].set(values_at(since).swapaxes(1, 2), mode="drop")
        return DenseOutputs(
            states, outputs.done + due.astype(places.dtype).sum(0, dtype=places.dtype)
        )

    # Go on while any lane has passed its next output.
    return lax.while_loop(lambda outputs: upcoming(outputs.done, 1)[2].any(), write, outputs)


def within(
    inside: Inside, segment: Array, curve: Array, start: Array, end: Array, h: Array
) -> Array:
    """Return what `record` would write for one step, with zeros for all the other outputs.

    This has no loop, so reverse mode can transpose it.
    """
    due = (inside.segment == segment) & (inside.since <= end[None]) & (end > start)[None]
    due &= (inside.since > start[None]) | (start == 0)[None]
    shares = jnp.where(due, (inside.since - start[None]) / h[None], 0)
    states = jnp.where(due[:, None], explicit.interpolate(curve, shares), 0)
    return states if _is_swept(inside) else jnp.moveaxis(states, -1, 0)
