"""Robust losses, written as a factor that shrinks each residual before it is squared."""

import dataclasses
from typing import TypeVar

import numpy as np

from koopjax._fitting.posing.arguments import LossChoice
from koopjax._types import ArrayModule, Scalar

# Each loss bends at this many standard deviations, which keeps about 95% efficiency on Gaussian
# noise.
_BENDS = {"huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385}
# This is the ratio of a Gaussian's standard deviation to its median absolute value.
_STD_PER_MEDIAN = 1.4826

_Values = TypeVar("_Values", bound=Scalar)


@dataclasses.dataclass(frozen=True)
class Loss:
    """The loss that a fit applies to each residual, which is its square if `name` is None.

    In the methods, `noise` is the standard deviation of the residuals, one for each channel.
    """

    name: str | None
    # This flags the channels with Laplace noise. It is empty if there are none.
    laplace: tuple[bool, ...] = ()

    @classmethod
    def named(cls, loss: LossChoice, channels: int) -> "Loss":
        """Check the user's `loss` argument, and return the loss that it names."""
        if loss is None or (isinstance(loss, str) and loss in _BENDS):
            return cls(loss)
        names = list(loss) if isinstance(loss, list | tuple) else [loss] * channels
        if len(names) != channels or not all(name in (None, "laplace") for name in names):
            raise ValueError(
                f"loss must be None or one of {[*_BENDS, 'laplace']}, or a list with None or "
                f"'laplace' for each of the {channels} channels, but got {loss!r}."
            )
        return cls(None, tuple(name is not None for name in names) if any(names) else ())

    def is_laplace(self, channels: int) -> np.ndarray:
        """Return a flag for each channel, which says whether its noise is Laplace's."""
        return np.array(self.laplace or (False,) * channels)

    def noise(self, residuals: np.ndarray, present: np.ndarray, unknowns: int) -> np.ndarray:
        """Estimate each channel's standard deviation from its median residual.

        `residuals` and `present` are `(N, T, k)`. `unknowns` is the number of independent
        combinations of the unknowns that the data determine.
        """
        # The fit can bring one residual to zero for each unknown. Take the median of the others.
        middle = (1 + min(unknowns / present.sum(), 1)) / 2
        by_channel = [abs(r[seen]) for r, seen in zip(residuals.T, present.T, strict=True)]
        return _STD_PER_MEDIAN * np.array(
            [np.quantile(c, middle) if c.size else 0 for c in by_channel]
        )

    def shrink(self, residuals: _Values, noise: Scalar, xp: ArrayModule = np) -> _Values:
        """Return the residuals, shrunk so that their squares sum to the loss."""
        if self.name is None:
            return residuals
        z = xp.maximum((residuals / (_BENDS[self.name] * noise)) ** 2, 1e-12)
        # `z` is the square of a residual in units of the bend, and `ratio` is the loss over the
        # plain square.
        if self.name == "huber":
            z = xp.maximum(z, 1)
            ratio = (2 * xp.sqrt(z) - 1) / z
        else:
            ratio = 2 / (1 + xp.sqrt(1 + z)) if self.name == "soft_l1" else xp.log1p(z) / z
        return residuals * xp.sqrt(ratio)

    def influence(self, residuals: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each residual's weight, and the curvature of the loss there.

        The weight is the loss's first derivative over twice the residual. The curvature is half of
        its second derivative. Both are 1 in least squares.
        """
        if self.name is None:
            return np.ones_like(residuals), np.ones_like(residuals)
        z = (residuals / (_BENDS[self.name] * noise)) ** 2
        if self.name == "huber":
            return np.maximum(z, 1) ** -0.5, 1.0 * (z <= 1)
        if self.name == "soft_l1":
            return (1 + z) ** -0.5, (1 + z) ** -1.5
        return 1 / (1 + z), (1 - z) / (1 + z) ** 2

    def shrink_derivative(self, residuals: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the derivative of `shrink` in each residual."""
        shrunk = self.shrink(residuals, noise)
        ratio = np.divide(residuals, shrunk, out=np.ones_like(shrunk), where=shrunk != 0)
        return self.influence(residuals, noise)[0] * ratio
