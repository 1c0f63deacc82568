"""Carrying a cloud of states along a course, choosing each leg's length and order on the way."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from koopjax._compiling import compiled
from koopjax._flow import legs
from koopjax._flow.course import Course
from koopjax._flow.effort import LARGEST_BASIS, Effort
from koopjax._galerkin.series import series_length
from koopjax._polynomials.indices import basis_size, highest_order
from koopjax._polynomials.projection import OVERSAMPLING, projector

_leg = compiled(legs.leg)

_HIGHEST_ORDER = 24  # Past this, rounding in a leg grows faster than truncation falls.
_PATIENCE = 0.3  # Work spent on short legs before the next order is worth its compile time.


@dataclasses.dataclass(frozen=True)
class Aim:
    """What a march is asked for."""

    allowance: np.ndarray  # (m,) The sum of the legs' errors over the whole course.
    least: np.ndarray  # (m,) The smallest half-width of a box.
    pace: float  # The reference integrator's mean step, as a yardstick for the length of a leg.

    def tightened(self, factor: float) -> "Aim":
        return dataclasses.replace(self, allowance=self.allowance * factor)

    def limit(self, share: float, size: np.ndarray) -> np.ndarray:
        """The error allowed in a leg that is `share` of the course, for states of this size."""
        # The floor on the share lets very short legs pass a jump in an input.
        return self.allowance * max(share, 1e-3) + 16 * np.finfo(size.dtype).eps * size


class Marched(NamedTuple):
    edges: np.ndarray  # Where the legs meet, both ends included.
    order: int  # The highest that was used.
    states: np.ndarray  # (B, m), at the end.


class Stalled(Exception):
    """No affordable order and leg get the cloud any further."""

    def __init__(self, time: float, states: np.ndarray, error: np.ndarray, crowded: bool) -> None:
        self.time, self.states = time, states
        self.crowded = crowded
        """Whether a smaller cloud might get further."""
        self.error = error
        """What the error would come to, if the rest of the course went like the last leg."""


@functools.cache
def orders(dimension: int) -> tuple[int, ...]:
    """The orders to try for legs. Each has two or three times the basis of the one before."""
    size, found = 30 * dimension + 30, set()
    while size < 2 * LARGEST_BASIS:
        found.add(min(highest_order(dimension, min(size, LARGEST_BASIS)), _HIGHEST_ORDER))
        size = int(2.5 * size)
    return tuple(sorted((found | {12} if dimension == 1 else found) - {0}))


def leg_work(dimension: int, order: int, m: int, count: int) -> tuple[float, float]:
    """The work to assemble a leg, and to pass `count` states through it."""
    n, powers = basis_size(dimension, order), series_length(order)
    nodes = min((order + 1) ** dimension, OVERSAMPLING * n)
    assembly = 1e-4 + n * nodes * 1e-9 * (dimension + powers * (0.5 + 0.1 * m))
    return assembly, 1e-5 + count * n * 1e-9 * (dimension + 0.08 * powers * m)


def march(
    course: Course,
    x: np.ndarray,
    aim: Aim,
    effort: Effort,
    *,
    interval: tuple[float, float] | None = None,
    emit: Callable[[slice, np.ndarray], None] | None = None,
    ends: np.ndarray | None = None,
    order: int = 0,
    divisible: bool = False,
) -> Marched:
    """Carry states `(B, m)` over `interval`, by default the whole course.

    `emit` receives slices of the course's times with the states there, `(T, m, B)`. Each state
    stops at its own entry of `ends`. Orders below `order` are not tried. A `divisible` cloud
    stalls where its states would be cheaper to carry in smaller groups.
    """
    now, end = interval or (0.0, course.span)
    cloud = _Cloud(course, x, aim, effort, ends, order, divisible)
    done = int(np.searchsorted(course.times, now, side="right")) if now else 0
    if emit and not now and not course.times[0]:
        emit(slice(0, 1), cloud.x[None, :, : len(x)])
        done = 1
    edges, h = [now], 4 * aim.pace
    stops = np.r_[course.knots[course.knots < end], end]
    while now < end:
        stop = stops[np.searchsorted(stops, now, side="right")]
        pieces = np.ceil((stop - now) / h)
        then = stop if pieces <= 1 else now + (stop - now) / pieces
        then = max(then, np.nextafter(now, end))
        series, ratio = cloud.attempt(now, then)
        length = then - now
        if ratio <= 1:
            proposal = length * min((0.4 / max(ratio, 1e-9)) ** (1 / (min(cloud.order, 9) + 3)), 3)
        else:
            proposal = length * np.clip((0.3 / ratio) ** (1 / 6), 0.2, 0.7)
        h = max(h, proposal) if pieces <= 1 and proposal > length else proposal
        if ratio <= 1:
            last = int(np.searchsorted(course.times, then, side="right"))
            block = max(1, 2**22 // series[0].size)
            for first in range(done, last if emit else 0, block):
                here = slice(first, min(first + block, last))
                values = _sum(series, (course.times[here] - now) / length) + cloud.x
                emit(here, values[..., : len(x)])  # type: ignore[misc]
            cloud.x = cloud.x + legs.horner(series, (cloud.lengths(now, then) / length)[None])
            cloud.x = cloud.x.astype(course.dtype)
            now, done = then, last
            edges.append(now)
        if now < end and cloud.review(now, end, length, ratio <= 1, cut_short=pieces <= 1):
            h = max(h, aim.pace)
    return Marched(np.array(edges), cloud.order, cloud.x.T[: len(x)])


def bisect(states: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut a stalled cloud across its longest side. That soon isolates a state that runs away."""
    along = states[:, np.argmax(np.ptp(states, axis=0) / scale)]
    below = along < (along.min() + along.max()) / 2
    if below.all() or not below.any():
        below = np.arange(len(states)) < len(states) // 2
    return np.flatnonzero(below), np.flatnonzero(~below)


def _sum(series: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    return np.tensordot(fractions[:, None] ** np.arange(1, len(series) + 1), series, 1)


class _Cloud:
    """The states on the march, the order in use, and the judgement of when to raise it."""

    def __init__(
        self,
        course: Course,
        x: np.ndarray,
        aim: Aim,
        effort: Effort,
        ends: np.ndarray | None,
        order: int,
        divisible: bool,
    ) -> None:
        self.divisible = divisible
        self.course, self.aim, self.effort, self.count = course, aim, effort, len(x)
        # Few sizes, so that few programs are compiled.
        width = next((w for w in (32, 512) if len(x) <= w), -(-len(x) // 2048) * 2048)
        self.x = np.ascontiguousarray(np.resize(x, (width, x.shape[1])).T, course.dtype)
        self.ends = np.resize(np.inf if ends is None else ends, width)
        self.dimension = x.shape[1] + (course.forcing.reader is not None)
        self.ladder = [p for p in orders(self.dimension) if p >= order]
        if not self.ladder:
            raise Stalled(0.0, x, np.full(x.shape[1], np.inf), False)
        self.roughness: tuple[int, float] | None = None
        self.crowded, self.defect = False, np.full(x.shape[1], np.inf)
        self._restart(None)

    def _restart(self, now: float | None) -> None:
        self.wasted = 0.0
        self.window_start, self.window_work, self.window_attempts = now, 0.0, 0

    @property
    def order(self) -> int:
        return self.ladder[0]

    def work(self, order: int) -> float:
        return 1.5e-4 + sum(leg_work(self.dimension, order, *self.x.shape))

    def lengths(self, now: float, then: float) -> np.ndarray:
        return np.clip(self.ends - now, 0, then - now)

    def _errors(self, now: float, then: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        course, work = self.course, self.work(self.order)
        series, error, box = jax.device_get(
            _leg(
                course.dynamics,
                projector(self.dimension, self.order, course.dtype),
                self.x,
                self.lengths(now, then).astype(course.dtype),
                course.contexts(np.array([now, then]))[0],
                self.aim.least.astype(course.dtype),
            )
        )
        self.effort.spend(work, f"t = {course.clock(now):.4g} of {course.clock(course.span):.4g}")
        self.window_work += work
        self.window_attempts += 1
        spread = np.ptp(self.x, axis=1) / (box[1] - box[0])
        self.crowded = self.count > 1 and not (spread < 0.3).all()
        self.defect = error.max(1) / (then - now)
        return series, error.max(1), abs(box).max(0)

    def attempt(self, now: float, then: float) -> tuple[np.ndarray, float]:
        """A leg's series, and its error over the allowed one."""
        series, error, size = self._errors(now, then)
        return series, _worst(error, self.aim.limit((then - now) / self.course.span, size))

    def review(self, now: float, end: float, length: float, passed: bool, cut_short: bool) -> bool:
        """After an attempt, raise the order or give up if need be. True if anything changed."""
        if self.effort.left <= 0:
            raise self._stalled(now)
        if self.window_start is None:
            self.window_start = now
        slow = length < self.aim.pace / 2 and not (passed and cut_short)
        if slow and (not passed or self.window_attempts % 16 == 0) and self._too_rough(now, length):
            return True
        if slow and len(self.ladder) > 1:
            if length * self.work(self.ladder[1]) < self.aim.pace * self.work(self.order):
                self.wasted += self.work(self.order)
            if self.wasted > _PATIENCE:
                return self._raise_order(now)
        if self.window_attempts >= 2000 or (self.window_work > 3 and self.window_attempts >= 12):
            needed = self.window_work * (end - now)
            if needed > 2 * self.effort.left * (now - self.window_start):
                if not slow:
                    raise self._stalled(now)
                return self._raise_order(now)
            self.window_start, self.window_work, self.window_attempts = now, 0.0, 0
        return False

    def _too_rough(self, now: float, length: float) -> bool:
        """Act if the field is unresolved on the cloud itself, which no shorter leg can cure."""
        instant = max(1e-3 * length, 4 * np.spacing(now))
        _, error, size = self._errors(now, now + instant)
        step = self.aim.pace
        excess = _worst(error * step / instant, self.aim.limit(step / self.course.span, size))
        if excess <= 1:
            return False
        earlier, self.roughness = self.roughness, (self.order, excess)
        if len(self.ladder) == 1 and excess < 30:
            # The estimate is a cautious one. Go on, and let the final check judge.
            self.aim = self.aim.tightened(2 * excess)
            return True
        if not np.isfinite(excess):
            raise self._stalled(now)
        if earlier is not None and earlier[0] < self.order and earlier[1] > 100:
            decay = np.log(earlier[1] / excess) / (self.order - earlier[0])
            if np.log(excess / 30) > 1.3 * decay * (self.ladder[-1] - self.order):
                raise self._stalled(now)
        return self._raise_order(now)

    def _stalled(self, now: float) -> Stalled:
        error = self.defect * (self.course.span - now)
        return Stalled(now, self.x.T[: self.count], error, self.crowded)

    def _raise_order(self, now: float) -> bool:
        if len(self.ladder) == 1:
            raise self._stalled(now)
        alone = self.count * self.work(orders(self.dimension)[0])
        if self.divisible and self.crowded and self.work(self.ladder[1]) > max(alone / 8, 5e-3):
            raise self._stalled(now)
        del self.ladder[0]
        self._restart(now)
        return True


def _worst(error: np.ndarray, limit: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        ratio = float(np.max(error / limit))
    return np.inf if np.isnan(ratio) else ratio
