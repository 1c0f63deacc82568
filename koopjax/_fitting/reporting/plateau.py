"""Telling a plateau from an optimum.

Where an epidemic is over before the second sample, its rate of infection has no effect, so the cost
has no slope though the fit is bad. A good fit of a sloppy model has parameters with no effect too,
and a fit to very noisy data has large residuals. Only a plateau has both, with a pattern in the
residuals.
"""

import numpy as np

from koopjax._fitting.costs.blocks import pooled
from koopjax._fitting.posing.observations import Observations
from koopjax._fitting.searching import horizon
from koopjax._fitting.searching.quadratic import sizes_at
from koopjax._fitting.searching.search import POOR, Found

_BARELY = 1e-3  # Of the residuals. Doubling a parameter on a plateau moves the model by less.
_PATTERN = 0.5  # A correlation of each residual with the next that noise does not explain.
_NAMED = 5  # Parameters in the message.


def reviewed(found: Found, data: Observations, names: np.ndarray, places: np.ndarray) -> Found:
    """The verdict, corrected if it was reached on a plateau.

    `names` are those of the fitted parameters, and `places` their rows and columns in a point.
    """
    cost, here = found.reached.cost, found.reached.here
    if not found.converged or cost.size(here) <= horizon.AGREEMENT:
        return found
    response = here.information.diagonal
    if here.information.prior is not None:  # A parameter may be there for the prior alone.
        response = response + abs(here.information.prior.diagonal(0, 1, 2))
    effect = np.sqrt(pooled(response, cost.unknowns.shared) / here.scale) * sizes_at(cost, here)
    idle = names[effect[tuple(places)] < _BARELY]
    if not len(idle) or not _has_pattern(found, data):
        return found
    listed = ", ".join(idle[:_NAMED]) + " and others" * (len(idle) > _NAMED)
    if cost.size(here) <= POOR:
        doubt = f"the model barely responds to {listed} there. If the fit looks poor, try starts"
        return found.doubted(doubt)
    message = (
        f"it stopped on a plateau: the fit is poor, and the model barely responds to {listed} "
        "there. Try a guess of another magnitude, or starts with bounds and log"
    )
    return found._replace(converged=False, message=message)


def _has_pattern(found: Found, data: Observations) -> bool:
    weights = np.broadcast_to(found.reached.here.weights, data.values.shape)
    measured = (weights > 0) & (True if data.censored is None else data.censored == 0)
    in_time = ((found.values - data.values) * weights).swapaxes(1, 2)[measured.swapaxes(1, 2)]
    return bool(in_time[1:] @ in_time[:-1] > _PATTERN * in_time @ in_time)
