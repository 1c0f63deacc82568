"""Robust losses, written as a factor that shrinks each residual before it is squared."""

import dataclasses
from typing import Any

import numpy as np

# Where each loss bends, in standard deviations, to keep about 95% efficiency on Gaussian noise.
_BENDS = {"huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385}
_PER_MEDIAN = 1.4826  # A Gaussian's standard deviation over its median absolute value.


@dataclasses.dataclass(frozen=True)
class Loss:
    """Least squares if `name` is None. `noise` is the standard deviation of the residuals."""

    name: str | None
    laplace: tuple[bool, ...] = ()  # Which channels have Laplace noise, if any has.

    @classmethod
    def named(cls, given: Any, channels: int) -> "Loss":
        if given is None or (isinstance(given, str) and given in _BENDS):
            return cls(given)
        names = list(given) if isinstance(given, list | tuple) else [given] * channels
        if len(names) != channels or not all(name in (None, "laplace") for name in names):
            raise ValueError(
                f"loss must be None or one of {[*_BENDS, 'laplace']}, or a list with None or "
                f"'laplace' for each of the {channels} channels, but got {given!r}."
            )
        return cls(None, tuple(name is not None for name in names) if any(names) else ())

    def is_laplace(self, channels: int) -> np.ndarray:
        return np.array(self.laplace or (False,) * channels)

    def noise(self, residuals: np.ndarray, present: np.ndarray, unknowns: int) -> np.ndarray:
        """Each channel's standard deviation, from its median residual."""
        # The fit can bring one residual to zero for each unknown. Take the median of the others.
        middle = (1 + min(unknowns / present.sum(), 1)) / 2
        channels = [abs(r[seen]) for r, seen in zip(residuals.T, present.T, strict=True)]
        return _PER_MEDIAN * np.array([np.quantile(c, middle) if c.size else 0 for c in channels])

    def shrink(self, residuals: Any, noise: Any, xp: Any = np) -> Any:
        """Residuals whose squares sum to the loss."""
        if self.name is None:
            return residuals
        z = xp.maximum((residuals / (_BENDS[self.name] * noise)) ** 2, 1e-12)
        if self.name == "huber":
            z = xp.maximum(z, 1)
            ratio = (2 * xp.sqrt(z) - 1) / z
        else:
            ratio = 2 / (1 + xp.sqrt(1 + z)) if self.name == "soft_l1" else xp.log1p(z) / z
        return residuals * xp.sqrt(ratio)

    def influence(self, residuals: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the loss's derivative over the residual, and half its second derivative."""
        if self.name is None:
            return np.ones_like(residuals), np.ones_like(residuals)
        z = (residuals / (_BENDS[self.name] * noise)) ** 2
        if self.name == "huber":
            return np.maximum(z, 1) ** -0.5, 1.0 * (z <= 1)
        if self.name == "soft_l1":
            return (1 + z) ** -0.5, (1 + z) ** -1.5
        return 1 / (1 + z), (1 - z) / (1 + z) ** 2

    def slope(self, residuals: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The derivative of `shrink`."""
        shrunk = self.shrink(residuals, noise)
        ratio = np.divide(residuals, shrunk, out=np.ones_like(shrunk), where=shrunk != 0)
        return self.influence(residuals, noise)[0] * ratio
