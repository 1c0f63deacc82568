"""The times at which the motion of every state is not smooth, so that a series in time must end.

They are the jumps, the knots of an input, and the switches that read only the time or the input.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._problem.system import System
from koopjax._solving.problem import OdeProblem

_CELLS = 2**16
"""The first search for switches cuts the span into this many cells. A switch that flips and flips
back within a cell is missed here. The integrator still lands on it, so the halving of the pieces
then closes in on it."""

_TIMES_PER_CALL = 2**12  # Each call of the field takes this many times, so one shape is compiled.
_HALVINGS = 64  # This many halvings leave no float between the two sides of a switch.


def jump_times(problem: OdeProblem, points: np.ndarray) -> np.ndarray:
    """Return the ascending times of the jumps, which must be the same for all the `points`."""
    times = np.asarray(problem.timeline.jumps.times)
    if problem.system.triggers is not None:
        dose_times = np.asarray(_dose_times(problem.system, points.astype(working_dtype())), float)
        if (dose_times != dose_times[0]).any():
            raise ValueError(
                "dense=True needs jumps that come at the same times for all states, but one of "
                "their times depends on an uncertain parameter. Leave that parameter out of "
                "uncertain=, or use solve with varying=."
            )
        times = np.r_[times, dose_times[0]]
    return np.unique(times)


@kept
def _dose_times(system: System, points: Array) -> Array:
    """Return each point's times `(N, J)` of the `J` jumps that are a function of the parameters."""
    triggers, zero = system.triggers, jnp.zeros((), points.dtype)
    assert triggers is not None

    def of_one(point: Array) -> Array:
        # Each such jump has the trigger `t - time`, which is read at t = 0.
        return -triggers.values(point[: system.m], point[system.m :], system.numbers, zero, zero)

    return jax.vmap(of_one)(points)


def kink_times(problem: OdeProblem, point: np.ndarray, first: float, last: float) -> np.ndarray:
    """Return the times from `first` to `last` at which the field changes branch for all states."""
    inputs = problem.timeline.inputs
    knots = np.asarray(inputs.knots(0, first, last))
    if all(problem.system.switches.varies) or not inputs.width:
        return knots

    def branches(ts: np.ndarray) -> np.ndarray:
        """Return the counts that name the field's branches, with a row for each time in `ts`."""
        padded = np.pad(ts, (0, -len(ts) % _TIMES_PER_CALL), "edge")
        contexts = np.asarray(inputs.contexts(0, padded, padded, np), working_dtype())
        parts = contexts.reshape(-1, _TIMES_PER_CALL, inputs.width)
        state = point.astype(working_dtype())
        return np.concatenate([_branches(problem.system, state, part) for part in parts])[: len(ts)]

    # An input is read just before each knot. So read it just after too, where it may have jumped.
    ts = np.unique(np.r_[np.linspace(first, last, _CELLS + 1), knots, np.nextafter(knots, last)])
    branches_at_ts = branches(ts)
    # Each row is a cell: its two ends, and the branches that the field takes at each.
    ends = np.stack([ts[:-1], ts[1:]], 1)
    sides = np.stack([branches_at_ts[:-1], branches_at_ts[1:]], 1)
    for _ in range(_HALVINGS):
        has_switch = (sides[:, 0] != sides[:, 1]).any(1)
        ends, sides = ends[has_switch], sides[has_switch]
        if not 0 < len(ends) <= _CELLS:  # With more, the caller refuses the map.
            break
        middles = ends.mean(1)
        ends, sides = _halves(ends, middles), _halves(sides, branches(middles))
    switches = ends[(sides[:, 0] != sides[:, 1]).any(1)]
    # A switch is put at the later end of its cell, unless the cell touches a knot.
    return np.r_[knots, switches[:, 1][~np.isin(switches, knots).any(1)].astype(working_dtype())]


def _halves(cells: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """Return the two halves of each of some `cells`, which have their two ends along axis 1."""
    return np.concatenate(
        [np.stack([cells[:, 0], middles], 1), np.stack([middles, cells[:, 1]], 1)]
    )


@kept
def _branches(system: System, point: Array, contexts: Array) -> Array:
    """Return the counts `(T, G)` that name the branches of the `G` gaps that all states share.

    Each of the `T` `contexts` describes the input over a segment, and is read at that segment's
    start.
    """
    is_shared = np.flatnonzero(~np.array(system.switches.varies))
    none, zero = jnp.zeros(len(system.varies), point.dtype), jnp.zeros((), point.dtype)

    def at(context: Array) -> Array:
        # A negative `gap_noise` lets every switch take the branch that its operands call for.
        clock = context, zero, zero, zero
        counts = system.gaps(point[: system.m], point[system.m :], clock, none, none - 1)[1]
        return jnp.concatenate(counts)[is_shared]

    return jax.vmap(at)(contexts)
