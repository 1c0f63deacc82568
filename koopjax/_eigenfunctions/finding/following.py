"""Following the motion from a state until it shows its attractor, or shows that it has none.

The motion is solved in *windows* of time. They grow until the state is at rest or oscillates. From
then on they hold a few oscillations or many, in turn, so that both a simple cycle and a long burst
can be seen to repeat. After each series of such windows comes a *leap*: one long run, with up to as
many oscillations as all before it. These runs are unchecked, since chaos would fail any check. They
give only a guess, which Newton's method then makes exact. A *turn* is one oscillation.
"""

import itertools

import numpy as np

from koopjax._checks import working_dtype
from koopjax._eigenfunctions.attractor import Attractor
from koopjax._eigenfunctions.field import ScaledField, rounding
from koopjax._eigenfunctions.finding import cycle, equilibrium
from koopjax._eigenfunctions.finding.floquet import about_cycle
from koopjax._eigenfunctions.finding.refusals import no_attractor
from koopjax._eigenfunctions.finding.sizes import fastest_rate, natural_sizes
from koopjax._eigenfunctions.finding.windows import SAMPLES, Window, precision
from koopjax._ode.status import Status
from koopjax._solving.solve import solve

_WINDOW_OSCILLATIONS = (12, 48, 192)  # The oscillations in the windows between two leaps.
_FEWEST_TURNS = 4  # A window with fewer oscillations is too short to show a period.

# The oscillations after which a motion is given up. It gets more while its range is changing, since
# it may then be on its way to a weak attractor.
_MAX_TURNS, _MAX_TURNS_IF_GROWING, _MAX_TURNS_IF_SETTLING = 2_000, 5_000, 100_000
_STEADY_CHANGE, _GROWING_CHANGE = 0.02, 0.2  # Relative changes of the range between two leaps.

_MOST_GROWTH = 4.0
"""The swings may grow by this factor in one window. Larger swings may be faster and cost more."""

_ENDLESS_FACTOR = 1e25  # A state or a time that has grown by this factor is taken to grow for ever.
_AT_REST_SHARE = 1e-3  # A motion within this share of the sizes from an equilibrium is at rest.
# An orbit that lies farther than this from the motion may not be the one that the motion reaches.
_MAX_CYCLE_DISTANCE = 0.02

_LEAD = 0.0382
"""The mesh begins this share of the period after the peak. A field may have a switch at the peak,
or half a period later, and no section should lie on one."""


class _Follower:
    """The motion from one start, as far as it has been solved."""

    def __init__(self, field: ScaledField, start: np.ndarray) -> None:
        self.field, self.state, self.time = field, start, 0.0
        # `low` and `high` bound the motion so far, and `recent` holds its latest magnitudes.
        self.low, self.high, self.recent = start, start, abs(start)
        velocity = field.rates(start[None])[0]
        if not np.isfinite(velocity).all():
            raise no_attractor("singularity", start, 0.0)
        speed = np.nan_to_num(abs(velocity / start), nan=0, posinf=0).max()
        self.first_rate = fastest_rate(field.jacobians(start[None])[0]) or speed or 1.0
        self.sizes = natural_sizes(field, start, 0 * start, self.first_rate)
        self.bound = _ENDLESS_FACTOR * np.maximum(self.sizes, abs(start))

    def advance(self, duration: float) -> Window:
        """Solve the next window, and raise if the motion ends in it."""
        tol = precision() * np.maximum(self.recent, 1e-6 * self.sizes)
        # A second state starts slightly off the first, to show whether the motion is chaotic.
        nudge = max(1e-7, 100 * rounding()) * self.recent * np.cos(np.arange(len(tol)))
        states = np.array([self.state, self.state + nudge], working_dtype())
        field, ts = self.field.for_duration, np.linspace(0, 1, SAMPLES)
        sol = solve(field, states, ts, duration, tol=tol, throw=False, check=False)
        path, twin = np.asarray(sol.ys, float)
        if not np.isfinite(path).all():
            grows = np.asarray(sol.status)[0] == Status.BLOW_UP or self.has_grown()
            raise no_attractor("escape" if grows else "singularity", self.state, self.time)
        self.state, self.time = path[-1], self.time + duration
        if (abs(self.state) > self.bound).any():
            raise no_attractor("escape", self.state, self.time)
        self.low, self.high = np.minimum(self.low, path.min(0)), np.maximum(self.high, path.max(0))
        self.recent = abs(path[SAMPLES // 2 :]).max(0)
        extents = np.maximum(self.high - self.state, self.state - self.low)
        self.sizes = natural_sizes(self.field, self.state, extents, 1 / self.time)
        return Window(path, twin, duration, self.sizes)

    def has_grown(self) -> bool:
        """Return whether the state is already a million times as large as at the start."""
        return bool((abs(self.state) > 1e6 * self.bound / _ENDLESS_FACTOR).any())


def find_attractor(field: ScaledField, start: np.ndarray) -> tuple[Attractor, float]:
    """Return the attractor that the motion from `start` reaches, and a time by which it is near.

    The `field` must have sizes of one.

    Raises:
        AccuracyError: If the motion reaches neither a stable equilibrium nor a limit cycle.
    """
    motion = _Follower(field, start)
    duration, turns, ranges = 16 / motion.first_rate, 0.0, np.zeros(len(start))
    window_lengths, may_seek_cycle = itertools.cycle(_WINDOW_OSCILLATIONS), True
    while motion.time * motion.first_rate < _ENDLESS_FACTOR:
        window = motion.advance(duration)
        if (attractor := _at_rest(motion, window)) is not None:
            return attractor, motion.time
        if (count := window.oscillations()) < _FEWEST_TURNS:
            duration *= 4
            continue
        if may_seek_cycle and (recurrence := window.recurrence()) is not None:
            if (attractor := _on_cycle(field, window, *recurrence)) is not None:
                return attractor, motion.time
            may_seek_cycle = False  # The search is not repeated until after the next leap.
        turn_time, turns, next_turns = duration / count, turns + count, next(window_lengths)
        longest = window.time_to_grow(_MOST_GROWTH)
        if next_turns == _WINDOW_OSCILLATIONS[0] and turns > _WINDOW_OSCILLATIONS[-1]:
            leap = motion.advance(min(turns * turn_time, longest))
            changes = (leap.ranges - ranges) / leap.scales
            turns, ranges, may_seek_cycle = turns + leap.duration / turn_time, leap.ranges, True
            if cause := _reason_to_give_up(field, window, changes, turns):
                raise no_attractor(cause, motion.state, motion.time, turns)
        duration = min(next_turns * turn_time, longest)
    raise no_attractor("escape" if motion.has_grown() else "neutral", motion.state, motion.time)


def _at_rest(motion: _Follower, window: Window) -> Attractor | None:
    """Return the stable equilibrium at which the window ends, or None if there is none yet.

    It raises an error if the motion stays at an equilibrium that is not stable.
    """
    field = motion.field.resized(window.sizes)
    path = window.path / field.sizes
    if np.ptp(path[-SAMPLES // 8 :], axis=0).max() > _AT_REST_SHARE:
        return None
    root = equilibrium.root_near(field, path[-1], 10 * precision() * max(abs(path[-1]).max(), 1e-6))
    if root is None or abs(root - path[-1]).max() > _AT_REST_SHARE:
        return None
    kind, growth = equilibrium.stability(field, root)
    if kind == "stable":
        return equilibrium.about_equilibrium(field, root)
    # Any departure that a float can hold would have grown by now.
    has_stayed = growth * window.duration > 1e3 and abs(path - root).max() <= _AT_REST_SHARE
    if kind != "unstable" or has_stayed:
        raise no_attractor(kind, root * field.sizes, motion.time)
    return None


def _on_cycle(
    field: ScaledField, window: Window, point: np.ndarray, period: float
) -> Attractor | None:
    """Return the limit cycle near a `point` of the window, or None. Raise for a neutral orbit."""
    if _keeps_volume(field, window):
        raise no_attractor("centre", point)
    sizes = _sizes_on_cycle(field, window, point)
    eigenvalues = np.linalg.eigvals(field.jacobians(window.path[:: SAMPLES // 64 - 1]))
    field = field.resized(sizes).with_stiffness(-eigenvalues.real.min() * period / (2 * np.pi))
    orbit = cycle.orbit_through(field, point / field.sizes, period)
    if orbit is not None and orbit.is_neutral:
        raise no_attractor("centre", point)
    if orbit is None or orbit.multiplier > 1:
        return None
    if abs(orbit.points[0] - point / field.sizes).max() > _MAX_CYCLE_DISTANCE:
        return None
    period = cycle.least_period(orbit)
    if (orbit := cycle.refined(orbit)) is None:
        return None
    # The mesh is made anew from the peak, so that the result does not depend on the start.
    field, peak, lead = orbit.field, cycle.peak_of(orbit), _LEAD * period
    first = field.solved(peak[None], np.array([lead])).states[0]
    orbit = cycle.orbit_through(field, first, period, exactly=orbit.jacobians.are_exact)
    orbit = orbit and cycle.refined(orbit)
    return None if orbit is None else about_cycle(orbit, peak * field.sizes, lead)


def _sizes_on_cycle(field: ScaledField, window: Window, point: np.ndarray) -> np.ndarray:
    """Return each component's amplitude on the cycle, or more for one that hardly takes part."""
    amplitudes, shares = window.ranges / 2, window.ranges / window.sizes
    natural = natural_sizes(field, point, amplitudes, 1 / window.duration)
    sizes = np.minimum(natural * (amplitudes / natural).max(), 4 * amplitudes)
    return np.where(shares > 1e-2 * shares.max(), sizes, shares.max() * window.sizes / 2)


def _keeps_volume(field: ScaledField, window: Window) -> bool:
    """Return whether the divergence is zero all along the window, so that nothing attracts."""
    diagonals = np.diagonal(field.jacobians(window.path[::4]), axis1=1, axis2=2)
    return bool((abs(diagonals.sum(1)) <= 16 * rounding() * abs(diagonals).sum(1)).all())


def _reason_to_give_up(
    field: ScaledField, window: Window, changes: np.ndarray, turns: float
) -> str | None:
    """Return why a motion has no attractor after `turns` oscillations, or None if it yet may.

    The `window` is a long one, and `changes` are those of the ranges between the last two leaps.
    """
    if turns < _MAX_TURNS:
        return None
    if window.is_sensitive:
        return "chaos"
    if changes.max() > _GROWING_CHANGE:
        return "escape" if turns > _MAX_TURNS_IF_GROWING else None
    if abs(changes).max() > _STEADY_CHANGE and turns < _MAX_TURNS_IF_SETTLING:
        return None
    return "centre" if _keeps_volume(field, window) else "unsettled"
