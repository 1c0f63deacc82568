"""A user's function and its parameters, packed so that they can cross `jit`."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Unhashable:
    """Equal only to itself: what it holds may have changed, so it is traced anew each time."""

    value: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """`x -> function(x, *arguments)` as a pytree.

    The numbers in the arguments, and in the function if it is a pytree itself, are the leaves.
    The rest (plain functions, strings, flags) is static, so only a change in it retraces.
    """

    numbers: tuple[Any, ...]
    others: tuple[Hashable, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True}, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Closure":
        leaves, structure = jax.tree.flatten((function, *arguments))
        numbers = tuple(leaf for leaf in leaves if _is_number(leaf))
        others = tuple(None if _is_number(leaf) else _hashable(leaf) for leaf in leaves)
        return cls(numbers, others, structure)

    def unpack(self) -> tuple[Any, ...]:
        """The function, followed by its arguments."""
        numbers = iter(self.numbers)
        leaves = [next(numbers) if leaf is None else leaf for leaf in self.others]
        return self.structure.unflatten(
            leaf.value if isinstance(leaf, _Unhashable) else leaf for leaf in leaves
        )

    def __call__(self, x: Array) -> Array:
        function, *arguments = self.unpack()
        result = function(x, *arguments)
        if result is None or isinstance(result, dict):
            raise TypeError(
                f"{getattr(function, '__name__', 'The function')} must return an array or a "
                f"list of numbers, but it returned {type(result).__name__}."
            )
        return jnp.asarray(result)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)  # An int stays Python's, for 10 ** -n.


def _hashable(leaf: Any) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return _Unhashable(leaf)
    return leaf
