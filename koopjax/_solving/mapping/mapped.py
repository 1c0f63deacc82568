"""A cloud's values from its polynomial, and the rule for their derivatives.

For a first derivative in a few inputs, the search runs with one direction for each input. The
polynomial then has further coefficients, for the slopes along those directions, and they have
passed the same check as the values. A change in the parameters changes the coefficients, so a
derivative costs one more evaluation, however many parameters there are.

Higher derivatives, and those in many inputs, come from the direct method.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import batch_maximum, kept
from koopjax._ode import batch
from koopjax._ode.adjoint import Leaves
from koopjax._ode.job import Job
from koopjax._ode.sensitivities import copies_of
from koopjax._ode.status import Status
from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import Interpolant
from koopjax._problem.rules import follows_from_its_body
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating import derivatives, traced
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.integrating.tolerance import by_output
from koopjax._solving.mapping.plan import MOST_AXES, Plan
from koopjax._solving.mapping.search import search
from koopjax._transforming import Linear, looping_vmap, no_change


class Answer(NamedTuple):
    """What a cloud of `N` states comes to."""

    values: Array  # (N, Q) NaN for a state that failed.
    status: Array  # (N,)
    error: Array  # (k,) The largest in each output, among the states that are ok.
    tol: Array  # (k,) The largest tolerance that any of them was held to.
    counts: Array  # (3,) The states that each of the `METHODS` served.


class Slopes(NamedTuple):
    """A cloud's derivatives along `C` directions, in two parts that add up to them."""

    polynomial: Interpolant  # Its values are `(C, Q)`.
    z: Array  # (A, N) The states in its unit cube.
    is_mapped: Array  # (N,)
    integrated: Array  # (N, C, Q) Those of the states that went direct, and zero for the others.

    def dense(self) -> Array:
        """`(N, C, Q)` for all the states."""
        mapped = jnp.zeros_like(self.integrated)
        return self.integrated + interpolation.evaluate_into(*self[:3], mapped)


def answer_of(job: Job, attempt: Attempt) -> Answer:
    """The answer for states that were all integrated."""
    ok = attempt.status == int(Status.OK)
    error = by_output(attempt.error, attempt.target, job.schedule.picks.shape[1], jnp)
    error, tol = (jnp.where(ok[:, None], a, 0).max(0) for a in (error, attempt.target.tol))
    counts = jnp.array([0, 0, 1], np.int32) * ok.sum(dtype=np.int32)
    return Answer(attempt.values, attempt.status, error, tol, counts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@follows_from_its_body
def mapped(
    dtype: np.dtype,
    plan: Plan,
    job: Job,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
) -> tuple[Answer, Slopes]:
    """Solve a cloud, by a polynomial as far as one serves. The arguments are those of `search`."""
    return _program(dtype, plan, job, dense, tol, directions)


@functools.partial(kept, static=1)
def _program(dtype: np.dtype, *arguments: Any) -> tuple[Answer, Slopes]:
    return looping_vmap(functools.partial(_mapped, dtype))(*arguments)


def _mapped(
    dtype: np.dtype,
    plan: Plan,
    job: Job,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
) -> tuple[Answer, Slopes]:
    def keep(store: tuple[Array, ...], rows: Array, attempt: Attempt) -> tuple[Array, ...]:
        parts = attempt.values, attempt.slopes, attempt.status
        return tuple(a.at[rows].set(b, mode="drop") for a, b in zip(store, parts, strict=True))

    count, width = batch.state_count(job), job.schedule.picks.shape[1] * job.system.k
    store: tuple[Array, ...] = (
        jnp.zeros((count, width), job.x.dtype),
        jnp.zeros((count, copies_of(directions) - 1, width), job.x.dtype),
        jnp.zeros(count, np.int8),
    )
    outcome = search(dtype, plan, job, dense, tol, directions, keep, store)
    (values, slopes, status), polynomial = outcome.store, outcome.polynomial
    of_values = polynomial._replace(coefficients=polynomial.coefficients[:, 0])
    of_slopes = polynomial._replace(coefficients=polynomial.coefficients[:, 1:])
    values = interpolation.evaluate_into(of_values, outcome.z, outcome.is_mapped, values)
    answer = Answer(values, status, outcome.error, outcome.tol, outcome.counts)
    return answer, Slopes(of_slopes, outcome.z, outcome.is_mapped, slopes)


@functools.partial(mapped.defjvp, symbolic_zeros=True)
def _mapped_jvp(dtype: np.dtype, primals: Any, tangents: Any) -> Any:
    plan, job, dense, tol, directions = primals
    moved, moves = derivatives.moves_of(job, tangents[1])
    if not moves:
        result = mapped(dtype, *primals)
        return result, no_change(result)
    blank = _no_slopes(plan, job, directions)
    if directions or not derivatives.is_few(job, moves):
        attempt, change = traced.solution_jvp(dtype, primals[1:], tangents[1:])
        result = answer_of(job, attempt), blank._replace(integrated=attempt.slopes)
        answer, slopes = no_change(result)
        slopes = slopes._replace(integrated=change.slopes)
        return result, (answer._replace(values=change.values), slopes)
    derivatives.require_differentiable(job, moved, 1)
    dense = None if jax.tree.leaves(moved.schedule) else dense
    new, units = derivatives.each_input(job, tuple(moves), shared=True)
    answer, slopes = mapped(dtype, plan, job, dense, tol, [new])
    change = _change(slopes, answer.status == int(Status.OK), moves, units)
    still = no_change((answer, blank))
    return (answer, blank), (still[0]._replace(values=change), still[1])


def _no_slopes(plan: Plan, job: Job, directions: Sequence[Job]) -> Slopes:
    """Slopes that are all zero."""
    count, width = batch.state_count(job), job.schedule.picks.shape[1] * job.system.k
    axes = min(job.x.shape[1] + job.own.shape[1], MOST_AXES)
    shape = copies_of(directions) - 1, width
    zeros = functools.partial(jnp.zeros, dtype=job.x.dtype)
    polynomial = interpolation.zero(jnp.int32(1), axes, zeros((plan.terms, *shape)))
    return Slopes(polynomial, zeros((axes, count)), jnp.zeros(count, bool), zeros((count, *shape)))


@jax.jit
def _change(slopes: Slopes, is_solved: Array, moves: Leaves, units: Leaves) -> Array:
    """The change `(N, Q)` in the values, from their `slopes` along `derivatives.each_input`."""
    if batch.state_count(moves) > 1:  # Each state moves in its own way.
        return derivatives.by_jacobian(slopes.dense()[:, :, None], is_solved, moves, units)[:, 0]
    amounts = derivatives.amounts_of(moves, units, 1)
    like = jnp.zeros_like(slopes.integrated[:, 0])
    coefficients = (slopes.polynomial.coefficients * amounts[:, :, None]).sum(1)
    terms = slopes.polynomial._replace(coefficients=jnp.zeros(0))  # Those come as `coefficients`.
    of_mapped = _evaluation((terms, slopes.z, slopes.is_mapped), coefficients, like)
    has_direct = batch_maximum((~slopes.is_mapped).any().astype(np.int32)) > 0
    return of_mapped + _direct_change((has_direct, slopes.integrated, is_solved), amounts, like)


def _evaluated(fixed: tuple[Interpolant, Array, Array], coefficients: Array, like: Array) -> Array:
    polynomial = fixed[0]._replace(coefficients=coefficients)
    return interpolation.evaluate_into(polynomial, *fixed[1:], jnp.zeros_like(like))


def _weighted(fixed: tuple[Interpolant, Array, Array], weights: Array, _: Array) -> Array:
    return interpolation.gradient(*fixed, weights)


_evaluation = Linear(_evaluated, _weighted)
"""From a polynomial's coefficients to its values. JAX cannot transpose a loop of unknown length."""


def _direct_forward(fixed: tuple[Array, Array, Array], amounts: Array, like: Array) -> Array:
    def change(slopes: Array, is_solved: Array) -> Array:
        return derivatives.product.forward((slopes[:, :, None], is_solved), amounts, None)[:, 0]

    return lax.cond(fixed[0], change, lambda *_: jnp.zeros_like(like), *fixed[1:])


def _direct_backward(fixed: tuple[Array, Array, Array], weights: Array, like: Array) -> Array:
    def gradient(slopes: Array, is_solved: Array) -> Array:
        each = derivatives.product.transpose(
            (slopes[:, :, None], is_solved), weights[:, None], None
        )
        return each.sum(0, keepdims=True)

    return lax.cond(fixed[0], gradient, lambda *_: jnp.zeros_like(like), *fixed[1:])


_direct_change = Linear(_direct_forward, _direct_backward)
"""`derivatives.product` for amounts that all the states share. It is skipped if all are mapped."""
