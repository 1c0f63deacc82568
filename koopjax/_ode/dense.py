"""Outputs that fall inside a step, read from the step's interpolating polynomial.

The lanes are at different times, so each needs other outputs. Where those are few, a step sweeps
over all that any lane needs, on whole vectors of lanes. Where they are many, the lanes drift too
far apart for that, and each looks up its next ones and scatters them into a row of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._compiling import on_cpu
from koopjax._ode import explicit
from koopjax._problem.schedule import Inside

_AT_ONCE = 8  # Outputs of each lane in one pass.
_FEW = 256  # Up to so many outputs, sweeping costs a CPU less than scattering.

_Test = Callable[[Array, Array], Array]
"""From the segments and the times `(n, L)` of some outputs to whether a step has passed them."""

_Curve = Callable[[Array], Array]
"""From times `(n, L)` in a step to the states there, `(n, m, L)`."""


class Outputs(NamedTuple):
    states: Array  # (U, m, L) if they are few, and else (L, U, m): see `lanes_last`.
    done: Array  # (L,) How many have been written.


def _are_few(inside: Inside) -> bool:
    return on_cpu() and len(inside.since) <= _FEW


def lanes_last(inside: Inside, states: Array) -> Array:
    """The `states` of some `Outputs`, as `(U, m, L)`."""
    return states if _are_few(inside) else jnp.moveaxis(states, 0, -1)


def blank(inside: Inside, zeros: Array) -> Outputs:
    """Room for the outputs, from `zeros` `(m, L)`."""
    count, done = len(inside.since), jnp.zeros(zeros.shape[1], jnp.int32)
    if _are_few(inside):
        return Outputs(jnp.repeat(zeros[None], count, 0), done)
    return Outputs(jnp.repeat(zeros.T[:, None], count, 1), done)


def record(
    outputs: Outputs,
    inside: Inside,
    segment: Array,
    curve: Array,
    start: Array,
    end: Array,
    h: Array,
) -> Outputs:
    """Write those that each lane passed between the times `start` and `end` of a segment."""

    def is_passed(segments: Array, since: Array) -> Array:
        # An output in an earlier segment of no length is passed over. It is read from that end.
        is_behind = (segments < segment) | ((segments == segment) & (since <= end[None]))
        return is_behind & (end > start)[None]

    def values_at(since: Array) -> Array:
        return explicit.interpolate(curve, (since - start[None]) / h[None])

    if not _are_few(inside):
        return _scatter(outputs, inside, is_passed, values_at)
    first = jnp.where(end > start, outputs.done, len(inside.since) - 1).min()
    return _sweep(outputs, inside, is_passed, values_at, first)


def _sweep(
    outputs: Outputs, inside: Inside, is_passed: _Test, values_at: _Curve, first: Array
) -> Outputs:
    """Write one output at a time in all the lanes, from the `first` that any lane still lacks."""

    def row(array: Array, place: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, place, 1, allow_negative_indices=False)

    def passed_at(place: Array) -> Array:
        return is_passed(row(inside.segment, place), row(inside.since, place))[0]

    def write(carry: tuple[Array, Outputs]) -> tuple[Array, Outputs]:
        place, (states, done) = carry
        is_new = passed_at(place) & (done <= place)
        new = jnp.where(is_new[None, None], values_at(row(inside.since, place)), row(states, place))
        states = lax.dynamic_update_slice_in_dim(
            states, new, place, 0, allow_negative_indices=False
        )
        return place + 1, Outputs(states, jnp.where(is_new, place + 1, done))

    return lax.while_loop(lambda carry: passed_at(carry[0]).any(), write, (first, outputs))[1]


def _scatter(outputs: Outputs, inside: Inside, is_passed: _Test, values_at: _Curve) -> Outputs:
    """Write each lane's own next outputs, several at a time."""
    count, lanes = len(inside.since), len(outputs.done)

    def upcoming(done: Array, ahead: int) -> tuple[Array, Array, Array]:
        places = jnp.minimum(done[None] + jnp.arange(ahead, dtype=done.dtype)[:, None], count - 1)
        segments, since = (jnp.take_along_axis(a, places, 0, mode="clip") for a in inside)
        return places, since, is_passed(segments, since)

    def write(outputs: Outputs) -> Outputs:
        places, since, due = upcoming(outputs.done, _AT_ONCE)
        where = jnp.arange(lanes, dtype=places.dtype)[None], jnp.where(due, places, count)
        states = outputs.states.at[where].set(values_at(since).swapaxes(1, 2), mode="drop")
        return Outputs(states, outputs.done + due.astype(places.dtype).sum(0, dtype=places.dtype))

    return lax.while_loop(lambda outputs: upcoming(outputs.done, 1)[2].any(), write, outputs)


def within(
    inside: Inside, segment: Array, curve: Array, start: Array, end: Array, h: Array
) -> Array:
    """What `record` would write into states of zeros. It has no loop, so it can be transposed."""
    due = (inside.segment == segment) & (inside.since <= end[None]) & (end > start)[None]
    due &= (inside.since > start[None]) | (start == 0)[None]
    shares = jnp.where(due, (inside.since - start[None]) / h[None], 0)
    states = jnp.where(due[:, None], explicit.interpolate(curve, shares), 0)
    return states if _are_few(inside) else jnp.moveaxis(states, -1, 0)
