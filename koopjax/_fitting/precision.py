"""How accurately a fit works, in each floating-point type.

Errors and residuals are root mean squares, as shares of the spread of the data.
"""

from typing import NamedTuple

import numpy as np

from koopjax._checks import working_dtype

MAX_ERROR_SHARE = 1e-3
"""The solution's error may be this share of the residuals. It then moves no estimate by more than
a small part of its standard error."""


class Precision(NamedTuple):
    """The tolerances of a fit in one floating-point type."""

    # The integrator's local tolerances, from the loosest, at which a search begins, to the
    # tightest.
    local_tols: tuple[float, ...]
    # A solution's error this small is accepted whatever the residuals are, as it must be for data
    # with no noise.
    negligible_error: float
    resolution: float  # Residuals that could fall only by this much are at their optimum.
    target_share: float  # A search stops when only this share of the cost is left to gain.
    rank_tol: float  # A combination of unknowns with less than this effect is not determined.
    rounding: float  # Rounding hides any gain that is smaller than this share of the cost.

    def converged_share(self, count: int, misfit: float) -> float:
        """Return the share of the cost that a converged fit of `count` values may leave to gain.

        If the cost can fall by only 1e-4 of the noise's variance, the estimates are within a
        hundredth of a standard error of the optimum. `misfit` is the residuals' mean square over
        that variance.
        """
        share = min(max(1e-4 / count, self.target_share) / misfit, 1e3 * self.target_share)
        return max(share, self.rounding)


_DOUBLE = Precision(
    local_tols=(1e-7, 1e-10, 1e-13),
    negligible_error=3e-8,
    resolution=1e-10,
    target_share=1e-9,
    rank_tol=1e-6,
    rounding=1e-12,
)
_SINGLE = Precision(
    local_tols=(1e-5, 3e-7),
    negligible_error=3e-4,
    resolution=3e-6,
    target_share=1e-6,
    rank_tol=1e-3,
    rounding=1e-6,
)


def precision() -> Precision:
    """Return the tolerances for the widest float that JAX currently offers."""
    return _DOUBLE if working_dtype() == np.float64 else _SINGLE
