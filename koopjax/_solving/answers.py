"""From the `Answer` of a compiled program, with its one axis of states, to a `Solution`.

These functions serve both traced calls and the host, so `xp` is `jax.numpy` or `numpy`.
"""

import jax.numpy as jnp
import numpy as np

from koopjax._checks import is_traced
from koopjax._ode.status import Status
from koopjax._solving.mapping.mapped import Answer
from koopjax._solving.problem import OdeProblem
from koopjax._solving.solution import METHODS, Solution, arranged
from koopjax._types import AnyArray, ArrayModule, Shape


def no_answer(problem: OdeProblem, xp: ArrayModule) -> Answer:
    """Return the answer for a batch that has no states."""
    values, summary = xp.zeros((0, problem.width)), xp.zeros(problem.system.k)
    return Answer(values, xp.zeros(0, np.int8), summary, summary, xp.zeros(len(METHODS), np.int32))


def in_batch(answer: Answer, batch: Shape) -> Answer:
    """Return the answer with its values and statuses reshaped to the axes of the `batch`."""
    values, status = (a.reshape((*batch, *a.shape[1:])) for a in answer[:2])
    return answer._replace(values=values, status=status)


def solution_of(
    problem: OdeProblem, answer: Answer, tol: AnyArray | None, xp: ArrayModule
) -> Solution:
    """Make a `Solution` of an answer that has the batch's axes. `tol` is the user's, or None.

    Its error is infinite if every state failed, and NaN if the runs were not checked.
    """
    error = answer.error if tol is not None and tol.ndim else answer.error.max()
    error = xp.where(answer.counts.any() | (answer.status.size == 0), error, np.inf)
    error = error if problem.options.check else xp.full_like(error, np.nan)
    tol_used = answer.tol if tol is None else xp.broadcast_to(xp.asarray(tol), (problem.system.k,))
    return Solution(
        ok=answer.status == int(Status.OK),
        error=error.astype(problem.dtype),
        tol=tol_used.astype(problem.dtype),
        status=answer.status,
        _counts=answer.counts,
        **arranged(problem, answer.values, xp),
    )


def with_padding(ys: AnyArray, is_padding: AnyArray) -> AnyArray:
    """Return the outputs `(..., T, k)` with NaN at the padding, where no derivative passes."""
    return (jnp if is_traced(ys, is_padding) else np).where(is_padding[..., None], np.nan, ys)
