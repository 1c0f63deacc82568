"""One cloud of states, from start to finish: scouts, a polynomial, then the direct method."""

from typing import Any, NamedTuple

import numpy as np

from koopjax._host import planning
from koopjax._maps.sampling import representatives
from koopjax._memory import aligned
from koopjax._ode.status import Status
from koopjax._progress import progress
from koopjax._solving import refusals
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.comparison import reached
from koopjax._solving.integrating.direct import Checked
from koopjax._solving.integrating.tolerance import by_output
from koopjax._solving.planning import polynomial
from koopjax._solving.problem import Problem
from koopjax._solving.solution import METHODS

SCOUTS = 96
"""States that go first, to show the sizes, the stiffness and the cost of the motion.
If fewer would be left, all go at once."""

_SLAB = 2**20  # Numbers, in states and values, that are integrated between two looks at the result.
_FIRST_SLAB = 2**10  # States. Each slab refines the settings, so the first ones are small.
_FEWEST = 256  # States in a slab, however many values each has.


class Found(NamedTuple):
    values: np.ndarray  # (N, Q) See `Run.values`.
    status: np.ndarray  # (N,)
    counts: np.ndarray  # The states that each of the `METHODS` served.
    error: np.ndarray  # (k,)
    tol: np.ndarray  # (k,)


def solve(problem: Problem, points: np.ndarray, tol: Any, method: str, throw: bool) -> Found:
    """Solve the `points`, `(N, m + v)`."""
    count = len(points)
    values, status = aligned((count, problem.width), problem.dtype), np.zeros(count, np.int8)
    counts, error = np.zeros(len(METHODS), int), np.zeros(problem.width)
    with np.errstate(all="ignore"):
        pending = np.ones(count, bool) if np.isfinite(points.sum()) else np.isfinite(points).all(1)
        if not pending.all():
            if throw:
                raise refusals.not_finite(points, problem.m)
            values[~pending], status[~pending] = np.nan, Status.NOT_FINITE
        rows = representatives(points, pending, SCOUTS if count > 2 * SCOUTS else max(count, 1))
        sample = points[rows] if len(rows) else np.ones((1, points.shape[1]))
        settings, scouted = direct.scout(problem, sample, tol, max(count, 1))

        def keep(rows: np.ndarray, found: Checked) -> None:
            good = found.status == Status.OK
            if throw and not good.all():
                raise refusals.of_states(problem, points[rows], settings, found)
            exists = reached(problem.job(points[:0], None, True), found.run.values, np)
            values[rows] = np.where(exists & good[:, None], found.run.values, np.nan)
            status[rows], pending[rows] = found.status, False
            counts[-1] += np.count_nonzero(good)
            np.maximum(error, found.error[good].max(0, initial=0), out=error)

        refused = throw and (scouted.status != Status.OK).any()
        if len(rows) and not refused and polynomial.is_worth_trying(method, count):
            with planning():
                cloud = polynomial.Cloud(problem, points, pending, values, settings, rows, scouted)
                served = polynomial.serve(cloud, method)
            if served is not None:
                pending &= ~served.states
                counts[METHODS.index(served.method)] = np.count_nonzero(served.states)
                error[:] = served.error
            elif method != "auto" and throw:
                raise refusals.of_polynomial(problem, sample, settings, scouted, method)
        if pending[rows].any():
            left = pending[rows]
            keep(rows[left], direct.select(scouted, left))
        rest = np.flatnonzero(pending)
        most = max(_SLAB // (problem.width + points.shape[1]), _FEWEST)
        with progress("koopjax: integrating", len(rest)) as bar:
            slab = _FIRST_SLAB
            while len(rest):
                rows, rest = np.split(rest, [min(slab, most)])
                keep(rows, found := direct.integrate(problem, points[rows], settings))
                settings, slab = direct.learned(settings, found), 8 * slab
                bar.update(len(rows))
    largest = by_output(error[None], settings.target, problem.shape[0], np)[0]
    return Found(values, status, counts, largest, settings.target.tol[0])
