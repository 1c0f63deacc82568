"""Cutting a dense map's span into pieces, on each of which a short series follows the motion.

The first pieces lie between the times that `breaks.py` finds. A sample of the states is integrated
through the nodes of a trial series on each. A piece is halved unless its last coefficients are
negligible. Halving leaves many pieces shorter than they need be, so their edges are then spread
anew, to give each the same error (de Boor's equidistribution, in *A Practical Guide to Splines*,
chapter 12). This only proposes the pieces: the map is checked afterwards, at other times and on
other states.

A piece's *load* is its length over the longest length that a series could resolve there.
"""

import contextlib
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

_TAIL_TERMS = 2
"""This many of a trial series' last coefficients must be negligible. One alone could vanish by
symmetry."""

_SHARE = 0.03
"""The share of the tolerance for the coefficients that are left out. Interpolation doubles that
error, and states beyond the sample may have a few times more."""

# When the edges are spread, a piece gets this share of its longest possible length.
_SPREAD_LOAD = 0.93
# Spreading is tried if it promises less than this share of the coefficients.
_WORTH_SPREADING = 0.9
# Coefficients below this many roundings of the values say nothing.
_NOISE_ROUNDINGS = 4.0
# A piece of at most this many roundings of the time cannot be halved.
_MIN_PIECE_ROUNDINGS = 16.0
# One run of the sample takes at most this many pieces, which bounds its memory.
_PIECES_PER_RUN = 512

MOST_HALVINGS = 1024
"""There are at most this many halvings in all, which allow some hundreds of oscillations."""

MOST_HALVINGS_WITH_KINKS = 64
"""The most halvings if states cross a switch, each at its own time. Pieces then pile up around the
kinks of the sample alone. That does nothing for other states, and makes every node slow to
integrate."""

MOST_VALUES = 2**16
"""The most values of one state at all the nodes. Planning holds them for thousands of states."""

Sampler = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function that takes times `(T,)`, and returns a sample's values `(N, T, C)` there and their
tolerances `(T, C)`. `C` is the number of values at one time."""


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


def resolved(
    problem: OdeProblem,
    smooth: TimeGrid,
    sampler: Sampler,
    columns: int,
    most_halvings: int = MOST_HALVINGS,
) -> TimeGrid:
    """Return the `smooth` pieces, cut as finely as a sample needs, with the degree that it needs.

    Args:
        problem: The map's problem, for its precision and for the wording of a refusal.
        smooth: The result of `smooth_pieces`.
        sampler: Gives the values that the series must follow.
        columns: The number `C` of those values at one time.
        most_halvings: How many pieces may be added to the `smooth` ones.

    Raises:
        AccuracyError: If the pieces would be too many or too short.
    """
    grid, loads = _by_halving(problem, smooth, smooth, sampler, columns, most_halvings)
    even = _spread(problem, smooth, grid, loads)
    if len(even.starts) * (TRIAL_DEGREE - _TAIL_TERMS + 1) < _WORTH_SPREADING * grid.node_count:
        with contextlib.suppress(AccuracyError):
            even = _by_halving(problem, smooth, even, sampler, columns, most_halvings)[0]
            grid = even if even.node_count < grid.node_count else grid
    return grid


def _by_halving(
    problem: OdeProblem,
    smooth: TimeGrid,
    pending: TimeGrid,
    sampler: Sampler,
    columns: int,
    most_halvings: int,
) -> tuple[TimeGrid, np.ndarray]:
    """Halve the `pending` pieces until all are resolved. Return them, and each one's load."""
    starts, loads, degree = np.empty(0), np.empty(0), 1
    while True:
        count = len(starts) + len(pending.starts)
        is_too_large = count * (degree + 1) * columns > MOST_VALUES
        if is_too_large or count > len(smooth.starts) + most_halvings:
            _refuse_size(problem, smooth, count)
        if not len(pending.starts):
            edges = np.r_[np.sort(starts), smooth.ends[-1]]
            return TimeGrid(edges[:-1], edges[1:], smooth.jumps, degree), loads[np.argsort(starts)]
        tails = _tails(pending, sampler)
        # A term of degree j grows about as the j-th power of a piece's length. So this root of the
        # tail is the piece's load.
        load = tails[:, _TAIL_TERMS - 1] ** (1 / (TRIAL_DEGREE - _TAIL_TERMS + 1))
        is_resolved = load <= 1
        starts, loads = np.r_[starts, pending.starts[is_resolved]], np.r_[loads, load[is_resolved]]
        degree = int((TRIAL_DEGREE - (tails <= 1).sum(1))[is_resolved].max(initial=degree))
        pending = _halved(problem, pending.take(~is_resolved))


def _tails(trial: TimeGrid, sampler: Sampler) -> np.ndarray:
    """Return the size of the tails of the series on each of the `P` pieces of a `trial` grid.

    The result is `(P, degree + 1)`. Column `j` is the most that the last `j + 1` terms add to any
    value, over the error that is allowed.
    """
    tails = []
    for first in range(0, len(trial.starts), _PIECES_PER_RUN):
        batch = trial.take(slice(first, first + _PIECES_PER_RUN))
        nodes = batch.nodes()
        values, tol = sampler(nodes.ravel())
        by_piece = np.moveaxis(values, 0, 1).reshape(*nodes.shape, -1)
        noise = (
            _NOISE_ROUNDINGS * np.finfo(working_dtype()).eps * abs(by_piece).max(1, keepdims=True)
        )
        tol = np.tile(tol.reshape(*nodes.shape, -1).min(1, keepdims=True), len(values))
        peaks = abs(batch.series(by_piece)) * norms(trial.degree)[:, None]
        tails.append((np.cumsum(peaks[:, ::-1], 1) / np.maximum(_SHARE * tol, noise)).max(2))
    return np.concatenate(tails)


def _spread(problem: OdeProblem, smooth: TimeGrid, grid: TimeGrid, loads: np.ndarray) -> TimeGrid:
    """Return the `smooth` pieces, each cut into parts that share its `loads` equally."""
    edges, total = np.r_[grid.starts, grid.ends[-1]], np.r_[0, np.cumsum(loads)]
    cuts = [smooth.starts]
    for start, end in zip(smooth.starts, smooth.ends, strict=True):
        low, high = np.interp([start, end], edges, total)
        shares = np.linspace(low, high, int((high - low) / _SPREAD_LOAD) + 2)[1:-1]
        inner = np.interp(shares, total, edges).astype(problem.dtype).astype(float)
        cuts.append(inner[(inner > start) & (inner < end)])
    edges = np.r_[np.unique(np.concatenate(cuts)), smooth.ends[-1]]
    return smooth._replace(starts=edges[:-1], ends=edges[1:])


def _halved(problem: OdeProblem, pieces: TimeGrid) -> TimeGrid:
    """Return both halves of each piece. They meet at a time that the map's precision can hold."""
    eps, lengths = np.finfo(problem.dtype).eps, pieces.ends - pieces.starts
    # Times near zero are held more finely, but no faster than the integrator's shortest step.
    span = abs(problem.timeline.ts - problem.timeline.t0).max()
    is_too_short = lengths <= _MIN_PIECE_ROUNDINGS * eps * np.maximum(
        abs(pieces.starts), eps**2 * span
    )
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
    """Raise the `AccuracyError` for a span that would need `count` pieces or more."""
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
