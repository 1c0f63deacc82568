"""A user's field with its parameters and inputs, as one pytree that compiled code can take."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_staging, is_traced
from koopjax._flow.inputs import Forcing, Functions, Pieces
from koopjax._flow.parameters import Layout, is_numeric

TRACED = (
    "solve, flow_map and fit plan on concrete values, so they cannot run under jit, vmap or grad. "
    "Plan once outside, with flow = koopjax.flow_map(f, lower, upper, ts, params), then call "
    "flow(x0) or flow(x0, params) inside: those can be traced and differentiated."
)


def working_dtype() -> np.dtype:
    """The widest float that JAX offers. All planning uses it."""
    return np.dtype(jnp.result_type(float))


def require_concrete(*values: Any, message: str = TRACED) -> None:
    """Refuse to plan under a transformation."""
    if is_traced(values) or is_staging():
        raise TypeError(message)


class Pinned:
    """A function as a static argument, equal to another only while both compute the same.

    `jit` knows a function by its identity alone, and would go on using the old value of a global
    or an attribute that has changed. The fingerprint is of the function's trace.
    """

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        self.function = function
        traced, self.result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*example)
        require_concrete(traced.consts)
        digest = hashlib.sha256(str(traced.jaxpr).encode())
        for constant in traced.consts:
            if not jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key):
                digest.update(np.asarray(constant).tobytes())
        self._fingerprint = digest.digest()

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pinned) or self._fingerprint != other._fingerprint:
            return False
        try:
            return self.function is other.function or bool(self.function == other.function)
        except (TypeError, ValueError):  # An object that compares its arrays has no one answer.
            return False


@dataclasses.dataclass(frozen=True)
class _Law:
    """Everything about a field but the numbers in its parameters."""

    f: Callable[..., Any]
    reader: Pieces | Functions | None
    structure: Any
    constants: tuple[Any, ...]  # The leaves of params, with None in place of the numeric ones.
    axes: tuple[int, ...]  # Entries of params that are read from the end of the state instead.

    def params(self, numbers: tuple[Array, ...]) -> Any:
        rest = iter(numbers)
        return self.structure.unflatten([next(rest) if c is None else c for c in self.constants])

    def __call__(self, numbers: tuple[Array, ...], x: Array, context: Array, since: Array) -> Array:
        params, m = self.params(numbers), len(x) - len(self.axes)
        if self.axes:
            flat = jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in numbers])
            params = Layout(params).unflatten(flat.at[np.array(self.axes)].set(x[m:]))
        drive = () if self.reader is None else (self.reader(context, since),)
        rate = jnp.asarray(self.f(x[:m], params, *drive))
        if rate.shape != (m,) or jnp.iscomplexobj(rate):
            raise ValueError(
                f"the field returned {rate.dtype} of shape {rate.shape} for a state of shape "
                f"({m},). It must return one real derivative for each component of the state."
            )
        return jnp.pad(rate.astype(x.dtype), (0, len(self.axes)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """The rate of change of the state with elapsed time, which always runs forward."""

    numbers: tuple[Any, ...]
    direction: Any
    pinned: Pinned = dataclasses.field(metadata={"static": True})

    @classmethod
    def build(
        cls,
        f: Callable[..., Any],
        params: Any,
        forcing: Forcing,
        m: int,
        axes: tuple[int, ...] = (),
    ) -> "Dynamics":
        """Check and wrap `f`, for states of size `m`, the `axes` included."""
        if not callable(f):
            raise TypeError(f"the field must be a function f(x, params), not {type(f).__name__}.")
        leaves, structure = jax.tree.flatten(params)
        constants = tuple(None if is_numeric(leaf) else leaf for leaf in leaves)
        law, dtype = _Law(f, forcing.reader, structure, constants, axes), working_dtype()
        numbers = _numbers(leaves, dtype)
        example = np.zeros(m, dtype), np.zeros(forcing.width, dtype), np.zeros((), dtype)
        try:
            return cls(numbers, np.ones((), dtype), Pinned(law, numbers, *example))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "the field and its inputs must be traceable: use jax.numpy in place of numpy and "
                "math, and jnp.where in place of if."
            ) from error
        except TypeError as error:
            if "positional argument" not in str(error):
                raise
            call = "f(x, params)" if forcing.reader is None else "f(x, params, u)"
            raise TypeError(
                f"the field is called as {call}, and takes u only when inputs= is given: {error}"
            ) from error

    @property
    def _law(self) -> _Law:
        assert isinstance(self.pinned.function, _Law)
        return self.pinned.function

    @property
    def reader(self) -> Pieces | Functions | None:
        return self._law.reader

    @property
    def params(self) -> Any:
        return self._law.params(self.numbers)

    def with_params(self, params: Any) -> "Dynamics":
        """The same field at other values of the parameters."""
        leaves, structure = jax.tree.flatten(params)
        numbers = _numbers(leaves, self.direction.dtype)
        constants = tuple(None if is_numeric(leaf) else leaf for leaf in leaves)
        same = structure == self._law.structure and constants == self._law.constants
        if not same or [n.shape for n in numbers] != [n.shape for n in self.numbers]:
            raise ValueError(
                "params must have the structure, the shapes and the non-numeric entries of the "
                f"ones that were planned for: {self.params!r}."
            )
        return dataclasses.replace(self, numbers=numbers)

    def rate(self, x: Array, context: Array, since: Array) -> Array:
        """For one state, `since` into a leg."""
        return self.direction * self._law(self.numbers, x, context, since)

    def rates(self, x: Array, context: Array, since: Array) -> Array:
        """For states `(m, B)` and times `(B,)`, with contexts `(width,)` or `(width, B)`."""
        axes = (1, 1 if context.ndim == 2 else None, 0)
        return jax.vmap(self.rate, axes, 1)(x, context, since)


def _numbers(leaves: list[Any], dtype: np.dtype) -> tuple[Any, ...]:
    """The numeric leaves as arrays. Floats get one type, so that new values cause no retrace."""

    def convert(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return tuple(convert(leaf) for leaf in leaves if is_numeric(leaf))
