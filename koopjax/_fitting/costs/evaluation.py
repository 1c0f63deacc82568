"""What a search knows at one point: the cost, and what its local model is made of.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.posing.kinks import Kinks
from koopjax._fitting.simulating.integration import Solved


class Information(NamedTuple):
    """Half the curvature of the cost, in the form that the standard errors use."""

    # (R, S, D) The Gram matrix of these rows is the data's part, which is Fisher's information.
    rows: np.ndarray
    # (R, S) A further column of those rows, for a common noise level that is estimated.
    level: np.ndarray | None = None
    prior: np.ndarray | None = None  # (R, D, D) The prior's part.

    @property
    def diagonal(self) -> np.ndarray:
        """How strongly the data respond to each unknown, `(R, D)`."""
        return np.einsum("rsd,rsd->rd", self.rows, self.rows)


class Evaluation(NamedTuple):
    """The cost at one point, with the derivatives that a step from there needs.

    The cost depends on the point through `S` quantities in each row. In least squares they are the
    residuals, after any robust loss, and then `terms` holds those residuals themselves.
    """

    point: np.ndarray  # (R, D)
    solved: Solved
    weights: np.ndarray  # (N or 1, T, k) One over the noise, and zero where nothing was measured.
    # (N, T, k) The model minus the data, weighted, before any robust loss.
    residuals: np.ndarray
    cost: float  # It is infinite where the model fails.
    # Changes in cost are judged against this. It is the cost itself in least squares, and the
    # number of values in a likelihood.
    scale: float
    spread_cost: float  # The sum of squares of residuals as large as the spread of the data.
    terms: np.ndarray  # (R, 1, S) The derivative of half the cost in each of the quantities.
    jacobian: np.ndarray  # (R, S, D) The derivatives of the quantities in the unknowns.
    # (R, D) The gradient of half the cost. A shared column is to be summed over the rows.
    gradient: np.ndarray
    # (R, D, D) The Gauss-Newton Hessian of half the cost, in blocks: see `blocks.py`.
    hessian: np.ndarray
    information: Information
    kinks: Kinks | None = None  # The part of the cost that the gradient leaves out.
    # Each value with Laplace noise has a kink, and these come first in `kinks`. This holds one over
    # the noise of each. Times the sign of the kink's gap, it is what `terms` leaves out for that
    # value.
    kink_terms: np.ndarray | None = None
    # (R, D, D) What must be added to `hessian`, the expected Hessian of a likelihood, to give the
    # observed one. It leaves out the second derivatives of the model's values.
    surprise: np.ndarray | None = None
    # Minus the log-likelihood. It is None in least squares, which does not need it.
    nll: float | None = None
    fault: str | None = None  # Why the cost is infinite, if the noise or the prior is to blame.
