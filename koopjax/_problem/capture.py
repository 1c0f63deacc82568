"""A user's function, captured once as a jaxpr and the constants that it closes over.

From then on only the capture is evaluated, so a global that changes later has no effect. Two
captures that compute the same thing are equal, whichever function objects they came from, and so
share their compiled code.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from koopjax._compiling import remembered
from koopjax._jax_internals import (
    TABLE_SEARCH,
    Atom,
    array_type,
    equations,
    is_untraced_rule,
    name_of,
    without_values,
)
from koopjax._problem import rewrites, rules
from koopjax._types import AnyArray, PyTree

_LOOP_OPERATIONS = rewrites.POLYNOMIAL | frozenset(
    "abs sign max min clamp floor ceil round rem lt le gt ge reduce_max reduce_min argmax argmin "
    "atan2 div pow sqrt rsqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh asin acos "
    "atan asinh acosh atanh logistic erf".split()
)
"""Operations that XLA emits as simple loops, with no call to a library."""

# A small program has no array with more entries than this. With more, dispatching each operation
# costs little beside its arithmetic.
_MAX_SMALL_SIZE = 64

# A multiply-add is about this many times quicker in a matrix product than in an elementwise loop.
_PRODUCT_SPEEDUP = 4


class Program:
    """A jaxpr that can be a static argument of `jit`, and is compared by what it computes.

    Attributes:
        jaxpr: The function, without the values of its constants.
        keys: For each constant, its kind of random key, or None for an ordinary array.
        with_rules: The jaxpr, followed by those of the user's own rules for its derivatives.
    """

    def __init__(self, jaxpr: Jaxpr, keys: tuple[Any, ...]) -> None:
        self.jaxpr = jaxpr
        self.keys = keys
        traced = rules.traced_rules(jaxpr)
        self.with_rules = [jaxpr, *(rule.jaxpr for rule in traced)]
        self._identity = _jaxpr_identity(jaxpr), _identity(traced), repr(keys)
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def __deepcopy__(self, memo: dict[int, object]) -> "Program":
        return self  # A program never changes.

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "this object holds a function that JAX has traced, which cannot be pickled. Send the "
            "field and the data to the other process, and make the object there."
        )

    @property
    def size(self) -> int:
        """The number of entries in the first result."""
        return array_type(self.jaxpr.outvars[0]).size

    @functools.cached_property
    def operations(self) -> float:
        """A rough count of the arithmetic operations in one evaluation."""
        total = 0.0
        for equation in equations(self.jaxpr):
            size = sum(getattr(out.aval, "size", 0) for out in equation.outvars)
            if equation.primitive.name == "dot_general":
                size *= 1 + rewrites.contracted_length(equation) / _PRODUCT_SPEEDUP
            total += size
        return total

    @functools.cached_property
    def is_small(self) -> bool:
        """Whether the program is small and needs no library, so that it can go into one kernel."""
        return all(
            (equation.primitive.name in _LOOP_OPERATIONS or rewrites.is_short_product(equation))
            and all(getattr(v.aval, "size", 0) <= _MAX_SMALL_SIZE for v in equation.outvars)
            for jaxpr in self.with_rules
            for equation in _outside_tables(jaxpr)
        )

    @functools.cached_property
    def is_reversible(self) -> bool:
        """Whether reverse mode can go through the program, which a `while` loop prevents."""
        return all(e.primitive.name != "while" for j in self.with_rules for e in equations(j))

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether the program uses its last argument, which is the time."""
        groups = [self.jaxpr.outvars, *(equation.invars for equation in self.jaxpr.eqns)]
        return any(atom is self.jaxpr.invars[-1] for atoms in groups for atom in atoms)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Captured:
    """A function of arrays that returns one array. As a pytree, its leaves are its constants."""

    program: Program = dataclasses.field(metadata={"static": True})
    constants: tuple[Array, ...]

    def __call__(self, *arguments: PyTree) -> Array:
        """Evaluate the function, on arguments shaped like those that it was captured with."""
        return rewrites.evaluate(self.program.jaxpr, self.inputs(arguments))[0]

    def inputs(self, arguments: PyTree) -> list[Array]:
        """Return the inputs of the jaxpr: its constants, and then the leaves of `arguments`."""
        constants = [
            value if kind is None else jax.random.wrap_key_data(value, impl=kind)
            for value, kind in zip(self.constants, self.program.keys, strict=True)
        ]
        return [*constants, *jax.tree.leaves(arguments)]


def capture(function: Callable[..., Array], *examples: PyTree) -> Captured:
    """Trace `function` on arguments shaped like `examples`, and copy its constants."""
    with rules.full_precision():
        # JAX caches traces by function. A new lambda makes it read the function's globals afresh.
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    keys = tuple(jax.random.key_impl(c) if _is_key(c) else None for c in closed.consts)
    program = _canonical(Program(without_values(closed), keys))
    return Captured(program, tuple(map(_snapshot, closed.consts)))


@remembered
def _canonical(program: Program) -> Program:
    """Return the first program that was equal to this one.

    The first has its properties cached, and is quickly compared with itself.
    """
    return program


def _outside_tables(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield all the equations, apart from those of a search in a table, which is a simple loop."""
    for equation in jaxpr.eqns:
        if name_of(equation) != TABLE_SEARCH:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from _outside_tables(inner)


def _is_key(value: AnyArray) -> bool:
    """Return whether a value is a random key, which NumPy cannot hold."""
    return jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)


def _snapshot(constant: AnyArray) -> Any:
    """Return a copy of a constant on the host, unless it is traced. A key becomes its raw data."""
    constant = jax.random.key_data(constant) if _is_key(constant) else constant
    if isinstance(constant, jax.core.Tracer):
        return constant
    return np.array(constant, jax.typeof(constant).dtype)


def digest(value: AnyArray) -> tuple[Hashable, ...]:
    """Return an array's dtype, its shape and a hash of its contents, for use as a key."""
    array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
    return array.dtype.str, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _identity(item: object) -> Hashable:
    """Return a hashable description of a jaxpr, or of any parameter of an equation.

    The printed form will not do: it leaves out the constants of nested `jit`s.
    """
    if isinstance(item, ClosedJaxpr):
        return _jaxpr_identity(item.jaxpr), tuple(map(_constant_identity, item.consts))
    if isinstance(item, Jaxpr):
        return _jaxpr_identity(item), ()
    if isinstance(item, tuple | list):
        return tuple(map(_identity, item))
    if isinstance(item, np.ndarray | jax.Array):
        return _constant_identity(item)
    if is_untraced_rule(item):
        return None  # What the rule computes is compared instead: see `with_rules`.
    try:
        hash(item)
    except TypeError:
        return repr(item)
    return item


def _constant_identity(value: AnyArray) -> Hashable:
    """Describe a constant by its contents, or a traced one by which object it is."""
    return id(value) if isinstance(value, jax.core.Tracer) else digest(value)


def _jaxpr_identity(jaxpr: Jaxpr) -> Hashable:
    """Describe a jaxpr's inputs, equations and results, with its variables numbered in order."""
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    inputs = tuple(variable.aval for variable in numbers)

    def describe(atom: Atom) -> Hashable:
        """Return a literal's type and contents, or a variable's number."""
        return (atom.aval, digest(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    lines = []
    for equation in jaxpr.eqns:
        settings = tuple((key, _identity(value)) for key, value in equation.params.items())
        lines.append((equation.primitive.name, settings, tuple(map(describe, equation.invars))))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return inputs, tuple(lines), tuple(map(describe, jaxpr.outvars))
