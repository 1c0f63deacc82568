"""`Solution`: what `solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from koopjax._checks import is_traced
from koopjax._ode.status import Status

METHODS = ("galerkin", "map", "direct")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """What `solve` returns. Print it to see how many states each method served.

    Attributes:
        ys: `(..., T, m)` states, or observables. All NaN for a state that is not `ok`, and NaN
            after a state's event.
        ok: `(...)` whether each state met the tolerance.
        error: The largest error found on the states that are `ok`. It is an estimate, not a
            bound. It has one entry for each component if `tol` was given that way.
        tol: The tolerance, for each component.
        status: `(...)` a `Status` for each state, as an integer: why it is not `ok`.
        method: The method that served most states: `"galerkin"`, `"map"` or `"direct"`.
        event_time, event_state: `(...)` and `(..., m)`, NaN where the event did not come. They
            are None if no event was given.
    """

    ys: Array
    ok: Array
    error: Array
    tol: Array
    status: Any = None
    event_time: Any = None
    event_state: Any = None
    _counts: Any = None  # The states that each of the `METHODS` served.
    method: str = dataclasses.field(default="direct", metadata={"static": True})

    def __repr__(self) -> str:
        if not isinstance(self.ok, Array) or is_traced(self):
            return "Solution(traced)"
        error = np.array2string(
            np.asarray(self.error), 200, formatter={"all": "{:.1e}".format}, threshold=8
        )
        served = (
            np.zeros(3, int) if self._counts is None else np.reshape(self._counts, (-1, 3)).sum(0)
        )
        parts = [f"ys: {self.ys.dtype}{list(self.ys.shape)}"]
        parts += [f"ok: {served.sum():,} of {self.ok.size:,}", f"error: {error}"]
        parts += [
            f"{name}: {count:,}" for name, count in zip(METHODS, served, strict=True) if count
        ]
        if self.status is not None and self.status.is_fully_addressable:
            counts = np.bincount(np.ravel(self.status), minlength=len(Status))
            parts += [f"{s.name}: {counts[s]:,}" for s in Status if s and counts[s]]
        return f"Solution({', '.join(parts)})"
