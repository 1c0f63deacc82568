"""Outputs that fall inside a step, read from the step's interpolating polynomial.

A few outputs are all evaluated at every step, on whole vectors of lanes, and those that the step
passed are kept. With many that would cost too much, so each lane looks up its next ones and
scatters them into a row of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import explicit
from koopjax._problem.schedule import Inside

_AT_ONCE = 8  # Outputs of each lane in one pass.
_FEW = 48  # Up to so many outputs, evaluating all costs less than one pass of scattering.


class Outputs(NamedTuple):
    states: Array  # (U, m, L) if they are few, and else (L, U, m): see `lanes_last`.
    done: Array  # (L,) How many have been scattered.


def _are_few(inside: Inside) -> bool:
    return len(inside.since) <= _FEW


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
    if _are_few(inside):
        new = within(inside, segment, curve, start, end, h)
        return outputs._replace(states=outputs.states + new)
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
    states = jnp.where(due[:, None], explicit.interpolate(curve, shares), 0)
    return states if _are_few(inside) else jnp.moveaxis(states, -1, 0)
