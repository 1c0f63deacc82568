"""Taking what depends on the parameters alone out of the integrator's loop.

A field often begins by working out its coefficients: it picks a run's rates from a table, or raises
them from logarithms. Done once, that is neither repeated in each stage nor compiled into each copy
of the field. The coefficients also show which unknowns reach a run's motion at all.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Literal

from koopjax._compiling import remembered
from koopjax._ode.job import shared
from koopjax._problem import rewrites
from koopjax._problem.capture import Captured, Program
from koopjax._problem.system import System


class _Split(NamedTuple):
    """A function of `(x, own, numbers, ...)`, cut in two."""

    before: Jaxpr  # From `own` and the numbers to the coefficients.
    equations: list[Any]  # The rest.
    sources: list[frozenset[int]]  # For each coefficient, the numbers that it depends on, and OWN.


OWN = -1
"""Stands for a run's own parameters, among the positions of the numbers."""

_CONSTANT = -2  # Likewise, for the arrays that a function closes over.


def hoisted(system: System, own: Array) -> System:
    """The system without its observer, and with coefficients as its numbers.

    Each of its arrays has a first axis of runs, or of length 1. `own` is `(N or 1, v)`.
    """
    functions, count = _moving_functions(system), len(system.numbers)
    programs = tuple(function.program for function in functions)
    numbers = [a for function in functions for a in _coefficients(function, own, system.numbers)]
    field, *others = (
        Captured(program, shared(function.constants))
        for program, function in zip(_remainders(programs, count), functions, strict=True)
    )
    triggers = system.triggers
    if triggers is not None:
        reset = None if triggers.reset is None else others[1]
        triggers = dataclasses.replace(triggers, values=others[0], reset=reset)
    return dataclasses.replace(
        system, numbers=tuple(numbers), field=field, observer=None, triggers=triggers
    )


def sources(system: System) -> list[frozenset[int]]:
    """For each number of the hoisted system, the positions of those that it came from, and OWN."""
    count = len(system.numbers)
    return [each for f in _moving_functions(system) for each in _split(f.program, count).sources]


def _moving_functions(system: System) -> list[Captured]:
    return dataclasses.replace(system, observer=None).functions


def _coefficients(function: Captured, own: Array, numbers: tuple[Any, ...]) -> list[Array]:
    split = _split(function.program, len(numbers))

    def of_run(own: Array) -> list[Array]:
        found = rewrites.evaluate(split.before, function.inputs((own, numbers)))
        return list(map(jnp.asarray, found))

    axes = [0 if OWN in each else None for each in split.sources]
    pairs = zip(jax.vmap(of_run, out_axes=axes)(own), axes, strict=True)
    return [value[None] if axis is None else value for value, axis in pairs]


@remembered
def _split(program: Program, count: int) -> _Split:
    """`count` is that of the numbers."""
    jaxpr = program.jaxpr
    parameters = jaxpr.invars[1 : 2 + count]
    known = {variable: frozenset([i]) for i, variable in enumerate(parameters, OWN)}
    known |= dict.fromkeys(jaxpr.constvars, frozenset([_CONSTANT]))
    early, late = [], []
    for equation in jaxpr.eqns:
        operands = _variables(equation.invars)
        is_early = all(operand in known for operand in operands) and _can_wait(equation)
        if is_early:
            origin = frozenset().union(*(known[operand] for operand in operands))
            known |= dict.fromkeys(equation.outvars, origin)
            early.append(equation)
        if not is_early or not origin:  # What literals alone decide stays, for XLA to fold.
            late.append(equation)
    late = _needed(late, jaxpr.outvars)
    used = _variables([*(atom for equation in late for atom in equation.invars), *jaxpr.outvars])
    coefficients = [v for v in dict.fromkeys(used) if known.get(v) and v not in jaxpr.constvars]
    before = jaxpr.replace(
        invars=parameters, outvars=coefficients, eqns=_needed(early, coefficients)
    )
    return _Split(before, late, [known[variable] for variable in coefficients])


def _can_wait(equation: Any) -> bool:
    """Whether its results can be kept: a matrix for each run and direction might not fit."""
    return not equation.effects and all(
        out.aval.size <= max(out.aval.shape, default=1)
        and not jnp.issubdtype(out.aval.dtype, jax.dtypes.extended)
        for out in equation.outvars
    )


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(equations: list[Any], results: Any) -> list[Any]:
    wanted, kept = set(_variables(results)), []
    for equation in reversed(equations):
        if equation.effects or wanted.intersection(equation.outvars):
            wanted.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


@remembered
def _remainders(programs: tuple[Program, ...], count: int) -> list[Program]:
    """The second halves. Each takes the coefficients of all, in place of the numbers."""
    splits = [_split(program, count) for program in programs]
    coefficients = [variable for split in splits for variable in split.before.outvars]
    found = []
    for program, split in zip(programs, splits, strict=True):
        x, own, *rest = program.jaxpr.invars
        # Where `own` is itself a coefficient, a new variable takes its old place.
        unused = jax.make_jaxpr(lambda own: ())(own.aval).jaxpr.invars[0]
        invars = [x, unused, *coefficients, *rest[count:]]
        found.append(
            Program(program.jaxpr.replace(invars=invars, eqns=split.equations), program.keys)
        )
    return found
