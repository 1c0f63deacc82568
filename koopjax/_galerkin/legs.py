"""Carrying states by the paper's formula, `H exp(K t) L(x)`, from a field's values on a grid.

Over a long time the formula drifts. So the time is cut into equal *legs*, and between legs the
state is read back and lifted again.

A *point* is a state of `m` components, followed by any constants that the field depends on: `D` in
all. The functions are pure. On JAX's arrays they can be traced and differentiated in both modes,
and on NumPy's they compile nothing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from koopjax._galerkin.basis import state_rows
from koopjax._galerkin.contraction import AnyArray, dot, generator
from koopjax._galerkin.exponential import exponential_rows
from koopjax._polynomials.indices import total_degree
from koopjax._polynomials.legendre import host_lifter, lift
from koopjax._polynomials.quadrature import box_grid


def grid(box: AnyArray, order: int) -> AnyArray:
    """The points `(G, D)` at which `series` needs the field: those of `koopman_matrix`."""
    return box_grid(box[0], box[1], order + 2)


def series(rates: AnyArray, box: AnyArray, order: int, ts: AnyArray) -> AnyArray:
    """`H exp(K t)`, `(T, m, n)`: the state at each time, as a polynomial in the initial point.

    Its terms are `total_degree(D, order)`, orthonormal on the box `(2, D)` mapped to `[-1, 1]^D`.
    `rates`, `(G, m)`, is the field on the `grid`, and decides the library and the dtype.
    """
    xp, m = rates.__array_namespace__(), rates.shape[1]
    box, ts = xp.asarray(box, rates.dtype), xp.asarray(ts, rates.dtype)
    centre, radius = (box[1] + box[0]) / 2, (box[1] - box[0]) / 2
    unit_rates = xp.pad(rates.T, ((0, len(radius) - m), (0, 0))) / radius[:, None]
    K = generator(unit_rates, order=order, nodes=order + 2)
    return exponential_rows(state_rows(centre, radius, len(K))[:m], K, ts)


class Side(NamedTuple):
    """The legs in one direction of time. Its entries are positions among the times of a `Cut`."""

    whole: Any  # () That of a whole leg.
    members: Any  # (legs, P) Those within each leg, filled up with zeros.
    leg: Any  # (T,) For each output, its leg, or -1 if it is on the other side.
    place: Any  # (T,) And its place among that leg's members.


class Cut(NamedTuple):
    """Some output times, cut into legs."""

    since: Any  # Each of them since its leg began, and then the length of each side's legs.
    sides: tuple[Side, ...]


def cut(ts: np.ndarray, legs: int) -> Cut:
    """Times of either sign, in so many legs each way."""
    since, sides = list(ts), []
    for mine in filter(np.any, (ts < 0, ts >= 0)):
        length = ts[mine][abs(ts[mine]).argmax()] / legs
        leg = np.where(mine, np.clip(np.ceil(ts / (length or 1)) - 1, 0, legs - 1), -1).astype(int)
        members, place = np.zeros((legs, np.bincount(leg[mine]).max()), int), np.zeros_like(leg)
        for now in np.unique(leg[mine]):
            (outputs,) = np.nonzero(leg == now)
            members[now, : len(outputs)], place[outputs] = outputs, np.arange(len(outputs))
        since[: len(ts)] = since[: len(ts)] - np.maximum(leg, 0) * length
        sides.append(Side(np.int32(len(since)), members, leg, place))
        since.append(length)
    return Cut(np.array(since), tuple(sides))


def carry(rows: AnyArray, box: AnyArray, order: int, times: Cut, points: AnyArray) -> AnyArray:
    """The states `(N, T, m)` from points `(N, D)`. `rows` is the `series` at `times.since`."""
    xp, m, indices = rows.__array_namespace__(), rows.shape[1], total_degree(box.shape[1], order)
    centre, radius = (box[1] + box[0])[:, None] / 2, (box[1] - box[0])[:, None] / 2
    lifted_at = host_lifter(indices) if xp is np else lambda z: lift(z, indices)
    found = xp.zeros((len(times.since) - len(times.sides), m, len(points)), rows.dtype)
    for side in jax.tree.map(xp.asarray, times.sides):

        def one_leg(now: Any, state: tuple[AnyArray, AnyArray], side: Side = side) -> Any:
            x, found = state
            lifted = lifted_at((x - centre) / radius)
            outputs = dot(rows[side.members[now]], lifted)[side.place]
            x = xp.concatenate([dot(rows[side.whole], lifted), x[m:]])
            return x, xp.where((side.leg == now)[:, None, None], outputs, found)

        found = _loop(xp, len(side.members), one_leg, (points.T, found))[1]
    return found.transpose(2, 0, 1)


def _loop(xp: Any, count: int, body: Any, state: Any) -> Any:
    if xp is not np:
        return jax.lax.fori_loop(0, count, body, state)
    for i in range(count):
        state = body(i, state)
    return state
