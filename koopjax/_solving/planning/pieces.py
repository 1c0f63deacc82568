"""Cutting a dense map's span into pieces, on each of which a short series follows the motion.

The first pieces lie between the times in `breaks`. A sample of the states is integrated through the
nodes of a trial series on each. A piece is halved unless its last coefficients are negligible.
This only proposes the pieces: the map is checked afterwards, at other times and on other states.
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps.timegrid import TimeGrid
from koopjax._polynomials.legendre import norms
from koopjax._solving.planning import breaks
from koopjax._solving.problem import OdeProblem
from koopjax._solving.refusals import AccuracyError

TRIAL_DEGREE = 15
"""A higher degree needs fewer coefficients in all, but more work for each time that is read."""

_SPARE = 2
"""The last coefficients of a trial series, which must be negligible. One alone could vanish by
symmetry."""

_SHARE = 0.03
"""Of the tolerance, for the coefficients that are left out. Interpolation doubles that error, and
states beyond the sample may have a few times more."""

_NOISE = 4.0  # Roundings of the values, below which coefficients say nothing.
_SHORTEST = 16.0  # Roundings of the time. A piece that is no longer cannot be halved.
_MOST_HALVINGS = 1024  # In all. They allow some hundreds of oscillations.
_AT_ONCE = 512  # Pieces in one run of the sample, which bounds its memory.

MOST_VALUES = 2**16
"""Of one state, at all the nodes. Planning holds them for thousands of states at once."""

Sampler = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From times `(T,)` to a sample's values `(N, T, C)` there, and their tolerances `(T, C)`."""


def smooth_pieces(problem: OdeProblem, points: np.ndarray) -> TimeGrid:
    """Return the longest pieces of the span on which nothing jumps or switches for all `points`."""
    timeline = problem.timeline
    first, last = min(timeline.ts.min(), timeline.t0), max(timeline.ts.max(), timeline.t0)
    jumps = breaks.jump_times(problem, points)
    inner = np.r_[jumps, breaks.kink_times(problem, points[0], first, last), timeline.t0]
    edges = np.unique(np.r_[first, inner[(inner > first) & (inner < last)], last])
    if first == last or last in jumps:
        edges = np.r_[edges, last]
    return TimeGrid(edges[:-1], edges[1:], jumps, TRIAL_DEGREE)


def resolved(problem: OdeProblem, smooth: TimeGrid, sampler: Sampler, columns: int) -> TimeGrid:
    """Return the `smooth` pieces, cut as finely as a sample needs, with the degree that it needs.

    Args:
        problem: The map's problem, for its precision and for the wording of a refusal.
        smooth: The result of `smooth_pieces`.
        sampler: Gives the values that the series must follow.
        columns: The number `C` of those values at one time.

    Raises:
        AccuracyError: If the pieces would be too many or too short.
    """
    pending, starts, degree = smooth, np.empty(0), 1
    while len(pending.starts):
        count = len(starts) + len(pending.starts)
        if count * (degree + 1) * columns > MOST_VALUES:
            _refuse_size(problem, smooth, count)
        if count > len(smooth.starts) + _MOST_HALVINGS:
            _refuse_size(problem, smooth, count)
        degrees = _needed_degrees(pending, sampler)
        is_resolved = degrees <= TRIAL_DEGREE - _SPARE
        starts = np.r_[starts, pending.starts[is_resolved]]
        degree = int(degrees[is_resolved].max(initial=degree))
        pending = _halved(problem, pending.take(~is_resolved))
    if len(starts) * (degree + 1) * columns > MOST_VALUES:
        _refuse_size(problem, smooth, len(starts))
    edges = np.r_[np.sort(starts), smooth.ends[-1]]
    return TimeGrid(edges[:-1], edges[1:], smooth.jumps, degree)


def _needed_degrees(trial: TimeGrid, sampler: Sampler) -> np.ndarray:
    """Return for each piece the degree beyond which the sample's coefficients are negligible."""
    degrees = []
    for first in range(0, len(trial.starts), _AT_ONCE):
        some = trial.take(slice(first, first + _AT_ONCE))
        nodes = some.nodes()
        values, tol = sampler(nodes.ravel())
        by_piece = np.moveaxis(values, 0, 1).reshape(*nodes.shape, -1)
        noise = _NOISE * np.finfo(working_dtype()).eps * abs(by_piece).max(1, keepdims=True)
        tol = np.tile(tol.reshape(*nodes.shape, -1).min(1, keepdims=True), len(values))
        peaks = abs(some.series(by_piece)) * norms(trial.degree)[:, None]
        tails = np.cumsum(peaks[:, ::-1], axis=1)  # The most that the last few terms add.
        is_negligible = (tails <= np.maximum(_SHARE * tol, noise)).all(2)
        degrees.append(trial.degree - is_negligible.sum(1))
    return np.concatenate(degrees)


def _halved(problem: OdeProblem, pieces: TimeGrid) -> TimeGrid:
    """Return both halves of each piece. They meet at a time that the map's precision can hold."""
    eps, lengths = np.finfo(problem.dtype).eps, pieces.ends - pieces.starts
    # Times near zero are held more finely, but no faster than the integrator's shortest step.
    span = abs(problem.timeline.ts - problem.timeline.t0).max()
    is_too_short = lengths <= _SHORTEST * eps * np.maximum(abs(pieces.starts), eps**2 * span)
    if is_too_short.any():
        when = float(pieces.starts[is_too_short][0])
        raise AccuracyError(
            f"cannot meet the tolerance at every time: near t = {when:.6g} the state changes "
            f"faster than a time in {problem.dtype} can show.\nRemedy: Leave out dense=True and "
            "plan for the times that you need. Or loosen tol, count the time from t0, or use "
            "float64 (x64).",
            time=when,
            cause="float32" if problem.dtype == np.float32 else "rounding",
        )
    middles = (pieces.starts + lengths / 2).astype(problem.dtype)
    starts, ends = np.sort(np.r_[pieces.starts, middles]), np.sort(np.r_[middles, pieces.ends])
    return pieces._replace(starts=starts, ends=ends)


def _refuse_size(problem: OdeProblem, smooth: TimeGrid, count: int) -> NoReturn:
    if len(smooth.starts) > count / 2:
        cause, reason = "spread", f"it has {len(smooth.starts) - 1:,} jumps, knots or switches"
    elif any(problem.system.switches.varies) or problem.system.has_hidden_switches:
        cause, reason = "kink", "the field is not smooth, and states switch at different times"
    else:
        cause, reason = "spread", "the motion changes too often over so long a horizon"
    raise AccuracyError(
        f"cannot meet the tolerance at every time: the span would need {count:,} or more pieces, "
        f"which is too many for a dense map.\nLikely cause: {reason}.\nRemedy: Leave out "
        "dense=True and plan for the times that you need, or use solve. Or shorten the horizon, or "
        "loosen tol.",
        time=problem.timeline.t0,
        cause=cause,
    )
