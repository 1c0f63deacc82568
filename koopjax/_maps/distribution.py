"""A flow map together with the distribution of its initial states, for statistics."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, roots_hermitenorm, roots_legendre

from koopjax._maps import chain as chains
from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame, as_gaussian
from koopjax._polynomials.legendre import host_table

_NOTICEABLE, _TOO_MUCH = 1e-5, 1e-3  # Shares of a Gaussian outside the map's domain.
_DRAWS = 2**18  # To measure that share where no formula gives it.
_TAME = 0.6  # Up to this degree, over the squared radius, a polynomial adds nothing from beyond it.


@dataclasses.dataclass(frozen=True)
class Distribution:
    """Independent variables `u`, at the coordinates `centre + u @ axes` of the chain."""

    chain: Chain
    frame: Frame | None
    box: np.ndarray  # (2, D) In the chain's coordinates.
    centre: np.ndarray
    axes: np.ndarray  # (D, D) With a row of zeros for a variable that changes nothing.
    is_normal: bool  # Whether `u` is standard normal, or uniform on [-1, 1].
    is_planned: bool  # Whether the variables lie along the chain's own axes.
    outside: float

    @classmethod
    def planned(cls, chain: Chain, frame: Frame | None, box: np.ndarray) -> "Distribution":
        if frame is None:
            return cls(
                chain, None, box, box.mean(0), np.diag(box[1] - box[0]) / 2, False, True, 0.0
            )
        frame = jax.tree.map(lambda a: np.asarray(a, float), frame)
        outside = float(chdtrc(frame.spread.sum(), frame.radius**2)) if frame.spread.any() else 0.0
        limits = np.asarray(chain.limits, float)
        return cls(chain, frame, limits, 0 * frame.mean, np.diag(frame.spread), True, True, outside)

    @property
    def varies(self) -> np.ndarray:
        return np.any(self.axes, axis=1)

    def replaced(self, mean: Any, covariance: Any) -> "Distribution":
        """For another Gaussian. Its states outside the domain are moved to the surface."""
        frame = self.frame
        if frame is not None and covariance is None:
            covariance = frame.axes.T @ (frame.spread[:, None] * frame.axes)
        mean = (self.centre if frame is None else frame.mean) if mean is None else mean
        centre, directions, deviations = as_gaussian(mean, covariance, len(self.centre))
        axes = deviations[:, None] * directions
        if frame is not None:
            centre, axes = (centre - frame.mean) @ frame.inverse, axes @ frame.inverse
        spread, gaps = (
            np.linalg.norm(axes, axis=0),
            np.stack([self.box[0] - centre, centre - self.box[1]]),
        )
        outside = np.where(spread > 0, ndtr(gaps / np.where(spread > 0, spread, 1)), gaps > 0).sum()
        if frame is not None:
            y = centre + np.random.default_rng(0).normal(size=(_DRAWS, len(axes))) @ axes
            outside += np.mean(np.linalg.norm(y * frame.spread, axis=1) > frame.radius)
        outside = min(float(outside), 1.0)
        notice = (
            f"up to {100 * outside:.2g}% of the Gaussian lies outside the box or the ellipsoid in "
            "which the map holds. Plan for this Gaussian, with gaussian_map."
        )
        if outside > _TOO_MUCH:
            raise ValueError(notice)
        if outside > _NOTICEABLE:
            warnings.warn(notice, stacklevel=3)
        return Distribution(self.chain, frame, self.box, centre, axes, True, False, outside)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's rule for one variable. The weights add up to 1."""
        points, weights = (roots_hermitenorm if self.is_normal else roots_legendre)(count)
        return points, weights / weights.sum()

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return ndtri(np.clip(shares, 1e-16, 1 - 1e-16)) if self.is_normal else 2 * shares - 1

    def outputs(self, u: np.ndarray) -> np.ndarray:
        """`(N, T, k)` at values `(N, d)` of the variables that vary."""
        y = np.clip(self.centre + u @ self.axes[self.varies], *self.box)
        if self.frame is not None:
            reach = np.linalg.norm(y * self.frame.spread, axis=1, keepdims=True) / self.frame.radius
            y /= np.maximum(reach, 1)
        values = np.asarray(chains.evaluate(self.chain, y.astype(self.chain.table.dtype)), float)
        if not np.isfinite(values).all():
            raise ValueError(
                "some initial states leave the map's later boxes. Plan on a larger box."
            )
        return values

    @functools.cached_property
    def expansion(self) -> tuple[np.ndarray, np.ndarray] | None:
        """One polynomial in the variables' own orthonormal basis: terms `(n, D)`, rows `(T, k, n)`.

        The first term is the constant. It is None where the map is no such polynomial.
        """
        terms = np.array(self.chain.terms)
        is_wild = self.frame is not None and terms.sum(1).max() > _TAME * self.frame.radius**2
        if len(self.chain.boxes) > 1 or not self.is_planned or is_wild:
            return None
        rows, box = np.asarray(self.chain.table, float), np.asarray(self.chain.boxes[0], float)
        flat = rows.reshape(-1, len(terms)).T
        for axis, top in enumerate(terms.max(0)):
            u, weights = self.rule(top + 1)
            z = (
                (self.centre[axis] + u * self.axes[axis, axis] - box[:, axis].mean())
                * 2
                / np.ptp(box[:, axis])
            )
            if self.is_normal:
                own = np.polynomial.hermite_e.hermevander(u, top)
                own /= np.sqrt(weights @ own**2)
            else:
                own = host_table(u, top) * 2**0.5
            change = np.tril(host_table(z, top).T @ (weights[:, None] * own))
            change[:, 1:] *= self.varies[axis]
            old, new = np.nonzero(
                abs(change[terms[:, axis]]) > 1e-15 * abs(change).max(1)[terms[:, axis], None]
            )
            parts, terms = flat[old] * change[terms[old, axis], new][:, None], terms[old]
            terms[:, axis] = new
            terms, places = np.unique(terms, axis=0, return_inverse=True)
            flat = np.zeros((len(terms), parts.shape[1]))
            np.add.at(flat, places.ravel(), parts)
        return terms, flat.T.reshape(*rows.shape[:2], len(terms))
