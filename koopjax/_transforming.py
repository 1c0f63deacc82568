"""Telling JAX how a function transforms, where its own rules would be slow or would fail.

`folding_vmap` and `looping_vmap` replace the rule for `vmap`: the first joins the batch to the
function's own axis of states, and the second takes the batch's members in turn.

`Linear` supplies a transpose. JAX gets reverse mode by running a function's forward rule and then
transposing the part that is linear in the tangents: see Radul, Paszke, Frostig, Johnson and
Maclaurin, "You only linearize once: tangents transpose to gradients" (POPL 2023). It cannot
transpose a loop of unknown length, and a `custom_vjp` would forbid forward mode. So a forward rule
hands such a linear part to `Linear`, along with its transpose. That binds a primitive of our own,
whose rules for derivatives, transposes and `vmap` bind the same primitive again. The
transformations therefore nest in any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.tree_util import PyTreeDef

from koopjax._jax_internals import as_array, is_unknown, is_zero, register_rules, zeros_for
from koopjax._types import PyTree, Tangents

_FlatFunction: TypeAlias = Callable[[list[Array]], list[Array]]
"""A function from the leaves of its arguments to the leaves of its result."""

_VmapRule: TypeAlias = Callable[[_FlatFunction, int, Sequence[bool], Sequence[Array]], list[Array]]
"""A way to apply a function to a batch. It gets the function, the batch's size, which leaves have
the batch as their first axis, and the leaves. All its results have that axis."""


def folding_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap `function` so that `vmap` merely makes its axis of states longer.

    Every array that `function` takes or returns must have a first axis of states, and it must treat
    each state on its own. An argument that all the states share has the length 1 there.
    """
    return _with_vmap_rule(function, _folded)


def looping_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap `function` so that `vmap` calls it for one member of the batch after another."""
    return _with_vmap_rule(function, _looped)


def no_change(result: PyTree) -> Tangents:
    """Return a symbolic zero tangent for each leaf of `result`, as a `custom_jvp` rule may."""
    return jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), result)


def _with_vmap_rule(function: Callable[..., PyTree], rule: _VmapRule) -> Callable[..., PyTree]:
    """Wrap a `function` of pytrees so that `vmap` applies the `rule` to its leaves."""

    def call(*arguments: PyTree) -> PyTree:
        # Only lists go in and out: the derivative of a `custom_vmap` mistakes a None for a leaf.
        (leaves, structure), result_structures = jax.tree.flatten(arguments), []

        @jax.custom_batching.custom_vmap
        def flat(leaves: list[Array]) -> list[Array]:
            results, result_structure = jax.tree.flatten(
                function(*jax.tree.unflatten(structure, leaves))
            )
            result_structures.append(result_structure)
            return results

        @flat.def_vmap
        def _(
            size: int, mapped: list[list[bool]], leaves: list[Array]
        ) -> tuple[list[Array], list[bool]]:
            results = rule(flat, size, mapped[0], leaves)
            return results, [True] * len(results)

        results = flat(leaves)
        return jax.tree.unflatten(result_structures[0], results)

    return call


def _looped(
    function: _FlatFunction, size: int, mapped: Sequence[bool], leaves: Sequence[Array]
) -> list[Array]:
    """Apply `function` to each member of the batch in turn. This is a `_VmapRule`."""
    members = {i: leaf for i, leaf in enumerate(leaves) if mapped[i]}
    return jax.lax.map(
        lambda member: function([member.get(i, a) for i, a in enumerate(leaves)]), members
    )


def _folded(
    function: _FlatFunction, size: int, mapped: Sequence[bool], leaves: Sequence[Array]
) -> list[Array]:
    """Apply `function` once, with the batch merged into the axis of states, as a `_VmapRule`."""
    pairs = list(zip(leaves, mapped, strict=True))
    count = max(leaf.shape[int(is_mapped)] for leaf, is_mapped in pairs)

    def fold(leaf: Array, is_mapped: bool) -> Array:
        if not is_mapped and len(leaf) == 1:
            return leaf
        trailing = leaf.shape[1 + is_mapped :]
        broadcast = jnp.broadcast_to(leaf if is_mapped else leaf[None], (size, count, *trailing))
        return broadcast.reshape(size * count, *trailing)

    return [a.reshape(size, count, *a.shape[1:]) for a in function([fold(*p) for p in pairs])]


Map = Callable[[PyTree, PyTree, PyTree], PyTree]
"""A function `(fixed, x, like)` whose result is linear in `x`, and has the shapes of `like`.
`fixed` holds the other arrays that it depends on. The values of `like` are not used.
"""


@dataclasses.dataclass(frozen=True)
class Linear:
    """A linear map with a transpose of its own. Unlike a `custom_vjp`, it works in both modes.

    Call it as a `Map`. Its `transpose` is a `Map` too: that gets the weights of the result as `x`,
    and an example of the input as `like`.
    """

    forward: Map
    transpose: Map
    twin: "Linear | None" = None
    """An equal map that JAX can differentiate in the fixed arrays, if it cannot do so with this."""
    folds: bool = False
    """Whether `forward` has an axis of states that `vmap` may lengthen, as in `folding_vmap`."""

    def __call__(self, fixed: PyTree, x: PyTree, like: PyTree) -> PyTree:
        """Apply the map to `x`. The pytrees are flattened, since a primitive takes only arrays."""
        (fixed, x, like), structures = zip(*map(jax.tree.flatten, (fixed, x, like)), strict=True)

        def flat(function: Map, of_fixed: PyTreeDef, of_x: PyTreeDef, of_like: PyTreeDef) -> Map:
            def on_leaves(fixed: list[Array], x: list[Array], like: list[Array]) -> list[Array]:
                trees = of_fixed.unflatten(fixed), of_x.unflatten(x), of_like.unflatten(like)
                return jax.tree.leaves(function(*trees))

            return on_leaves

        swapped = structures[0], structures[2], structures[1]
        on_leaves = self._wrapped(lambda f: flat(f, *structures), lambda f: flat(f, *swapped))
        return structures[2].unflatten(_bind(on_leaves, fixed, x, like))

    def _wrapped(self, forward: Callable[[Map], Map], transpose: Callable[[Map], Map]) -> "Linear":
        """Return this map and its twin with each direction passed through the given wrapper."""
        twin = self.twin and self.twin._wrapped(forward, transpose)
        return Linear(forward(self.forward), transpose(self.transpose), twin, self.folds)

    def _transposed(self) -> "Linear":
        """Return the transposed map, whose own transpose is this one."""
        return Linear(self.transpose, self.forward, self.twin and self.twin._transposed())


# The primitive's operands are the leaves of `fixed`, `x` and `like`, in that order. Its parameter
# `ends` says where the first two groups end, and `maps` is a `Linear` on lists of leaves.
_linear = Primitive("koopjax_linear")
_linear.multiple_results = True


def _bind(
    maps: Linear, fixed: Sequence[Array], x: Sequence[Array], like: Sequence[Array]
) -> list[Array]:
    """Apply the primitive to the three groups of leaves."""
    return _linear.bind(*fixed, *x, *like, maps=maps, ends=(len(fixed), len(fixed) + len(x)))


def _parts(operands: Sequence[Any], ends: tuple[int, int]) -> tuple[list[Any], ...]:
    """Split the primitive's operands, or their tangents or types, into `fixed`, `x` and `like`."""
    operands = list(operands)
    return operands[: ends[0]], operands[ends[0] : ends[1]], operands[ends[1] :]


def _evaluate(*operands: Array, maps: Linear, ends: tuple[int, int]) -> list[Array]:
    """Compute the primitive's results."""
    return maps.forward(*_parts(operands, ends))


def _jvp(
    primals: Sequence[Array], tangents: Tangents, *, maps: Linear, ends: tuple[int, int]
) -> tuple[list[Array], list[Array]]:
    """Return the primitive's results and their tangents.

    The tangent has two parts. The map is linear in `x`, so that part is the map itself, applied to
    the tangent of `x`. JAX finds the part from the fixed arrays by differentiating the map's code.
    """
    (fixed, x, like), (fixed_tangents, x_tangents, _) = (
        _parts(primals, ends),
        _parts(tangents, ends),
    )
    contributions = []
    if not all(is_zero(tangent) for tangent in x_tangents):
        contributions.append(_bind(maps, fixed, list(map(as_array, x_tangents)), like))
    nonzero = {i: tangent for i, tangent in enumerate(fixed_tangents) if not is_zero(tangent)}

    def of_fixed(moving: dict[int, Array]) -> list[Array]:
        return (maps.twin or maps).forward([moving.get(i, a) for i, a in enumerate(fixed)], x, like)

    if nonzero:
        contributions.append(jax.jvp(of_fixed, ({i: fixed[i] for i in nonzero},), (nonzero,))[1])
    contributions = contributions or [list(map(jnp.zeros_like, like))]
    total = [functools.reduce(jnp.add, parts) for parts in zip(*contributions, strict=True)]
    return _bind(maps, fixed, x, like), total


def _transpose(
    weights: Tangents, *operands: Any, maps: Linear, ends: tuple[int, int]
) -> list[Array | None]:
    """Return the cotangent of each operand, from the `weights` (the cotangents) of the results.

    Only the leaves of `x` that JAX marks as unknown get one. The other operands get None.
    """
    fixed, x, like = _parts(operands, ends)
    shapes = [zeros_for(a) if is_unknown(a) else a for a in x]
    cotangents = _bind(maps._transposed(), fixed, list(map(as_array, weights)), shapes)
    wanted = (b if is_unknown(a) else None for a, b in zip(x, cotangents, strict=True))
    return [*[None] * len(fixed), *wanted, *[None] * len(like)]


def _batched(
    axis: Any,
    operands: Sequence[Array],
    places: Sequence[int | None],
    *,
    maps: Linear,
    ends: tuple[int, int],
) -> tuple[list[Array], Sequence[int | None]]:
    """Apply the primitive under `vmap`, and return its results and the batch axis of each.

    `axis.size` is the size of the batch, and `places` holds each operand's batch axis, or None. If
    the map `folds` and a fixed array is batched, the batch joins the axis of states. Otherwise the
    primitive is bound again, with both directions of the map under `vmap`.
    """
    mapped = [place is not None for place in places]
    if not any(mapped):
        results = _linear.bind(*operands, maps=maps, ends=ends)
        return results, [None] * len(results)
    pairs = zip(operands, places, strict=True)
    operands = [a if place is None else jnp.moveaxis(a, place, 0) for a, place in pairs]
    folds = maps.folds and any(mapped[: ends[0]])
    # `like` always needs the batch axis, and so does `x` unless the batch is folded.
    for i in range(ends[1] if folds else ends[0], len(operands)):
        if not mapped[i]:
            operands[i] = jnp.broadcast_to(operands[i], (axis.size, *jnp.shape(operands[i])))
            mapped[i] = True
    if folds:
        results = _folded(
            lambda leaves: _bind(maps, *_parts(leaves, ends)), axis.size, mapped, operands
        )
        return results, [0] * len(results)

    def over_batch(function: Map) -> Map:
        return jax.vmap(
            function, ([0 if is_mapped else None for is_mapped in mapped[: ends[0]]], 0, 0)
        )

    maps = dataclasses.replace(maps._wrapped(over_batch, over_batch), folds=False)
    results = _bind(maps, *_parts(operands, ends))
    return results, [0] * len(results)


_linear.def_abstract_eval(lambda *types, maps, ends: _parts(types, ends)[2])
register_rules(_linear, evaluate=_evaluate, jvp=_jvp, transpose=_transpose, batch=_batched)
