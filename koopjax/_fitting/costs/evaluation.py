"""What a search knows at one point: the cost, and what its local model is made of."""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.posing.kinks import Kinks
from koopjax._fitting.simulating.sensitivities import Solved


class Information(NamedTuple):
    """Half the curvature of the cost, as the standard errors take it."""

    rows: np.ndarray  # (R, S, D) The data's share is their Gram matrix: Fisher's information.
    level: np.ndarray | None = None  # (R, S) Their column for a common noise level, if estimated.
    prior: np.ndarray | None = None  # (R, D, D) The prior's share.

    @property
    def diagonal(self) -> np.ndarray:
        """`(R, D)` how strongly the data respond to each unknown."""
        return np.einsum("rsd,rsd->rd", self.rows, self.rows)


class Evaluation(NamedTuple):
    point: np.ndarray  # (R, D)
    solved: Solved
    weights: np.ndarray  # (N or 1, T, k) One over the noise, and zero where nothing was measured.
    residuals: np.ndarray  # (N, T, k) Model minus data, weighted, before any robust loss.
    cost: float  # Infinite where the model fails.
    scale: float  # What a change in cost is small beside: in least squares, the cost itself.
    total: float  # The sum of squares of residuals as large as the spread of the data.
    terms: np.ndarray  # (R, 1, S) Half the cost's slope in each of some quantities...
    slopes: np.ndarray  # (R, S, D) ...and their slopes. In least squares, they are the residuals.
    gradient: np.ndarray  # (R, D) Of half the cost. A shared column is summed over the rows.
    hessian: np.ndarray  # (R, D, D) Likewise.
    information: Information
    kinks: Kinks | None = None  # The part of the cost that the gradient leaves out.
    kink_terms: np.ndarray | None = None  # (R, J) What the first kinks add to the first terms.
    surprise: np.ndarray | None = None  # (R, D, D) The observed Hessian, less `hessian`.
    nll: float | None = None  # Least squares does not need it.
    fault: str | None = None  # Why the cost is infinite, if the noise or the prior is to blame.
