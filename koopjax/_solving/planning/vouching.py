"""Evaluating a cloud's polynomial, and finding the states for which it can vouch.

A polynomial errs most where its nodes say least, far from the centre, and where the outputs are
extreme. Every state gets a *risk* of each kind. The riskiest states, and some at random, are
integrated. If one of those fails, all that are nearly as risky are left to the direct method, and
the check is repeated at the new edge.
"""

from typing import NamedTuple

import numpy as np

from koopjax._compiling import on_all_cores
from koopjax._maps.projection import Projection, leverage
from koopjax._maps.region import Region
from koopjax._maps.sampling import spread_ranks
from koopjax._ode.status import Status
from koopjax._polynomials.legendre import host_series
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.comparison import reached
from koopjax._solving.integrating.direct import Checked, Settings
from koopjax._solving.planning.courses import Pattern
from koopjax._solving.problem import Problem

LIMIT = 0.5
"""The share of the tolerance that a checked state may use. The rest is for those not checked."""

REACH = 30.0
"""The leverage beyond which the nodes say too little about a state."""

_CHECKS = 96  # States of each kind of risk, and at random, in one round.
_KINKED_CHECKS = 1024  # The same where no gap shows a kink, which few states might meet.
_ROUNDS = 4
_WATCHED = 8  # Outputs whose extremes count as a risk.
_MOST_LEFT = 0.3  # The share of states that may be left to the direct method for their risk.
_FEWEST_SERVED = 0.2  # With a smaller share of the states within reach, a check would not pay.
_FAR = 1.5  # Half-widths of the region, beyond which nothing is extrapolated.
_DOUBT = 1 / 8  # The careful run's error is at most this share of the rough run's.
_PIECE, _LONGEST_PIECE = 2**17, 2**13  # Values and states that a thread takes at a time.


class CloudMap(NamedTuple):
    region: Region
    projection: Projection
    pattern: Pattern
    method: str


class Served(NamedTuple):
    states: np.ndarray  # (N,) Whether each was served.
    error: np.ndarray  # (Q,)
    method: str


def errors(problem: Problem, values: np.ndarray, found: Checked) -> np.ndarray:
    """`(N, Q)` of a polynomial's values, against the integrator's. Infinite where one has none."""
    truth = found.run.values
    exists = reached(problem.job(found.run.last, None, True), truth, np)
    error = (
        abs(values - truth) + _DOUBT * found.error + np.finfo(problem.dtype).eps * abs(truth) / 2
    )
    error = np.where(exists, error, np.where(np.isnan(values), 0, np.inf))
    return np.where((found.status == Status.OK)[:, None] & ~np.isnan(error), error, np.inf)


def vouch(
    problem: Problem,
    found: CloudMap,
    points: np.ndarray,
    usable: np.ndarray,
    settings: Settings,
    values: np.ndarray,
    nodes: np.ndarray,
) -> Served | None:
    """Write the `values` of all the points. None if too few of them can be trusted."""
    tol = settings.target.columns[0]
    risks, trusted = _evaluate(found, points, tol, values)
    trusted &= usable
    if np.count_nonzero(trusted) < _FEWEST_SERVED * np.count_nonzero(usable):
        return None
    seen = np.zeros(len(points), bool)
    seen[nodes] = True  # A node would flatter the polynomial.
    checks = _KINKED_CHECKS if problem.system.is_loose else _CHECKS
    allowance, rng = _MOST_LEFT * np.count_nonzero(trusted), np.random.default_rng(1)
    for _ in range(_ROUNDS):
        rows = np.flatnonzero(trusted & ~seen)
        if not len(rows):
            return None
        rows = np.unique(
            np.concatenate([rng.choice(rows, checks), *(_riskiest(r, rows, checks) for r in risks)])
        )
        error = errors(problem, values[rows], direct.integrate(problem, points[rows], settings))
        failed = rows[(error > LIMIT * tol).any(1)]
        if not len(failed):
            on_nodes = found.projection.error[: len(tol)]
            return Served(trusted, np.maximum(error.max(0), on_nodes), found.method)
        left = _nearly_as_risky(risks.compress(trusted, axis=1), risks[:, failed])
        allowance -= np.count_nonzero(left)
        if allowance < 0:
            return None
        trusted[trusted] = ~left
    return None


def _riskiest(risk: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """About `count` of the rows, crowded toward the highest risk."""
    risk, top = risk[rows], min(32 * count, len(rows))
    # The top of a sample gives a floor, which spares a partition of them all.
    sample = risk[:: max(len(rows) // (16 * top), 1)]
    above = np.flatnonzero(risk >= np.partition(sample, -top)[-top])
    highest = above[np.argpartition(-risk[above], top - 1)[:top]]
    return rows[highest[np.argsort(-risk[highest])][spread_ranks(count, top)]]


def _nearly_as_risky(risks: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Blame each failure on the kind of risk in which it ranks highest, and double that rank."""
    ordered = np.sort(-risks, axis=1)
    ranks = np.array(
        [np.searchsorted(row, -mine, "right") for row, mine in zip(ordered, failed, strict=True)]
    )
    worst = np.where(ranks == ranks.min(0), ranks, 0).max(1)
    cuts = np.minimum(2 * worst + _CHECKS // 4, risks.shape[1] - 1)
    return np.any(-risks <= ordered[np.arange(len(risks)), cuts, None], axis=0)


def _evaluate(
    found: CloudMap, points: np.ndarray, tol: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Write the values, and return the risks `(kinds, N)` and which points are within reach."""
    region, projection, pattern, _ = found
    coefficients, width = projection.coefficients, projection.coefficients.shape[1]
    series = host_series(projection.indices, np.hstack([coefficients, projection.probes]))
    watched = np.argsort(-projection.error[: len(tol)] / tol)[:_WATCHED]
    middle = coefficients[0, watched, None] * 0.5 ** (region.dimension / 2)
    spread = np.linalg.norm(coefficients[1:, watched], axis=0)[:, None]
    spread = np.where(spread > 0, spread, np.inf)
    risks = np.zeros((3 + (pattern.fitted is not None), len(points)), np.float32)
    trusted, length = np.empty(len(points), bool), min(max(_PIECE // width, 512), _LONGEST_PIECE)

    def fill(first: int) -> None:
        piece = slice(first, first + length)
        z = region.unit(points[piece])
        columns, probes = np.split(series(z), [width], axis=1)
        extreme = abs((columns.T[watched] - middle) / spread).max(0)
        z *= z
        risks[:3, piece] = leverage(probes.T), extreme, z.sum(0)
        near = (z.max(0, initial=0) <= _FAR**2) & (risks[0, piece] <= REACH)
        trusted[piece] = near & region.holds(points[piece])
        margin = pattern.margin(columns, projection.error, tol)
        if margin is not None:
            risks[3, piece], trusted[piece] = -margin, trusted[piece] & (margin > 0)
        values[piece] = pattern.values(columns)

    on_all_cores(fill, range(0, len(points), length))
    return risks, trusted
