"""The model's values by the paper's formula `H exp(K t) L(x)`, and JAX's derivatives of it."""

import dataclasses
import functools
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept, remembered
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.simulating.sensitivities import Solved, Stepping
from koopjax._galerkin import legs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Model:
    """What the compiled programs need. All the runs share it."""

    runs: Runs  # One, with no schedule.
    box: Any  # (2, m) Around the motion.
    order: int = dataclasses.field(metadata={"static": True})


class Operator:
    """What solves some runs from any initial states, at `times` since their start."""

    def __init__(self, runs: Runs, box: np.ndarray, order: int, count: int, times: np.ndarray):
        """The times are reached in `count` legs, by the basis of this order on the box."""
        one = dataclasses.replace(runs, schedule=None, x0=runs.x0[:1], derived=None)  # type: ignore[arg-type]
        self._model, self._cut = _Model(one, box, order), legs.cut(times, count)
        self._history = _history(jax.tree.structure(self._model), len(self._cut.since))
        # A search asks for several sets of initial states at the same parameters.
        self._series = functools.lru_cache(1)(
            lambda shared: _series(self._model, np.array(shared, working_dtype()), self._cut.since)
        )

    def __call__(self, runs: Runs, values: np.ndarray, stepping: Stepping) -> Solved:
        """The outputs of `runs` at the unknowns `values`, with their slopes."""
        shared, x0 = _split(runs, values)
        series = self._series(tuple(shared))
        self._history.is_compiled = True
        found = _outputs(self._model, shared, *series, self._cut, x0)
        outputs, slopes = (np.asarray(part, float) for part in found)
        return Solved(outputs, slopes, self._model.box[:, None], 0.0, False)

    def trial(self, runs: Runs, values: np.ndarray) -> np.ndarray:
        """The outputs alone. It is in NumPy at first, so as not to compile what is rejected."""
        model, (shared, x0) = self._model, _split(runs, values)
        if self._history.is_compiled:
            series = np.asarray(self._series(tuple(shared))[0])
        else:
            rates = np.asarray(_kept_rates(model, shared))
            series = legs.series(rates, model.box, model.order, self._cut.since)
        states = legs.carry(series, model.box, model.order, self._cut, x0)
        if runs.system.observer is None:
            return states
        return np.asarray(_kept_observed(model, shared, states), float)


@remembered
def _history(structure: Any, times: int) -> types.SimpleNamespace:
    """What the operators that share their compiled programs know of them."""
    return types.SimpleNamespace(is_compiled=False)


def _split(runs: Runs, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shared unknowns `(p,)`, and the initial states `(N, m)`."""
    p, x0 = len(runs.places.shared), runs.x0.astype(working_dtype())
    x0[:, list(runs.places.state)] = values[:, p:]
    return values[0, :p].astype(working_dtype()), x0


def _system(model: _Model, shared: Array) -> Any:
    values = jnp.pad(shared, (0, len(model.runs.places.state)))[None]
    return model.runs.system_at(model.runs.setting(values).numbers)


def _rates(model: _Model, shared: Array) -> Array:
    """The field `(G, m)` on the grid."""
    system, clock = _system(model, shared), jnp.zeros(1, shared.dtype)
    rate = jax.vmap(lambda x: system.rate(x, model.runs.own[0], clock[:0], clock[0]))
    return rate(legs.grid(model.box, model.order))


def _observed(model: _Model, shared: Array, states: Array) -> Array:
    system = _system(model, shared)
    return jax.vmap(jax.vmap(lambda x: system.observe(x, model.runs.own[0])))(states)


_kept_rates, _kept_observed = kept(_rates), kept(_observed)


@kept
def _series(model: _Model, shared: Array, ts: Array) -> tuple[Array, Array]:
    """`H exp(K t)`, `(T, m, n)`, and its slopes `(p, T, m, n)` in the shared unknowns."""

    def series(shared: Array) -> Array:
        return legs.series(_rates(model, shared), model.box, model.order, ts)

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(series, (shared,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(shared), dtype=shared.dtype))


@kept
def _outputs(
    model: _Model, shared: Array, series: Array, slopes: Array, cut: legs.Cut, x0: Array
) -> tuple[Array, Array]:
    """The outputs `(N, T, k)`, and their slopes `(N, T, k, D)` in all the unknowns."""
    p, free = len(shared), np.array(model.runs.places.state, int)

    def outputs(shared: Array, series: Array, x0: Array) -> Array:
        return _observed(model, shared, legs.carry(series, model.box, model.order, cut, x0))

    def along(direction: Array, change: Array) -> tuple[Array, Array]:
        move = jnp.zeros_like(x0).at[:, free].set(direction[None, p:])
        return jax.jvp(outputs, (shared, series, x0), (direction[:p], change, move))

    changes = jnp.pad(slopes, ((0, len(free)), (0, 0), (0, 0), (0, 0)))
    directions = jnp.eye(len(changes), dtype=x0.dtype)
    return jax.vmap(along, out_axes=(None, -1))(directions, changes)
