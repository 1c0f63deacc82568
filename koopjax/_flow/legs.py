"""Legs: the paper's formula over a short time, on a box that is fitted around the states.

Everything here is traced. States are `(m, B)`, with the batch last. A Runge-Kutta step scouts
where they go, which places the box and nothing else, so boxes follow the parameters and carry no
gradient. An input makes the system autonomous through extra coordinates. A leg with its own box
takes the time as one. Legs that share a box take the coefficients of the signal's piece.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._flow.dynamics import Dynamics
from koopjax._flow.inputs import Pieces
from koopjax._flow.recurrence import follow_known
from koopjax._flow.reference import runge_kutta
from koopjax._galerkin.series import state_series
from koopjax._polynomials.legendre import lift
from koopjax._polynomials.projection import Projector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    """`L` legs with up to `R` outputs each. `B` is 1 where all the states share a clock."""

    lengths: Any  # (L, B). Legs of no length are padding, and cost nothing.
    offsets: Any  # (L, R, B), the outputs' times since their leg began.
    contexts: Any  # (L, width, B)


class _Model(NamedTuple):
    rows: Array  # (powers, m, n): the change in the state, by power of time over `length`.
    lower: Array
    upper: Array
    length: Array


def pad_box(low: Any, high: Any, margin: float, least: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Widen a box by `margin` of its width, to a half-width of at least `least`.

    It does not grow across zero, where many fields end: a root, a logarithm, a quotient.
    """
    rounding = 64 * xp.finfo(low.dtype).eps * xp.maximum(abs(low), abs(high))
    half = xp.maximum((0.5 + margin) * (high - low), xp.maximum(least, rounding))
    centre = (low + high) / 2
    centre = xp.where(low >= 0, xp.maximum(centre, low / 2 + half), centre)
    centre = xp.where(high < 0, xp.minimum(centre, high / 2 - half), centre)
    return centre - half, centre + half


def _on_box(projector: Projector, lower: Array, upper: Array) -> Array:
    return (lower + upper)[:, None] / 2 + (upper - lower)[:, None] / 2 * projector.nodes


def _assemble(
    field: Callable[[Array], Array],
    projector: Projector,
    hull: tuple[Array, Array],
    least: Array,
    length: Array,
    m: int,
) -> _Model:
    """The operator of `field` on a box around `hull`, for legs of up to `length`."""
    margin = jnp.where(jnp.arange(len(least)) < m, 0.02, 0).astype(least.dtype)

    def widen(_: int, least: Array) -> Array:
        # On a side thinner than the motion across it, the series extrapolates its own rounding
        # errors, and the faster the higher the order.
        box = pad_box(*hull, margin, least)  # type: ignore[arg-type]
        motion = length * abs(lax.stop_gradient(field(_on_box(projector, *box)))).max(1)
        return jnp.maximum(least, motion * projector.order / 10)

    lower, upper = pad_box(*hull, margin, lax.fori_loop(0, 2, widen, least))  # type: ignore[arg-type]
    half = (upper - lower)[:, None] / 2
    rates = field(_on_box(projector, lower, upper)) * (length / half)
    return _Model(state_series(projector, rates, m) * half[None, :m], lower, upper, length)


def horner(series: Any, fraction: Any) -> Any:
    """`sum_j series[j] fraction^(j + 1)`."""
    total = series[-1] * fraction
    for j in reversed(range(len(series) - 1)):
        total = (total + series[j]) * fraction
    return total


def _series(model: _Model, indices: np.ndarray, z: Array) -> Array:
    """Each state's change as a series in time, `(powers, m, B)`."""
    unit = (2 * z - (model.lower + model.upper)[:, None]) / (model.upper - model.lower)[:, None]
    rows = model.rows.reshape(-1, len(indices))
    series = jnp.matmul(rows, lift(unit, indices), precision="highest")
    return series.reshape(*model.rows.shape[:2], -1)


def _error(
    dynamics: Dynamics, series: Array, x: Array, lengths: Array, context: Array, length: Array
) -> Array:
    """The leg's length times its defect, `(m, B)`: how far the series is from obeying the field."""
    dynamics, series, x = lax.stop_gradient((dynamics, series, x))

    def defect(part: Array) -> Array:
        fraction = (part * lengths / length)[None]
        change, slope = jax.jvp(
            lambda s: horner(series, s), (fraction,), (jnp.ones_like(fraction),)
        )
        return abs(slope / length - dynamics.rates(x + change, context, part * lengths))

    return lengths[None] * jax.vmap(defect)(jnp.array([0.02, 0.6, 0.999], x.dtype)).max(0)


def _sweep(dynamics: Dynamics, x: Array, lengths: Array, context: Array) -> tuple[Array, ...]:
    """Scout one leg: the states at its end, and the hull of their paths."""
    dynamics, x = lax.stop_gradient((dynamics, x))
    end, _, (low, high) = runge_kutta(
        lambda x, since: dynamics.rates(x, context, since), x, jnp.zeros_like(lengths), lengths
    )
    return end, low.min(1), high.max(1)


def leg(
    dynamics: Dynamics, projector: Projector, x: Array, lengths: Array, context: Array, least: Array
) -> tuple[Array, Array, Array]:
    """One leg on its own box: the series over the longest of `lengths`, its error, and the box."""
    m, length = len(x), lengths.max()
    # States that have already arrived must not hold the box back.
    moving = jnp.where(lengths[None] > 0, x, x[:, lengths.argmax(), None])
    _, low, high = _sweep(dynamics, moving, lengths, context)
    z = moving
    if dynamics.reader is not None:
        z = jnp.pad(moving, ((0, 1), (0, 0)))
        low, high, least = jnp.pad(low, (0, 1)), jnp.append(high, length), jnp.pad(least, (0, 1))

    def field(z: Array) -> Array:
        rates = dynamics.rates(z[:m], context, z[-1])
        return jnp.pad(rates, ((0, len(z) - m), (0, 0)), constant_values=1)

    model = _assemble(field, projector, (low, high), least, length, m)
    series = _series(model, projector.indices, z)
    error = _error(dynamics, series, moving, lengths, context, length)
    return series, error, jnp.stack([model.lower[:m], model.upper[:m]])


def _shared_model(
    dynamics: Dynamics, projector: Projector, x: Array, schedule: Schedule, least: Array
) -> _Model:
    """One operator for every leg of the schedule, on a box around the whole motion."""
    m = len(x)

    def scout(carry: tuple[Array, ...], lengths: Array, context: Array) -> tuple[Array, ...]:
        end, low, high = _sweep(dynamics, carry[0], *_per_state(x, lengths, context))
        return end, jnp.minimum(carry[1], low), jnp.maximum(carry[2], high)

    def step(carry: tuple[Array, ...], leg: tuple[Array, Array]) -> tuple[Any, None]:
        return lax.cond(leg[0].max() > 0, scout, lambda carry, *_: carry, carry, *leg), None

    x = lax.stop_gradient(x)
    (_, low, high), _ = lax.scan(
        step, (x, x.min(1), x.max(1)), (schedule.lengths, schedule.contexts)
    )
    low = jnp.concatenate([low, schedule.contexts.min((0, 2))])
    high = jnp.concatenate([high, schedule.contexts.max((0, 2))])
    least = jnp.pad(least, (0, len(low) - m), constant_values=jnp.finfo(x.dtype).eps ** 2)

    def field(z: Array) -> Array:
        rates = dynamics.rates(z[:m], z[m:], jnp.zeros_like(z[0]))
        if not isinstance(dynamics.reader, Pieces):
            return rates
        return jnp.concatenate([rates, jax.vmap(dynamics.reader.drift, 1, 1)(z[m:])])

    length = jnp.maximum(schedule.lengths.max(), jnp.finfo(x.dtype).eps ** 2)
    return _assemble(field, projector, (low, high), least, length, m)


def _per_state(x: Array, lengths: Array, context: Array) -> tuple[Array, Array]:
    count = x.shape[1]
    return jnp.broadcast_to(lengths, count), jnp.broadcast_to(context, (len(context), count))


def replay(
    dynamics: Dynamics,
    projector: Projector,
    x: Array,
    schedule: Schedule,
    least: Array,
    shared: bool = False,
) -> tuple[Array, Array]:
    """Carry states through a schedule. Differentiable in the states and the parameters.

    Returns the outputs, `(L R, m, B)`, and each leg's largest error, `(L, m)`. Reverse mode keeps
    only the states between legs, and assembles each leg again.
    """
    model = _shared_model(dynamics, projector, x, schedule, least) if shared else None
    indices = projector.indices

    def shared_series(model: _Model, x: Array, now: Schedule) -> Array:
        context = _per_state(x, now.lengths, now.contexts)[1]
        return _series(model, indices, jnp.concatenate([x, context]))

    def shared_move(model: _Model, x: Array, now: Schedule) -> tuple[Array, Array]:
        return _advance(shared_series(model, x, now), model.length, x, now)

    def run(dynamics: Dynamics, model: _Model | None, x: Array) -> tuple[Array, Array, Array]:
        def move(x: Array, now: Schedule) -> tuple[Array, Array, Array]:
            lengths, context = _per_state(x, now.lengths, now.contexts)
            if model is None:
                length = lengths.max()
                series, error, _ = leg(dynamics, projector, x, lengths, context[:, 0], least)
            else:
                length, series = model.length, shared_series(model, x, now)
                error = _error(dynamics, series, x, lengths, context, length)
            return *_advance(series, length, x, now), error.max(1)

        def rest(x: Array, now: Schedule) -> tuple[Array, Array, Array]:
            return x, jnp.broadcast_to(x, (len(now.offsets), *x.shape)), jnp.zeros_like(x[:, 0])

        @jax.checkpoint
        def step(x: Array, now: Schedule) -> tuple[Array, tuple[Array, Array, Array]]:
            following, outputs, error = lax.cond(now.lengths.max() > 0, move, rest, x, now)
            return following, (x, outputs, error)

        return lax.scan(step, x, schedule)[1]

    if model is not None and len(schedule.lengths) > 1024 * x.shape[1]:
        states, outputs, errors = run(*lax.stop_gradient((dynamics, model, x)))
        _, outputs = follow_known(shared_move, model, x, schedule, (states, outputs))
    else:
        _, outputs, errors = run(dynamics, model, x)
    return outputs.reshape(-1, *x.shape), errors


def _advance(series: Array, length: Array, x: Array, now: Schedule) -> tuple[Array, Array]:
    """The states at the end of a leg, and at its outputs."""
    outputs = x[None] + horner(series[:, None], now.offsets[:, None] / length)
    return x + horner(series, now.lengths[None] / length), outputs
