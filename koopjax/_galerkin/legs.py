"""Propagating states by the Koopman matrix, as `H exp(K t) L(x)`, from a field's values on a grid.

Over a long time the formula drifts. So the time is cut into equal *legs*, and between legs the
state is read back and *lifted* again: the basis `L` is evaluated at it. `__init__.py` defines `H`,
`K` and `L`. In shapes, `n` counts the basis functions, and `G` the points of the grid.

A *point* is a state of `m` components, followed by any constants that the field depends on: `D` in
all. The functions are pure. On JAX's arrays they can be traced and differentiated in both modes,
and on NumPy's they compile nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from koopjax._galerkin.basis import state_rows
from koopjax._galerkin.contraction import SameArray, dot, generator
from koopjax._galerkin.exponential import exponential_rows
from koopjax._polynomials.indices import total_degree
from koopjax._polynomials.legendre import host_lifter, lift
from koopjax._polynomials.quadrature import box_grid
from koopjax._types import AnyArray, ArrayModule

_LegState: TypeAlias = tuple[AnyArray, AnyArray]
"""The points `(D, N)` at the start of a leg, and the outputs `(T, m, N)` found so far."""


def grid(box: SameArray, order: int) -> SameArray:
    """Return the points `(G, D)` at which `series` needs the field, for a `box` `(2, D)`.

    They are the quadrature nodes that `koopman_matrix` uses by default.
    """
    return box_grid(box[0], box[1], order + 2)


def series(rates: SameArray, box: AnyArray, order: int, ts: AnyArray) -> SameArray:
    """Return `H exp(K t)`, `(T, m, n)`: each time's state as a polynomial in the initial point.

    Its terms are `total_degree(D, order)`, orthonormal on the box `(2, D)` mapped to `[-1, 1]^D`.
    `rates`, `(G, m)`, is the field on the `grid`, and decides the library and the dtype.
    """
    xp, m = rates.__array_namespace__(), rates.shape[1]
    corners, times = xp.asarray(box, rates.dtype), xp.asarray(ts, rates.dtype)
    centre, radius = (corners[1] + corners[0]) / 2, (corners[1] - corners[0]) / 2
    # The constants of a point do not move, so their rates are zero.
    unit_rates = xp.pad(rates.T, ((0, len(radius) - m), (0, 0))) / radius[:, None]
    K = generator(unit_rates, order=order, nodes=order + 2)
    return exponential_rows(state_rows(centre, radius, len(K))[:m], K, times)


class OneWayLegs(NamedTuple):
    """The legs in one direction of time, and the output times that fall in each.

    Attributes:
        length_index: The position in `Cut.since` of the length of a whole leg.
        members: `(legs, P)` the positions in `Cut.since` of each leg's outputs, padded with zeros
            to the most outputs `P` that any leg has.
        leg: `(T,)` each output's leg, or -1 if its time is in the other direction.
        place: `(T,)` each output's position among its leg's `members`.
    """

    length_index: np.int32 | AnyArray
    members: AnyArray
    leg: AnyArray
    place: AnyArray


class Cut(NamedTuple):
    """The division of `T` output times into legs.

    Attributes:
        since: The time of each output since its leg began, followed by the signed length of a leg
            for each of the `sides`.
        sides: The legs backward in time, then those forward. A side with no outputs is left out.
    """

    since: AnyArray
    sides: tuple[OneWayLegs, ...]


def cut(ts: np.ndarray, legs: int) -> Cut:
    """Divide the times `ts`, `(T,)`, of either sign, into `legs` equal legs in each direction."""
    since, sides = list(ts), []
    for on_side in filter(np.any, (ts < 0, ts >= 0)):
        length = ts[on_side][abs(ts[on_side]).argmax()] / legs
        leg = np.where(on_side, np.clip(np.ceil(ts / (length or 1)) - 1, 0, legs - 1), -1).astype(
            int
        )
        members, place = np.zeros((legs, np.bincount(leg[on_side]).max()), int), np.zeros_like(leg)
        for number in np.unique(leg[on_side]):
            (outputs,) = np.nonzero(leg == number)
            members[number, : len(outputs)], place[outputs] = outputs, np.arange(len(outputs))
        since[: len(ts)] = since[: len(ts)] - np.maximum(leg, 0) * length
        sides.append(OneWayLegs(np.int32(len(since)), members, leg, place))
        since.append(length)
    return Cut(np.array(since), tuple(sides))


def propagate(
    rows: SameArray, box: AnyArray, order: int, times: Cut, points: AnyArray
) -> SameArray:
    """Propagate `points`, `(N, D)`, leg by leg, and return the states `(N, T, m)`.

    Args:
        rows: The result of `series` at the times `times.since`. It decides the library.
        box: `(2, D)` the box that `series` was given.
        order: The order that `series` was given.
        times: The output times, as `cut` divides them.
        points: The initial points.
    """
    xp, m, indices = rows.__array_namespace__(), rows.shape[1], total_degree(box.shape[1], order)
    centre, radius = (box[1] + box[0])[:, None] / 2, (box[1] - box[0])[:, None] / 2
    lifted_at: Callable[..., Any] = host_lifter(indices) if xp is np else lambda z: lift(z, indices)
    states = xp.zeros((len(times.since) - len(times.sides), m, len(points)), rows.dtype)
    side: OneWayLegs
    for side in jax.tree.map(xp.asarray, times.sides):

        def one_leg(number: int, state: _LegState, side: OneWayLegs = side) -> _LegState:
            """Record the outputs within leg `number`, and advance the points to its end."""
            x, states = state
            lifted = lifted_at((x - centre) / radius)
            outputs = dot(rows[side.members[number]], lifted)[side.place]
            x = xp.concatenate([dot(rows[side.length_index], lifted), x[m:]])
            return x, xp.where((side.leg == number)[:, None, None], outputs, states)

        states = _loop(xp, len(side.members), one_leg, (points.T, states))[1]
    return states.transpose(2, 0, 1)


def _loop(
    xp: ArrayModule,
    count: int,
    body: Callable[[int, _LegState], _LegState],
    state: _LegState,
) -> _LegState:
    """Run `fori_loop(0, count, body, state)`, as a Python loop if `xp` is NumPy."""
    if xp is not np:
        return jax.lax.fori_loop(0, count, body, state)
    for i in range(count):
        state = body(i, state)
    return state
