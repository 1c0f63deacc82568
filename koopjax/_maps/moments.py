"""Moments of the state at every time, for uniform or Gaussian initial states."""

import dataclasses
import math

import numpy as np

from koopjax._maps.distribution import Distribution

_MOST_NODES = 2**23


@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """What `FlowMap.moments` returns.

    Attributes:
        mean: `(T, m)`.
        covariance: `(T, m, m)`.
        skewness, kurtosis: `(T, m)` standardised third and fourth moments, 0 and 3 for a Gaussian.
            `None` unless asked for, and NaN for a component whose spread is within the tolerance.
        outside: At most this share of the initial states lies outside the map's domain.
    """

    mean: np.ndarray
    covariance: np.ndarray
    skewness: np.ndarray | None = None
    kurtosis: np.ndarray | None = None
    outside: float = 0.0


def moments(distribution: Distribution, tol: np.ndarray, higher: bool) -> Moments:
    if higher or distribution.expansion is None:
        return _by_quadrature(distribution, tol, higher)
    rows = distribution.expansion[1]
    covariance = rows[..., 1:] @ rows[..., 1:].swapaxes(1, 2)
    return Moments(rows[..., 0], covariance, outside=distribution.outside)


def _by_quadrature(distribution: Distribution, tol: np.ndarray, higher: bool) -> Moments:
    """Refine a tensor rule until the moments stop changing."""
    top, chain, dimension = 4 if higher else 2, distribution.chain, int(distribution.varies.sum())
    exact = max(map(sum, chain.terms)) * top // 2 + 1 if len(chain.boxes) == 1 else math.inf
    mean = distribution.outputs(np.zeros((2, dimension)))[0]
    count, before = 2, None
    while count**dimension <= _MOST_NODES and count <= 4096:
        mean, covariance, central = _integrate(distribution, count, mean, top)
        spread = np.sqrt(central[0])
        # Each moment as a length, to compare with the tolerance.
        lengths = np.stack([mean, *(c / (spread + tol) ** (i + 1) for i, c in enumerate(central))])
        lengths = np.dstack([lengths.transpose(1, 2, 0), covariance / (spread + tol)[:, None]])
        allowed = (tol / 10 + 100 * distribution.outside * spread)[..., None]
        if count >= exact or (before is not None and (abs(lengths - before) <= allowed).all()):
            spread = np.where(spread > tol, spread, np.nan)
            shape = [c / spread ** (i + 3) for i, c in enumerate(central[1:])] or [None, None]
            return Moments(mean, covariance, shape[0], shape[1], distribution.outside)
        count, before = int(min(count + 1 + count // 3, exact)), lengths
    raise ValueError(
        f"quadrature in {dimension} dimensions did not converge within {_MOST_NODES:,} nodes. "
        "Plan with a looser tol, or estimate the moments from samples passed through the flow."
    )


def _integrate(
    distribution: Distribution, count: int, shift: np.ndarray, top: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The mean, the covariance, and the central moments from the second to the `top`."""
    (points, weights), dimension = distribution.rule(count), int(distribution.varies.sum())
    total, size = len(points) ** dimension, int(np.clip(2**22 // shift.size, 2, 2048))
    sums, products = np.zeros((top + 1, *shift.shape)), np.zeros((*shift.shape, shift.shape[1]))
    for first in range(0, total, size):  # Chunks of one size, so that one program serves.
        number = np.arange(first, first + size)
        digits = number[:, None] // len(points) ** np.arange(dimension) % len(points)
        weight = weights[digits].prod(1) * (number < total)
        # Powers are taken about an estimate of the mean, so that little cancels.
        change = np.moveaxis(distribution.outputs(points[digits]) - shift, 0, -1)
        term = np.broadcast_to(weight, change.shape)
        products += (change * weight) @ change.swapaxes(1, 2)
        for power in sums:
            power += term.sum(-1)
            term = term * change
    central = [
        sum(math.comb(n, j) * sums[j] * (-sums[1]) ** (n - j) for j in range(n + 1))
        for n in range(2, top + 1)
    ]
    central[0] = np.maximum(central[0], 0)
    return shift + sums[1], products - sums[1, :, :, None] * sums[1, :, None], central  # type: ignore[return-value]
