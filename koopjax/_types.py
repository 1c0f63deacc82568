"""The names of the arrays, pytrees and functions that the package passes around.

Shapes are written with these letters, here and in every docstring:

- `m` is the number of components of a state, and `v` the number of its per-state parameters.
- `q` is the number of outputs at one time. The solver and the fit call it `k`.
- `Q` is the number of values of one state: its outputs at all the times, and any event's.
- `N` is the number of states in a batch, and `...` stands for any batch axes.
- `T` is the number of output times.

A type checker cannot verify a shape, so the names below that stand for `Array` are for the reader.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

# Arrays, by where they may be.

AnyArray: TypeAlias = Array | np.ndarray
"""An array on a device or on the host."""

EitherArray: TypeAlias = Any
"""An `AnyArray` in a record that both host code and compiled code use. Each of those knows which
kind it holds, and the type checker does not, so this name is only for the reader."""

Scalar: TypeAlias = float | Array | np.ndarray
"""One number, which may be traced."""

ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence[Any]
"""What a user may pass for an array: a number, an array, or nested lists of numbers."""

ArrayModule: TypeAlias = ModuleType
"""`numpy` or `jax.numpy`, for a function that runs both on the host and in compiled code."""

DType: TypeAlias = jax.typing.DTypeLike
"""The type of an array's elements, such as `float32`."""

Shape: TypeAlias = tuple[int, ...]

# Arrays, by what they hold.

StateVector: TypeAlias = Array
"""One state `(m,)`."""

StateBatch: TypeAlias = Array
"""Many states, `(N, m)` or `(..., m)`."""

Times: TypeAlias = Array
"""Output times `(T,)`."""

Trajectories: TypeAlias = Array
"""The outputs of many states at every time, `(N, T, q)` or `(..., T, q)`."""

Mask: TypeAlias = Array
"""Booleans, usually one for each state of a batch."""

Indices: TypeAlias = Array
"""Integers that pick entries of another array."""

# Pytrees: arrays nested in tuples, lists, dictionaries or registered classes.

PyTree: TypeAlias = Any

Params: TypeAlias = PyTree
"""The user's parameters, in the form that their field takes."""

Tangents: TypeAlias = PyTree
"""Directions of differentiation, or derivatives along them, in the structure of some pytree."""

# The user's functions.

Field: TypeAlias = Callable[..., PyTree]
"""The right-hand side `f(x, params)` for one state, or `f(x, params, u)` if there are inputs."""

InputsOption: TypeAlias = Callable[..., PyTree] | None
"""A `Signal` or a function of the time, whose value the field gets as `u`, or None."""

Observable: TypeAlias = Callable[..., PyTree]
"""A function of one state, and perhaps of the parameters, whose value is reported in its place."""
