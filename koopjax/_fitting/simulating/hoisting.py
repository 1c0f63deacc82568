"""Hoisting: taking what depends on the parameters alone out of the integrator's loop.

A field often begins by working out its coefficients: it picks a run's rates from a table, or raises
them from logarithms. If that work is done once beforehand, it is neither repeated in each
evaluation of the field nor compiled into each copy of it. The coefficients also show which unknowns
affect a run's motion at all.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from koopjax._compiling import remembered
from koopjax._jax_internals import array_type
from koopjax._ode.job import shared
from koopjax._problem import rewrites
from koopjax._problem.capture import Captured, Program
from koopjax._problem.system import System
from koopjax._types import AnyArray


class _SplitFunction(NamedTuple):
    """A function of `(x, per_run, numbers, ...)`, split into a prelude and the part in the loop."""

    prelude: Jaxpr  # It computes the coefficients from the per-run parameters and the numbers.
    equations: list[JaxprEqn]  # These remain in the loop.
    # For each coefficient, the positions of the numbers that it depends on, and perhaps `PER_RUN`.
    sources: list[frozenset[int]]


PER_RUN = -1
"""In a set of positions among the system's numbers, this stands for the per-run parameters."""

# In such a set, this stands for the arrays that a function closes over.
_CONSTANT = -2


def hoisted(system: System, per_run: AnyArray) -> System:
    """Return the system without its observer, and with its coefficients in place of its numbers.

    Each of its arrays has a first axis of runs, or of length 1. `per_run` is `(N or 1, v)`.
    """
    functions, count = _functions_of_motion(system), len(system.numbers)
    programs = tuple(function.program for function in functions)
    numbers = [
        coefficient
        for function in functions
        for coefficient in _coefficients(function, per_run, system.numbers)
    ]
    # After the field come the function of any events' values, and then that of their resets.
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
    """Return what each of the hoisted system's numbers was computed from.

    Each set holds positions among the numbers of `system`, and perhaps `PER_RUN`.
    """
    count = len(system.numbers)
    return [
        origin
        for function in _functions_of_motion(system)
        for origin in _split(function.program, count).sources
    ]


def _functions_of_motion(system: System) -> list[Captured]:
    """Return the functions that the integrator evaluates: the field, and those of any events."""
    return dataclasses.replace(system, observer=None).functions


def _coefficients(
    function: Captured, per_run: AnyArray, numbers: tuple[AnyArray, ...]
) -> list[Array]:
    """Compute the function's coefficients, each with a first axis of runs or of length 1."""
    split = _split(function.program, len(numbers))

    def of_run(per_run: AnyArray) -> list[Array]:
        values = rewrites.evaluate(split.prelude, function.inputs((per_run, numbers)))
        return list(map(jnp.asarray, values))

    axes = [0 if PER_RUN in origin else None for origin in split.sources]
    pairs = zip(jax.vmap(of_run, out_axes=axes)(per_run), axes, strict=True)
    return [value[None] if axis is None else value for value, axis in pairs]


@remembered
def _split(program: Program, number_count: int) -> _SplitFunction:
    """Split a program that takes `number_count` arrays of parameters."""
    jaxpr = program.jaxpr
    # The inputs are the state, the per-run parameters and then the numbers. So counting from
    # `PER_RUN`, which is -1, gives each of the numbers its own position.
    parameters = jaxpr.invars[1 : 2 + number_count]
    known = {variable: frozenset([i]) for i, variable in enumerate(parameters, PER_RUN)}
    known |= dict.fromkeys(jaxpr.constvars, frozenset([_CONSTANT]))
    # `known` maps each variable that is computed before the loop to the inputs it depends on.
    early, late = [], []
    for equation in jaxpr.eqns:
        operands = _variables(equation.invars)
        is_early = all(operand in known for operand in operands) and _can_hoist(equation)
        if is_early:
            origin = frozenset().union(*(known[operand] for operand in operands))
            known |= dict.fromkeys(equation.outvars, origin)
            early.append(equation)
        # What depends on literals alone stays in the loop too, for XLA to fold.
        if not is_early or not origin:
            late.append(equation)
    late = _needed(late, jaxpr.outvars)
    used = _variables([*(atom for equation in late for atom in equation.invars), *jaxpr.outvars])
    coefficients = [v for v in dict.fromkeys(used) if known.get(v) and v not in jaxpr.constvars]
    prelude = jaxpr.replace(
        invars=parameters, outvars=coefficients, eqns=_needed(early, coefficients)
    )
    return _SplitFunction(prelude, late, [known[variable] for variable in coefficients])


def _can_hoist(equation: JaxprEqn) -> bool:
    """Return whether an equation may be evaluated once, before the loop.

    It must have no effects, and its results must be plain scalars or vectors: a matrix for each run
    and direction might not fit in memory.
    """
    return not equation.effects and all(
        array_type(out).size <= max(array_type(out).shape, default=1)
        and not jnp.issubdtype(array_type(out).dtype, jax.dtypes.extended)
        for out in equation.outvars
    )


def _variables(atoms: Iterable[Var | Literal]) -> list[Var]:
    """Return the atoms of a jaxpr that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(equations: list[JaxprEqn], results: Iterable[Var | Literal]) -> list[JaxprEqn]:
    """Return the equations that the `results` depend on or that have effects, in their order."""
    wanted, needed = set(_variables(results)), []
    for equation in reversed(equations):
        if equation.effects or wanted.intersection(equation.outvars):
            wanted.update(_variables(equation.invars))
            needed.append(equation)
    return needed[::-1]


@remembered
def _remainders(programs: tuple[Program, ...], number_count: int) -> list[Program]:
    """Return the part of each program that stays in the loop.

    In place of the numbers, each takes the coefficients of all the programs, since the functions of
    a system share one tuple of numbers.
    """
    splits = [_split(program, number_count) for program in programs]
    coefficients = [variable for split in splits for variable in split.prelude.outvars]
    remainders = []
    for program, split in zip(programs, splits, strict=True):
        x, per_run, *other_inputs = program.jaxpr.invars
        # The per-run parameters may themselves be a coefficient, and a variable cannot be two
        # arguments. So a new variable takes their old place.
        unused = jax.make_jaxpr(lambda per_run: ())(per_run.aval).jaxpr.invars[0]
        invars = [x, unused, *coefficients, *other_inputs[number_count:]]
        remainders.append(
            Program(program.jaxpr.replace(invars=invars, eqns=split.equations), program.keys)
        )
    return remainders
