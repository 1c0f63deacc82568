"""The user's field in scaled coordinates, and the calls that propagate states by `solve`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._problem.system import System
from koopjax._solving.solve import solve
from koopjax._types import AnyArray, PyTree, StateBatch, StateVector

LEAST_TOL_ROUNDINGS = 64.0
"""The tightest tolerance that `solve` is asked for, in roundings of the state. Its two runs differ
by about ten roundings even where their steps make no other error."""

RUN_ERROR_SHARE = 0.1
"""The error of a run, as a share of its tolerance. `solve` returns the finer of its two runs."""

LANES = 64
"""How many states the host gives to the integrator at once."""

_STIFFNESS_RATIO = 300.0
"""Above this ratio of the slowest time scale to the fastest, the implicit method may pay. Below
it, that method is not compiled."""

_LOOSENING_FACTORS = (1.0, 30.0, 1e3, 1e5)
"""Factors on the tolerance for repeating a failed run. One that ends in a sudden jump may fail."""


def rounding() -> float:
    """Return the relative spacing of the floats that the field is evaluated in."""
    return float(np.finfo(working_dtype()).eps)


class SolvedRuns(NamedTuple):
    """States after a run, on the host. They are NaN where the run failed."""

    states: np.ndarray  # (N, m)
    tolerances: np.ndarray  # (N,) What each run was held to.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScaledField:
    """The field for the state `y = x / sizes`, whose components are all of order one.

    The sizes are powers of two, so scaling rounds nothing. `stiff` is the option of `solve`.
    """

    system: System
    sizes: AnyArray
    stiff: bool | None = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, y: StateVector) -> StateVector:
        """Return `dy/dt` at one scaled state."""
        # The field has no per-state parameters and no inputs, and does not depend on the time.
        nothing, sizes = jnp.zeros(0, y.dtype), jnp.asarray(self.sizes, y.dtype)
        return self.system.rate(y * sizes, nothing, nothing, jnp.zeros((), y.dtype)) / sizes

    def resized(self, sizes: np.ndarray) -> Self:
        """Return the same field, scaled by the powers of two that are nearest to `sizes`."""
        return dataclasses.replace(self, sizes=2.0 ** np.round(np.log2(sizes)))

    def with_stiffness(self, ratio: float) -> Self:
        """Return the same field, with the implicit method allowed only if it may pay.

        `ratio` is the motion's slowest time scale over its fastest. If it is small, the explicit
        method is always used. Otherwise `solve` chooses.
        """
        return dataclasses.replace(self, stiff=False if ratio < _STIFFNESS_RATIO else None)

    def for_duration(self, y: StateVector, duration: Array) -> StateVector:
        """Return `duration * dy/dt`, so that solving to time 1 advances `y` by the `duration`.

        This is the field that `propagate` gives to `solve`. It evaluates the captured operations
        one by one, because `solve` must see them to find the switches among them.
        """
        # Each constant is given an axis and loses it again. A constant with an axis is not written
        # into the compiled program, so other values can share that program.
        system, sizes = jax.tree.map(lambda a: lax.squeeze(a[None], [0]), (self.system, self.sizes))
        nothing, sizes = jnp.zeros(0, y.dtype), sizes.astype(y.dtype)
        arguments = y * sizes, nothing, system.numbers, nothing, jnp.zeros((), y.dtype)
        jaxpr, inputs = system.field.program.jaxpr, system.field.inputs(arguments)
        count = len(jaxpr.constvars)
        return duration / sizes * jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])[0]

    def propagate(self, y: StateBatch, durations: Array, tol: Array) -> tuple[StateBatch, Array]:
        """Solve each state for its own duration and to its own tolerance, `(N,)`. It is pure.

        Returns the states, which are NaN where the tolerance was not met, and their errors `(N,)`.
        """

        def one(y: StateVector, duration: Array, tol: Array) -> tuple[StateVector, Array]:
            sol = solve(self.for_duration, y, [1.0], duration, tol=tol, stiff=self.stiff)
            return sol.ys[0], sol.error

        return jax.vmap(one)(y, durations, tol)

    def rates(self, points: np.ndarray) -> np.ndarray:
        """Return the field at points `(N, m)`, on the host."""
        return in_blocks(_rates, self.with_stiffness(0), 1024, points)

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """Return the field's Jacobians `(N, m, m)` at points `(N, m)`, on the host."""
        return in_blocks(_jacobians, self.with_stiffness(0), 16, points)

    def solved(self, points: np.ndarray, durations: np.ndarray) -> SolvedRuns:
        """Solve each point for its own duration, on the host, as accurately as is practical."""
        # The implicit method has a lower order, so that the last digits cost it far more.
        relative = max(
            rounding() ** (0.8 if self.stiff is False else 0.7), LEAST_TOL_ROUNDINGS * rounding()
        )
        tightest = relative * np.fmax(abs(points).max(1), 1)
        runs = SolvedRuns(np.full(points.shape, np.nan), tightest.copy())
        for factor in _LOOSENING_FACTORS:
            rows = np.flatnonzero(np.isnan(runs.states).any(1))
            if len(rows) and factor * relative < 1e-2:
                runs.tolerances[rows] = factor * tightest[rows]
                retried = points[rows], durations[rows], runs.tolerances[rows]
                runs.states[rows] = in_blocks(_propagate, self, LANES, *retried)[0]
        return runs


def in_blocks(
    program: Callable[..., PyTree], shared: PyTree, length: int, *arrays: AnyArray
) -> PyTree:
    """Call `program(shared, *arrays)` on `length` rows at a time, so that it compiles once.

    The results come back to the host in double precision.
    """
    count = len(arrays[0])
    # The last block is filled up with copies of the last row.
    rows = np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)
    parts = [program(shared, *(a[block].astype(working_dtype()) for a in arrays)) for block in rows]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count].astype(float), *parts)


@functools.partial(kept, optimised=False)
def _rates(field: ScaledField, y: StateBatch) -> StateBatch:
    return jax.vmap(field)(y)


@functools.partial(kept, optimised=False)
def _jacobians(field: ScaledField, y: StateBatch) -> Array:
    return jax.vmap(jax.jacfwd(field))(y)


_propagate = kept(ScaledField.propagate)
