"""A cloud's values from its polynomial, and the rule for their derivatives.

JAX cannot differentiate the search in reverse, since its loops have no fixed length. Nor should it:
a polynomial that matches the values need not match their derivatives. So `mapped` has a rule of its
own, which uses forward sensitivity analysis.

For a first derivative in a few inputs, the rule runs the search with one direction for each input.
The polynomial then has further coefficients, for the sensitivities along those directions, and they
pass the same check as the values. The tangent of the result is a linear combination of those
sensitivities, so it can be transposed for reverse mode. If all the states share the input's
tangent, the coefficients are combined first. A derivative then costs one more evaluation of the
polynomial, however many parameters there are.

Higher derivatives, and those in many inputs, come from the direct method.

In the shapes, `C` counts the directions, and `A` the axes of the polynomial's unit cube. A state is
*mapped* if the polynomial serves it, and *goes direct* if it is integrated instead.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import batch_maximum, kept
from koopjax._ode import batch
from koopjax._ode.adjoint import Leaves
from koopjax._ode.forward_mode import copies_of
from koopjax._ode.job import Job
from koopjax._ode.status import Status
from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import Interpolant
from koopjax._problem.rules import follows_from_its_body
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating import derivatives, traced
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.integrating.tolerance import by_output
from koopjax._solving.mapping.plan import MAX_AXES, CloudPlan
from koopjax._solving.mapping.search import search
from koopjax._transforming import Linear, looping_vmap, no_change
from koopjax._types import Mask, PyTree, Tangents

_MappedStates: TypeAlias = tuple[Interpolant, Array, Mask]
"""A polynomial, the states `(A, N)` in its unit cube, and which of them it serves."""

_DirectStates: TypeAlias = tuple[Array, Array, Mask]
"""Whether any state went direct, their sensitivities `(N, C, Q)`, and which states are solved."""


class Answer(NamedTuple):
    """The values of a cloud of `N` states, with their statuses and a summary of their accuracy."""

    values: Array  # (N, Q) They are NaN for a state that failed.
    status: Array  # (N,)
    error: Array  # (k,) The largest error in each output, among the states that are ok.
    tol: Array  # (k,) The largest tolerance that any state that is ok was held to.
    counts: Array  # (3,) How many states each of the `METHODS` served.


class CloudSensitivities(NamedTuple):
    """A cloud's sensitivities along `C` directions: a polynomial part plus an integrated part."""

    polynomial: Interpolant  # It gives the sensitivities `(C, Q)` of the states that it serves.
    z: Array  # (A, N) The states in the polynomial's unit cube.
    is_mapped: Array  # (N,) Which states the polynomial serves.
    # (N, C, Q) The sensitivities of the states that went direct, and zero for the others.
    integrated: Array

    def dense(self) -> Array:
        """Return the sensitivities of all the states as one array, `(N, C, Q)`."""
        mapped = jnp.zeros_like(self.integrated)
        # `self[:3]` are the polynomial, `z` and `is_mapped`.
        return self.integrated + interpolation.evaluate_into(*self[:3], mapped)


def answer_of(job: Job, attempt: Attempt) -> Answer:
    """Return the answer for states that were all integrated, from their last `attempt`."""
    ok = attempt.status == int(Status.OK)
    error = by_output(attempt.error, attempt.target, job.schedule.picks.shape[1], jnp)
    error, tol = (jnp.where(ok[:, None], a, 0).max(0) for a in (error, attempt.target.tol))
    # The last of the `METHODS` is the direct one.
    counts = jnp.array([0, 0, 1], np.int32) * ok.sum(dtype=np.int32)
    return Answer(attempt.values, attempt.status, error, tol, counts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@follows_from_its_body
def mapped(
    dtype: np.dtype,
    plan: CloudPlan,
    job: Job,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
) -> tuple[Answer, CloudSensitivities]:
    """Solve a cloud, by a polynomial as far as one serves, and return its answer and sensitivities.

    The arguments are those of `search`. Unlike `search`, this works under every transformation.
    """
    return _program(dtype, plan, job, dense, tol, directions)


@functools.partial(kept, static=1)
def _program(dtype: np.dtype, *arguments: PyTree) -> tuple[Answer, CloudSensitivities]:
    """Run `_search_and_evaluate` compiled, with one search for each member of a `vmap`."""
    return looping_vmap(functools.partial(_search_and_evaluate, dtype))(*arguments)


def _search_and_evaluate(
    dtype: np.dtype,
    plan: CloudPlan,
    job: Job,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
) -> tuple[Answer, CloudSensitivities]:
    """Compute `mapped`: store the states that the search integrates, and evaluate the others."""

    def keep(store: tuple[Array, ...], rows: Array, attempt: Attempt) -> tuple[Array, ...]:
        """Write a block's values, sensitivities and statuses into their `rows` of the store."""
        parts = attempt.values, attempt.sensitivities, attempt.status
        return tuple(a.at[rows].set(b, mode="drop") for a, b in zip(store, parts, strict=True))

    count, width = batch.state_count(job), job.schedule.picks.shape[1] * job.system.k
    store: tuple[Array, ...] = (
        jnp.zeros((count, width), job.x.dtype),
        jnp.zeros((count, copies_of(directions) - 1, width), job.x.dtype),
        jnp.zeros(count, np.int8),
    )
    outcome = search(dtype, plan, job, dense, tol, directions, keep, store)
    (values, sensitivities, status), polynomial = outcome.store, outcome.polynomial
    of_values = polynomial._replace(coefficients=polynomial.coefficients[:, 0])
    of_sensitivities = polynomial._replace(coefficients=polynomial.coefficients[:, 1:])
    values = interpolation.evaluate_into(of_values, outcome.z, outcome.is_mapped, values)
    answer = Answer(values, status, outcome.error, outcome.tol, outcome.counts)
    return answer, CloudSensitivities(of_sensitivities, outcome.z, outcome.is_mapped, sensitivities)


@functools.partial(mapped.defjvp, symbolic_zeros=True)
def _mapped_jvp(
    dtype: np.dtype,
    primals: tuple[CloudPlan, Job, Schedule | None, Array | None, Sequence[Job]],
    tangents: Tangents,
) -> tuple[tuple[Answer, CloudSensitivities], Tangents]:
    """Return the result of `mapped` and its tangent, as the module's docstring describes."""
    plan, job, dense, tol, directions = primals
    job_tangent, input_tangents = derivatives.tangents_of(job, tangents[1])
    if not input_tangents:
        result = mapped(dtype, *primals)
        return result, no_change(result)
    blank = _zero_sensitivities(plan, job, directions)
    if directions or not derivatives.is_few(job, input_tangents):
        # This is a higher derivative, or one in many inputs, so every state is integrated.
        attempt, tangent = traced.solution_jvp(dtype, primals[1:], tangents[1:])
        result = answer_of(job, attempt), blank._replace(integrated=attempt.sensitivities)
        answer, sensitivities = no_change(result)  # These two are zero tangents, to be filled in.
        sensitivities = sensitivities._replace(integrated=tangent.sensitivities)
        return result, (answer._replace(values=tangent.values), sensitivities)
    # Search again with a direction for each input, and combine the sensitivities.
    derivatives.require_differentiable(job, job_tangent, 1)
    dense = None if jax.tree.leaves(job_tangent.schedule) else dense
    new_directions, units = derivatives.each_input(job, tuple(input_tangents), shared=True)
    answer, sensitivities = mapped(dtype, plan, job, dense, tol, [new_directions])
    tangent = _tangent_of_values(
        sensitivities, answer.status == int(Status.OK), input_tangents, units
    )
    zero_tangents = no_change((answer, blank))
    return (answer, blank), (zero_tangents[0]._replace(values=tangent), zero_tangents[1])


def _zero_sensitivities(plan: CloudPlan, job: Job, directions: Sequence[Job]) -> CloudSensitivities:
    """Return sensitivities that are all zero, in the shapes that `mapped` gives them."""
    count, width = batch.state_count(job), job.schedule.picks.shape[1] * job.system.k
    axes = min(job.x.shape[1] + job.per_state.shape[1], MAX_AXES)
    shape = copies_of(directions) - 1, width
    zeros = functools.partial(jnp.zeros, dtype=job.x.dtype)
    polynomial = interpolation.zero(jnp.int32(1), axes, zeros((plan.terms, *shape)))
    return CloudSensitivities(
        polynomial, zeros((axes, count)), jnp.zeros(count, bool), zeros((count, *shape))
    )


@jax.jit
def _tangent_of_values(
    sensitivities: CloudSensitivities, is_solved: Array, tangents: Leaves, units: Leaves
) -> Array:
    """Return the tangent `(N, Q)` of the values, for some `tangents` of the job's leaves.

    The `sensitivities` are along the directions of `derivatives.each_input`, whose lengths are the
    `units`.
    """
    if batch.state_count(tangents) > 1:  # Each state has a tangent of its own.
        jacobian = sensitivities.dense()[:, :, None]
        return derivatives.by_jacobian(jacobian, is_solved, tangents, units)[:, 0]
    amounts = derivatives.amounts_of(tangents, units, 1)
    like = jnp.zeros_like(sensitivities.integrated[:, 0])
    coefficients = (sensitivities.polynomial.coefficients * amounts[:, :, None]).sum(1)
    # The coefficients are the linear map's input, so its fixed part has only a stand-in for them.
    # The stand-in is not empty, for the reason that `with_empty_arrays_renewed` gives.
    terms = sensitivities.polynomial._replace(coefficients=jnp.zeros(()))
    of_mapped = _mapped_tangent(
        (terms, sensitivities.z, sensitivities.is_mapped), coefficients, like
    )
    has_direct = batch_maximum((~sensitivities.is_mapped).any().astype(np.int32)) > 0
    return of_mapped + _direct_tangent(
        (has_direct, sensitivities.integrated, is_solved), amounts, like
    )


def _mapped_forward(fixed: _MappedStates, coefficients: Array, like: Array) -> Array:
    """Evaluate the polynomial with these `coefficients` at the mapped states. Others get zero."""
    polynomial = fixed[0]._replace(coefficients=coefficients)
    return interpolation.evaluate_into(polynomial, *fixed[1:], jnp.zeros_like(like))


def _mapped_transpose(fixed: _MappedStates, weights: Array, _: Array) -> Array:
    """Return the gradient of `sum(weights * values)` in the polynomial's coefficients."""
    return interpolation.gradient(*fixed, weights)


_mapped_tangent = Linear(_mapped_forward, _mapped_transpose)
"""The linear map from a polynomial's coefficients to its values. It needs a transpose of its own,
because JAX cannot transpose a loop of unknown length.
"""


def _direct_forward(fixed: _DirectStates, amounts: Array, like: Array) -> Array:
    """Return the tangent `(N, Q)` of the direct states, for the directions' `amounts` `(1, C)`."""

    def tangent(sensitivities: Array, is_solved: Array) -> Array:
        operands = sensitivities[:, :, None], is_solved
        return derivatives.product.forward(operands, amounts, None)[:, 0]

    # `fixed[0]` says whether any state went direct.
    return lax.cond(fixed[0], tangent, lambda *_: jnp.zeros_like(like), *fixed[1:])


def _direct_transpose(fixed: _DirectStates, weights: Array, like: Array) -> Array:
    """Return the gradient `(1, C)` of `sum(weights * tangent)` in the amounts."""

    def gradient(sensitivities: Array, is_solved: Array) -> Array:
        by_state = derivatives.product.transpose(
            (sensitivities[:, :, None], is_solved), weights[:, None], None
        )
        return by_state.sum(0, keepdims=True)

    # `fixed[0]` says whether any state went direct.
    return lax.cond(fixed[0], gradient, lambda *_: jnp.zeros_like(like), *fixed[1:])


_direct_tangent = Linear(_direct_forward, _direct_transpose)
"""The linear map `derivatives.product`, for amounts that all the states share. Its work is skipped
if every state is mapped.
"""
