"""Composing legs and projecting the result: one polynomial for as long a time as it resolves.

A stage carries the Gauss nodes of its box through legs, and projects where they end up. The
reference integrator goes ahead, only to find the order and the length that will do.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from koopjax._flow.course import Course
from koopjax._flow.diagnosis import is_singular, unresolved
from koopjax._flow.effort import BUDGET, LARGEST_BASIS, LARGEST_TABLE, Effort
from koopjax._flow.legs import pad_box
from koopjax._flow.marching import Aim, Stalled, march
from koopjax._flow.sampling import cube_points, in_box
from koopjax._flow.target import Target
from koopjax._polynomials.indices import basis_size, highest_order, total_degree
from koopjax._polynomials.legendre import host_lift
from koopjax._polynomials.projection import grid

HIGHEST_ORDER = 100

SLACK = 1e-3
"""The share of its width by which a later box grows even across zero, where a state that rests
there errs to either side. The outermost Gauss nodes lie further in, so they do not cross."""


class Stage(NamedTuple):
    course: Course
    box: np.ndarray  # (2, m)
    order: int
    outputs: slice  # Of the course's times.
    table: np.ndarray  # (outputs, m, n)
    link: np.ndarray  # (m, n) The state at the end.
    edges: np.ndarray  # Of its legs.
    leg_order: int


def box_around(images: Any, least: Any, xp: Any) -> Any:
    """A stage's box, `(2, m)`, from where the guides are, `(count, m)`."""
    lower, upper = pad_box(images.min(0), images.max(0), 0.03, least, xp)
    return xp.stack([lower - SLACK * (upper - lower), upper + SLACK * (upper - lower)])


def first_order(dimension: int) -> int:
    """The lowest order worth a try: below it, a smaller basis saves nothing."""
    return int(np.clip(highest_order(dimension, 20 * dimension + 5), 1, 12))


def stage_tolerance(target: Target, single: bool) -> np.ndarray:
    """The tolerance for one stage. In a chain the errors add up, and later stages amplify them."""
    return target.tol if single else target.state_tol / 5


@dataclasses.dataclass
class Stager:
    """Plans the stages of one course."""

    course: Course
    target: Target
    aim: Aim
    share: float  # Of the tolerance, for the error of projecting.
    effort: Effort
    guides: np.ndarray  # Points of the cube. Their images, from the first box, place the others.
    leg_order: int = 0

    def plan(self, box: np.ndarray, single: bool) -> list[Stage]:
        """Stages from the initial `box` to the end: one alone, if `single` and it can be done."""
        order = self._order_for_all(box) if single else None
        if order is not None:
            return [self._carry(box, order, 0.0, self.course.span)]
        m = box.shape[1]
        sizes = (max(280, 150 * m), min(400 * m, LARGEST_BASIS), LARGEST_BASIS)
        ladder = sorted({min(highest_order(m, min(n, LARGEST_BASIS)), 32) for n in sizes})
        stages: list[Stage] = []
        images, now, span = in_box(self.guides, *box), 0.0, self.course.span
        reach, mark = span / 2, (now, self.effort.left)
        while now < span:
            end, error = self._longest(box, ladder[0], now, reach)
            slow = mark[1] - self.effort.left > BUDGET / 10 and (
                (mark[1] - self.effort.left) * (span - end) > 2 * self.effort.left * (end - mark[0])
            )
            if end - now < min(span / (256 if len(ladder) > 1 else 8192), span - now) or slow:
                if len(ladder) == 1 or self._futile(box, now):
                    raise unresolved(self.course, self.target, images, now, error)
                ladder, mark = ladder[1:], (now, self.effort.left)
                continue
            stages.append(self._carry(box, ladder[0], now, end))
            lifted = host_lift(_unit(images, box), total_degree(m, ladder[0]))
            images = (stages[-1].link @ lifted).T
            box, reach, now = box_around(images, self.aim.least, np), 2 * (end - now), end
        return stages

    def _futile(self, box: np.ndarray, time: float) -> bool:
        return self.effort.left <= 0 or is_singular(self.course, self.target, box, time)

    def _errors(self, box: np.ndarray, order: int, start: float, times: np.ndarray) -> np.ndarray:
        """The error, `(T, m)`, that projecting the exact flow at this order would leave."""
        nodes = grid(box.shape[1], order)
        probes = cube_points(box.shape[1], 256 + -nodes.size % 128, 2)
        x = in_box(np.vstack([nodes.nodes.T, probes]), *box)
        states = self.target.integrate(self.course, x, times, self.effort, start).states
        states = states.transpose(1, 2, 0)
        fitted = nodes.project(states[..., : nodes.size]) @ host_lift(probes.T, nodes.indices)
        self.effort.spend(1e-10 * len(nodes.indices) * states.size)
        error = abs(fitted - states[..., nodes.size :]).max(-1)
        return np.where(np.isnan(error), np.inf, error)

    def _limit(self, single: bool) -> np.ndarray:
        """The error allowed in projecting, but no less than rounding leaves."""
        rounding = 200 * np.finfo(self.course.dtype).eps * self.target.scale
        allowed = stage_tolerance(self.target, single) * self.share
        return np.maximum(allowed, np.minimum(rounding, self.target.tol / 3))

    def _order_for_all(self, box: np.ndarray) -> int | None:
        """The order at which one polynomial serves the whole course, if there is one."""
        m, times = box.shape[1], self.course.times[self.course.checked]
        size = min(LARGEST_BASIS, LARGEST_TABLE // (m * len(self.course.times)))
        top = min(highest_order(m, size), HIGHEST_ORDER)
        order, before = min(first_order(m), top), None
        while order >= 1:
            excess = np.max(self._errors(box, order, 0.0, times) / self._limit(True))
            if excess <= 1:
                return order
            if order == top or not np.isfinite(excess):
                break
            if basis_size(m, order) > 200 and self._futile(box, 0.0):
                break
            following = max(order + 2, highest_order(m, 3 * basis_size(m, order)))
            if before is not None:
                # The error falls geometrically. Odd and even orders differ, so go a little past.
                decay = max(np.log(before[1] / excess) / (order - before[0]), 1e-3)
                needed = order + np.log(excess) / decay
                if needed > 1.5 * top and 8 * basis_size(m, order) > size:
                    break
                following = min(following, int(needed) + 2)
            before, order = (order, excess), min(following, top)
        return None

    def _longest(
        self, box: np.ndarray, order: int, start: float, reach: float
    ) -> tuple[float, np.ndarray]:
        """How far a stage can go, up to `reach`, and the error of one a little longer."""
        span = self.course.span
        while True:
            times = np.linspace(start, min(start + reach, span), 17)[1:]
            errors = self._errors(box, order, start, times)
            good = int(np.argmin(np.r_[(errors <= self._limit(False)).all(1), False]))
            if good or reach < span / 512:
                return (times[good - 1] if good else start), errors[min(good, 15)]
            reach = times[0] - start

    def _carry(self, box: np.ndarray, order: int, start: float, end: float) -> Stage:
        """Take the nodes of `box` through legs, projecting at each output time and at the end."""
        m, times = box.shape[1], self.course.times
        nodes = grid(m, order)
        first, last = np.searchsorted(times, [start if start else -1, end], side="right")
        if len(times) * m * len(nodes.indices) > LARGEST_TABLE:
            raise MemoryError(
                f"a flow map with {len(times):,} times and {len(nodes.indices)} basis functions "
                "would exceed the limit of 1 GiB. Ask for fewer times, or use solve."
            )
        table = np.empty((last - first, m, len(nodes.indices)))

        def emit(here: slice, states: np.ndarray) -> None:
            table[here.start - first : here.stop - first] = nodes.project(states)

        x = in_box(nodes.nodes.T, *box)
        try:
            marched = march(
                self.course,
                x,
                self.aim,
                self.effort,
                interval=(start, end),
                emit=emit,
                order=self.leg_order,
            )
        except Stalled as stall:
            raise unresolved(
                self.course, self.target, stall.states, stall.time, stall.error
            ) from None
        self.leg_order = marched.order
        link = nodes.project(marched.states.T)
        outputs = slice(int(first), int(last))
        return Stage(self.course, box, order, outputs, table, link, marched.edges, marched.order)


def _unit(x: np.ndarray, box: np.ndarray) -> np.ndarray:
    return ((2 * x - box.sum(0)) / (box[1] - box[0])).T
