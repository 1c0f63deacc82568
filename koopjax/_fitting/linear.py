"""The least-squares problem linearised at a point, with each run's initial state eliminated."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from koopjax._fitting.problem import Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Well-scaled variables `z` for an optimiser, which are zero at `origin`."""

    origin: Point
    for_theta: Any  # (p, p)
    for_x0: Any  # (N, m, q)
    coupling: Any  # (N, m, p) How the initial states best follow the parameters.
    bounds: Any  # (2, p)

    @property
    def size(self) -> int:
        return len(self.for_theta) + self.for_x0.shape[0] * self.for_x0.shape[2]

    def point(self, z: Any, xp: Any = np) -> Point:
        """The unknowns at `z`. Products are written as sums, which no GPU rounds to TF32."""
        count, (runs, _, loose) = len(self.for_theta), self.for_x0.shape
        theta = xp.clip(self.origin.theta + (self.for_theta * z[None, :count]).sum(1), *self.bounds)
        own = (self.for_x0 * z[count:].reshape(runs, 1, loose)).sum(2)
        follows = (self.coupling * (theta - self.origin.theta)[None, None]).sum(2)
        return Point(theta, self.origin.x0 + own + follows)


class Uncertainty(NamedTuple):
    """For residuals of unit variance."""

    covariance: np.ndarray  # (p, p), within the directions that the data determine.
    inseparable: np.ndarray  # (p,)
    x0_variance: np.ndarray  # (N, q)


class Linearised:
    """`r + A dtheta + B dx0`, with `r` `(N, S)`, `A` `(N, S, p)` and `B` `(N, S, q)`.

    `prior` is `(weights, offsets)`: one more residual `offset + weight dtheta` a parameter.
    `sizes` are the parameters' orders of magnitude. Directions whose effect, relative to their
    columns, is below `threshold` count as undetermined.
    """

    def __init__(
        self,
        point: Point,
        arrays: tuple[np.ndarray, np.ndarray, np.ndarray],
        prior: tuple[np.ndarray, np.ndarray],
        bounds: np.ndarray,
        sizes: np.ndarray,
        threshold: float,
    ) -> None:
        self.point, self.bounds, self._threshold = point, bounds, threshold
        self._sizes = sizes
        self.r, self.A, self.B = r, A, B = arrays
        self.prior, p = prior, A.shape[2]
        self.cost = float(np.vdot(r, r) + prior[1] @ prior[1])
        both = np.concatenate([A, r[..., None]], axis=2)
        norms = np.sqrt(np.einsum("nsp,nsp->p", A, A) + prior[0] ** 2)
        self._norms = np.where(norms > 0, norms, 1.0)
        self._whiten, self._shared = np.zeros((len(r), 0, 0)), np.zeros((len(r), 0, p + 1))
        self._blind = np.zeros((len(r), 0), bool)
        if B.shape[2]:
            lengths = np.linalg.norm(B, axis=1)
            lengths = np.where(lengths > 0, lengths, 1.0)
            missing = max(0, B.shape[2] - B.shape[1])
            padded = np.pad(B / lengths[:, None], ((0, 0), (0, missing), (0, 0)))
            u, s, vt = np.linalg.svd(padded, full_matrices=False)
            kept = s > threshold
            u = u[:, : B.shape[1]] * kept[:, None]
            inverse = np.divide(1, s, out=np.zeros_like(s), where=kept)
            self._whiten = vt.swapaxes(1, 2) * inverse[:, None] / lengths[..., None]
            self._blind = (vt**2 * ~kept[..., None]).sum(1) > 1e-4
            self._shared = u.swapaxes(1, 2) @ both
            both = both - u @ self._shared
        rows = np.vstack([both.reshape(-1, p + 1), np.c_[np.diag(prior[0]), prior[1]]])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        self._R, self._target = triangle[:p, :p] / self._norms, -triangle[:p, p]
        self.side, self.gain = self._gauss_newton()
        """Which bound, -1 or 1, stops each parameter; and the fall in cost that is left to get."""

    def _gauss_newton(self) -> tuple[np.ndarray, float]:
        gain, p = float((self._shared[..., -1] ** 2).sum()), len(self._R)
        if not p or not self.cost:
            return np.zeros(p, int), gain
        unit = np.sqrt(self.cost)
        matrix = np.vstack([self._R, self._threshold * np.eye(p)])
        room = (self.bounds - self.point.theta) * self._norms / unit
        best = scipy.optimize.lsq_linear(
            matrix, np.r_[self._target / unit, np.zeros(p)], room, method="bvls", tol=1e-15
        )
        change = self._R @ best.x * unit
        return best.active_mask.astype(int), gain + max(change @ (2 * self._target - change), 0.0)

    def coordinates(self, unit: float, loose: tuple[int, ...], whiten: bool) -> Coordinates:
        """Variables in which a step of one changes the residuals by about `unit`.

        With `whiten` the parameters are mixed too, to undo their correlations. Without it their
        bounds stay a box.
        """
        theta, x0 = self.point
        lengths = np.linalg.norm(self._R, axis=0)
        lengths = np.where(lengths > 0, np.maximum(lengths, 1e-2), 1e-300)
        # A parameter that does little yet may come to do much, once another one leaves zero.
        limit = 10 * self._sizes * min(unit / np.sqrt(self.cost), 1.0)
        for_theta = np.diag(np.minimum(unit / (self._norms * lengths), limit))
        if whiten:
            held = (self.side != 0) & (theta == np.where(self.side < 0, *self.bounds))
            _, s, vt = np.linalg.svd(self._R * ~held)
            inverse = s / (s**2 + self._threshold**2)
            for_theta = (vt.T * inverse) @ vt * (unit * ~held / self._norms)[:, None]
            for_theta /= np.fmax((abs(for_theta) / limit[:, None]).max(0, initial=0), 1)
        for_x0 = np.zeros((*x0.shape, len(loose)))
        coupling = np.zeros((*x0.shape, len(theta)))
        if loose:
            for_x0[:, loose] = unit * self._whiten
            coupling[:, loose] = -self._whiten @ self._shared[..., :-1]
        return Coordinates(self.point, for_theta, for_x0, coupling, self.bounds)

    def uncertainty(self, held: np.ndarray) -> Uncertainty:
        """The covariance of the parameters that are not `held`, allowing for the initial states."""
        _, s, vt = np.linalg.svd(self._R * ~held)
        kept = s > self._threshold
        root = vt[kept].T / s[kept] / self._norms[:, None]
        inseparable = ((vt[~kept] ** 2).sum(0) > 1e-6) & ~held
        follows = self._whiten @ self._shared[..., :-1]
        variance = (self._whiten**2).sum(2) + ((follows @ root) ** 2).sum(2)
        # An initial state that moves along with inseparable parameters is undetermined too.
        null = vt[~kept].T * (~held / self._norms)[:, None]
        dragged = np.linalg.norm(follows @ null, axis=2) > 1e-3 * np.linalg.norm(
            self._whiten, axis=2
        )
        return Uncertainty(
            root @ root.T, inseparable, np.where(self._blind | dragged, np.inf, variance)
        )
