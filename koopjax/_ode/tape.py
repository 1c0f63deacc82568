"""A record of the integrator's passes, which `adjoint.py` takes again in reverse.

Each entry is packed into one row of floats, so that recording a pass is a single write.

In shapes, `L` is the number of lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode.state import LaneState, SegmentPassage, Tape

ENTER, STEP, LEAVE, CROSS = range(4)
"""The kinds of pass: entering a segment, a step, leaving the segment, and crossing a switch."""


class TapeEntry(NamedTuple):
    """One pass. Every array has a last axis of lanes."""

    kind: Array  # `ENTER`, `STEP`, `LEAVE` or `CROSS`.
    segment: Array  # The segment's index.
    state: LaneState  # The state before the pass.
    h: Array  # The length of an accepted step, and otherwise zero.
    t: Array  # The clock after a step, and zero for the other kinds of pass.


def _entry(
    kind: int, segment: Array | int, state: LaneState, step: tuple[Array, Array] | None
) -> TapeEntry:
    """Build the entry for a pass, without the parts of the state that the sweep does not need."""
    zero = jnp.zeros_like(state.progress.t)
    state = state._replace(
        outputs=None, derivative_peak=None, tape=None, compensation=None, lost=None
    )
    return TapeEntry(zero + kind, zero + segment, state, *(step or (zero, zero)))


def _packed(entry: TapeEntry) -> Array:
    """Pack an entry into one array of floats, `(numbers, L)`."""
    leaves = (a.reshape(-1, len(entry.t)) for a in jax.tree.leaves(entry))
    return lax.stop_gradient(jnp.concatenate([a.astype(entry.t.dtype) for a in leaves]))


def blank(state: LaneState, length: int, end: Array) -> Tape:
    """Return an empty tape of `length` rows, for states like this one and passes before `end`."""
    row = jax.eval_shape(lambda state: _packed(_entry(0, 0, state, None)), state)
    return Tape(jnp.zeros((length, *row.shape), row.dtype), jnp.zeros_like(end), end)


def capacity(tape: Tape) -> int:
    """Return how many passes the tape holds, not counting the spare row for unwanted passes."""
    return len(tape.rows) - 1


def with_entry(
    kind: int, passage: SegmentPassage, state: LaneState, step: tuple[Array, Array] | None = None
) -> LaneState:
    """Return the state with an entry on its tape for the pass that starts from it.

    A state that keeps no tape is returned as it is. For a step, `step` holds the entry's `h` and
    `t`.
    """
    if state.tape is None:
        return state
    rows, count, end = state.tape
    row = _packed(_entry(kind, passage.number, state, step))
    place = jnp.where(count < end, count % capacity(state.tape), capacity(state.tape))
    rows = lax.dynamic_update_index_in_dim(rows, row, place, 0)
    return state._replace(tape=Tape(rows, count + 1, end))


def read(state: LaneState, number: Array) -> TapeEntry:
    """Return the entry of pass `number`, from the tape of the `state`."""
    assert state.tape is not None
    rows = state.tape.rows
    row = lax.dynamic_index_in_dim(rows, number % capacity(state.tape), keepdims=False)
    leaves, structure = jax.tree.flatten(_entry(0, 0, state, None))
    ends = np.cumsum([0, *(leaf.size // row.shape[1] for leaf in leaves)])
    parts = zip(ends[:-1], ends[1:], leaves, strict=True)
    return jax.tree.unflatten(
        structure,
        [row[start:stop].reshape(leaf.shape).astype(leaf.dtype) for start, stop, leaf in parts],
    )
