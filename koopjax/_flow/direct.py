"""Solving for given states without a flow map: the states themselves go through the legs.

This serves small batches, and whatever a map over a batch's bounding box could not. Every state
is compared with the reference integrator, so each succeeds or fails on its own.
"""

import dataclasses

import numpy as np

from koopjax._flow.course import Course
from koopjax._flow.diagnosis import unattainable, unresolved
from koopjax._flow.effort import Effort
from koopjax._flow.marching import Aim, Stalled, bisect, march
from koopjax._flow.target import Target
from koopjax._flow.tracks import TrackPlanner, Tracks, run_plan

GROUP = 2048
"""The most states that march together."""

_MANY_KNOTS = (
    1000  # From here on, one operator for all of a signal's pieces repays its compilation.
)
_TRIES = 4


@dataclasses.dataclass
class Direct:
    """Solves along one course. With `throw`, the first state that fails raises."""

    course: Course
    target: Target
    pace: float
    effort: Effort
    throw: bool

    def solve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs `(N, T, k)` of states `(N, m)`, and errors `(N, k)`, infinite on failure."""
        count, k = len(self.course.times), len(self.target.tol)
        ys = np.full((len(x), count, k), np.nan, self.target.dtype)
        errors = np.full((len(x), k), np.inf)
        size = int(np.clip(2**25 // (count * x.shape[1]), 1, GROUP))
        waiting = [np.arange(len(x))] if len(x) else []
        while waiting:
            group = waiting.pop()
            if len(group) <= size:
                self._settle(x, group, ys, errors)
                continue
            along = x[group, np.argmax(np.ptp(x[group], axis=0) / self.target.scale)]
            waiting += np.array_split(group[np.argsort(along)], 2)
        return ys, errors

    def _settle(self, x: np.ndarray, group: np.ndarray, ys: np.ndarray, errors: np.ndarray) -> None:
        """Fill in one group's rows of `ys` and `errors`."""
        course, target, x = self.course, self.target, x[group]
        times = course.times[course.checked]
        certified = target.certify(course, x, times, self.effort)
        lost = target.hopeless(certified).any(1)
        if self.throw and lost.any():
            raise unattainable(course, target, x[lost][:256], self.effort)
        waiting = [(np.flatnonzero(~lost), target.aim(self.pace, 0.3, False), _TRIES)]
        while waiting:
            some, aim, tries = waiting.pop()
            if not len(some):
                continue
            try:
                values = target.read(self._carry(x[some], aim)).astype(target.dtype)
            except Stalled as stall:
                if stall.crowded and self.effort.left > 0:
                    waiting += [
                        (some[half], aim, tries) for half in bisect(stall.states, target.scale)
                    ]
                elif self.throw:
                    raise unresolved(
                        course, target, stall.states, stall.time, stall.error
                    ) from None
                continue
            error = abs(values[:, course.checked] - certified.values[some]) + certified.doubt[some]
            # Where only some of the times are checked, leave a margin for the others.
            limit = target.tol * (0.9 if len(times) == len(course.times) else 0.7)
            excess = np.nan_to_num(error / limit, nan=np.inf, posinf=np.inf).max(2)
            good = (excess <= 1).all(1) & np.isfinite(values).all((1, 2))
            ys[group[some[good]]], errors[group[some[good]]] = values[good], error[good].max(1)
            if tries > 1:
                factor = float(np.clip(0.1 / max(excess.max(), 1), 1e-6, 1))
                waiting.append((some[~good], aim.tightened(factor), tries - 1))
            elif self.throw and not good.all():
                i = excess.max(1).argmax()
                held = np.r_[0, times][np.argmin(np.r_[excess[i] <= 1, False])]
                state = target.integrate(course, x[some[i], None], np.r_[held], self.effort).last
                raise unresolved(course, target, state, held, error[i].max(0), amplified=True)

    def _carry(self, x: np.ndarray, aim: Aim) -> np.ndarray:
        """The states `(B, T, m)` at the course's times."""
        course = self.course
        if len(course.knots) >= _MANY_KNOTS and len(x) * len(course.knots) < 2**22:
            tracks = Tracks(
                course.dynamics, course.forcing, np.r_[course.start], course.times[None]
            )
            x = x.astype(course.dtype)
            plan = TrackPlanner(self.target.scale, self.effort).shared(tracks, x, aim)
            if plan is not None:
                return np.asarray(run_plan(plan, course.dynamics, x)[0])
        states = np.empty((len(course.times), *x.T.shape), course.dtype)
        march(course, x, aim, self.effort, emit=states.__setitem__, divisible=True)
        return states.transpose(2, 0, 1)
