"""The covariance of the unknowns, in a form whose size is linear in the number of runs.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.searching.determined import determined, on_bound


class Uncertainty(NamedTuple):
    """The covariance of the unknowns as factors, in the user's units.

    It is `common common'`, plus `own own'` within each run. Pickles hold this class, so its module,
    its name and its fields must stay.
    """

    # (R, D, any width) The factor through which the shared unknowns couple all the runs.
    common: np.ndarray
    own: np.ndarray  # (R, D, q) The factor for each run's own unknowns.
    on_bound: np.ndarray  # (R, D) Which unknowns ended on a bound.
    inseparable: np.ndarray  # (R, D) Which unknowns the data cannot determine, or tell apart.

    @property
    def errors(self) -> np.ndarray:
        """The standard errors `(R, D)`: NaN on a bound, and infinite where inseparable."""
        errors = np.sqrt((self.common**2).sum(2) + (self.own**2).sum(2))
        return np.where(self.on_bound, np.nan, np.where(self.inseparable, np.inf, errors))

    def covariance(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the unknowns at these rows and columns of a point."""
        common, own = self.common[rows, columns], self.own[rows, columns]
        matrix = common @ common.T + (own @ own.T) * (rows[:, None] == rows)
        inseparable = self.inseparable[rows, columns]
        undefined = self.on_bound[rows, columns] | inseparable
        matrix[undefined] = matrix[:, undefined] = np.nan
        matrix[inseparable, inseparable] = np.inf
        return matrix


def unknown(cost: Cost) -> Uncertainty:
    """Return the uncertainty of a fit that failed, which is NaN for every free unknown."""
    free = cost.unknowns.free
    blank, none = np.where(free, np.nan, 0)[..., None], np.zeros_like(free)
    return Uncertainty(blank, blank, none, none)


class Noise(NamedTuple):
    """The size of the noise, as the standard errors and the intervals take it."""

    # The covariance is this times the inverse of the information. It is NaN if no value is left to
    # estimate it from.
    variance: float
    curvature: float = 1.0  # The loss's mean curvature, over that of a square.
    # This is finite only if the variance is estimated from the residuals.
    degrees_of_freedom: float = np.inf

    def rejected_rise(self, level: float) -> float:
        """Return the rise in cost that the data reject with this confidence.

        It follows the F distribution if the noise is estimated from the residuals, and otherwise
        chi-squared. It is NaN if the data reject nothing.
        """
        freedom, share = self.degrees_of_freedom, (1 + level) / 2
        is_known = np.isinf(freedom)
        quantile = scipy.special.ndtri(share) if is_known else scipy.special.stdtrit(freedom, share)
        return float(quantile**2 * self.variance * self.curvature)


def noise(cost: Cost, here: Evaluation, rank: int) -> Noise:
    """Return the noise at an optimum, where the data determine `rank` combinations of unknowns.

    Only those combinations can absorb noise, so only they cost degrees of freedom.
    """
    if cost.likelihood is not None or (cost.has_sigma and cost.loss.name is None):
        return Noise(1.0)
    spare = cost.count - rank
    if cost.loss.name is None:
        return Noise(here.cost / spare if spare > 0 else np.nan, 1.0, spare)
    present = np.broadcast_to(cost.weights > 0, here.residuals.shape)
    weight, curvature = (a[present] for a in cost.loss.influence(here.residuals, cost.noise))
    squares = ((weight * here.residuals[present]) ** 2).sum() / max(spare, 1)
    # This is Huber's formula for the variance of an M-estimator.
    variance = squares / curvature.mean() ** 2
    return Noise(variance, curvature.mean(), np.inf if cost.has_sigma else spare)


def estimate(cost: Cost, here: Evaluation) -> Uncertainty:
    """Return the uncertainty at an optimum, from the information there.

    Each run's own unknowns are eliminated, and those on a bound count as known.
    """
    unknowns, factors = cost.unknowns, determined(cost, here)
    units = np.where(unknowns.logs, unknowns.values(here.point), 1)
    units = units * np.sqrt(noise(cost, here, factors.rank).variance)
    units = np.where(unknowns.free, units, 0)[..., None]
    common, own = units * factors.common, units * factors.per_run
    return Uncertainty(common, own, on_bound(cost, here), factors.undetermined)
