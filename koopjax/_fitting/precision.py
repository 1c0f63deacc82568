"""How accurately a fit works, in each floating-point type.

Errors and residuals are root mean squares, as shares of the spread of the data.
"""

from typing import NamedTuple

import numpy as np

from koopjax._checks import working_dtype

CHECK = 1e-3
"""The solution's error may be this share of the residuals. It then moves no estimate by more than
a small part of its standard error."""


class Precision(NamedTuple):
    levels: tuple[float, ...]  # The integrator's step tolerances, from the search's to the finest.
    exact: float  # An error that passes whatever the residuals, as it must for clean data.
    resolution: float  # Residuals that could fall only by this much are at their optimum.
    aim: float  # The share of the cost still to gain at which a search stops.
    rank: float  # A combination of unknowns with less than this effect is not determined.
    rounding: float  # The least share of the cost that a step can be seen to gain.

    def enough(self, count: int, misfit: float) -> float:
        """The share of the cost still to gain that counts as converged, for `count` values.

        A gain of 1e-4 of the noise's square leaves a hundredth of a standard error to go. The
        residuals' mean square is `misfit` times that square.
        """
        share = min(max(1e-4 / count, self.aim) / misfit, 1e3 * self.aim)
        return max(share, self.rounding)


_DOUBLE = Precision((1e-7, 1e-10, 1e-13), 3e-8, 1e-10, 1e-9, 1e-6, 1e-12)
_SINGLE = Precision((1e-5, 3e-7), 3e-4, 3e-6, 1e-6, 1e-3, 1e-6)


def precision() -> Precision:
    """That of the widest float that JAX offers."""
    return _DOUBLE if working_dtype() == np.float64 else _SINGLE
