"""Outputs that fall inside a step, read from the step's interpolating polynomial."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import explicit
from koopjax._problem.schedule import Inside

_AT_ONCE = 8  # Outputs of each lane in one pass.


class Outputs(NamedTuple):
    states: Array  # (L, U, m)
    done: Array  # (L,) How many have been written.


def blank(inside: Inside, zeros: Array) -> Outputs:
    lanes = zeros.shape[1]
    return Outputs(jnp.repeat(zeros.T[:, None], len(inside.since), 1), jnp.zeros(lanes, jnp.int32))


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
    count, lanes = len(inside.since), len(h)

    def upcoming(done: Array, ahead: int) -> tuple[Array, Array, Array]:
        places = jnp.minimum(done[None] + jnp.arange(ahead, dtype=done.dtype)[:, None], count - 1)
        segments, since = (jnp.take_along_axis(a, places, 0, mode="clip") for a in inside)
        # An output in an earlier segment of no length is passed over. It is read from that end.
        is_passed = (segments < segment) | ((segments == segment) & (since <= end[None]))
        return places, since, is_passed & (end > start)[None]

    def write(outputs: Outputs) -> Outputs:
        places, since, due = upcoming(outputs.done, _AT_ONCE)
        values = explicit.interpolate(curve, (since - start[None]) / h[None]).swapaxes(1, 2)
        where = jnp.arange(lanes, dtype=places.dtype)[None], jnp.where(due, places, count)
        states = outputs.states.at[where].set(values, mode="drop")
        return Outputs(states, outputs.done + due.astype(places.dtype).sum(0, dtype=places.dtype))

    return lax.while_loop(lambda outputs: upcoming(outputs.done, 1)[2].any(), write, outputs)


def within(
    inside: Inside, segment: Array, curve: Array, start: Array, end: Array, h: Array
) -> Array:
    """What `record` would write into states of zeros. It has no loop, so it can be transposed."""
    due = (inside.segment == segment) & (inside.since <= end[None]) & (end > start)[None]
    due &= (inside.since > start[None]) | (start == 0)[None]
    shares = jnp.where(due, (inside.since - start[None]) / h[None], 0)
    return jnp.moveaxis(jnp.where(due[:, None], explicit.interpolate(curve, shares), 0), -1, 0)
