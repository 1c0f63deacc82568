"""What can be known of an observer, the captured observables, from its operations alone.

An observer of None stands for the state itself.
"""

from jax.extend.core import Literal

from koopjax._jax_internals import inner_equations, is_negative_power
from koopjax._problem.capture import Captured
from koopjax._problem.rewrites import POLYNOMIAL

_BOUNDED = POLYNOMIAL | frozenset("dot_general gather sin cos".split())
"""Operations that are finite wherever their operands are."""

_WITHOUT_PEAKS = _BOUNDED | frozenset("log log1p sqrt".split())
"""Operations that cannot make a narrow peak which samples would miss. `exp` and division can."""


def is_finite(observer: Captured | None) -> bool:
    """Return whether the observer is known to be finite at every finite state."""
    return observer is None or _uses_only(_BOUNDED, observer)


def has_no_peak(observer: Captured | None) -> bool:
    """Return False if an observable might be all but zero for most states, and large for a few."""
    return observer is None or _uses_only(_WITHOUT_PEAKS, observer)


def _uses_only(operations: frozenset[str], observer: Captured) -> bool:
    """Return whether the state meets only these operations, and division by shared values."""
    jaxpr = observer.program.jaxpr
    varying = set(jaxpr.invars[:2])  # These are the state and the per-state parameters.
    for equation in jaxpr.eqns:
        varies = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if not any(varies):
            continue
        inner = inner_equations(equation)
        is_scaling = equation.primitive.name == "div" and not varies[1]
        is_listed = all(
            e.primitive.name in operations and not is_negative_power(e) for e in (equation, *inner)
        )
        if not (is_scaling or is_listed):
            return False
        varying.update(equation.outvars)
    return True
