"""Telling JAX how a function transforms: `vmap` by longer arrays or by a loop, and a transpose."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive

from koopjax._jax_internals import as_array, is_unknown, is_zero, register_rules, zeros_for


def folding_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays with a first axis of states, which `vmap` merely makes longer."""
    return _with_vmap_rule(function, _folded)


def looping_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` calls for one member of the batch after another."""
    return _with_vmap_rule(function, _looped)


def no_change(result: Any) -> Any:
    """The tangent of a pytree that does not move, for a rule of a `custom_jvp` to return."""
    return jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), result)


def _with_vmap_rule(
    function: Callable[..., Any], rule: Callable[..., list[Array]]
) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        # Only lists go in and out: the derivative of a `custom_vmap` mistakes a None for a leaf.
        (leaves, structure), layouts = jax.tree.flatten(arguments), []

        @jax.custom_batching.custom_vmap
        def flat(leaves: list[Array]) -> list[Array]:
            results, layout = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            layouts.append(layout)
            return results

        @flat.def_vmap
        def _(size: int, mapped: Any, leaves: list[Array]) -> tuple[list[Array], list[bool]]:
            results = rule(flat, size, mapped[0], leaves)
            return results, [True] * len(results)

        results = flat(leaves)
        return jax.tree.unflatten(layouts[0], results)

    return call


def _looped(
    function: Callable[..., Any], size: int, mapped: Sequence[bool], leaves: Sequence[Array]
) -> list[Array]:
    members = {i: leaf for i, leaf in enumerate(leaves) if mapped[i]}
    return jax.lax.map(lambda own: function([own.get(i, a) for i, a in enumerate(leaves)]), members)


def _folded(
    function: Callable[..., Any], size: int, mapped: Sequence[bool], leaves: Sequence[Array]
) -> list[Array]:
    pairs = list(zip(leaves, mapped, strict=True))
    count = max(leaf.shape[int(is_mapped)] for leaf, is_mapped in pairs)

    def fold(leaf: Array, is_mapped: bool) -> Array:
        if not is_mapped and len(leaf) == 1:
            return leaf
        rest = leaf.shape[1 + is_mapped :]
        whole = jnp.broadcast_to(leaf if is_mapped else leaf[None], (size, count, *rest))
        return whole.reshape(size * count, *rest)

    return [a.reshape(size, count, *a.shape[1:]) for a in function([fold(*p) for p in pairs])]


Map = Callable[[Any, Any, Any], Any]
"""From `(fixed, x, like)` to a result that is linear in `x`, and shaped as `like` is."""


@dataclasses.dataclass(frozen=True)
class Linear:
    """A linear map with a transpose of its own. Unlike a `custom_vjp`, it has both modes.

    Call it as a `Map`.
    """

    forward: Map
    transpose: Map
    twin: "Linear | None" = None
    """The same map, for JAX to differentiate in the fixed arrays, if it cannot do so with this."""
    folds: bool = False
    """Whether `forward` allows what `folding_vmap` does."""

    def __call__(self, fixed: Any, x: Any, like: Any) -> Any:
        (fixed, x, like), structures = zip(*map(jax.tree.flatten, (fixed, x, like)), strict=True)

        def flat(function: Map, of_fixed: Any, of_x: Any, of_like: Any) -> Map:
            def on_leaves(fixed: Any, x: Any, like: Any) -> list[Array]:
                trees = of_fixed.unflatten(fixed), of_x.unflatten(x), of_like.unflatten(like)
                return jax.tree.leaves(function(*trees))

            return on_leaves

        swapped = structures[0], structures[2], structures[1]
        on_leaves = self._with(lambda f: flat(f, *structures), lambda f: flat(f, *swapped))
        return structures[2].unflatten(_bind(on_leaves, fixed, x, like))

    def _with(self, forward: Callable[[Map], Map], transpose: Callable[[Map], Map]) -> "Linear":
        twin = self.twin and self.twin._with(forward, transpose)
        return Linear(forward(self.forward), transpose(self.transpose), twin, self.folds)

    def _transposed(self) -> "Linear":
        return Linear(self.transpose, self.forward, self.twin and self.twin._transposed())


_linear = Primitive("koopjax_linear")
_linear.multiple_results = True


def _bind(maps: Linear, fixed: Any, x: Any, like: Any) -> list[Array]:
    return _linear.bind(*fixed, *x, *like, maps=maps, ends=(len(fixed), len(fixed) + len(x)))


def _parts(operands: Sequence[Any], ends: tuple[int, int]) -> tuple[list[Any], ...]:
    operands = list(operands)
    return operands[: ends[0]], operands[ends[0] : ends[1]], operands[ends[1] :]


def _evaluate(*operands: Array, maps: Linear, ends: tuple[int, int]) -> list[Array]:
    return maps.forward(*_parts(operands, ends))


def _jvp(primals: Any, tangents: Any, *, maps: Linear, ends: tuple[int, int]) -> Any:
    (fixed, x, like), (fixed_moves, x_moves, _) = _parts(primals, ends), _parts(tangents, ends)
    changes = []
    if not all(is_zero(move) for move in x_moves):
        changes.append(_bind(maps, fixed, list(map(as_array, x_moves)), like))
    moves = {i: move for i, move in enumerate(fixed_moves) if not is_zero(move)}

    def of_fixed(given: dict[int, Array]) -> list[Array]:
        return (maps.twin or maps).forward([given.get(i, a) for i, a in enumerate(fixed)], x, like)

    if moves:
        changes.append(jax.jvp(of_fixed, ({i: fixed[i] for i in moves},), (moves,))[1])
    changes = changes or [list(map(jnp.zeros_like, like))]
    total = [functools.reduce(jnp.add, parts) for parts in zip(*changes, strict=True)]
    return _bind(maps, fixed, x, like), total


def _transpose(weights: Any, *operands: Any, maps: Linear, ends: tuple[int, int]) -> list[Any]:
    fixed, x, like = _parts(operands, ends)
    shapes = [zeros_for(a) if is_unknown(a) else a for a in x]
    found = _bind(maps._transposed(), fixed, list(map(as_array, weights)), shapes)
    wanted = (b if is_unknown(a) else None for a, b in zip(x, found, strict=True))
    return [*[None] * len(fixed), *wanted, *[None] * len(like)]


def _batched(axis: Any, operands: Any, places: Any, *, maps: Linear, ends: tuple[int, int]) -> Any:
    mapped = [place is not None for place in places]
    if not any(mapped):
        results = _linear.bind(*operands, maps=maps, ends=ends)
        return results, [None] * len(results)
    pairs = zip(operands, places, strict=True)
    operands = [a if place is None else jnp.moveaxis(a, place, 0) for a, place in pairs]
    folds = maps.folds and any(mapped[: ends[0]])
    for i in range(ends[1] if folds else ends[0], len(operands)):
        if not mapped[i]:
            operands[i] = jnp.broadcast_to(operands[i], (axis.size, *jnp.shape(operands[i])))
            mapped[i] = True
    if folds:
        results = _folded(
            lambda whole: _bind(maps, *_parts(whole, ends)), axis.size, mapped, operands
        )
        return results, [0] * len(results)

    def over_batch(function: Map) -> Map:
        return jax.vmap(function, ([0 if each else None for each in mapped[: ends[0]]], 0, 0))

    maps = dataclasses.replace(maps._with(over_batch, over_batch), folds=False)
    results = _bind(maps, *_parts(operands, ends))
    return results, [0] * len(results)


_linear.def_abstract_eval(lambda *types, maps, ends: _parts(types, ends)[2])
register_rules(_linear, evaluate=_evaluate, jvp=_jvp, transpose=_transpose, batch=_batched)
