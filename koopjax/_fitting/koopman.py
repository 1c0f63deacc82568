"""The model's values, and their exact derivatives, by the paper's formula `H exp(K t) L(x)`.

`K` is linear in the field's values on the grid, so the field's slope in a parameter is the imaginary
part of a complex step, which the exponential carries with no cancellation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import QUICK
from koopjax._fitting.runs import Runs, program
from koopjax._fitting.sensitivities import Care, Solved
from koopjax._galerkin import legs

_STEP = 1e-30  # Its square is far below rounding, and its products are far above underflow.


class Plan(NamedTuple):
    box: np.ndarray  # (2, m) Around the motion.
    order: int
    legs: int
    times: np.ndarray  # (T,) Since the start.


def solve(plan: Plan, runs: Runs, values: np.ndarray, _: Care) -> Solved:
    """Runs that differ only in their initial states, at the unknowns `values`."""
    p, x0, dtype = len(runs.places.shared), runs.x0.astype(float), working_dtype()
    x0[:, list(runs.places.state)] = values[:, p:]
    bare = Runs(runs.system, None, None, runs.own, runs.x0[:1], None, runs.places)  # type: ignore[call-arg, arg-type]
    arguments = bare, values[:1].astype(dtype), legs.grid(plan.box, plan.order).astype(dtype)
    rates, moves = (np.asarray(a, float) for a in program(_rates, QUICK, *arguments)(*arguments))
    if not (np.isfinite(rates).all() and np.isfinite(moves).all()):
        rates, moves = np.zeros_like(rates), np.zeros_like(moves)
        x0 *= np.nan

    def carrier(rates: np.ndarray) -> legs.Carrier:
        return legs.Carrier(legs.assemble(rates, plan.box, plan.order), plan.times, plan.legs)

    stepped = [carrier(rates + 1j * _STEP * move)(x0) for move in moves]
    if runs.places.state:
        carry, axes = carrier(rates + 0j), np.eye(x0.shape[1])[list(runs.places.state)]
        stepped += [carry(x0 + 1j * _STEP * axis) for axis in axes]
    found = stepped[0].real, np.stack([each.imag for each in stepped], -1) / _STEP
    if runs.system.observer is not None:
        given = *arguments[:2], *(a.astype(dtype) for a in found)
        found = program(_observed, QUICK, *given)(*given)
    return Solved(*(np.asarray(a, float) for a in found), plan.box[:, None], 0.0, False)  # type: ignore[call-arg]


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
