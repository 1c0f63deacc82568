"""Checking polynomials on a whole domain: new points, and then more around the worst of them.

`D` is the length of a point. Unit coordinates span `[-1, 1]` on each axis that is not flat.
"""

from collections.abc import Callable

import numpy as np

from koopjax._maps import stages
from koopjax._maps.domain import Domain
from koopjax._maps.stages import Stage
from koopjax._solving.planning.planner import LIMIT, CheckResult

# A check of one polynomial starts with this many points. A chain errs less evenly, and gets four
# times as many.
_FIRST_POINTS = 512
# The check then climbs toward the largest error, with this many further batches of points.
_CLIMBING_BATCHES = 2
# Each of those batches is drawn around this many of the worst points so far.
_LEADS = 8
# At most this many outputs are held at once. Only a map with thousands of times has more.
_MAX_HELD_OUTPUTS = 2**24


def rows_at_once(columns: int) -> int:
    """Return how many points may be evaluated together, if each has this many outputs."""
    return max(_MAX_HELD_OUTPUTS // max(columns, 1), 8 * _LEADS)


def limit_on(domain: Domain) -> float:
    """Return the share of the tolerance that a checked point of this domain may use.

    With few axes the check leaves no corner unseen, so less of the tolerance need be kept in
    reserve for the points that are not checked.
    """
    return 0.7 if domain.dimension <= 4 else LIMIT


def check_domain(
    domain: Domain,
    planned: list[Stage],
    errors: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tol: np.ndarray,
    suspects: np.ndarray | None = None,
) -> CheckResult:
    """Check polynomials on new points, and then on more points near the worst of those.

    Args:
        domain: Where the polynomials must hold.
        planned: One polynomial, or the stages of a chain.
        errors: A function that takes points `(N, D)` and the polynomials' values `(N, Q)` there,
            and returns the errors of those values.
        tol: `(Q,)` the tolerance of each output.
        suspects: Further points to check, in unit coordinates.

    Returns:
        A verdict whose `result` is `planned` if they pass.
    """
    rng, thickness = np.random.default_rng(2), (domain.box[1] - domain.box[0]) * domain.flat

    largest_error = np.zeros(len(tol))  # Each output's error, over all the points so far.

    def error_ratios_at(z: np.ndarray) -> np.ndarray:
        """Return each point's largest error over its tolerance, and update `largest_error`."""
        y = domain.coordinates(z)
        if thickness.any():  # A flat side may have some width.
            y += thickness * rng.uniform(-0.5, 0.5, y.shape)
        ratios = []
        for batch in np.array_split(y, -(-len(y) // rows_at_once(len(tol)))):
            error = errors(domain.states(batch), stages.evaluate(planned, batch))
            np.maximum(largest_error, error.max(0), out=largest_error)
            ratios.append((error / tol).max(1))
        return np.concatenate(ratios)

    # The outputs' linear parts point to where they are largest, and least linear.
    first = np.hstack([planned[0].table, planned[0].link])
    linear = first[1 : 1 + domain.dimension, :: max(1, first.shape[1] // 32)].T
    fresh = domain.sample(_FIRST_POINTS * (1 if len(planned) == 1 else 4), 1)
    z = np.vstack([fresh, domain.farthest(np.r_[linear, -linear])])
    z = z if suspects is None else np.vstack([z, suspects])
    ratios = error_ratios_at(z)
    for _ in range(_CLIMBING_BATCHES):
        leads = z[np.argsort(-ratios)[:_LEADS]].repeat(_FIRST_POINTS // _LEADS // 4, 0)
        # Moving only some coordinates lets a point slide along the edge that it is on.
        moved = rng.random(leads.shape) < max(0.2, 1.5 / max(z.shape[1], 1))
        steps = rng.normal(size=leads.shape) * rng.choice([0.003, 0.03, 0.3, 3], (len(leads), 1))
        near = domain.confined(leads + moved * steps)
        z, ratios = np.vstack([z, near]), np.r_[ratios, error_ratios_at(near)]
    worst = z[np.argsort(-ratios)[: 8 * _LEADS]]
    return CheckResult(
        planned if (largest_error <= limit_on(domain) * tol).all() else None, largest_error, worst
    )
