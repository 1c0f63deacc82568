"""Checking polynomials on a whole domain: new points, and then more around the worst of them."""

from collections.abc import Callable

import numpy as np

from koopjax._maps import stages
from koopjax._maps.domain import Domain
from koopjax._maps.stages import Stage
from koopjax._solving.planning.planner import LIMIT, CheckResult

_POINTS = 512  # In the first round, for one polynomial. A chain errs less evenly, and gets 4 times.
_CLIMBS = 2
_LEADS = 8  # The worst points, which a round starts from.
_NUMBERS = 2**24  # Outputs that are held at once. Only a map with thousands of times has so many.


def rows_at_once(columns: int) -> int:
    """Return how many points may be evaluated together, if each has so many outputs."""
    return max(_NUMBERS // max(columns, 1), 8 * _LEADS)


def limit_on(domain: Domain) -> float:
    """The share of the tolerance that a checked point may use. Few axes leave no corner unseen."""
    return 0.7 if domain.dimension <= 4 else LIMIT


def check_domain(
    domain: Domain,
    planned: list[Stage],
    errors: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tol: np.ndarray,
    suspects: np.ndarray | None = None,
) -> CheckResult:
    """The result is `planned`. `errors` takes some points, and the polynomials' values there."""
    rng, thickness = np.random.default_rng(2), (domain.box[1] - domain.box[0]) * domain.flat

    largest = np.zeros(len(tol))  # Each output's error, over all the points so far.

    def excess_at(z: np.ndarray) -> np.ndarray:
        """Return each point's largest error over its tolerance, and update `largest`."""
        y = domain.coordinates(z)
        if thickness.any():  # A flat side may have some width.
            y += thickness * rng.uniform(-0.5, 0.5, y.shape)
        excess = []
        for some in np.array_split(y, -(-len(y) // rows_at_once(len(tol)))):
            error = errors(domain.states(some), stages.evaluate(planned, some))
            np.maximum(largest, error.max(0), out=largest)
            excess.append((error / tol).max(1))
        return np.concatenate(excess)

    # The outputs' linear parts point to where they are largest, and least linear.
    first = np.hstack([planned[0].table, planned[0].link])
    linear = first[1 : 1 + domain.dimension, :: max(1, first.shape[1] // 32)].T
    fresh = domain.sample(_POINTS * (1 if len(planned) == 1 else 4), 1)
    z = np.vstack([fresh, domain.farthest(np.r_[linear, -linear])])
    z = z if suspects is None else np.vstack([z, suspects])
    excess = excess_at(z)
    for _ in range(_CLIMBS):
        leads = z[np.argsort(-excess)[:_LEADS]].repeat(_POINTS // _LEADS // 4, 0)
        # Moving only some coordinates lets a point slide along the edge that it is on.
        moved = rng.random(leads.shape) < max(0.2, 1.5 / max(z.shape[1], 1))
        steps = rng.normal(size=leads.shape) * rng.choice([0.003, 0.03, 0.3, 3], (len(leads), 1))
        near = domain.confined(leads + moved * steps)
        z, excess = np.vstack([z, near]), np.r_[excess, excess_at(near)]
    worst = z[np.argsort(-excess)[: 8 * _LEADS]]
    return CheckResult(
        planned if (largest <= limit_on(domain) * tol).all() else None, largest, worst
    )
