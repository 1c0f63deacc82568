"""Moments of the state at every time, for uniform or Gaussian initial states."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, roots_hermitenorm, roots_legendre

from koopjax._flow import chain as chains
from koopjax._flow.arguments import as_host
from koopjax._flow.chain import Chain

_MOST_NODES = 2**23
_NOTICEABLE, _TOO_MUCH = 1e-5, 1e-3  # Shares of a Gaussian outside the box.

Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """What `FlowMap.moments` returns.

    Attributes:
        mean: `(T, m)`.
        covariance: `(T, m, m)`.
        skewness, kurtosis: `(T, m)` standardised third and fourth moments, 0 and 3 for a Gaussian.
            `None` unless asked for, and NaN for a component whose spread is within the tolerance.
        outside: At most this share of the initial states lies outside the box.
    """

    mean: np.ndarray
    covariance: np.ndarray
    skewness: np.ndarray | None = None
    kurtosis: np.ndarray | None = None
    outside: float = 0.0


def uniform(chain: Chain, box: np.ndarray, tol: np.ndarray, higher: bool) -> Moments:
    """For initial states uniform on `box`."""
    if len(chain.boxes) == 1 and not higher and np.array_equal(chain.boxes[0], box):
        # The basis is orthonormal, and its first function is the constant.
        rows = np.asarray(chain.table, float) / 2 ** (box.shape[1] / 2)
        return Moments(rows[..., 0], rows[..., 1:] @ rows[..., 1:].swapaxes(1, 2))
    half = (box[1] - box[0]) / 2
    return _by_quadrature(
        chain, box, tol, higher, roots_legendre, box.mean(0), np.diag(half)[half > 0], 0.0
    )


def gaussian(
    chain: Chain, box: np.ndarray, tol: np.ndarray, higher: bool, mean: Any, covariance: Any
) -> Moments:
    """For Gaussian initial states. The few outside `box` are moved to its surface."""
    m = box.shape[1]
    mean = box.mean(0) if mean is None else as_host("mean", mean)
    covariance = np.empty(0) if covariance is None else as_host("covariance", covariance)
    if mean.shape != (m,) or covariance.shape != (m, m) or not np.isfinite(mean + covariance).all():
        raise ValueError(
            f"a Gaussian needs a finite mean of shape ({m},) and a covariance of shape ({m}, {m}), "
            f"but got {mean.shape} and {covariance.shape}. For independent components with "
            "standard deviations s, pass np.diag(s**2)."
        )
    deviation = np.sqrt(abs(np.diag(covariance)))
    unit = np.where(deviation > 0, deviation, 1.0)
    correlation = covariance / np.outer(unit, unit)
    variances, directions = np.linalg.eigh(correlation)
    if variances.min() < -1e-6 or abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("covariance must be symmetric, and have no negative eigenvalue.")
    gaps = np.stack([box[0] - mean, mean - box[1]])
    outside = min(float(np.where(deviation > 0, ndtr(gaps / unit), gaps > 0).sum()), 1.0)
    notice = (
        f"up to {100 * outside:.2g}% of the Gaussian lies outside the box, where the map does not "
        "hold. Plan the flow on a box of six standard deviations either side of the mean."
    )
    if outside > _TOO_MUCH:
        raise ValueError(notice)
    if outside > _NOTICEABLE:
        warnings.warn(notice, stacklevel=3)
    axes = (unit[:, None] * directions * np.sqrt(abs(variances))).T[variances > 1e-14]
    return _by_quadrature(chain, box, tol, higher, roots_hermitenorm, mean, axes, outside)


def _by_quadrature(
    chain: Chain,
    box: np.ndarray,
    tol: np.ndarray,
    higher: bool,
    rule: Rule,
    centre: np.ndarray,
    axes: np.ndarray,
    outside: float,
) -> Moments:
    """Refine a tensor rule for `centre + z @ axes` until the moments stop changing."""
    top = 4 if higher else 2
    exact = max(map(sum, chain.terms)) * top // 2 + 1 if len(chain.boxes) == 1 else math.inf
    mean = np.asarray(chains.evaluate(chain, np.tile(centre, (2, 1))), float)[0]
    count, before = 2, None
    while count ** len(axes) <= _MOST_NODES and count <= 4096:
        mean, covariance, central = _integrate(chain, box, rule(count), centre, axes, mean, top)
        spread = np.sqrt(central[0])
        # Each moment as a length, to compare with the tolerance.
        lengths = np.stack([mean, *(c / (spread + tol) ** (i + 1) for i, c in enumerate(central))])
        lengths = np.dstack([lengths.transpose(1, 2, 0), covariance / (spread + tol)[:, None]])
        allowed = (tol / 10 + 100 * outside * spread)[..., None]
        if count >= exact or (before is not None and (abs(lengths - before) <= allowed).all()):
            spread = np.where(spread > tol, spread, np.nan)
            shape = [c / spread ** (i + 3) for i, c in enumerate(central[1:])] or [None, None]
            return Moments(mean, covariance, shape[0], shape[1], outside)
        count, before = int(min(count + 1 + count // 3, exact)), lengths
    raise ValueError(
        f"quadrature in {len(axes)} dimensions did not converge within {_MOST_NODES:,} nodes. "
        "Plan with a looser tol, or estimate the moments from samples passed through the flow."
    )


def _integrate(
    chain: Chain,
    box: np.ndarray,
    rule: tuple[np.ndarray, np.ndarray],
    centre: np.ndarray,
    axes: np.ndarray,
    shift: np.ndarray,
    top: int,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The mean, the covariance, and the central moments from the second to the `top`."""
    points, weights = rule[0], rule[1] / rule[1].sum()
    total, size = len(points) ** len(axes), int(np.clip(2**22 // shift.size, 2, 2048))
    sums, products = np.zeros((top + 1, *shift.shape)), np.zeros((*shift.shape, shift.shape[1]))
    for first in range(0, total, size):  # Chunks of one size, so that one program serves.
        number = np.arange(first, first + size)
        digits = number[:, None] // len(points) ** np.arange(len(axes)) % len(points)
        weight = weights[digits].prod(1) * (number < total)
        x = np.clip(centre + points[digits] @ axes, *box).astype(chain.table.dtype)
        # Powers are taken about an estimate of the mean, so that little cancels.
        change = np.moveaxis(np.asarray(chains.evaluate(chain, x), float) - shift, 0, -1)
        term = np.broadcast_to(weight, change.shape)
        products += (change * weight) @ change.swapaxes(1, 2)
        for power in sums:
            power += term.sum(-1)
            term = term * change
    if not np.isfinite(sums).all():
        raise ValueError("some initial states leave the map's later boxes. Plan on a larger box.")
    central = [
        sum(math.comb(n, j) * sums[j] * (-sums[1]) ** (n - j) for j in range(n + 1))
        for n in range(2, top + 1)
    ]
    central[0] = np.maximum(central[0], 0)
    return shift + sums[1], products - sums[1, :, :, None] * sums[1, :, None], central  # type: ignore[return-value]
