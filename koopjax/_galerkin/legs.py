"""Carrying states by the paper's formula, `H exp(K t) L(x)`, on one box and on the host.

Over a long time the formula drifts. So the time is cut into equal *legs*, and between legs the
state is read back and lifted again. Everything here also works on complex numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from koopjax._galerkin import contraction
from koopjax._polynomials.indices import total_degree
from koopjax._polynomials.legendre import host_lifter
from koopjax._polynomials.quadrature import box_grid

_DEGREE = 14  # With |hK| <= 1/2, the series is cut off below the rounding of float64.


class Operator(NamedTuple):
    """The Koopman matrix of a field on a box."""

    box: np.ndarray  # (2, m)
    indices: np.ndarray  # (n, m)
    K: np.ndarray


def grid(box: np.ndarray, order: int) -> np.ndarray:
    """The nodes `(N, m)` at which `assemble` needs the field: those of `koopman_matrix`."""
    return box_grid(box[0], box[1], order + 2)


def assemble(rates: np.ndarray, box: np.ndarray, order: int) -> Operator:
    """From the field `(N, m)` on the `grid`."""
    unit_rates = np.ascontiguousarray((2 * rates / (box[1] - box[0])).T)
    K = contraction.generator(unit_rates, order=order, nodes=order + 2)
    return Operator(box, total_degree(box.shape[1], order), K)


def state_rows(operator: Operator, ts: np.ndarray) -> np.ndarray:
    """`H exp(K t)`, `(T, m, n)`, for times of one sign. `H` reads the state in the box's cube."""
    (n, m), K = operator.indices.shape, operator.K
    longest = ts[abs(ts).argmax()] or 1.0
    digits = max(0, math.frexp(2 * abs(longest) * abs(K).sum(1).max())[1])
    A, steps = K * longest / 2**digits, ts / longest * 2**digits
    terms = [np.eye(n, dtype=K.dtype)]
    for j in range(1, _DEGREE + 1):
        terms.append(terms[-1] @ A / j)
    # Each time is a fraction of a step, by the series, and whole steps, by their binary digits.
    whole = np.floor(steps)
    series = np.stack([term[1 : m + 1] for term in terms]) * (2 ** (m / 2) / 3**0.5)
    rows = np.tensordot((steps - whole)[:, None] ** np.arange(_DEGREE + 1), series, 1)
    change = np.sum(terms[:0:-1], axis=0)  # exp(A) - I, which keeps the slow modes' digits.
    while whole.any():
        odd = whole % 2 == 1
        rows[odd] += (rows[odd].reshape(-1, n) @ change).reshape(-1, m, n)
        whole, change = whole // 2, 2 * change + change @ change
    return rows


class Carrier:
    """The states at the times `ts`, of either sign, in `legs` legs each way."""

    def __init__(self, operator: Operator, ts: np.ndarray, legs: int) -> None:
        self._box, self._lift, self._count = operator.box, host_lifter(operator.indices), len(ts)
        self._sides = []
        for outputs in filter(len, (np.flatnonzero(ts < 0), np.flatnonzero(ts >= 0))):
            length = (ts[outputs][abs(ts[outputs]).argmax()] or 1.0) / legs
            leg = np.clip(np.ceil(ts[outputs] / length) - 1, 0, legs - 1).astype(int)
            rows = state_rows(operator, np.r_[ts[outputs] - leg * length, length])
            self._sides.append((outputs, leg, rows[:-1], rows[-1]))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """From `(N, m)` to `(N, T, m)`."""
        centre, radius = self._box.mean(0), (self._box[1] - self._box[0]) / 2
        found = np.empty((self._count, *x.T.shape), self._sides[0][-1].dtype)
        for outputs, leg, rows, link in self._sides:
            z = ((x - centre) / radius).T
            for now in range(leg.max() + 1):
                lifted, mine = self._lift(z), leg == now
                values = rows[mine].reshape(-1, len(lifted)) @ lifted
                found[outputs[mine]], z = values.reshape(-1, *z.shape), link @ lifted
        return centre + radius * found.transpose(2, 0, 1)
