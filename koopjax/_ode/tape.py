"""A record of the integrator's passes, from which `adjoint` takes them again in reverse."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode.state import Passage, State

ENTER, STEP, LEAVE, CROSS = range(4)
"""The kinds of pass: into a segment, a step, out of the segment, and across a switch."""


class Tape(NamedTuple):
    rows: Array  # (K, numbers, L) The last entries before `end`, in a ring.
    passes: Array  # So far.
    end: Array


class Entry(NamedTuple):
    """One pass. Every array has a last axis of lanes."""

    kind: Array
    segment: Array  # Its number.
    state: State  # Before the pass.
    h: Array  # The length of a step that was accepted, and the time at its end. Otherwise zero.
    t: Array


def _entry(kind: int, segment: Any, state: State, step: tuple[Array, Array] | None) -> Entry:
    zero = jnp.zeros_like(state.progress.t)
    state = state._replace(outputs=None, peak=None, tape=None, unspent=None, lost=None)
    return Entry(zero + kind, zero + segment, state, *(step or (zero, zero)))


def _packed(entry: Entry) -> Array:
    leaves = (a.reshape(-1, len(entry.t)) for a in jax.tree.leaves(entry))
    return lax.stop_gradient(jnp.concatenate([a.astype(entry.t.dtype) for a in leaves]))


def blank(state: State, length: int, end: Array) -> Tape:
    """With room for `length` passes like this `state`'s."""
    row = jax.eval_shape(lambda state: _packed(_entry(0, 0, state, None)), state)
    return Tape(jnp.zeros((length, *row.shape), row.dtype), jnp.zeros_like(end), end)


def room(tape: Tape) -> int:
    """The passes that it holds. Its last row is a spare, for those that are not wanted."""
    return len(tape.rows) - 1


def noted(
    kind: int, passage: Passage, state: State, step: tuple[Array, Array] | None = None
) -> State:
    """The state, with an entry for the pass that starts from it, if it keeps a tape."""
    if state.tape is None:
        return state
    rows, count, end = state.tape
    row = _packed(_entry(kind, passage.number, state, step))
    place = jnp.where(count < end, count % room(state.tape), room(state.tape))
    rows = lax.dynamic_update_index_in_dim(rows, row, place, 0)
    return state._replace(tape=Tape(rows, count + 1, end))


def read(like: State, number: Array) -> Entry:
    """An entry from the tape of a state."""
    rows = like.tape.rows
    row = lax.dynamic_index_in_dim(rows, number % room(like.tape), keepdims=False)
    leaves, structure = jax.tree.flatten(_entry(0, 0, like, None))
    ends = np.cumsum([0, *(leaf.size // row.shape[1] for leaf in leaves)])
    parts = zip(ends[:-1], ends[1:], leaves, strict=True)
    return jax.tree.unflatten(
        structure, [row[a:b].reshape(leaf.shape).astype(leaf.dtype) for a, b, leaf in parts]
    )
