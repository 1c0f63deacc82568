"""`Solution`: what `solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from koopjax._checks import is_traced
from koopjax._ode.status import Status
from koopjax._pickling import KeepsPrecision
from koopjax._solving.mapping.plan import FEWEST_STATES
from koopjax._solving.problem import OdeProblem
from koopjax._types import ArrayModule, EitherArray, PyTree

METHODS = ("galerkin", "map", "direct")
"""The methods that may serve a state, in the order in which their states are counted."""


def arranged(problem: OdeProblem, values: Any, xp: ArrayModule) -> dict[str, Any]:
    """Return the fields of a `Solution` that a run's `values` `(..., Q)` hold, by name.

    These are `ys`, and with events the four fields that describe them.
    """
    columns, system = problem.columns, problem.system
    fields = {"ys": values[..., columns.outputs].reshape(*values.shape[:-1], *problem.shape)}
    if system.events and system.triggers is not None:
        ts, t0 = xp.asarray(problem.timeline.ts), problem.timeline.t0
        # A run gives the event's distance from t0. Its sign is unknown if the times go both ways.
        direction = xp.where(ts.max(-1) > t0, xp.where(ts.min(-1) < t0, np.nan, 1.0), -1.0)
        fields["event_time"] = t0 + direction * values[..., columns.when.start]
        fields["event_state"] = values[..., columns.where]
    fields = {name: a.astype(problem.dtype, copy=False) for name, a in fields.items()}
    if system.events and system.triggers is not None:
        counts = xp.round(xp.nan_to_num(values[..., columns.counts])).astype(np.int32)
        stopped = (counts > 0) & np.broadcast_to(system.triggers.stops, counts.shape)
        index = xp.where(stopped.any(-1), stopped.argmax(-1), -1).astype(np.int32)
        fields |= {"event_index": index, "event_count": counts}
    return fields


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(KeepsPrecision):
    """What `solve` returns. Print it to see how many states each method served.

    Attributes:
        ys: `(..., T, m)` states, or observables. All NaN for a state that is not `ok`, and NaN
            after a state's event or where its own times are padding. States of another form keep
            it, with the time after the batch.
        ok: `(...)` whether each state met the tolerance.
        error: The largest error found on the states that are `ok`. It is an estimate, not a
            bound. It has one entry for each component if `tol` was given that way.
        tol: The tolerance, for each component.
        status: `(...)` a `Status` for each state, as an integer: why it is not `ok`.
        method: The method that served most states: `"galerkin"`, `"map"` or `"direct"`. Inside
            a transformation it is `"auto"` for a large cloud, since that is not yet known.
        event_time, event_state: `(...)` and `(..., m)` where an event stopped the state, and NaN
            where none did. These and the next two are None if no event was given.
        event_index: `(...)` the place of that event in the list, or -1.
        event_count: `(..., E)` how often each event came. Zero for a state that is not `ok`.
    """

    # `ys`, `error`, `tol` and `event_state` are pytrees if the states are.
    ys: PyTree
    ok: Array
    error: PyTree
    tol: PyTree
    status: EitherArray = None
    event_time: EitherArray = None
    event_state: PyTree = None
    _counts: EitherArray = None  # How many states each of the `METHODS` served.
    event_index: EitherArray = None
    event_count: EitherArray = None

    @property
    def method(self) -> str:
        """The method that served most states."""
        if self._counts is None:
            return "direct"
        if is_traced(self._counts):
            return "direct" if self.ok.size < FEWEST_STATES else "auto"
        served = np.reshape(self._counts, (-1, len(METHODS))).sum(0)
        return METHODS[served.argmax()] if served.any() else "direct"

    def __repr__(self) -> str:
        if not isinstance(self.ok, Array) or is_traced(self):
            return "Solution(traced)"
        errors = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.error)])
        errors = errors[0] if getattr(self.error, "ndim", 1) == 0 else errors
        error = np.array2string(errors, 200, formatter={"all": "{:.1e}".format}, threshold=8)
        served = (
            np.zeros(3, int) if self._counts is None else np.reshape(self._counts, (-1, 3)).sum(0)
        )
        shapes = jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", self.ys)
        parts = [f"ys: {shapes}".replace("'", "")]
        parts += [f"ok: {served.sum():,} of {self.ok.size:,}", f"error: {error}"]
        parts += [
            f"{name}: {count:,}" for name, count in zip(METHODS, served, strict=True) if count
        ]
        if self.status is not None and self.status.is_fully_addressable:
            counts = np.bincount(np.ravel(self.status), minlength=len(Status))
            parts += [f"{s.name}: {counts[s]:,}" for s in Status if s and counts[s]]
        return f"Solution({', '.join(parts)})"
