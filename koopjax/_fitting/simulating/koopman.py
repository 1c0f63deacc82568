"""The model's values by the paper's formula `H exp(K t) L(x)`, and JAX's derivatives of it.

`L(x)` holds the `n` basis polynomials at an initial state, `K` is the Koopman matrix, and `H` reads
the state back from the polynomials. The solver chooses the matrix and applies it. Here the result
is differentiated in the unknowns.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.simulating.integration import Solved, Stepping
from koopjax._galerkin import legs
from koopjax._maps.projection import Budget
from koopjax._problem.schedule import Timeline
from koopjax._problem.system import System
from koopjax._solving import problem as solving
from koopjax._solving.mapping.koopman import outputs_of, series_of
from koopjax._solving.planning import galerkin
from koopjax._types import AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OperatorSetup:
    """What the compiled programs need to know of an operator. All the runs share it."""

    runs: Runs  # This is a single run, with no schedule.
    box: Array  # (2, m) The box around the motion.
    cut: legs.Cut  # This says how the times are divided into legs.
    order: int = dataclasses.field(metadata={"static": True})  # The order of the basis.


class Operator:
    """Solves runs from any initial states by one Koopman matrix, in place of the integrator."""

    def __init__(self, setup: _OperatorSetup) -> None:
        self._setup = setup
        # A search asks for several sets of initial states at the same parameters, so the last
        # result of `_series` is kept.
        self._series = functools.lru_cache(1)(
            lambda shared: _series(setup, np.array(shared, working_dtype()))
        )

    def __call__(self, runs: Runs, values: np.ndarray, stepping: Stepping) -> Solved:
        """Return the outputs of `runs` at the unknowns `values`, with their sensitivities."""
        shared, x0 = _shared_and_states(runs, values)
        results = _outputs(self._setup, shared, *self._series(tuple(shared)), x0)
        outputs, sensitivities = (np.asarray(part, float) for part in results)
        return Solved(
            outputs,
            sensitivities,
            np.asarray(self._setup.box, float)[:, None],
            steps=0.0,
            stiff=False,
        )


def cheapest(
    sample: FitProblem,
    timeline: Timeline,
    point: np.ndarray,
    reference: Solved,
    error_ratio: Callable[[np.ndarray], float],
    *,
    insist: bool,
) -> Operator | None:
    """Return the cheapest operator that matches the integrator on a few runs, or None.

    Args:
        sample: The fit's problem for those runs.
        timeline: The times that they share.
        point: The unknowns at which the operator must be accurate.
        reference: The integrator's solution there.
        error_ratio: Returns the error of the runs' outputs `(N, T, k)`, over the error allowed.
        insist: Whether the user asked for the operator, so that costly ones are tried too.
    """
    runs, dtype = sample.runs, working_dtype()
    shared, x0 = _shared_and_states(runs, sample.unknowns.values(point))
    one_run = dataclasses.replace(runs, schedule=None, x0=runs.x0[:1], derived=None)  # type: ignore[arg-type]
    system = runs.system_at(_numbers_at(one_run, shared))
    box = galerkin.motion_box(*reference.extremes)
    chosen = galerkin.cheapest(
        solving.OdeProblem(system, timeline, dtype),
        box,
        x0.astype(float),
        lambda values: error_ratio(values.reshape(reference.values.shape)),
        Budget(np.inf),
        insist=insist,
    )
    if chosen is None:
        return None
    cut = legs.cut(timeline.ts - timeline.t0, chosen.legs)
    return Operator(_OperatorSetup(one_run, box.astype(dtype), cut, chosen.order))  # type: ignore[call-arg]


def _shared_and_states(runs: Runs, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shared unknowns `(p,)`, and the initial states `(N, m)`."""
    p, x0 = len(runs.places.shared), runs.x0.astype(working_dtype())
    x0[:, list(runs.places.state)] = values[:, p:]
    return values[0, :p].astype(working_dtype()), x0


@functools.partial(kept, optimised=False)
def _numbers_at(runs: Runs, shared: Array) -> dict[int, AnyArray]:
    """Return those of the system's arrays that hold one of the `shared` unknowns."""
    return runs.setting(jnp.pad(shared, (0, len(runs.places.state)))[None]).numbers


def _system_at(setup: _OperatorSetup, shared: Array) -> System:
    """Return the system at these values of the shared unknowns."""
    return setup.runs.system_at(_numbers_at(setup.runs, shared))


@kept
def _series(setup: _OperatorSetup, shared: Array) -> tuple[Array, Array]:
    """Return `H exp(K t)`, `(T, m, n)`, and its derivatives `(p, T, m, n)` in `shared`."""

    def series(shared: Array) -> Array:
        return series_of(_system_at(setup, shared), setup.box, setup.order, setup.cut)

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(series, (shared,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(shared), dtype=shared.dtype))


@kept
def _outputs(
    setup: _OperatorSetup, shared: Array, series: Array, series_derivatives: Array, x0: Array
) -> tuple[Array, Array]:
    """Return the outputs `(N, T, k)`, and their sensitivities `(N, T, k, D)` to the unknowns."""
    p, fitted_components = len(shared), np.array(setup.runs.places.state, int)

    def outputs(shared: Array, series: Array, x0: Array) -> Array:
        return outputs_of(_system_at(setup, shared), setup.box, setup.order, setup.cut, series, x0)

    def along(direction: Array, series_tangent: Array) -> tuple[Array, Array]:
        x0_tangent = jnp.zeros_like(x0).at[:, fitted_components].set(direction[None, p:])
        return jax.jvp(outputs, (shared, series, x0), (direction[:p], series_tangent, x0_tangent))

    series_tangents = jnp.pad(
        series_derivatives, ((0, len(fitted_components)), (0, 0), (0, 0), (0, 0))
    )
    directions = jnp.eye(len(series_tangents), dtype=x0.dtype)
    return jax.vmap(along, out_axes=(None, -1))(directions, series_tangents)
