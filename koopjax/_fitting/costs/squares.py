"""The sum of squares of thousands of runs, at a cost that does not grow with their number.

The model's values are `L c`, where `L` holds the polynomial's terms at the runs' initial states and
`c` its coefficients. `L` does not depend on the parameters. So it is factored once, as `Q R`, and
the data are *condensed* to their coordinates along the columns of `Q`. A call then finds `c`, and
never evaluates the polynomial at the runs.

The runs that the polynomial serves are called *mapped*. The others are integrated, and their
squares are added as they come. The *search* in this file is the solver's search for a polynomial.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import nan_unless, working_dtype
from koopjax._compiling import kept
from koopjax._ode import batch
from koopjax._ode.forward_mode import copies_of
from koopjax._ode.job import Job
from koopjax._ode.status import Status
from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import BLOCK, Interpolant
from koopjax._problem.rules import follows_from_its_body
from koopjax._solving.integrating import derivatives
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.mapping.mapped import CloudSensitivities, mapped
from koopjax._solving.mapping.plan import CloudPlan
from koopjax._solving.mapping.search import Outcome, search
from koopjax._transforming import looping_vmap
from koopjax._types import Indices, Tangents

# Other parameters may need more terms than the first guess did, so there is room for this many
# more.
_SPARE_TERMS = 2 * BLOCK
# `L` has at most this many entries. Factoring so many takes some seconds and a gigabyte.
_MAX_ENTRIES = 2**26
# `CondensedData.gaps` has at most this many entries. Reading more would cost as much as
# evaluating the polynomial.
_MAX_GAP_ENTRIES = 2**24
# This relative ridge keeps `CondensedData.best` finite for a value that few runs have.
_RIDGE = 1e-10
# Two compiled programs may disagree on a position in the unit cube by this many roundings.
_SAME_STATE_ROUNDINGS = 64


class CondensedData(NamedTuple):
    """The data, condensed for a polynomial of up to `n` terms.

    A run has `Q` values. With `d = R c - best`, each adds `d G d + 2 half_gradient . d` to the
    `least_cost`. A value's matrix `G` is its `weight` times the identity, minus its `gaps`, which
    correct for missing data and have nothing to do with the gaps of switches.
    """

    # (A, N) The initial states that this was made for, along the A axes of the unit cube.
    z: Array
    is_mapped: Array  # (N,) Which runs the polynomial served. Only their data are condensed.
    r: Array  # (n, n) The triangular factor `R` of `L`.
    best: Array  # (n, Q) The coordinates that fit the data best.
    half_gradient: Array  # (n, Q) Half the gradient at `best`, which is zero but for rounding.
    weight: Array  # (Q,) The largest squared weight of each value.
    # (Q, n, n) The correction for runs in which a value is missing, or has less than its largest
    # weight. It is None if there are no such runs.
    gaps: Array | None
    least_cost: Array  # The sum of squares that is left at `best`.


class RunData(NamedTuple):
    """The measurements, with each run's times and channels flattened to `Q` values."""

    values: Array  # (N, Q)
    weights: Array  # (N or 1, Q) They are zero where nothing was measured.
    condensed: CondensedData | None  # It is None if it would be too large to save any time.


def condense(
    mapping: CloudSensitivities, values: np.ndarray, weights: np.ndarray
) -> CondensedData | None:
    """Condense the data of the runs that a polynomial has served, or return None if too large.

    `mapping` comes from `mapped`. `values` and `weights` are shaped as in `RunData`.
    """
    z, is_mapped = np.asarray(mapping.z), np.asarray(mapping.is_mapped)
    squared = np.broadcast_to(weights**2, values.shape)[is_mapped]
    values, weight = values[is_mapped], squared.max(0)
    has_gaps, used = (squared < weight).any(), BLOCK * int(mapping.polynomial.blocks)
    # `used` counts the terms that the polynomial has now, and `room` the most that can be afforded.
    room = min(BLOCK * int(interpolation.most_blocks(mapping.polynomial)), len(values))
    room = min(room, _MAX_ENTRIES // len(values))
    if has_gaps:
        room = min(room, used + BLOCK, int((_MAX_GAP_ENTRIES / len(weight)) ** 0.5))
    if (size := min(used + _SPARE_TERMS, room // BLOCK * BLOCK)) < used:
        return None
    terms = interpolation.host_terms(np.asarray(mapping.polynomial.degrees)[:size], z[:, is_mapped])
    q, r = scipy.linalg.qr(terms, mode="economic", overwrite_a=True, check_finite=False)
    projected, gaps = q.T @ (squared * values), None
    if has_gaps:
        gaps = np.stack([_gram(q, shortfall) for shortfall in (weight - squared).T])
        scale = np.where(weight > 0, weight * (1 + _RIDGE), 1)[:, None, None]
        best = np.linalg.solve(scale * np.eye(size) - gaps, projected.T[..., None])[..., 0].T
    else:
        best = projected / np.where(weight > 0, weight, 1)
    residuals = q @ best - values
    half_gradient, least_cost = q.T @ (squared * residuals), np.sum(squared * residuals**2)
    numbers = jax.tree.map(
        lambda a: a.astype(working_dtype()), (r, best, half_gradient, weight, gaps, least_cost)
    )
    return jax.device_put(CondensedData(mapping.z, mapping.is_mapped, *numbers))


def _gram(q: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return `q.T @ diag(weights) @ q`, for weights that are mostly zero and never negative."""
    rows = q[weights > 0] * np.sqrt(weights[weights > 0])[:, None]
    return rows.T @ rows


@jax.custom_jvp
@follows_from_its_body
def squares(plan: CloudPlan, job: Job, data: RunData, directions: Sequence[Job]) -> Array:
    """Return the sum of the squared, weighted residuals, and its derivatives along `directions`.

    The result is `(1 + C,)`, for `C` derivatives. All its entries are NaN if a run cannot be
    solved.
    """
    return _program(plan, job, data, directions)


def _of_runs(
    data: RunData, rows: Indices | slice, values: Array, sensitivities: Array, status: Array
) -> Array:
    """Return what each of the runs at `rows` adds to `squares`, as `(runs, 1 + C)`.

    The other arguments are the solver's results for those runs, with `C` sensitivities.
    """
    measured, weights = (a if len(a) == 1 else a.at[rows].get(mode="clip") for a in data[:2])
    residuals = (values - measured) * weights
    changes = (
        jnp.where((weights > 0)[:, None], sensitivities, 0) * (2 * residuals * weights)[:, None]
    )
    contributions = jnp.concatenate([(residuals**2).sum(1, keepdims=True), changes.sum(2)], 1)
    return nan_unless((status == int(Status.OK))[:, None], contributions)


def _squares(plan: CloudPlan, job: Job, data: RunData, directions: Sequence[Job]) -> Array:
    """Compute `squares`, by searching for a polynomial and integrating the runs it cannot serve."""

    def add_runs(total: Array, rows: Array, attempt: Attempt) -> Array:
        """Add the runs that the search has just integrated to the total, but not its padding."""
        contributions = _of_runs(data, rows, attempt.values, attempt.sensitivities, attempt.status)
        return total + jnp.where((rows < len(data.values))[:, None], contributions, 0).sum(0)

    zeros = jnp.zeros(copies_of(directions), job.x.dtype)
    outcome = search(working_dtype(), plan, job, None, None, directions, add_runs, zeros)
    # On their second axis, the coefficients of the values come first, and then their derivatives.
    coefficients = outcome.polynomial.coefficients
    polynomial = outcome.polynomial._replace(coefficients=coefficients[:, 0])
    at_every_run = functools.partial(_at_every_run, polynomial, outcome, data)
    if (condensed := data.condensed) is None:
        cost, gradient = at_every_run()
    else:
        # The runs may have been given other initial states since their data were condensed.
        is_near = abs(outcome.z - condensed.z) <= _SAME_STATE_ROUNDINGS * jnp.finfo(job.x.dtype).eps
        is_same = is_near.all(0) & (outcome.is_mapped == condensed.is_mapped)
        is_usable = is_same.all() & (polynomial.blocks * BLOCK <= len(condensed.r))
        cost, gradient = lax.cond(
            is_usable, lambda: _by_condensed(polynomial, condensed), at_every_run
        )
    cost_derivatives = (coefficients[:, 1:] * gradient[:, None]).sum((0, 2))
    # `outcome.store` is the total that `add_runs` has made for the integrated runs.
    return outcome.store + jnp.concatenate([cost[None], cost_derivatives])


_program = kept(looping_vmap(_squares))


def _by_condensed(polynomial: Interpolant, data: CondensedData) -> tuple[Array, Array]:
    """Return the mapped runs' sum of squares, and its gradient in the polynomial's coefficients."""
    size, product = len(data.r), functools.partial(jnp.matmul, precision="highest")
    distance = product(data.r, polynomial.coefficients[:size]) - data.best
    weighted = data.weight[None] * distance
    if data.gaps is not None:
        weighted -= (data.gaps * distance.T[:, None]).sum(2).T
    cost = data.least_cost + (distance * (weighted + 2 * data.half_gradient)).sum()
    gradient = product(data.r.T, 2 * (weighted + data.half_gradient))
    return jnp.maximum(cost, 0), jnp.pad(gradient, ((0, len(polynomial.degrees) - size), (0, 0)))


def _at_every_run(polynomial: Interpolant, outcome: Outcome, data: RunData) -> tuple[Array, Array]:
    """Return what `_by_condensed` does, by evaluating the polynomial at every mapped run."""
    where = outcome.z, outcome.is_mapped
    values = interpolation.evaluate_into(polynomial, *where, data.values)
    residuals = (values - data.values) * data.weights
    gradient = interpolation.gradient(polynomial, *where, 2 * residuals * data.weights)
    return (residuals**2).sum(), gradient


@functools.partial(squares.defjvp, symbolic_zeros=True)
def _squares_jvp(
    primals: tuple[CloudPlan, Job, RunData, Sequence[Job]], tangents: Tangents
) -> tuple[Array, Array]:
    """Differentiate `squares`.

    A first derivative in a few shared parameters comes from the same search, with a direction for
    each parameter. The tangent is then a linear combination of those derivatives, which JAX can
    transpose. Any other derivative falls back on every run's values, through the rule of `mapped`.
    """
    plan, job, data, directions = primals
    leaves, structure = jax.tree.flatten((job, data))
    numbered_tangents = enumerate(jax.tree.leaves(tangents[1:3]))
    moving = {
        i: tangent
        for i, tangent in numbered_tangents
        if not isinstance(tangent, SymbolicZero) and tangent.size
    }
    moved, input_tangents = derivatives.tangents_of(job, tangents[1])
    if not moving:
        result = squares(*primals)
        return result, jnp.zeros_like(result)
    # `moving` holds every input with a tangent, and `input_tangents` only those of the job.
    is_shared = len(input_tangents) == len(moving) and batch.state_count(input_tangents) == 1
    if is_shared and not directions and derivatives.is_few(job, input_tangents):
        derivatives.require_differentiable(job, moved, 1)
        new_directions, units = derivatives.each_input(job, tuple(input_tangents), shared=True)
        result = squares(plan, job, data, [new_directions])
        return result[:1], (
            result[None, 1:] * derivatives.amounts_of(input_tangents, units, 1)
        ).sum(1)

    def from_all_values(replaced: dict[int, Array]) -> Array:
        """Compute `squares` from every run's values, with some leaves of its inputs replaced."""
        job, data = jax.tree.unflatten(
            structure, [replaced.get(i, a) for i, a in enumerate(leaves)]
        )
        answer, sensitivities = mapped(working_dtype(), plan, job, None, None, directions)
        sensitivities = sensitivities.dense() if directions else sensitivities.integrated
        return _of_runs(data, slice(None), answer.values, sensitivities, answer.status).sum(0)

    return jax.jvp(from_all_values, ({i: leaves[i] for i in moving},), (moving,))
