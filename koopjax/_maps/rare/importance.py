"""Importance sampling from a mixture of normal distributions that lie over the failures.

Most of them have unit covariance, and sit at the design points. That suits a region that is wide,
as one beyond a smooth boundary is, and their tails are never too light. One more has a covariance
of its own, fitted to the failures that subset simulation found. It suits small regions and corners.

In shapes, `d` counts the random variables, `K` the design points, and `n` some failing points.
"""

from typing import NamedTuple

import numpy as np

from koopjax._maps.rare.limit_state import BATCH, LimitState

DRAWS = 4 * BATCH
"""The number of points in one sample."""

# This share is drawn from the standard normal distribution itself, so that no weight exceeds 10.
_ORIGIN_SHARE = 0.1
# This share of the rest is spread evenly over the mixture, in case a region was underrated.
_EVEN_SHARE = 0.3
# The fitted covariance is widened by this factor, since one that is too narrow costs much more than
# one that is too wide.
_WIDENING = 1.25
# The variance in any direction is at least this share of the sum of all, or of 1e-12.
_RIDGE = 1e-12
# The exponential of this number does not overflow, and nor do sums of such.
_LARGEST_EXPONENT = 600


class Mixture(NamedTuple):
    """Normal distributions: one at the origin, the fitted one, and one at each design point."""

    centres: np.ndarray  # (2 + K, d)
    shares: np.ndarray  # (2 + K,)
    covariance: np.ndarray  # (d, d) The covariance of the fitted distribution.

    def failures(self, limit_state: LimitState, rng: np.random.Generator) -> np.ndarray:
        """Draw one sample, and return those of its points that fail."""
        counts = rng.multinomial(DRAWS, self.shares)
        points = rng.standard_normal((DRAWS, limit_state.dimension))
        fitted = slice(counts[0], counts[0] + counts[1])
        points[fitted] = points[fitted] @ self._root().T
        points += np.repeat(self.centres, counts, axis=0)
        return points[limit_state(points) < 0]

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the standard normal density over the mixture's, at points `(n, d)`."""
        return 1 / self._density_ratios(points).sum(1)

    def improved(self, points: np.ndarray, weights: np.ndarray) -> "Mixture":
        """Return the mixture after a step of the cross-entropy method, on weighted failing points.

        Each distribution but the first moves toward the failures that it serves, as far as their
        number justifies, and gets a share that follows their probability.
        """
        ratios, dimension = self._density_ratios(points), points.shape[1]
        # Split each point's weight among the distributions by their densities there. Column 0, for
        # the distribution at the origin, is dropped, so the fitted distribution now comes first.
        served = (ratios * (weights / ratios.sum(1))[:, None])[:, 1:]
        if not served.any():
            return self
        served /= served.max()
        # The tiny terms avoid 0 / 0, and give a count near zero to a distribution that serves no
        # point. The counts are effective sample sizes.
        masses = served.sum(0) + 1e-100
        counts = (masses**2 / ((served**2).sum(0) + 1e-150))[:, None]
        means, centres = served.T @ points / masses[:, None], self.centres[1:]
        centres = centres + counts / (counts + 4 * dimension) * (means - centres)
        offsets = points - centres[0]
        scatter = _WIDENING * (offsets.T * served[:, 0]) @ offsets / masses[0]
        trust = counts[0] / (counts[0] + 4 * dimension)
        covariance = self.covariance + trust * (scatter - self.covariance)
        return _with_origin(centres, masses / masses.sum(), covariance)

    def _root(self) -> np.ndarray:
        """Return the Cholesky factor of the fitted covariance."""
        ridge = _RIDGE * (np.trace(self.covariance) + _RIDGE)
        return np.linalg.cholesky(self.covariance + ridge * np.eye(len(self.covariance)))

    def _density_ratios(self, points: np.ndarray) -> np.ndarray:
        """Return each part of the mixture's density over the standard normal one, `(n, 2 + K)`."""
        exponents = points @ self.centres.T
        exponents += np.log(self.shares) - (self.centres**2).sum(1) / 2
        # Distribution 1 is the fitted one, whose covariance is not the identity.
        root = self._root()
        standard = (points - self.centres[1]) @ np.linalg.inv(root).T
        exponents[:, 1] = np.einsum("nd,nd->n", points - standard, points + standard) / 2
        exponents[:, 1] += np.log(self.shares[1]) - np.log(np.diag(root)).sum()
        return np.exp(np.minimum(exponents, _LARGEST_EXPONENT, out=exponents), out=exponents)


def around(design_points: np.ndarray, failures: np.ndarray) -> Mixture:
    """Return a first mixture, for design points `(K, d)` and typical failures `(n, d)`, if any."""
    count, dimension = design_points.shape
    centre, covariance = design_points[0], np.eye(dimension)
    if len(failures) > dimension:
        centre, covariance = failures.mean(0), _WIDENING * np.atleast_2d(np.cov(failures.T))
    # The fitted distribution gets one half, and the design points share the other.
    shares = np.r_[count, np.ones(count)] / (2 * count)
    return _with_origin(np.vstack([centre, design_points]), shares, covariance)


def _with_origin(centres: np.ndarray, shares: np.ndarray, covariance: np.ndarray) -> Mixture:
    """Return the mixture of these distributions and the one at the origin, with safer shares."""
    shares = (1 - _ORIGIN_SHARE) * ((1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares))
    return Mixture(np.pad(centres, ((1, 0), (0, 0))), np.r_[_ORIGIN_SHARE, shares], covariance)
