"""Evaluating formulas with `jax.numpy`.

A large network has hundreds of rates, but only a few shapes of rate, such as `k * a * b`. Formulas
of one shape are computed together as a vector, so that the program is short and compiles quickly.

A *rounding* of a number is its size times the machine epsilon. `FormulaTree` explains the kinds of
node, among them the margins `least`, `moment` and `rounding`.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._types import AnyArray, Indices, Scalar, StateVector
from koopjax.petab._formulas import BOOLEAN_OPERATIONS, FormulaTree, compute

NamedParams = Mapping[str, Any]
"""The estimated parameters by name, as numbers or arrays, and the run's index under `RUN`."""

RUN = "~run"
"""The entry of `params` that holds the run's index. It sorts after every name in PEtab."""

MOMENT = 160
"""The number of roundings of the time by which `time > 1` comes after `time >= 1`.

The integrator treats times within 64 roundings of each other as equal, and a trigger with both
comparisons has a kink halfway between their two times. So this must be more than twice 64.
"""

# To test a result, the integrator adds a few roundings to every state at each step. This many cover
# their sum over some ten thousand steps.
_DRIFT_ROUNDINGS = 256
# This is about the smallest number that float32 holds at full precision.
_LEAST_MARGIN = 1e-37
# With fewer formulas of a shape than this, gathering their operands saves nothing.
_MIN_GROUP_SIZE = 8


@dataclasses.dataclass
class Scope:
    """The values of the leaves of formulas, and the means to evaluate formulas with them.

    The `state`, the `time` and the `outputs` may be left out if no formula reads them.

    Attributes:
        outputs: `(k,)` the predicted value of each column of the data, for the noise's formulas.
        column: The column to read in a choice's table: the index of the time among those measured.
    """

    params: NamedParams
    state: StateVector | None = None
    time: Scalar | None = None
    outputs: Array | None = None
    column: Indices | int = 0
    _cache: dict[tuple[FormulaTree, ...], Scalar] = dataclasses.field(default_factory=dict)

    def scalar(self, formula: FormulaTree) -> Array:
        """Return the value of one formula."""
        return jnp.asarray(self._evaluate((formula,)), working_dtype())

    def vector(self, formulas: Sequence[FormulaTree]) -> Array:
        """Return the values of the formulas as a vector, in the order given."""
        values, order = self.grouped(formulas)
        return values if (np.diff(order) > 0).all() else values[np.argsort(order)]

    def grouped(self, formulas: Sequence[FormulaTree]) -> tuple[Array, np.ndarray]:
        """Return the values with each shape's together, and the index in `formulas` of each.

        A caller that can use this order saves the work of sorting them back.
        """
        shapes: dict[Hashable, list[int]] = {}
        for i, formula in enumerate(formulas):
            shapes.setdefault(_shape(formula), []).append(i)
        groups = [group for group in shapes.values() if len(group) >= _MIN_GROUP_SIZE]
        groups += [[i] for i in sorted(set(range(len(formulas))).difference(*groups))]
        blocks = [jnp.zeros(0, working_dtype())]
        for group in groups:
            values = self._evaluate(tuple(formulas[i] for i in group))
            blocks.append(jnp.broadcast_to(jnp.asarray(values, working_dtype()), (len(group),)))
        return jnp.concatenate(blocks), np.array([i for group in groups for i in group], int)

    def _evaluate(self, formulas: tuple[FormulaTree, ...]) -> Scalar:
        """Return a vector for formulas of one shape, or one number if they are all the same."""
        formulas = formulas[:1] if len(set(formulas)) == 1 else formulas
        if formulas not in self._cache:
            self._cache[formulas] = self._compute(formulas)
        return self._cache[formulas]

    def _compute(self, formulas: tuple[FormulaTree, ...]) -> Any:
        """Compute what `_evaluate` returns, when it is not in the cache."""
        first, is_single = formulas[0], len(formulas) == 1
        if not is_single and not first.moves:
            return self._pick(formulas, np.arange(len(formulas)))
        match first.kind:
            case "number":
                return first.value
            case "name":
                return self.params[first.value]
            case "time":
                return self.time
            case "state" | "output":
                # The caller has given whichever of the two its formulas read.
                source: Any = self.state if first.kind == "state" else self.outputs
                return source[
                    first.value if is_single else np.array([leaf.value for leaf in formulas])
                ]
            case "choice":
                table = jnp.asarray(np.array(first.value))
                index = table[self.params[RUN], self.column if table.shape[1] > 1 else 0]
                return self._pick(first.arguments, index)
            case "moment":
                return self._change_in_moment(tuple(formula.arguments[0] for formula in formulas))
        # Column `i` holds argument `i` of every formula, so its entries have one shape too.
        columns = list(zip(*(formula.arguments for formula in formulas), strict=True))
        values = [self._evaluate(column) for column in columns]
        if first.kind == "least":
            # If the margin were a constant, XLA would add it to another constant, and lose it.
            return jnp.where(jnp.isfinite(values[0]), _LEAST_MARGIN, 0).astype(working_dtype())
        if first.kind == "rounding":
            value = jnp.asarray(values[0], working_dtype())
            return _margin_size(_DRIFT_ROUNDINGS * jnp.finfo(value.dtype).eps * value)
        if (exponent := _whole_exponent(first)) is not None:
            return jnp.asarray(values[0], working_dtype()) ** exponent
        if first.kind not in ("where", "and", "or", "xor", "not"):  # A truth counts as 0 or 1.
            values = [
                jnp.asarray(value, working_dtype())
                if column[0].kind in BOOLEAN_OPERATIONS
                else value
                for value, column in zip(values, columns, strict=True)
            ]
        return compute(first.kind, values, jnp)

    def _change_in_moment(self, formulas: tuple[FormulaTree, ...]) -> Array:
        """Return how much the passing of the time alone changes the `formulas` in a `MOMENT`."""
        params, state, t = lax.stop_gradient((self.params, self.state, self.time))
        t = jnp.asarray(t, working_dtype())
        moment = MOMENT * jnp.finfo(t.dtype).eps * t
        change = jax.jvp(lambda t: Scope(params, state, t)._evaluate(formulas), (t,), (moment,))[1]
        return _margin_size(change)

    def _pick(self, options: Sequence[FormulaTree], indices: AnyArray) -> Array:
        """Return the values of the `options` at `indices`, and compute each distinct one once."""
        numbers = [option for option in dict.fromkeys(options) if option.kind == "number"]
        others = [option for option in dict.fromkeys(options) if option.kind != "number"]
        values = [jnp.asarray(np.array([option.value for option in numbers], working_dtype()))]
        values += [self.scalar(option)[None] for option in others]
        position = {option: i for i, option in enumerate(numbers + others)}
        positions = np.array([position[option] for option in options])
        is_concrete = isinstance(indices, np.ndarray)
        return jnp.concatenate(values)[
            (positions if is_concrete else jnp.asarray(positions))[indices]
        ]


def _margin_size(margin: Array) -> Array:
    """Return the absolute value of a tiny margin, with no derivative, or 0 if it is not finite."""
    size = jnp.hypot(margin, 0)  # The integrator would watch `abs` as a switch.
    return lax.stop_gradient(jnp.where(jnp.isfinite(margin), size, 0))


def _whole_exponent(formula: FormulaTree) -> int | None:
    """Return the exponent if the formula is a power with a whole exponent, and otherwise None.

    Such a power is computed as a product, which has derivatives at zero and for negative bases.
    """
    if formula.kind != "power" or (exponent := formula.arguments[1]).kind != "number":
        return None
    return int(exponent.value) if exponent.value.is_integer() else None


def _shape(formula: FormulaTree) -> Hashable:
    """Return a key that formulas share if they differ only in constants and in components read."""
    if not formula.moves:
        return "constant"
    if formula.kind == "choice":
        return formula
    return formula.kind, _whole_exponent(formula), *map(_shape, formula.arguments)
