"""The sum of squares of thousands of runs, at a cost that does not grow with their number.

The model's values are `L c`, where `L` holds the polynomial's terms at the runs' initial states and
`c` its coefficients. `L` does not depend on the parameters. So it is factored once, as `Q R`, and
the data are *condensed* to their coordinates along the columns of `Q`. A call then finds `c`, and
never evaluates the polynomial at the runs.

Runs that the polynomial cannot serve are integrated, and their squares are added as they come.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import nan_unless, working_dtype
from koopjax._compiling import kept
from koopjax._ode import batch
from koopjax._ode.job import Job
from koopjax._ode.sensitivities import copies_of
from koopjax._ode.status import Status
from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import BLOCK, Interpolant
from koopjax._problem.rules import follows_from_its_body
from koopjax._solving.integrating import derivatives
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.mapping.mapped import Slopes, mapped
from koopjax._solving.mapping.plan import Plan
from koopjax._solving.mapping.search import Outcome, search
from koopjax._transforming import looping_vmap

_SPARE_TERMS = 2 * BLOCK  # Other parameters may need more terms than those of the first guess.
_MOST_ENTRIES = 2**26  # In `L`. Factoring so many takes some seconds and a gigabyte.
_MOST_GAP_ENTRIES = 2**24  # In `Condensed.gaps`. Reading more would cost as much as evaluating.
_RIDGE = 1e-10  # It keeps `Condensed.best` finite for a value that few runs have.
_SAME_POINT = 64  # Roundings by which two programs may disagree on a point of the unit cube.


class Condensed(NamedTuple):
    """The data, for a polynomial of up to `n` terms.

    With `d = R c - best`, each of the `Q` values adds `d G d + 2 pull . d` to the `rest`. Its
    matrix `G` is `weight` times the identity, less its `gaps`.
    """

    z: Array  # (A, N) The initial states that this was made for, in the unit cube...
    is_mapped: Array  # (N,) ...and which of the runs it holds.
    r: Array  # (n, n)
    best: Array  # (n, Q) The coordinates that fit the data best.
    pull: Array  # (n, Q) It is zero, but for rounding.
    weight: Array  # (Q,) The largest squared weight of each value.
    gaps: Array | None  # (Q, n, n) For the runs with less than that weight, if there are any.
    rest: Array  # The sum of squares that is left at `best`.


class Data(NamedTuple):
    values: Array  # (N, Q)
    weights: Array  # (N or 1, Q) Zero where nothing was measured.
    condensed: Condensed | None  # None if it would be too large to pay.


def condense(found: Slopes, values: np.ndarray, weights: np.ndarray) -> Condensed | None:
    """Condense the data of the runs that a polynomial has served. See `Data` for the arrays."""
    z, is_mapped = np.asarray(found.z), np.asarray(found.is_mapped)
    squared = np.broadcast_to(weights**2, values.shape)[is_mapped]
    values, weight = values[is_mapped], squared.max(0)
    has_gaps, used = (squared < weight).any(), BLOCK * int(found.polynomial.blocks)
    room = min(BLOCK * int(interpolation.most_blocks(found.polynomial)), len(values))
    room = min(room, _MOST_ENTRIES // len(values))
    if has_gaps:
        room = min(room, used + BLOCK, int((_MOST_GAP_ENTRIES / len(weight)) ** 0.5))
    if (size := min(used + _SPARE_TERMS, room // BLOCK * BLOCK)) < used:
        return None
    terms = interpolation.host_terms(np.asarray(found.polynomial.degrees)[:size], z[:, is_mapped])
    q, r = scipy.linalg.qr(terms, mode="economic", overwrite_a=True, check_finite=False)
    projected, gaps = q.T @ (squared * values), None
    if has_gaps:
        gaps = np.stack([_gram(q, lack) for lack in (weight - squared).T])
        scale = np.where(weight > 0, weight * (1 + _RIDGE), 1)[:, None, None]
        best = np.linalg.solve(scale * np.eye(size) - gaps, projected.T[..., None])[..., 0].T
    else:
        best = projected / np.where(weight > 0, weight, 1)
    residuals = q @ best - values
    pull, rest = q.T @ (squared * residuals), np.sum(squared * residuals**2)
    numbers = jax.tree.map(lambda a: a.astype(working_dtype()), (r, best, pull, weight, gaps, rest))
    return jax.device_put(Condensed(found.z, found.is_mapped, *numbers))


def _gram(q: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`q.T @ diag(weights) @ q`, for weights of which most are zero and none is negative."""
    rows = q[weights > 0] * np.sqrt(weights[weights > 0])[:, None]
    return rows.T @ rows


@jax.custom_jvp
@follows_from_its_body
def squares(plan: Plan, job: Job, data: Data, directions: Sequence[Job]) -> Array:
    """`(1 + C,)` the sum of the squared, weighted residuals, and its slopes along the directions.

    All are NaN if a run cannot be solved.
    """
    return _program(plan, job, data, directions)


def _of_runs(data: Data, rows: Any, values: Array, slopes: Array, status: Array) -> Array:
    """`(runs, 1 + C)` what some of the runs add to `squares`."""
    measured, weights = (a if len(a) == 1 else a.at[rows].get(mode="clip") for a in data[:2])
    residuals = (values - measured) * weights
    changes = jnp.where((weights > 0)[:, None], slopes, 0) * (2 * residuals * weights)[:, None]
    each = jnp.concatenate([(residuals**2).sum(1, keepdims=True), changes.sum(2)], 1)
    return nan_unless((status == int(Status.OK))[:, None], each)


def _squares(plan: Plan, job: Job, data: Data, directions: Sequence[Job]) -> Array:
    def keep(total: Array, rows: Array, attempt: Attempt) -> Array:
        each = _of_runs(data, rows, attempt.values, attempt.slopes, attempt.status)
        return total + jnp.where((rows < len(data.values))[:, None], each, 0).sum(0)

    nothing = jnp.zeros(copies_of(directions), job.x.dtype)
    outcome = search(working_dtype(), plan, job, None, None, directions, keep, nothing)
    coefficients = outcome.polynomial.coefficients
    polynomial = outcome.polynomial._replace(coefficients=coefficients[:, 0])
    at_every_run = functools.partial(_at_every_run, polynomial, outcome, data)
    if (condensed := data.condensed) is None:
        cost, gradient = at_every_run()
    else:
        # The runs may have been given other initial states since their data were condensed.
        is_near = abs(outcome.z - condensed.z) <= _SAME_POINT * jnp.finfo(job.x.dtype).eps
        is_same = is_near.all(0) & (outcome.is_mapped == condensed.is_mapped)
        fits = is_same.all() & (polynomial.blocks * BLOCK <= len(condensed.r))
        cost, gradient = lax.cond(fits, lambda: _by_condensed(polynomial, condensed), at_every_run)
    slopes = (coefficients[:, 1:] * gradient[:, None]).sum((0, 2))
    return outcome.store + jnp.concatenate([cost[None], slopes])


_program = kept(looping_vmap(_squares))


def _by_condensed(polynomial: Interpolant, data: Condensed) -> tuple[Array, Array]:
    """The mapped runs' sum of squares, and its gradient in the polynomial's coefficients."""
    size, product = len(data.r), functools.partial(jnp.matmul, precision="highest")
    apart = product(data.r, polynomial.coefficients[:size]) - data.best
    weighted = data.weight[None] * apart
    if data.gaps is not None:
        weighted -= (data.gaps * apart.T[:, None]).sum(2).T
    cost = data.rest + (apart * (weighted + 2 * data.pull)).sum()
    gradient = product(data.r.T, 2 * (weighted + data.pull))
    return jnp.maximum(cost, 0), jnp.pad(gradient, ((0, len(polynomial.degrees) - size), (0, 0)))


def _at_every_run(polynomial: Interpolant, outcome: Outcome, data: Data) -> tuple[Array, Array]:
    """The same as `_by_condensed`, for any polynomial."""
    where = outcome.z, outcome.is_mapped
    values = interpolation.evaluate_into(polynomial, *where, data.values)
    residuals = (values - data.values) * data.weights
    gradient = interpolation.gradient(polynomial, *where, 2 * residuals * data.weights)
    return (residuals**2).sum(), gradient


@functools.partial(squares.defjvp, symbolic_zeros=True)
def _squares_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A first derivative in a few shared parameters comes from the same search, with directions."""
    plan, job, data, directions = primals
    leaves, structure = jax.tree.flatten((job, data))
    given = enumerate(jax.tree.leaves(tangents[1:3]))
    moving = {i: move for i, move in given if not isinstance(move, SymbolicZero) and move.size}
    moved, moves = derivatives.moves_of(job, tangents[1])
    if not moving:
        found = squares(*primals)
        return found, jnp.zeros_like(found)
    is_shared = len(moves) == len(moving) and batch.state_count(moves) == 1
    if is_shared and not directions and derivatives.is_few(job, moves):
        derivatives.require_differentiable(job, moved, 1)
        new, units = derivatives.each_input(job, tuple(moves), shared=True)
        found = squares(plan, job, data, [new])
        return found[:1], (found[None, 1:] * derivatives.amounts_of(moves, units, 1)).sum(1)

    def from_all_values(point: dict[int, Array]) -> Array:
        job, data = jax.tree.unflatten(structure, [point.get(i, a) for i, a in enumerate(leaves)])
        answer, slopes = mapped(working_dtype(), plan, job, None, None, directions)
        slopes = slopes.dense() if directions else slopes.integrated
        return _of_runs(data, slice(None), answer.values, slopes, answer.status).sum(0)

    return jax.jvp(from_all_values, ({i: leaves[i] for i in moving},), (moving,))
