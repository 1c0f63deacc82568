"""Telling a plateau from an optimum.

Where an epidemic is over before the second sample, its rate of infection has no effect, so the cost
is flat though the fit is bad. A good fit may have parameters with no effect too,
and a fit to very noisy data has large residuals. Only a plateau has both, with a pattern in the
residuals.
"""

import numpy as np

from koopjax._fitting.costs.blocks import pooled
from koopjax._fitting.posing.observations import Observations
from koopjax._fitting.searching import horizon
from koopjax._fitting.searching.quadratic import sizes_at
from koopjax._fitting.searching.search import POOR_RESIDUAL, SearchResult

# On a plateau, doubling a parameter moves the model by less than this share of the residuals.
_MIN_EFFECT = 1e-3
# Noise does not explain a correlation this high between each residual and the next.
_PATTERN_CORRELATION = 0.5
# The message names at most this many parameters.
_MAX_NAMED = 5


def reviewed(
    result: SearchResult, data: Observations, names: np.ndarray, places: np.ndarray
) -> SearchResult:
    """Return the result of a search, with its verdict corrected if it ended on a plateau.

    `names` are those of the fitted parameters, and `places` their rows and columns in a point.
    """
    cost, here = result.reached.cost, result.reached.here
    if not result.converged or cost.relative_residual(here) <= horizon.AGREEING_RESIDUAL:
        return result
    response = here.information.diagonal
    if here.information.prior is not None:  # A parameter may be there for the prior alone.
        response = response + abs(here.information.prior.diagonal(0, 1, 2))
    effect = np.sqrt(pooled(response, cost.unknowns.shared) / here.scale) * sizes_at(cost, here)
    idle = names[effect[tuple(places)] < _MIN_EFFECT]
    if not len(idle) or not _has_pattern(result, data):
        return result
    listed = ", ".join(idle[:_MAX_NAMED]) + " and others" * (len(idle) > _MAX_NAMED)
    if cost.relative_residual(here) <= POOR_RESIDUAL:
        caveat = f"the model barely responds to {listed} there. If the fit looks poor, try starts"
        return result.with_caveat(caveat)
    message = (
        f"it stopped on a plateau: the fit is poor, and the model barely responds to {listed} "
        "there. Try a guess of another magnitude, or starts with bounds and log"
    )
    return result._replace(converged=False, message=message)


def _has_pattern(result: SearchResult, data: Observations) -> bool:
    """Return whether successive residuals are more alike than noise would make them."""
    weights = np.broadcast_to(result.reached.here.weights, data.values.shape)
    measured = (weights > 0) & (True if data.censored is None else data.censored == 0)
    # Put the residuals in one sequence, in which each channel of each run is in order of time.
    in_time = ((result.values - data.values) * weights).swapaxes(1, 2)[measured.swapaxes(1, 2)]
    return bool(in_time[1:] @ in_time[:-1] > _PATTERN_CORRELATION * in_time @ in_time)
