"""An interpreter that evaluates a jaxpr with the branches of its switches held.

It goes through the equations in order, and keeps beside each value its `Source`: what the value
depends on. A smooth operation is evaluated as usual. At a switch, the sources of the operands say
which of the kinds in `switches.py` it is. If the switch can change along the motion, it is replaced
by its rule in `branches.py`, which takes the branch from a `Holder` and records a gap in it. A
switch with no rule is evaluated as usual and noted, so that no one takes the function for smooth.

A call that has a switch inside is inlined. A `cond` or a `scan` is built anew around a body that is
interpreted in the same way, and that returns its gaps as extra results.

The interpreter meets the switches in the same order each time, whatever the values. So one abstract
run can count and classify the gaps that every later run will record.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from koopjax._jax_internals import (
    CONTINUOUS_FUNCTIONS,
    FORWARD_RULE,
    GUARDED_FUNCTIONS,
    PLAIN_CALLS,
    TABLE_SEARCH,
    Atom,
    array_type,
    body_of,
    calls_jax_function,
    cases_of,
    inner_equations,
    is_negative_power,
    name_of,
    scan_layout,
    settings_without_sharding,
)
from koopjax._problem import branches, rewrites
from koopjax._problem.branches import JUMPS, KINKS, SAWS, Holder
from koopjax._problem.primitives import has_kind, is_smooth, is_switch
from koopjax._problem.sources import (
    Source,
    can_change,
    joined,
    needed_variables,
    piecewise_constant,
    sources_of_inputs,
)
from koopjax._types import PyTree

_OVERFLOW_GUARDS = ("reduce_max", "is_finite")
"""Switches that only guard against overflow if no derivative goes through them, as in softmax."""

_ValuesAndSources: TypeAlias = tuple[list[Array], list[Source]]
"""The values of some variables of a jaxpr, and the source of each."""


def _is_inexact(atom: Atom) -> bool:
    """Return whether a value is real or complex, and not an integer or a flag."""
    return has_kind(atom, jnp.inexact)


def _is_equality(equation: JaxprEqn) -> bool:
    """Return whether an equation asks if two numbers are equal.

    A conversion to a flag compares with zero, and so counts. Comparing a number with itself is a
    test for NaN, and does not.
    """
    if equation.primitive.name == "convert_element_type":
        return has_kind(equation.outvars[0], jnp.bool_)
    return equation.primitive.name in ("eq", "ne") and equation.invars[0] is not equation.invars[1]


def is_nonpolynomial(equation: JaxprEqn) -> bool:
    """Return whether an operation can turn a polynomial into something else."""
    name = equation.primitive.name
    if name == "div":
        return not isinstance(equation.invars[1], Literal)
    return name not in rewrites.POLYNOMIAL or is_negative_power(equation)


class Walk:
    """One evaluation of a jaxpr with its branches held, and what it finds out about the switches.

    Its methods take an `equation`, the `jaxpr` that it belongs to, the values of its `operands` and
    their `sources`. They return the equation's results, and the results' sources.

    Attributes:
        holder: Gives the branches of the held switches, and collects their gaps.
        holds_kinks: Whether kinks in the state are held. If not, the error control crosses them.
        fixed: Collects the gaps of the fixed switches, or is None if they are not wanted.
        varies: For each held gap so far, whether it may differ between states.
        kink_count: How many of those gaps belong to kinks in the state.
        is_loose: Whether a motion may cross a switch that is not held.
        has_hidden: Whether some switch may differ between states with no gap to show it.
        is_curved: Whether the state or the time meets an operation that `is_nonpolynomial`.
    """

    def __init__(self, holder: Holder, holds_kinks: bool, fixed: Holder | None = None) -> None:
        self.holder, self.holds_kinks, self.fixed = holder, holds_kinks, fixed
        self.varies: list[bool] = []
        self.kink_count, self.is_loose, self.has_hidden, self.is_curved = 0, False, False, False
        # These are the names of JAX's own functions that are being inlined at the moment.
        self._enclosing_functions: set[str] = set()

    @property
    def _is_continuous(self) -> bool:
        """Whether the walk is inside a function such as `relu`, whose comparisons make no jump."""
        return not self._enclosing_functions.isdisjoint(CONTINUOUS_FUNCTIONS)

    def evaluate(self, jaxpr: Jaxpr, inputs: Sequence[Array]) -> Array:
        """Return a captured function's result, from its constants followed by its arguments."""
        results = self._run(jaxpr, inputs, sources_of_inputs(jaxpr))[0]
        return jnp.asarray(results[0])

    def record_gaps(self, jaxpr: Jaxpr, inputs: Sequence[Array]) -> None:
        """Evaluate only as much of a captured function as its gaps need."""
        self._run(jaxpr, inputs, sources_of_inputs(jaxpr), with_results=False)

    def _call(
        self, closed: ClosedJaxpr, operands: Sequence[Array], sources: Sequence[Source]
    ) -> _ValuesAndSources:
        """Evaluate the body of a call, a branch or a loop."""
        jaxpr, constants = closed.jaxpr, closed.consts
        return self._run(
            jaxpr, [*constants, *operands], [*[Source.NONE] * len(constants), *sources]
        )

    def _run(
        self,
        jaxpr: Jaxpr,
        values: Sequence[Array],
        sources: Sequence[Source],
        *,
        with_results: bool = True,
    ) -> _ValuesAndSources:
        """Evaluate a jaxpr on the `values` of its constants and arguments.

        Without `with_results`, evaluate only as much as its switches need, and return no values.
        """
        inputs = zip(values, sources, strict=True)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        used = needed_variables(jaxpr, jaxpr.outvars)
        differentiated = needed_variables(jaxpr, jaxpr.outvars, for_derivatives=True)
        if not with_results:
            switching = (e for e in jaxpr.eqns if not is_smooth(e))
            used = needed_variables(
                jaxpr, [out for e in switching for out in e.outvars if out in used]
            )

        def read(atoms: Sequence[Atom]) -> _ValuesAndSources:
            pairs = [(a.val, Source.NONE) if isinstance(a, Literal) else known[a] for a in atoms]
            return [value for value, _ in pairs], [source for _, source in pairs]

        for equation in (e for e in jaxpr.eqns if used.intersection(e.outvars)):
            operands, operand_sources = read(equation.invars)
            # A guard against overflow or a special value is no true switch, so it is evaluated as
            # if it were smooth.
            is_guard = (
                equation.primitive.name in _OVERFLOW_GUARDS
                and equation.outvars[0] not in differentiated
            )
            if equation.primitive.name in ("eq", "ne"):
                is_guard = not self._enclosing_functions.isdisjoint(GUARDED_FUNCTIONS)
            source = Source.NONE if is_guard or is_smooth(equation) else joined(operand_sources)
            if can_change(source):
                results = self._switching(jaxpr, equation, operands, operand_sources)
            else:
                results = self._plain(jaxpr, equation, operands, operand_sources)
                if source & Source.PER_STATE:
                    self._collect_fixed(jaxpr, equation, operands, operand_sources)
            known.update(zip(equation.outvars, zip(*results, strict=True), strict=True))
        return read(jaxpr.outvars if with_results else ())

    def _plain(
        self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array], sources: list[Source]
    ) -> _ValuesAndSources:
        """Evaluate an equation as it stands, holding nothing."""
        source = joined(sources)
        if source & Source.MOVING:
            self.is_curved |= any(map(is_nonpolynomial, [equation, *inner_equations(equation)]))
        inexact = (jnp.issubdtype(array_type(out).dtype, jnp.inexact) for out in equation.outvars)
        results = list(rewrites.apply(jaxpr, equation, operands))
        return results, [source if is_float else piecewise_constant(source) for is_float in inexact]

    def _collect_fixed(
        self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array], sources: list[Source]
    ) -> None:
        """Record the gaps of a fixed switch, if they are wanted.

        They are the gaps that it would have if the per-state parameters were the state.
        """
        if self.fixed is not None:
            as_if_state = [
                Source.STATE | Source.KINK if s & Source.PER_STATE else Source.NONE for s in sources
            ]
            walk = Walk(self.fixed, holds_kinks=True)
            walk._switching(jaxpr, equation, operands, as_if_state)
            self.has_hidden |= walk.has_hidden

    def _switching(
        self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array], sources: list[Source]
    ) -> _ValuesAndSources:
        """Evaluate an equation that is or contains a switch, and hold the switch if possible."""
        primitive, name, source = equation.primitive.name, name_of(equation), joined(sources)
        if _is_equality(equation) and source & Source.MOVING and not source & Source.KINK:
            # Smooth values are equal throughout a step or only for an instant, so there is nothing
            # to land on. Holding it would undo a guard such as `where(x == 0, 1, sin(x) / x)`.
            self.has_hidden |= bool(source & Source.DIFFERS)
            return self._plain(jaxpr, equation, operands, sources)
        if is_switch(equation):
            is_kink = bool(source & Source.STATE) and (name in KINKS or self._is_continuous)
            held = None
            if self.holds_kinks or not is_kink:
                before, held = self.holder.size, self._held(jaxpr, equation, operands, sources)
                self.varies += [bool(source & Source.DIFFERS)] * (self.holder.size - before)
                self.kink_count += is_kink * (self.holder.size - before)
        elif primitive in PLAIN_CALLS or primitive == FORWARD_RULE:
            held = self._inlined(jaxpr, equation, operands, sources)
        else:
            rule = {"cond": self._cond, "scan": self._scan}.get(primitive)
            # Which bodies run may change along the motion, so no switch in them counts as fixed.
            held = rule and rule(equation, operands, [s | Source.STEP for s in sources])
        if held is None:
            self.is_loose = True
            self.has_hidden |= bool(source & Source.DIFFERS)
            return self._plain(jaxpr, equation, operands, sources)
        return held

    def _held(
        self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array], sources: list[Source]
    ) -> _ValuesAndSources | None:
        """Evaluate a switch by its rule in `branches.py`, or return None if no rule applies."""
        name, source = name_of(equation), joined(sources)
        result_type = array_type(equation.outvars[0])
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
            result = rule(self.holder, *operands, **settings_without_sharding(equation))
        else:
            return None
        varies_on_branch = name in KINKS or name in SAWS
        result = jnp.broadcast_to(result.astype(result_type.dtype), result_type.shape)
        source |= Source.KINK if name in KINKS else Source.NONE
        return [result], [source if varies_on_branch else piecewise_constant(source)]

    def _inlined(
        self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array], sources: list[Source]
    ) -> _ValuesAndSources:
        """Evaluate a call by walking through its body."""
        outer, primitive = self._enclosing_functions, equation.primitive.name
        self._enclosing_functions = (
            outer | {name_of(equation)} if calls_jax_function(equation) else outer
        )
        results, result_sources = self._call(body_of(equation), operands, sources)
        if primitive == FORWARD_RULE and not self._is_continuous:
            # The values come from the held body, but the derivatives still follow the call's rule.
            with_rule = rewrites.apply(jaxpr, equation, operands)
            source = joined([*sources, *result_sources])
            pairs = list(zip(results, with_rule, map(_is_inexact, equation.outvars), strict=True))
            results = [branches.with_slope_of(a, b) if is_float else a for a, b, is_float in pairs]
            result_sources = [
                source if is_float else piecewise_constant(source) for *_, is_float in pairs
            ]
        self._enclosing_functions = outer
        return results, result_sources

    def _inner_walk(self, counts: Array | None, gap_noise: Array | None) -> "Walk":
        """Return a new walk for a body that JAX traces on its own.

        Its gaps cannot go straight into this walk's holder, since no tracer may leave its trace.
        """
        return Walk(Holder(counts, gap_noise, self.holder.dtype), self.holds_kinks)

    def _survey(
        self, closed: ClosedJaxpr, sources: Sequence[Source], passes: int = 1
    ) -> tuple[int, list[Source]]:
        """Trace a body abstractly, and note its switches once for each of its `passes`.

        Return the number of gaps in one pass, and the sources of the body's results.
        """
        result_sources: list[Source] = []
        walk = self._inner_walk(None, None)
        types = [v.aval for v in closed.jaxpr.invars]
        jax.make_jaxpr(
            lambda *values: result_sources.extend(walk._call(closed, values, sources)[1])
        )(*types)
        self.varies += walk.varies * passes
        self.kink_count += walk.kink_count * passes
        self.is_loose |= walk.is_loose
        self.has_hidden |= walk.has_hidden
        self.is_curved |= walk.is_curved
        return len(walk.varies), result_sources

    def _cond(
        self, equation: JaxprEqn, operands: list[Array], sources: list[Source]
    ) -> _ValuesAndSources:
        """Evaluate a `cond`, in which each case has gaps of its own.

        The gaps of a case that is not taken are infinite, so that they cannot close.
        """
        # The first operand picks the case, and the others are passed to it.
        cases = cases_of(equation)
        gap_counts, case_sources = zip(
            *(self._survey(case, sources[1:]) for case in cases), strict=True
        )
        counts, gap_noise = self.holder.next_counts((sum(gap_counts),))

        def run_case(number: int, *values: Array) -> tuple[list[Array], Array, Array]:
            """Return one case's results, and the gaps and the counts of all the cases."""
            start, end = sum(gap_counts[:number]), sum(gap_counts[: number + 1])
            walk = self._inner_walk(
                counts[start:end], None if gap_noise is None else gap_noise[start:end]
            )
            results = walk._call(cases[number], values, sources[1:])[0]
            gaps, used = walk.holder.results()
            gaps = jnp.pad(gaps, (start, len(counts) - end), constant_values=jnp.inf)
            return results, gaps, jnp.concatenate([counts[:start], used, counts[end:]])

        functions = [functools.partial(run_case, number) for number in range(len(cases))]
        results, *recorded = lax.switch(operands[0], functions, *operands[1:])
        self.holder.record(*recorded)
        return results, [
            joined([sources[0], *of_result]) for of_result in zip(*case_sources, strict=True)
        ]

    def _scan(
        self, equation: JaxprEqn, operands: list[Array], sources: list[Source]
    ) -> _ValuesAndSources | None:
        """Evaluate a `scan`, in which each pass has gaps of its own.

        The result is None if the loop's layout is not recognised.
        """
        layout = scan_layout(equation)
        if layout is None:
            return None
        closed, length, carry_count = body_of(equation), layout.length, layout.carry_count
        # The carry is `operands[first:last]`.
        first, last = layout.constant_count, layout.constant_count + carry_count
        # The carry may come to depend on any operand, and on a kink in an earlier pass.
        source = joined([*sources, Source.KINK])

        def sources_of(atoms: Sequence[Atom]) -> list[Source]:
            return [source if _is_inexact(atom) else piecewise_constant(source) for atom in atoms]

        carry_sources = sources_of(closed.jaxpr.invars[first:last])
        body_sources = [*sources[:first], *carry_sources, *sources[last:]]

        def one_pass(carry: list[Array], scanned: PyTree) -> tuple[list[Array], PyTree]:
            """Return the new carry, and this pass's outputs with its gaps and counts."""
            slices, counts_and_noise = scanned
            walk = self._inner_walk(*counts_and_noise)
            results = walk._call(closed, [*operands[:first], *carry, *slices], body_sources)[0]
            return results[:carry_count], (results[carry_count:], walk.holder.results())

        gaps_per_pass = self._survey(closed, body_sources, passes=length)[0]
        scanned = operands[last:], self.holder.next_counts((length, gaps_per_pass))
        carry, (stacked, recorded) = lax.scan(
            one_pass, operands[first:last], scanned, length, layout.reverse
        )
        self.holder.record(*recorded)
        return [*carry, *stacked], sources_of(equation.outvars)
