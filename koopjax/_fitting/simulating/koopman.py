"""The model's values, and their exact derivatives, by the paper's formula `H exp(K t) L(x)`.

`K` is linear in the field's values on the grid, so its slope in a parameter is the Koopman matrix
of the field's slope. Between legs the state is read back and lifted again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import QUICK
from koopjax._fitting.posing.runs import Runs, program
from koopjax._fitting.simulating.exponential import dual_rows
from koopjax._fitting.simulating.sensitivities import Care, Solved
from koopjax._galerkin import legs
from koopjax._polynomials.indices import total_degree
from koopjax._polynomials.legendre import host_lifter

_STEP = 1e-30  # A complex step. Its square is far below rounding, and it is far above underflow.


class Plan(NamedTuple):
    box: np.ndarray  # (2, m) Around the motion.
    order: int
    legs: int
    times: np.ndarray  # (T,) Since the start, ascending.

    @property
    def leg_of_times(self) -> np.ndarray:
        length = self.times[-1] / self.legs or 1.0
        return np.clip(np.ceil(self.times / length) - 1, 0, self.legs - 1).astype(int)


def carrier(plan: Plan, runs: Runs) -> Callable[[Runs, np.ndarray, Care], Solved]:
    """What solves these runs from any initial states. It keeps the last parameters' operator."""
    bare = dataclasses.replace(runs, schedule=None, x0=runs.x0[:1], derived=None)  # type: ignore[arg-type]
    p, dtype = len(runs.places.shared), working_dtype()
    rows_at = functools.lru_cache(1)(lambda row: _rows(plan, bare, np.array([row], dtype)))

    def solve(runs: Runs, values: np.ndarray, _: Care) -> Solved:
        x0, m = runs.x0.astype(float), runs.x0.shape[1]
        x0[:, list(runs.places.state)] = values[:, p:]
        moves = np.vstack([np.zeros((p, m)), np.eye(m)[list(runs.places.state)]])
        rows = rows_at((*values[0, :p], *np.zeros(values.shape[1] - p)))
        found = _carry(plan, rows, x0, moves)
        if runs.system.observer is not None:
            given = bare, *(a.astype(dtype) for a in (values[:1], *found))
            found = program(_observed, QUICK, *given)(*given)
        outputs, slopes = (np.asarray(a, float) for a in found)
        return Solved(outputs, slopes, plan.box[:, None], 0.0, False)

    return solve


def _rows(plan: Plan, runs: Runs, values: np.ndarray) -> np.ndarray:
    """The dual `H exp(K t)` for each time within its leg, and then for a whole leg."""
    arguments = runs, values, legs.grid(plan.box, plan.order).astype(values.dtype)
    rates, moves = (np.asarray(a, float) for a in program(_rates, QUICK, *arguments)(*arguments))
    K = np.stack([legs.assemble(each, plan.box, plan.order).K for each in (rates, *moves)])
    length = plan.times[-1] / plan.legs
    since = np.clip(np.r_[plan.times - plan.leg_of_times * length, length], 0, length)
    return dual_rows(K, plan.box.shape[1], since)


def _carry(
    plan: Plan, rows: np.ndarray, x0: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States `(N, T, m)` and slopes `(N, T, m, D)`, in the directions that start as `moves`."""
    centre, radius = plan.box.mean(0), (plan.box[1] - plan.box[0]) / 2
    (count, m), p, leg = x0.shape, len(rows) - 1, plan.leg_of_times
    lift = host_lifter(total_degree(m, plan.order))
    found = np.empty((1 + len(moves), len(leg), m, count))
    z, dz = ((x0 - centre) / radius).T, np.repeat((moves / radius)[..., None], count, 2)
    for now in range(plan.legs):
        mine = np.flatnonzero(leg == now)
        part, lifted = rows[:, np.r_[mine, -1]].reshape(1 + p, -1, rows.shape[-1]), lift(z)
        ends = np.zeros((len(found), part.shape[1], count))
        ends[: 1 + p] = part @ lifted
        for direction in np.flatnonzero(dz.any((1, 2))):
            ends[1 + direction] += part[0] @ (lift(z + 1j * _STEP * dz[direction]).imag / _STEP)
        states = ends.reshape(len(found), -1, m, count)
        found[:, mine], z, dz = states[:, :-1], states[0, -1], states[1:, -1]
    found *= radius[:, None]
    return found[0].transpose(2, 0, 1) + centre, found[1:].transpose(3, 1, 2, 0)


def _rates(runs: Runs, values: Array, grid: Array) -> tuple[Array, Array]:
    """The field `(G, m)` on the grid, and its slopes `(p, G, m)` in the parameters."""

    def field(values: Array) -> Array:
        system, clock = runs.system_at(runs.setting(values).numbers), jnp.zeros(1, grid.dtype)
        return jax.vmap(lambda x: system.rate(x, runs.own[0], clock[:0], clock[0]))(grid)

    slopes = jax.jacfwd(field)(values)[:, :, 0, : len(runs.places.shared)]
    return field(values), jnp.moveaxis(slopes, -1, 0)


def _observed(runs: Runs, values: Array, states: Array, slopes: Array) -> tuple[Array, Array]:
    def observe(values: Array, states: Array) -> Array:
        system = runs.system_at(runs.setting(values).numbers)
        return jax.vmap(jax.vmap(lambda x: system.observe(x, runs.own[0])))(states)

    def along(direction: Array, move: Array) -> tuple[Array, Array]:
        return jax.jvp(observe, (values, states), (direction[None], move))

    directions = jnp.eye(values.shape[1], dtype=values.dtype)
    return jax.vmap(along, (0, -1), (None, -1))(directions, slopes)
