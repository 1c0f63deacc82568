"""The rows `H exp(K t)` with their exact slopes in the parameters, on the host.

A *dual* array has a first axis with the value, and then a slope for each parameter. The slopes
share the value's products, so this takes half the work of a complex step in `legs.state_rows`.
"""

import math

import numpy as np

_BLOCK, _BLOCKS = 4, 4  # The series is summed in blocks (Paterson and Stockmeyer), to degree 16...
_NORM = 0.8  # ...which is exact to rounding for a matrix of this norm.
_EVEN = 1e-14  # Times that are evenly spaced but for their rounding.
_INVERSE_FACTORIALS = np.array([1 / math.factorial(j) for j in range(_BLOCK * _BLOCKS + 1)])


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of two dual matrices."""
    result = a @ b[0]
    result[1:] += a[0] @ b[1:]
    return result


def _exponential(A: np.ndarray) -> np.ndarray:
    powers = np.empty((_BLOCK, *A.shape))
    powers[0] = A
    for j in range(1, _BLOCK):
        powers[j] = product(powers[j - 1], A)
    *blocks, total = np.tensordot(_INVERSE_FACTORIALS[1:].reshape(_BLOCKS, _BLOCK), powers, 1)
    for block in reversed(blocks):
        total = block + product(total, powers[-1])
    total[0] += np.eye(A.shape[1])
    return total


def dual_rows(K: np.ndarray, m: int, ts: np.ndarray) -> np.ndarray:
    """`(1 + p, T, m, n)`, for the dual `K` and times from zero on. `H` reads the scaled state."""
    first = np.zeros((len(K), m, K.shape[1]))
    first[0, :, 1 : m + 1] = np.eye(m) * 2 ** (m / 2) / 3**0.5
    interval = ts[ts > 0].min(initial=ts.max() or 1.0)
    counts = np.rint(ts / interval)
    if counts.max() <= len(ts) and np.allclose(counts * interval, ts, rtol=_EVEN, atol=0):
        return _at_multiples(first, K * interval, int(counts.max()))[:, counts.astype(int)]
    return _at_any(first, K, ts)


def _halvings(A: np.ndarray) -> int:
    return max(0, math.frexp(abs(A[0]).sum(1).max() / _NORM)[1])


def _at_multiples(first: np.ndarray, A: np.ndarray, last: int) -> np.ndarray:
    """`first exp(j A)` for `j` from 0 to `last`. Each squaring doubles the rows that are known."""
    (_, m, n), halvings, rows = first.shape, _halvings(A), first
    power = _exponential(A / 2**halvings)
    for _ in range(halvings):
        power = product(power, power)
    while (lacking := (last + 1) * m - rows.shape[1]) > 0:
        power = power if rows is first else product(power, power)
        rows = np.concatenate([rows, product(rows[:, :lacking], power)], 1)
    return rows.reshape(len(A), -1, m, n)


def _at_any(first: np.ndarray, K: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """Each time is a fraction of a step, by the series, and whole steps, by their binary digits."""
    (_, m, n), longest = first.shape, ts.max()
    halvings = _halvings(K * longest)
    A = K * (longest / 2**halvings)
    whole, fraction = np.divmod(ts / longest * 2**halvings, 1)
    # The last time is a whole step short and a fraction of one, which saves a squaring.
    last = whole == 2**halvings
    whole, fraction = whole - last, fraction + last
    terms = [first]
    for _ in _INVERSE_FACTORIALS[1:]:
        terms.append(product(terms[-1], A))
    weights = np.vander(fraction, len(terms), increasing=True) * _INVERSE_FACTORIALS
    rows = np.ascontiguousarray(np.tensordot(weights, terms, 1).swapaxes(0, 1))
    power = _exponential(A)
    for digit in range(halvings):
        power = product(power, power) if digit else power
        odd = np.flatnonzero((whole // 2**digit) % 2)
        moved = product(rows[:, odd].reshape(len(K), -1, n), power)
        rows[:, odd] = moved.reshape(len(K), -1, m, n)
    return rows
