"""A user's function, captured once as a jaxpr and the constants that it closes over.

From then on only the capture is evaluated, so a global that changes later has no effect. Two
captures that compute the same thing are equal, whichever function objects they came from, and so
share their compiled code.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from koopjax._compiling import remembered
from koopjax._jax_internals import TABLE_SEARCH, equations, is_untraced_rule, name_of
from koopjax._problem import rewrites, rules

_PLAIN = rewrites.POLYNOMIAL | frozenset(
    "abs sign max min clamp floor ceil round rem lt le gt ge reduce_max reduce_min argmax argmin "
    "atan2 div pow sqrt rsqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh asin acos "
    "atan asinh acosh atanh logistic erf".split()
)
"""Operations that XLA emits as plain loops, with no call to a library."""

_LARGEST_PLAIN = 64  # Numbers in one array. With more, dispatching costs little beside them.
_PRODUCT_SPEEDUP = 4  # A multiply-add in a matrix product, against one in an elementwise loop.


class Program:
    """A jaxpr as a static argument, compared by what it computes."""

    def __init__(self, jaxpr: Jaxpr, keys: tuple[Any, ...]) -> None:
        self.jaxpr = jaxpr
        self.keys = keys
        """For each constant, its kind of random key, or None for an ordinary array."""
        traced = rules.traced_rules(jaxpr)
        self.with_rules = [jaxpr, *(rule.jaxpr for rule in traced)]
        """It, and what the user's own rules for its derivatives compute."""
        self._identity = _identity([jaxpr, *traced]), repr(keys)
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def __deepcopy__(self, memo: dict[int, object]) -> "Program":
        return self  # It never changes.

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "this object holds a function that JAX has traced, which cannot be pickled. Send the "
            "field and the data to the other process, and make the object there."
        )

    @property
    def size(self) -> int:
        """The number of entries in the first result."""
        return self.jaxpr.outvars[0].aval.size  # type: ignore[attr-defined]

    @functools.cached_property
    def operations(self) -> float:
        """About how many arithmetic operations one evaluation takes."""
        total = 0.0
        for equation in equations(self.jaxpr):
            size = sum(getattr(out.aval, "size", 0) for out in equation.outvars)
            if equation.primitive.name == "dot_general":
                size *= 1 + rewrites.contracted(equation) / _PRODUCT_SPEEDUP
            total += size
        return total

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether it is small, and made only of operations that need no library."""
        return all(
            (equation.primitive.name in _PLAIN or rewrites.is_short_product(equation))
            and all(getattr(v.aval, "size", 0) <= _LARGEST_PLAIN for v in equation.outvars)
            for jaxpr in self.with_rules
            for equation in _outside_tables(jaxpr)
        )

    @functools.cached_property
    def is_reversible(self) -> bool:
        """Whether reverse-mode differentiation can go through it."""
        return all(e.primitive.name != "while" for j in self.with_rules for e in equations(j))

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether it uses its last argument."""
        atoms = [self.jaxpr.outvars, *(equation.invars for equation in self.jaxpr.eqns)]
        return any(atom is self.jaxpr.invars[-1] for some in atoms for atom in some)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Captured:
    """A function of arrays that returns one array. As a pytree, its leaves are its constants."""

    program: Program = dataclasses.field(metadata={"static": True})
    constants: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Array:
        return rewrites.evaluate(self.program.jaxpr, self.inputs(arguments))[0]

    def inputs(self, arguments: Any) -> list[Any]:
        """The jaxpr's constants, and then its arguments."""
        constants = [
            value if kind is None else jax.random.wrap_key_data(value, impl=kind)
            for value, kind in zip(self.constants, self.program.keys, strict=True)
        ]
        return [*constants, *jax.tree.leaves(arguments)]


def capture(function: Callable[..., Array], *examples: Any) -> Captured:
    """Trace `function` on arguments shaped like `examples`."""
    with rules.full_precision():
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    keys = tuple(jax.random.key_impl(c) if _is_key(c) else None for c in closed.consts)
    return Captured(_first(Program(closed.jaxpr, keys)), tuple(map(_own_copy, closed.consts)))


@remembered
def _first(program: Program) -> Program:
    """The first that was equal to it, which has its properties worked out and compares quickly."""
    return program


def _outside_tables(jaxpr: Jaxpr) -> Iterator[Any]:
    """The equations, apart from those of a search in a table, which is a plain loop."""
    for equation in jaxpr.eqns:
        if name_of(equation) != TABLE_SEARCH:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from _outside_tables(inner)


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)


def _own_copy(constant: Any) -> Any:
    constant = jax.random.key_data(constant) if _is_key(constant) else constant
    if isinstance(constant, jax.core.Tracer):
        return constant
    return np.array(constant, jax.typeof(constant).dtype)


def digest(value: Any) -> tuple[Any, ...]:
    """An array's type and contents, in a few bytes."""
    array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
    return array.dtype.str, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _identity(item: Any) -> Any:
    """A hashable description of a jaxpr, or of anything in one.

    The printed form will not do: it leaves out the constants of nested `jit`s.
    """
    if isinstance(item, ClosedJaxpr):
        return _body(item.jaxpr), tuple(map(_constant, item.consts))
    if isinstance(item, Jaxpr):
        return _body(item), ()
    if isinstance(item, tuple | list):
        return tuple(map(_identity, item))
    if isinstance(item, np.ndarray | jax.Array):
        return _constant(item)
    if is_untraced_rule(item):
        return None  # What the rule computes is compared instead: see `with_rules`.
    try:
        hash(item)
    except TypeError:
        return repr(item)
    return item


def _constant(value: Any) -> Any:
    return id(value) if isinstance(value, jax.core.Tracer) else digest(value)


def _body(jaxpr: Jaxpr) -> tuple[Any, ...]:
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    inputs = tuple(variable.aval for variable in numbers)

    def name(atom: Any) -> Any:
        return (atom.aval, digest(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    lines = []
    for equation in jaxpr.eqns:
        settings = tuple((key, _identity(value)) for key, value in equation.params.items())
        lines.append((equation.primitive.name, settings, tuple(map(name, equation.invars))))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return inputs, tuple(lines), tuple(map(name, jaxpr.outvars))
