"""Evaluating a jaxpr with the branches of its switches held: see `switches`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from koopjax._jax_internals import (
    CONTINUOUS_FUNCTIONS,
    FORWARD_RULE,
    GUARDED_FUNCTIONS,
    PLAIN_CALLS,
    TABLE_SEARCH,
    body_of,
    calls_jax_function,
    equations,
    name_of,
)
from koopjax._problem import branches, rewrites
from koopjax._problem.branches import JUMPS, KINKS, SAWS, Holder
from koopjax._problem.primitives import has_kind, is_smooth, is_switch
from koopjax._problem.sources import Source, can_change, joined, needed, of_inputs, settled

_GUARDS = ("reduce_max", "is_finite")
"""Where their slope is dropped, these only guard against overflow, as in softmax."""


def _is_inexact(atom: Any) -> bool:
    return has_kind(atom, jnp.inexact)


def _is_equality(equation: JaxprEqn) -> bool:
    """Whether it asks if two numbers are equal. Asking that of one number is a test for NaN."""
    if equation.primitive.name == "convert_element_type":
        return has_kind(equation.outvars[0], jnp.bool_)
    return equation.primitive.name in ("eq", "ne") and equation.invars[0] is not equation.invars[1]


def curves(equation: Any) -> bool:
    """Whether the operation can turn a polynomial into something else."""
    name = equation.primitive.name
    if name == "div":
        return not isinstance(equation.invars[1], Literal)
    return name not in rewrites.POLYNOMIAL or equation.params.get("y", 0) < 0


Values = tuple[list[Any], list[Source]]


class Walk:
    """One evaluation, which follows each value's `Source` through the jaxpr.

    The `holder` gives the branches of the held switches. The fixed ones go to `fixed`, if any.
    """

    def __init__(self, holder: Holder, holds_kinks: bool, fixed: Holder | None = None) -> None:
        self.holder, self.holds_kinks, self.fixed = holder, holds_kinks, fixed
        self.varies: list[bool] = []
        self.kinks, self.is_loose, self.has_hidden, self.is_curved = 0, False, False, False
        self._within: set[str] = set()  # The names of JAX's own functions that are being inlined.

    @property
    def _is_continuous(self) -> bool:
        """Whether comparisons only make kinks here."""
        return not self._within.isdisjoint(CONTINUOUS_FUNCTIONS)

    def whole(self, jaxpr: Jaxpr, values: Sequence[Any], value: bool = True) -> Any:
        results = self._run(jaxpr, values, of_inputs(jaxpr), value)[0]
        return jnp.asarray(results[0]) if value else None

    def _call(self, closed: Any, operands: Sequence[Any], sources: Sequence[Source]) -> Values:
        jaxpr, constants = closed.jaxpr, closed.consts
        return self._run(
            jaxpr, [*constants, *operands], [*[Source.NONE] * len(constants), *sources]
        )

    def _run(
        self, jaxpr: Jaxpr, values: Sequence[Any], sources: Sequence[Source], whole: bool = True
    ) -> Values:
        """Unless it is run `whole`, only as much as its switches need."""
        inputs = zip(values, sources, strict=True)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        used, sloped = needed(jaxpr, jaxpr.outvars), needed(jaxpr, jaxpr.outvars, True)
        if not whole:
            switching = (e for e in jaxpr.eqns if not is_smooth(e))
            used = needed(jaxpr, [out for e in switching for out in e.outvars if out in used])

        def read(atoms: Sequence[Any]) -> Values:
            pairs = [(a.val, Source.NONE) if isinstance(a, Literal) else known[a] for a in atoms]
            return [value for value, _ in pairs], [source for _, source in pairs]

        for equation in (e for e in jaxpr.eqns if used.intersection(e.outvars)):
            operands, theirs = read(equation.invars)
            is_guard = equation.primitive.name in _GUARDS and equation.outvars[0] not in sloped
            if equation.primitive.name in ("eq", "ne"):
                is_guard = not self._within.isdisjoint(GUARDED_FUNCTIONS)
            source = Source.NONE if is_guard or is_smooth(equation) else joined(theirs)
            if can_change(source):
                results = self._switching(jaxpr, equation, operands, theirs)
            else:
                results = self._plain(jaxpr, equation, operands, theirs)
                if source & Source.PER_STATE:
                    self._collect_fixed(jaxpr, equation, operands, theirs)
            known.update(zip(equation.outvars, zip(*results, strict=True), strict=True))
        return read(jaxpr.outvars if whole else ())

    def _plain(self, jaxpr: Jaxpr, equation: Any, operands: list[Any], sources: Any) -> Values:
        source = joined(sources)
        if source & Source.MOVING:
            inner = (e for body in jaxprs_in_params(equation.params) for e in equations(body))
            self.is_curved |= any(map(curves, [equation, *inner]))
        inexact = (jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
        results = list(rewrites.apply(jaxpr, equation, operands))
        return results, [source if moves else settled(source) for moves in inexact]

    def _collect_fixed(self, jaxpr: Jaxpr, equation: Any, operands: Any, sources: Any) -> None:
        """Fixed switches have the gaps that they would have if `per_state` were the state."""
        if self.fixed is not None:
            moving = [
                Source.STATE | Source.KINK if s & Source.PER_STATE else Source.NONE for s in sources
            ]
            walk = Walk(self.fixed, holds_kinks=True)
            walk._switching(jaxpr, equation, operands, moving)
            self.has_hidden |= walk.has_hidden

    def _switching(self, jaxpr: Jaxpr, equation: Any, operands: list[Any], sources: Any) -> Values:
        """An operation that is a switch, or has one inside."""
        kind, name, source = equation.primitive.name, name_of(equation), joined(sources)
        if _is_equality(equation) and source & Source.MOVING and not source & Source.KINK:
            # Smooth values are equal throughout a step or only for an instant, so there is nothing
            # to land on. Holding it would undo a guard such as `where(x == 0, 1, sin(x) / x)`.
            self.has_hidden |= bool(source & Source.DIFFERS)
            return self._plain(jaxpr, equation, operands, sources)
        if is_switch(equation):
            is_kink = bool(source & Source.STATE) and (name in KINKS or self._is_continuous)
            found = None
            if self.holds_kinks or not is_kink:
                before, found = self.holder.size, self._held(jaxpr, equation, operands, sources)
                self.varies += [bool(source & Source.DIFFERS)] * (self.holder.size - before)
                self.kinks += is_kink * (self.holder.size - before)
        elif kind in PLAIN_CALLS or kind == FORWARD_RULE:
            found = self._inlined(jaxpr, equation, operands, sources)
        else:
            rule = {"cond": self._cond, "scan": self._scan}.get(kind)
            # Which bodies run may change along the motion, so no switch in them counts as fixed.
            found = rule and rule(equation, operands, [s | Source.STEP for s in sources])
        if found is None:
            self.is_loose = True
            self.has_hidden |= bool(source & Source.DIFFERS)
            return self._plain(jaxpr, equation, operands, sources)
        return found

    def _held(self, jaxpr: Jaxpr, equation: Any, operands: Any, sources: Any) -> Values | None:
        name, source, kind = name_of(equation), joined(sources), equation.outvars[0].aval
        operands = [jnp.asarray(operand) for operand in operands]
        is_nan_test = name in ("eq", "ne") and not _is_equality(equation)
        if is_nan_test or any(map(jnp.iscomplexobj, operands)):
            return None
        if name == TABLE_SEARCH and operands[0].ndim == 1 and len(operands) == 2:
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
        source |= Source.KINK if name in KINKS else Source.NONE
        return [result], [source if moves else settled(source)]

    def _inlined(self, jaxpr: Jaxpr, equation: Any, operands: Any, sources: Any) -> Values:
        outer, kind = self._within, equation.primitive.name
        self._within = outer | {name_of(equation)} if calls_jax_function(equation) else outer
        results, theirs = self._call(body_of(equation), operands, sources)
        if kind == FORWARD_RULE and not self._is_continuous:  # Keep its rule for the slope.
            ruled, source = rewrites.apply(jaxpr, equation, operands), joined([*sources, *theirs])
            pairs = list(zip(results, ruled, map(_is_inexact, equation.outvars), strict=True))
            results = [branches.with_slope_of(a, b) if real else a for a, b, real in pairs]
            theirs = [source if real else settled(source) for *_, real in pairs]
        self._within = outer
        return results, theirs

    def _apart(self, counts: Array | None, gap_noise: Array | None) -> "Walk":
        """A walk for a jaxpr that is traced on its own."""
        return Walk(Holder(counts, gap_noise, self.holder.dtype), self.holds_kinks)

    def _surveyed(self, closed: Any, sources: Sequence[Source], times: int = 1) -> Any:
        """How many gaps an inner jaxpr has, and its results' sources. It runs so many `times`."""
        walk, found = self._apart(None, None), []
        types = [v.aval for v in closed.jaxpr.invars]
        jax.make_jaxpr(lambda *values: found.extend(walk._call(closed, values, sources)[1]))(*types)
        self.varies += walk.varies * times
        self.kinks += walk.kinks * times
        self.is_loose |= walk.is_loose
        self.has_hidden |= walk.has_hidden
        self.is_curved |= walk.is_curved
        return len(walk.varies), found

    def _cond(self, equation: Any, operands: list[Any], sources: list[Source]) -> Values:
        """A branch that is not taken has no gap that could close."""
        cases = equation.params["branches"]
        sizes, theirs = zip(*(self._surveyed(case, sources[1:]) for case in cases), strict=True)
        counts, gap_noise = self.holder.upcoming((sum(sizes),))

        def taken(number: int, *values: Any) -> Any:
            before, after = sum(sizes[:number]), sum(sizes[: number + 1])
            walk = self._apart(
                counts[before:after], None if gap_noise is None else gap_noise[before:after]
            )
            results = walk._call(cases[number], values, sources[1:])[0]
            gaps, used = walk.holder.results()
            gaps = jnp.pad(gaps, (before, len(counts) - after), constant_values=jnp.inf)
            return results, gaps, jnp.concatenate([counts[:before], used, counts[after:]])

        each = [functools.partial(taken, number) for number in range(len(cases))]
        results, *recorded = lax.switch(operands[0], each, *operands[1:])
        self.holder.record(*recorded)
        return results, [joined([sources[0], *some]) for some in zip(*theirs, strict=True)]

    def _scan(self, equation: Any, operands: list[Any], sources: list[Source]) -> Values | None:
        """Each pass of the loop has switches of its own."""
        closed, length = body_of(equation), equation.params["length"]
        # A pass may hand a kink's value on to the next.
        body, source = closed.jaxpr, joined([*sources, Source.KINK])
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
            return [source if _is_inexact(atom) else settled(source) for atom in atoms]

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
