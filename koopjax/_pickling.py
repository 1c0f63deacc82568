"""What `pickle` and `copy` do with results.

A captured field cannot leave its process, and JAX rounds a float64 array to float32 when it is
unpickled where x64 is off. So a pickled result leaves its field behind, and keeps its arrays'
precision.

Stored pickles refer to `ProcessLocal` and `_restored` by name, so those must stay in this module.
"""

import copy
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np

_Value = TypeVar("_Value")


class ProcessLocal(Generic[_Value]):
    """A holder for a value that never changes. Copies share it, and a pickle leaves it behind."""

    def __init__(self, value: _Value | None = None) -> None:
        self._value = value

    def get(self, otherwise: str) -> _Value:
        """Return the value, or raise `ValueError(otherwise)` if a pickle has left it behind."""
        if self._value is None:
            raise ValueError(otherwise)
        return self._value

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()


class KeepsPrecision:
    """A base for a pytree that states its own accuracy, which rounding would make untrue.

    An array that is too wide for the process that unpickles it arrives as a NumPy array.
    """

    def __getstate__(self) -> dict[str, Any]:
        return jax.tree.map(
            lambda leaf: _Pickled(leaf) if isinstance(leaf, jax.Array) else leaf, vars(self)
        )

    # Copies do not go through `__getstate__`, so they keep their devices and their static parts.
    def __copy__(self) -> Self:
        return jax.tree.map(lambda leaf: leaf, self)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)


class _Pickled:
    """A stand-in for a JAX array while it is pickled. It is unpickled by `_restored`."""

    def __init__(self, array: jax.Array) -> None:
        self._array = array

    def __reduce__(self) -> tuple[object, tuple[np.ndarray]]:
        return _restored, (np.asarray(self._array),)


def _restored(array: np.ndarray) -> jax.Array | np.ndarray:
    """Return an unpickled array as a JAX array, or leave it in NumPy if JAX would round it."""
    fits = array.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
    return jax.device_put(array) if fits else array
