"""The values of formulas, in `jax.numpy`.

A large network has hundreds of rates, but only a few shapes of rate, such as `k * a * b`. Formulas
of one shape are computed together as a vector, so that the program is short and compiles quickly.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax.petab._formulas import TRUTHS, Formula, compute

Params = Mapping[str, Any]

RUN = "~run"
"""The entry of `params` that holds the run's position. It sorts after every name of PEtab's."""

MOMENT = 160
"""The roundings of the time by which `time > 1` comes after `time >= 1`. The integrator takes times
within 64 roundings for one, and a trigger with both comparisons has a kink halfway between them."""

# To test a result, the integrator adds a few roundings to every state at each step. This many cover
# their sum over some ten thousand steps.
_DRIFT = 256
_LEAST = 1e-37  # About the smallest number that float32 holds in full.
_FEWEST_TOGETHER = 8  # With fewer formulas of a shape, gathering their operands saves nothing.


@dataclasses.dataclass
class Scope:
    """What the leaves of formulas stand for."""

    params: Params
    state: Any = None
    time: Any = None
    outputs: Any = None
    column: Any = 0  # Of a choice's table: the position of the time among those measured.
    _known: dict[tuple[Formula, ...], Any] = dataclasses.field(default_factory=dict)

    def scalar(self, formula: Formula) -> Array:
        return jnp.asarray(self._together((formula,)), working_dtype())

    def vector(self, formulas: Sequence[Formula]) -> Array:
        values, order = self.grouped(formulas)
        return values if (np.diff(order) > 0).all() else values[np.argsort(order)]

    def grouped(self, formulas: Sequence[Formula]) -> tuple[Array, np.ndarray]:
        """The values in an order that is cheap, and the position in `formulas` of each."""
        shapes: dict[Any, list[int]] = {}
        for i, formula in enumerate(formulas):
            shapes.setdefault(_shape(formula), []).append(i)
        groups = [group for group in shapes.values() if len(group) >= _FEWEST_TOGETHER]
        groups += [[i] for i in sorted(set(range(len(formulas))).difference(*groups))]
        blocks = [jnp.zeros(0, working_dtype())]
        for group in groups:
            values = self._together(tuple(formulas[i] for i in group))
            blocks.append(jnp.broadcast_to(jnp.asarray(values, working_dtype()), (len(group),)))
        return jnp.concatenate(blocks), np.array([i for group in groups for i in group], int)

    def _together(self, formulas: tuple[Formula, ...]) -> Any:
        """A vector for formulas of one shape, or one number if they are all the same."""
        formulas = formulas[:1] if len(set(formulas)) == 1 else formulas
        if formulas not in self._known:
            self._known[formulas] = self._computed(formulas)
        return self._known[formulas]

    def _computed(self, formulas: tuple[Formula, ...]) -> Any:
        first, alone = formulas[0], len(formulas) == 1
        if not alone and not first.moves:
            return self._picked(formulas, np.arange(len(formulas)))
        match first.kind:
            case "number":
                return first.value
            case "name":
                return self.params[first.value]
            case "time":
                return self.time
            case "state" | "output":
                source = self.state if first.kind == "state" else self.outputs
                return source[first.value if alone else np.array([f.value for f in formulas])]
            case "choice":
                table = jnp.asarray(np.array(first.value))
                place = table[self.params[RUN], self.column if table.shape[1] > 1 else 0]
                return self._picked(first.arguments, place)
            case "moment":
                return self._change_in_moment(tuple(formula.arguments[0] for formula in formulas))
        columns = list(zip(*(formula.arguments for formula in formulas), strict=True))
        values = [self._together(column) for column in columns]
        if first.kind == "least":  # Were it a constant, XLA would add it to another, and lose it.
            return jnp.where(jnp.isfinite(values[0]), _LEAST, 0).astype(working_dtype())
        if first.kind == "rounding":
            value = jnp.asarray(values[0], working_dtype())
            return _size(_DRIFT * jnp.finfo(value.dtype).eps * value)
        if (exponent := _whole_exponent(first)) is not None:
            return jnp.asarray(values[0], working_dtype()) ** exponent
        if first.kind not in ("where", "and", "or", "xor", "not"):  # A truth counts as 0 or 1.
            values = [
                jnp.asarray(value, working_dtype()) if column[0].kind in TRUTHS else value
                for value, column in zip(values, columns, strict=True)
            ]
        return compute(first.kind, values, jnp)

    def _change_in_moment(self, formulas: tuple[Formula, ...]) -> Array:
        """How much the passing of the time alone changes the `formulas` in a `MOMENT`."""
        params, state, t = lax.stop_gradient((self.params, self.state, self.time))
        t = jnp.asarray(t, working_dtype())
        moment = MOMENT * jnp.finfo(t.dtype).eps * t
        change = jax.jvp(lambda t: Scope(params, state, t)._together(formulas), (t,), (moment,))[1]
        return _size(change)

    def _picked(self, options: Sequence[Formula], places: Any) -> Array:
        """The values of `options` at some `places`, each distinct one computed once."""
        numbers = [f for f in dict.fromkeys(options) if f.kind == "number"]
        others = [f for f in dict.fromkeys(options) if f.kind != "number"]
        values = [jnp.asarray(np.array([f.value for f in numbers], working_dtype()))]
        values += [self.scalar(f)[None] for f in others]
        position = {f: i for i, f in enumerate(numbers + others)}
        positions = np.array([position[f] for f in options])
        concrete = isinstance(places, np.ndarray)
        return jnp.concatenate(values)[(positions if concrete else jnp.asarray(positions))[places]]


def _size(margin: Array) -> Array:
    """The size of a tiny margin, which has no derivative, or 0 if it is not finite."""
    size = jnp.hypot(margin, 0)  # The integrator would watch `abs` as a switch.
    return lax.stop_gradient(jnp.where(jnp.isfinite(margin), size, 0))


def _whole_exponent(formula: Formula) -> int | None:
    """That of a power which is a product, and so has derivatives at zero and below."""
    if formula.kind != "power" or (exponent := formula.arguments[1]).kind != "number":
        return None
    return int(exponent.value) if exponent.value.is_integer() else None


def _shape(formula: Formula) -> Any:
    """Equal for formulas that differ only in their constants and in which components they read."""
    if not formula.moves:
        return "constant"
    if formula.kind == "choice":
        return formula
    return formula.kind, _whole_exponent(formula), *map(_shape, formula.arguments)
