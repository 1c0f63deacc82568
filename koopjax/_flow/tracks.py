"""Legs for given trajectories, each with its own start, times and input, as one pure function.

Where one operator can serve every leg of every trajectory it is assembled once, and a leg costs a
polynomial evaluation. Otherwise the trajectories go in groups, and each leg gets a box of its own.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import compiled
from koopjax._flow import schedules
from koopjax._flow.course import Course
from koopjax._flow.dynamics import Dynamics
from koopjax._flow.effort import Effort
from koopjax._flow.inputs import Forcing, Functions
from koopjax._flow.legs import Schedule, replay
from koopjax._flow.marching import Aim, Marched, Stalled, bisect, leg_work, march, orders
from koopjax._flow.schedules import Route
from koopjax._polynomials.indices import basis_size
from koopjax._polynomials.projection import Projector, projector

_PACES = 10.0  # The first length tried for a shared leg, in units of the aim's pace.
_SUMMED = 30  # The most legs whose errors are taken to add up.
_LARGEST_SHARED = 1000  # Basis functions. Past that, boxes that follow the states are cheaper.


@dataclasses.dataclass(frozen=True)
class Tracks:
    """The clocks of some trajectories. One row serves them all if they share it."""

    dynamics: Dynamics
    forcing: Forcing
    starts: np.ndarray  # (clocks,)
    times: np.ndarray  # (clocks, T) Elapsed, not decreasing.

    def course(self, i: int) -> Course:
        """The course of trajectory `i`."""
        i = i if len(self.starts) > 1 else 0
        return Course(self.dynamics, self.forcing, float(self.starts[i]), self.times[i], i)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrackPlan:
    """Call it with a `Dynamics` and initial states."""

    schedule: Schedule  # With a leading axis of groups.
    members: Any  # (groups, B) Which trajectories are in each...
    place: Any  # (N,) ...and where each trajectory is among them.
    slots: Any  # (clocks, T) Where each time is among a group's outputs.
    least: Any
    projector: Projector
    shared: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, dynamics: Dynamics, x0: Array) -> tuple[Array, Array]:
        """The states `(N, T, m)` from `x0`, `(N, m)`, and an estimate `(m,)` of the legs' error."""

        def group(operands: tuple[Array, Schedule]) -> tuple[Array, Array]:
            x, schedule = operands
            states, errors = replay(
                dynamics, self.projector, x.T, schedule, self.least, self.shared
            )
            # Over many legs errors decay or cancel. The callers check the result independently.
            legs = (schedule.lengths.max(1) > 0).sum().astype(x.dtype)
            return states, errors.sum(0) / jnp.maximum(legs / _SUMMED, 1)

        states, errors = lax.map(group, (x0[self.members], self.schedule))
        if len(self.members) == len(self.slots) == 1:
            return states[0][self.slots[0]].transpose(2, 0, 1), errors[0]
        which, lane = jnp.divmod(self.place[:, None], self.members.shape[1])
        return states[which, self.slots, :, lane], errors.max(0)

    @functools.cached_property
    def legs(self) -> int:
        """The most legs on any trajectory."""
        return int((np.asarray(self.schedule.lengths) > 0).sum(1).max())

    def excess(self, error: np.ndarray, aim: Aim, scale: np.ndarray) -> float:
        """An error that a call reported, over the one that `aim` allows."""
        rounding = 16 * np.finfo(error.dtype).eps * scale * min(self.legs, _SUMMED)
        return float(
            np.nan_to_num(np.max(error / (aim.allowance + rounding)), nan=np.inf, posinf=np.inf)
        )


run_plan = compiled(TrackPlan.__call__)


@dataclasses.dataclass
class TrackPlanner:
    """Plans again and again as a problem changes, keeping the arrays' shapes where it can."""

    scale: np.ndarray
    effort: Effort
    may_share: bool = True
    order: int = 0
    paces: float = _PACES
    legs: int = 0
    room: int = 0

    def plan(self, tracks: Tracks, x0: np.ndarray, aim: Aim, growth: float = 1.0) -> TrackPlan:
        """A plan that meets `aim`, with space for a horizon `growth` times as long.

        Raises `Stalled` if there is none.
        """
        found = self.shared(tracks, x0, aim, growth) if self.may_share else None
        if found is not None:
            return found
        trial = dataclasses.replace(
            self, may_share=False, order=0 if self.may_share else self.order
        )
        found = trial._following(tracks, x0, aim, growth)
        vars(self).update(vars(trial))
        return found

    def shared(
        self, tracks: Tracks, x0: np.ndarray, aim: Aim, growth: float = 1.0
    ) -> TrackPlan | None:
        """A plan with one operator for all legs, if a good one exists."""
        if isinstance(tracks.forcing.reader, Functions):
            return None
        m, courses = x0.shape[1], [tracks.course(i) for i in range(len(tracks.starts))]
        dimension, everyone = m + tracks.forcing.width, [np.arange(len(x0))]
        top = max(p for p in (0, *orders(dimension)) if basis_size(dimension, p) <= _LARGEST_SHARED)
        ladder = [p for p in sorted({*orders(dimension), top}) if max(self.order, 1) <= p <= top]
        fewest = max(len(_even_edges(course, _PACES * aim.pace)) for course in courses[:8]) / 2
        for order in ladder:
            paces, before, excess = self.paces if order == self.order else _PACES, np.inf, np.inf
            while paces > 1 / 8:
                routes = [Route(c, _even_edges(c, paces * aim.pace), c.times) for c in courses]
                legs = max(len(route.edges) for route in routes)
                work = legs * leg_work(dimension, order, m, len(x0))[1]
                # On a long record, short legs cost more than compiling the next order does.
                if legs > 6 * fewest and work * growth > 0.1 and order < top:
                    break
                if work > self.effort.left:
                    return None
                self.effort.spend(work)
                trial = dataclasses.replace(self, order=order, paces=paces)
                found = trial._arrange([routes], everyone, aim, growth, dimension)
                error = np.asarray(run_plan(found, tracks.dynamics, x0)[1])
                excess = found.excess(error, aim, self.scale)
                if excess <= 1:
                    vars(self).update(vars(trial))
                    return found
                if excess >= before / 2 and (np.isfinite(before) or paces < 3):
                    break  # The field itself is unresolved: shorter legs do not help.
                longest = float(np.max(found.schedule.lengths)) / aim.pace
                before, paces = excess, longest * np.clip((0.3 / excess) ** (1 / 7), 0.3, 0.7)
            if before > 1e7 and excess > 1e7:
                break
        return None

    def _following(self, tracks: Tracks, x0: np.ndarray, aim: Aim, growth: float) -> TrackPlan:
        ends = np.broadcast_to(tracks.times[:, -1], len(x0))
        # With an input, time is a coordinate of the box: a group must share its clock and input.
        keys = np.stack([tracks.starts, tracks.forcing.source[: len(tracks.starts)]], axis=1)
        keys = np.broadcast_to(keys * (tracks.forcing.reader is not None), (len(x0), 2))
        label = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        waiting = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
        done: list[tuple[np.ndarray, Course, Marched]] = []
        while waiting:
            group = waiting.pop()
            course = tracks.course(group[ends[group].argmax()])
            try:
                marched = march(
                    course,
                    x0[group],
                    aim,
                    self.effort,
                    ends=ends[group],
                    order=self.order,
                    divisible=True,
                )
                done.append((group, course, marched))
            except Stalled as stall:
                if not stall.crowded or self.effort.left <= 0:
                    raise
                waiting += [group[half] for half in bisect(stall.states, self.scale)]
        self.order = max(marched.order for *_, marched in done)
        size, groups, routes = -(-len(x0) // len(done)), [], []
        for group, course, marched in done:
            for first in range(0, len(group), size):
                groups.append(np.resize(group[first : first + size], size))
                clocks = tracks.times if len(tracks.times) == 1 else tracks.times[groups[-1]]
                routes.append([Route(course, marched.edges, times) for times in clocks])
        dimension = x0.shape[1] + (tracks.forcing.reader is not None)
        return self._arrange(routes, groups, aim, growth, dimension)

    def _arrange(
        self,
        routes: list[list[Route]],
        groups: list[np.ndarray],
        aim: Aim,
        growth: float,
        dimension: int,
    ) -> TrackPlan:
        """Put the groups' routes into arrays."""
        flat = [route for some in routes for route in some]
        if self.may_share or len(routes[0]) == 1:
            usual = schedules.usual_outputs(flat)
            self.room = self.room if 4 * self.room >= usual else usual
            routes = [[schedules.uncrowd(route, self.room) for route in some] for some in routes]
        else:  # The members of a group must keep in step.
            self.room = max(self.room, schedules.round_up(schedules.most_outputs(flat)))
        legs = max(len(route.edges) for some in routes for route in some)
        if legs > self.legs:
            # Spare legs save a compilation later, but even empty ones take time and memory.
            spare = min(
                (2 if growth == 1 else 4) * legs * growth,
                2**18 / (self.room * sum(map(len, groups))),
                4096,
            )
            self.legs = schedules.round_up(max(1.1 * legs, spare))
        laid = [schedules.lay_out(some, self.legs, self.room) for some in routes]
        members = np.stack(groups).astype(np.int32)
        place = np.unique(members, return_index=True)[1].astype(np.int32)
        slots = np.array([slots for _, slots in laid])
        if slots.shape[:2] != (1, 1):
            slots = np.broadcast_to(slots, (*members.shape, slots.shape[2]))
            slots = slots[np.divmod(place, members.shape[1])][None]
        dtype = flat[0].course.dtype
        return TrackPlan(
            jax.tree.map(lambda *parts: np.stack(parts), *(schedule for schedule, _ in laid)),
            members,
            place,
            slots[0],
            aim.least.astype(dtype),
            projector(dimension, self.order, dtype),
            self.may_share,
        )


def _even_edges(course: Course, length: float) -> np.ndarray:
    """Legs of at most `length`, equal between one knot and the next."""
    stops = np.r_[0, course.knots, course.span]
    counts = np.r_[0, np.cumsum(np.maximum(np.ceil(np.diff(stops) / length - 1e-6), 1))]
    return np.interp(np.arange(counts[-1] + 1), counts, stops)
