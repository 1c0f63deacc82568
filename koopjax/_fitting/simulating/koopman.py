"""The model's values by the paper's formula `H exp(K t) L(x)`, and JAX's derivatives of it.

The solver chooses the operator and applies it. Here it is differentiated in the unknowns.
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
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.simulating.sensitivities import Solved, Stepping
from koopjax._galerkin import legs
from koopjax._maps.projection import Budget
from koopjax._problem.schedule import Timeline
from koopjax._problem.system import System
from koopjax._solving import problem as solving
from koopjax._solving.mapping.koopman import outputs_of, series_of
from koopjax._solving.planning import galerkin


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OperatorSetup:
    """What the compiled programs need to know of an operator. All the runs share it."""

    runs: Runs  # One run, with no schedule.
    box: Array  # (2, m) The box around the motion.
    cut: legs.Cut
    order: int = dataclasses.field(metadata={"static": True})


class Operator:
    """Solves runs from any initial states by one Koopman matrix, in place of the integrator."""

    def __init__(self, setup: _OperatorSetup) -> None:
        self._setup = setup
        # A search asks for several sets of initial states at the same parameters.
        self._series = functools.lru_cache(1)(
            lambda shared: _series(setup, np.array(shared, working_dtype()))
        )

    def __call__(self, runs: Runs, values: np.ndarray, stepping: Stepping) -> Solved:
        """Return the outputs of `runs` at the unknowns `values`, with their slopes."""
        shared, x0 = _split(runs, values)
        found = _outputs(self._setup, shared, *self._series(tuple(shared)), x0)
        outputs, slopes = (np.asarray(part, float) for part in found)
        return Solved(outputs, slopes, np.asarray(self._setup.box, float)[:, None], 0.0, False)


def cheapest(
    sample: Problem,
    timeline: Timeline,
    point: np.ndarray,
    truth: Solved,
    excess_of: Callable[[np.ndarray], float],
    *,
    insist: bool,
) -> Operator | None:
    """Return the cheapest operator that matches the integrator on a few runs, or None.

    Args:
        sample: The fit's problem for those runs.
        timeline: The times that they share.
        point: The unknowns at which the operator must be accurate.
        truth: The integrator's solution there.
        excess_of: From the runs' outputs `(N, T, k)` to their error, over the error allowed.
        insist: Whether the user asked for the operator, so that dear ones are tried too.
    """
    runs, dtype = sample.runs, working_dtype()
    shared, x0 = _split(runs, sample.unknowns.values(point))
    one_run = dataclasses.replace(runs, schedule=None, x0=runs.x0[:1], derived=None)  # type: ignore[arg-type]
    system = runs.system_at(_numbers_at(one_run, shared))
    box = galerkin.motion_box(*truth.extremes)
    chosen = galerkin.cheapest(
        solving.Problem(system, timeline, dtype),
        box,
        x0.astype(float),
        lambda values: excess_of(values.reshape(truth.values.shape)),
        Budget(np.inf),
        insist=insist,
    )
    if chosen is None:
        return None
    cut = legs.cut(timeline.ts - timeline.t0, chosen.legs)
    return Operator(_OperatorSetup(one_run, box.astype(dtype), cut, chosen.order))  # type: ignore[call-arg]


def _split(runs: Runs, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shared unknowns `(p,)`, and the initial states `(N, m)`."""
    p, x0 = len(runs.places.shared), runs.x0.astype(working_dtype())
    x0[:, list(runs.places.state)] = values[:, p:]
    return values[0, :p].astype(working_dtype()), x0


@functools.partial(kept, optimised=False)
def _numbers_at(runs: Runs, shared: Array) -> dict[int, Array]:
    """Return those of the system's arrays that hold one of the `shared` unknowns."""
    return runs.setting(jnp.pad(shared, (0, len(runs.places.state)))[None]).numbers


def _system_at(setup: _OperatorSetup, shared: Array) -> System:
    return setup.runs.system_at(_numbers_at(setup.runs, shared))


@kept
def _series(setup: _OperatorSetup, shared: Array) -> tuple[Array, Array]:
    """Return `H exp(K t)`, `(T, m, n)`, and its slopes `(p, T, m, n)` in the shared unknowns."""

    def series(shared: Array) -> Array:
        return series_of(_system_at(setup, shared), setup.box, setup.order, setup.cut)

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(series, (shared,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(shared), dtype=shared.dtype))


@kept
def _outputs(
    setup: _OperatorSetup, shared: Array, series: Array, slopes: Array, x0: Array
) -> tuple[Array, Array]:
    """Return the outputs `(N, T, k)`, and their slopes `(N, T, k, D)` in all the unknowns."""
    p, free = len(shared), np.array(setup.runs.places.state, int)

    def outputs(shared: Array, series: Array, x0: Array) -> Array:
        return outputs_of(_system_at(setup, shared), setup.box, setup.order, setup.cut, series, x0)

    def along(direction: Array, change: Array) -> tuple[Array, Array]:
        move = jnp.zeros_like(x0).at[:, free].set(direction[None, p:])
        return jax.jvp(outputs, (shared, series, x0), (direction[:p], change, move))

    changes = jnp.pad(slopes, ((0, len(free)), (0, 0), (0, 0), (0, 0)))
    directions = jnp.eye(len(changes), dtype=x0.dtype)
    return jax.vmap(along, out_axes=(None, -1))(directions, changes)
