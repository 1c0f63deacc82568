"""Reading the switches out of a captured function, and evaluating it with their branches held.

A switch is a comparison, `abs`, `maximum`, `floor`, table look-up or the like, whose operands
depend on the state or the time. With its branch held the function is smooth. See `branches`.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from koopjax._checks import working_dtype
from koopjax._compiling import equations
from koopjax._problem import branches, rewrites
from koopjax._problem.branches import JUMPS, KINKS, SAWS, Holder
from koopjax._problem.capture import Captured, Program
from koopjax._problem.rules import is_jaxs

MOST_KINKS = 32
"""With more kinks in the state, as in a network, a motion meets so many that landing on each would
cost more than the short steps with which the error control crosses them."""

# JAX's own functions, by the names that their calls have.
_SMOOTH = frozenset("softplus logaddexp logaddexp2 log_softmax softmax _softmax hypot".split())
_CONTINUOUS = frozenset("relu relu6 leaky_relu elu celu selu hard_tanh".split())
_WHOLE = frozenset("searchsorted remainder floor_divide".split())  # Each is held as one switch.

_UNHELD = frozenset("sort top_k cummax cummin".split())
_INLINED = {"jit": "jaxpr", "pjit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}


class Source(enum.IntFlag):
    """What a value depends on while every branch is held."""

    NONE = 0
    STATE = 1
    TIME = 2
    OWN = 4  # Anything else that differs between states.
    MOVING = STATE | TIME


class Switches(NamedTuple):
    """What a function holds."""

    varies: tuple[bool, ...] = ()  # For each gap, whether it may differ between states.
    is_loose: bool = False  # Whether it has other switches, which are not held.
    holds_kinks: bool = True  # Whether those in the state are among the held.
    is_curved: bool = False  # Whether it is more than a polynomial in time on each branch.


@functools.lru_cache(maxsize=256)
def switches_of(program: Program, every_kink: bool = False) -> Switches:
    """The function's first two arguments are the state and `own`, and its last is the time."""
    if not _may_switch(program.jaxpr):
        return Switches(is_curved=any(map(_curves, equations(program.jaxpr))))

    def found(holds_kinks: bool) -> _Walk:
        walk = _Walk(Holder(None, None, working_dtype()), holds_kinks)
        types = [v.aval for v in (*program.jaxpr.constvars, *program.jaxpr.invars)]
        jax.make_jaxpr(lambda *values: walk.whole(program.jaxpr, values))(*types)
        return walk

    walk = found(True)
    walk = found(False) if walk.kinks > MOST_KINKS and not every_kink else walk
    return Switches(tuple(walk.varies), walk.is_loose, walk.holds_kinks, walk.is_curved)


def held(
    function: Captured,
    switches: Switches,
    arguments: Any,
    holder: Holder,
    *,
    value: bool = True,
) -> Any:
    """The function's value, if that is wanted, with the branches that the `holder` gives."""
    if not switches.varies:
        return function(*arguments) if value else None
    walk = _Walk(holder, switches.holds_kinks)
    return walk.whole(function.program.jaxpr, function.inputs(arguments), value)


def _name(equation: Any) -> str:
    """That of the operation, or of the function that it calls."""
    if equation.primitive.name in rewrites.CALLS:
        return equation.params["name"]
    if equation.primitive.name == "custom_jvp_call":
        return _body(equation.params["call_jaxpr"])[0].debug_info.func_name
    return equation.primitive.name


def _body(jaxpr: Any) -> tuple[Jaxpr, list[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _is_switch(equation: Any) -> bool:
    name = _name(equation)
    if name == "convert_element_type" and not jnp.issubdtype(
        equation.params["new_dtype"], jnp.integer
    ):
        return False
    tables = (KINKS, JUMPS, SAWS, _UNHELD) if name == equation.primitive.name else (_WHOLE,)
    known = any(name in names for names in tables)
    return known and any(map(_is_real, equation.invars)) and is_jaxs(equation)


def _is_smooth(equation: Any) -> bool:
    """Whether it has no switch, or only guards against overflow."""
    if _is_switch(equation):
        return False
    guarded = _name(equation) in _SMOOTH and is_jaxs(equation)
    return guarded or not any(map(_may_switch, jaxprs_in_params(equation.params)))


def _may_switch(jaxpr: Jaxpr) -> bool:
    return not all(map(_is_smooth, jaxpr.eqns))


def _curves(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "div":
        return not isinstance(equation.invars[1], Literal)
    return name not in rewrites.POLYNOMIAL or equation.params.get("y", 0) < 0


def _needed(jaxpr: Jaxpr, results: Sequence[Any], with_slope: bool = False) -> set[Any]:
    """The variables that some `results` depend on, or those that their slopes do."""
    needed = {atom for atom in results if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        stops = with_slope and equation.primitive.name == "stop_gradient"
        if needed.intersection(equation.outvars) and not stops:
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return needed


def _joined(sources: Sequence[Source]) -> Source:
    return functools.reduce(Source.__or__, sources, Source.NONE)


def _settled(source: Source) -> Source:
    """That of a result which stays the same while the branches are held."""
    return Source.OWN if source & (Source.STATE | Source.OWN) else Source.NONE


Values = tuple[list[Any], list[Source]]


class _Walk:
    """One evaluation, which follows each value's `Source` through the jaxpr."""

    def __init__(self, holder: Holder, holds_kinks: bool) -> None:
        self.holder, self.holds_kinks = holder, holds_kinks
        self.varies: list[bool] = []
        self.kinks, self.is_loose, self.is_curved = 0, False, False
        self._is_continuous = False  # Within a function whose comparisons only make kinks.

    def whole(self, jaxpr: Jaxpr, values: Sequence[Any], value: bool = True) -> Any:
        rest = [Source.NONE] * (len(jaxpr.invars) - 3)
        sources = [Source.NONE] * len(jaxpr.constvars) + [Source.STATE, Source.OWN, *rest]
        results = self._run(jaxpr, values, [*sources, Source.TIME], value)[0]
        return jnp.asarray(results[0]) if value else None

    def _call(self, closed: Any, operands: Sequence[Any], sources: Sequence[Source]) -> Values:
        jaxpr, constants = _body(closed)
        return self._run(
            jaxpr, [*constants, *operands], [*[Source.NONE] * len(constants), *sources]
        )

    def _run(
        self, jaxpr: Jaxpr, values: Sequence[Any], sources: Sequence[Source], whole: bool = True
    ) -> Values:
        """Unless it is run `whole`, only as much as its switches need."""
        inputs = zip(values, sources, strict=True)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        used, sloped = _needed(jaxpr, jaxpr.outvars), _needed(jaxpr, jaxpr.outvars, True)
        if not whole:
            switching = (e for e in jaxpr.eqns if not _is_smooth(e))
            used = _needed(jaxpr, [out for e in switching for out in e.outvars if out in used])

        def read(atoms: Sequence[Any]) -> Values:
            pairs = [(a.val, Source.NONE) if isinstance(a, Literal) else known[a] for a in atoms]
            return [value for value, _ in pairs], [source for _, source in pairs]

        for equation in (e for e in jaxpr.eqns if used.intersection(e.outvars)):
            operands, theirs = read(equation.invars)
            # A largest value whose slope is dropped only guards against overflow, as in softmax.
            is_guard = equation.primitive.name in KINKS and equation.outvars[0] not in sloped
            if _joined(theirs) & Source.MOVING and not is_guard and not _is_smooth(equation):
                results = self._switching(jaxpr, equation, operands, theirs)
            else:
                results = self._plain(jaxpr, equation, operands, theirs)
            known.update(zip(equation.outvars, zip(*results, strict=True), strict=True))
        return read(jaxpr.outvars if whole else ())

    def _plain(self, jaxpr: Jaxpr, equation: Any, operands: list[Any], sources: Any) -> Values:
        source = _joined(sources)
        if source & Source.MOVING:
            inner = (e for body in jaxprs_in_params(equation.params) for e in equations(body))
            self.is_curved |= any(map(_curves, [equation, *inner]))
        inexact = (jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
        results = list(rewrites.apply(jaxpr, equation, operands))
        return results, [source if moves else _settled(source) for moves in inexact]

    def _switching(self, jaxpr: Jaxpr, equation: Any, operands: list[Any], sources: Any) -> Values:
        """An operation that is a switch, or has one inside."""
        kind, name, source = equation.primitive.name, _name(equation), _joined(sources)
        if _is_switch(equation):
            is_kink = bool(source & Source.STATE) and (name in KINKS or self._is_continuous)
            found = None
            if self.holds_kinks or not is_kink:
                before, found = self.holder.size, self._held(jaxpr, equation, operands, sources)
                self.varies += [bool(_settled(source))] * (self.holder.size - before)
                self.kinks += is_kink * (self.holder.size - before)
        elif kind in _INLINED or kind == "custom_jvp_call":
            found = self._inlined(jaxpr, equation, operands, sources)
        else:
            rule = {"cond": self._cond, "scan": self._scan}.get(kind)
            found = rule and rule(equation, operands, sources)
        if found is None:
            self.is_loose = True
            return self._plain(jaxpr, equation, operands, sources)
        return found

    def _held(self, jaxpr: Jaxpr, equation: Any, operands: Any, sources: Any) -> Values | None:
        name, source, kind = _name(equation), _joined(sources), equation.outvars[0].aval
        operands = [jnp.asarray(operand) for operand in operands]
        if name == "searchsorted" and operands[0].ndim == 1 and len(operands) == 2:
            natural = functools.partial(rewrites.apply, jaxpr, equation, operands)
            result = branches.place_in_table(
                self.holder, operands[0], operands[1], lambda: natural()[0]
            )
        elif rule := (KINKS | JUMPS | SAWS).get(name):
            settings = {k: v for k, v in equation.params.items() if "sharding" not in k}
            result = rule(self.holder, *operands, **settings)
        else:
            return None
        moves = name in KINKS or name in SAWS
        result = jnp.broadcast_to(result.astype(kind.dtype), kind.shape)
        return [result], [source if moves else _settled(source)]

    def _inlined(self, jaxpr: Jaxpr, equation: Any, operands: Any, sources: Any) -> Values:
        outer, kind = self._is_continuous, equation.primitive.name
        self._is_continuous |= _name(equation) in _CONTINUOUS and is_jaxs(equation)
        closed = equation.params[_INLINED.get(kind, "call_jaxpr")]
        results, theirs = self._call(closed, operands, sources)
        if kind == "custom_jvp_call" and not self._is_continuous:  # Keep its rule for the slope.
            ruled, source = rewrites.apply(jaxpr, equation, operands), _joined(sources)
            pairs = list(zip(results, ruled, map(_is_real, equation.outvars), strict=True))
            results = [branches.with_slope_of(a, b) if real else a for a, b, real in pairs]
            theirs = [source if real else _settled(source) for *_, real in pairs]
        self._is_continuous = outer
        return results, theirs

    def _apart(self, counts: Array | None, slack: Array | None) -> "_Walk":
        """A walk for a jaxpr that is traced on its own."""
        return _Walk(Holder(counts, slack, self.holder.dtype), self.holds_kinks)

    def _surveyed(self, closed: Any, sources: Sequence[Source], times: int = 1) -> Any:
        """How many gaps an inner jaxpr has, and its results' sources. It runs so many `times`."""
        walk, found = self._apart(None, None), []
        types = [v.aval for v in _body(closed)[0].invars]
        jax.make_jaxpr(lambda *values: found.extend(walk._call(closed, values, sources)[1]))(*types)
        self.varies += walk.varies * times
        self.kinks += walk.kinks * times
        self.is_loose, self.is_curved = (
            self.is_loose | walk.is_loose,
            self.is_curved | walk.is_curved,
        )
        return len(walk.varies), found

    def _cond(self, equation: Any, operands: list[Any], sources: list[Source]) -> Values:
        """A branch that is not taken has no gap that could close."""
        cases = equation.params["branches"]
        sizes, theirs = zip(*(self._surveyed(case, sources[1:]) for case in cases), strict=True)
        counts, slack = self.holder.upcoming((sum(sizes),))

        def taken(number: int, *values: Any) -> Any:
            before, after = sum(sizes[:number]), sum(sizes[: number + 1])
            walk = self._apart(counts[before:after], None if slack is None else slack[before:after])
            results = walk._call(cases[number], values, sources[1:])[0]
            gaps, used = walk.holder.results()
            gaps = jnp.pad(gaps, (before, len(counts) - after), constant_values=jnp.inf)
            return results, gaps, jnp.concatenate([counts[:before], used, counts[after:]])

        each = [functools.partial(taken, number) for number in range(len(cases))]
        results, *recorded = lax.switch(operands[0], each, *operands[1:])
        self.holder.record(*recorded)
        return results, [_joined([sources[0], *some]) for some in zip(*theirs, strict=True)]

    def _scan(self, equation: Any, operands: list[Any], sources: list[Source]) -> Values | None:
        """Each pass of the loop has switches of its own."""
        closed, length = equation.params["jaxpr"], equation.params["length"]
        body, source = _body(closed)[0], _joined(sources)
        if (len(body.invars), len(body.outvars)) != (len(operands), len(equation.outvars)):
            return None

        def unstacked(inner: Any, outer: Any) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(inner, outer, strict=True))

        last, carried = (
            unstacked(body.invars, equation.invars),
            unstacked(body.outvars, equation.outvars),
        )
        first = last - carried

        def like(atoms: Any) -> list[Source]:
            return [source if _is_real(atom) else _settled(source) for atom in atoms]

        inner = [*sources[:first], *like(body.invars[first:last]), *sources[last:]]

        def one_pass(carry: list[Any], parts: Any) -> Any:
            walk = self._apart(*parts[1])
            results = walk._call(closed, [*operands[:first], *carry, *parts[0]], inner)[0]
            return results[:carried], (results[carried:], walk.holder.results())

        parts = (
            operands[last:],
            self.holder.upcoming((length, self._surveyed(closed, inner, length)[0])),
        )
        carry, (stacked, recorded) = lax.scan(
            one_pass, operands[first:last], parts, length, equation.params["reverse"]
        )
        self.holder.record(*recorded)
        return [*carry, *stacked], like(equation.outvars)
