"""The part of the Hessian that Gauss-Newton leaves out, learned from the steps.

It is the sum of the residuals times their second derivatives. Where a model is sloppy it outweighs
the rest in some directions, and steps that ignore it zigzag. Each run keeps an estimate of its own.
See Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm", ACM TOMS 7 (1981).
"""

import numpy as np

from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.costs.on_device import pull

_ASKEW = 1e-2  # The least cosine between a step and its correction. Below it the update explodes.


def updated(
    curvature: np.ndarray,
    here: Evaluation,
    there: Evaluation,
    sizes: np.ndarray,
    signs: np.ndarray | None,
) -> np.ndarray:
    """`(R, D, D)` at `here`, by the symmetric rank-one formula, from a point `there` near it.

    `signs` are the slopes of the absolute values at the end of the step between the two.
    """
    step = (there.point - here.point) / sizes
    terms = here.terms.copy()
    if signs is not None and here.kink_terms is not None:
        count = here.kink_terms.shape[1]
        terms[:, 0, :count] += signs[:, :count] * here.kink_terms
    change = (pull(terms, there.slopes) - pull(terms, here.slopes)) * sizes
    scales = sizes[:, None] * sizes[..., None]
    curvature = curvature * scales
    expected = (curvature @ step[..., None])[..., 0]
    # The residuals may have shrunk since the estimate was made.
    share = np.fmin(np.linalg.norm(change, axis=1) / np.linalg.norm(expected, axis=1), 1)
    miss = change - share[:, None] * expected
    along = (miss * step).sum(1)
    sound = along**2 > _ASKEW**2 * (miss**2).sum(1) * (step**2).sum(1)
    correction = miss[:, None] * (miss / np.where(sound, along, np.inf)[:, None])[..., None]
    return (share[:, None, None] * curvature + correction) / scales


def positive(matrices: np.ndarray) -> np.ndarray:
    """The nearest matrices with no negative eigenvalue."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
