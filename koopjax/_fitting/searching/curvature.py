"""The part of the Hessian that Gauss-Newton leaves out, learned from the steps.

It is the sum of the residuals times their second derivatives. Where the data hardly determine some
directions, this part outweighs the rest in them, and steps that ignore it zigzag. Each run keeps an
estimate of its own.
See Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm", ACM TOMS 7 (1981).

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import numpy as np

from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.costs.on_device import gradient_of

# The update is skipped if the cosine between a step and its correction is below this, since the
# formula would then divide by almost zero.
_MIN_COSINE = 1e-2


def updated(
    curvature: np.ndarray,
    here: Evaluation,
    there: Evaluation,
    sizes: np.ndarray,
    signs: np.ndarray | None,
) -> np.ndarray:
    """Return the estimate `(R, D, D)` at `here`, updated by the symmetric rank-one formula.

    Args:
        curvature: The estimate so far.
        here: The point at which the search now stands.
        there: The other end of the last step.
        sizes: `(R, D)` the size of each unknown: see `quadratic.py`.
        signs: The derivatives of any absolute values at the end of that step.
    """
    step = (there.point - here.point) / sizes
    terms = here.terms.copy()
    if signs is not None and here.kink_terms is not None:
        count = here.kink_terms.shape[1]
        terms[:, 0, :count] += signs[:, :count] * here.kink_terms
    # The residuals are held fixed, so the estimate alone must explain this change in gradient.
    change = (gradient_of(terms, there.jacobian) - gradient_of(terms, here.jacobian)) * sizes
    scales = sizes[:, None] * sizes[..., None]
    curvature = curvature * scales
    expected = (curvature @ step[..., None])[..., 0]
    # The residuals may have shrunk since the estimate was made, so it is scaled down to match.
    share = np.fmin(np.linalg.norm(change, axis=1) / np.linalg.norm(expected, axis=1), 1)
    mismatch = change - share[:, None] * expected
    overlap = (mismatch * step).sum(1)
    is_safe = overlap**2 > _MIN_COSINE**2 * (mismatch**2).sum(1) * (step**2).sum(1)
    correction = (
        mismatch[:, None] * (mismatch / np.where(is_safe, overlap, np.inf)[:, None])[..., None]
    )
    return (share[:, None, None] * curvature + correction) / scales


def positive(matrices: np.ndarray) -> np.ndarray:
    """Return the nearest symmetric matrices that have no negative eigenvalue."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
