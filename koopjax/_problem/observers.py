"""What can be known of an observable from its operations alone."""

from jax.extend.core import Literal, jaxprs_in_params

from koopjax._jax_internals import equations
from koopjax._problem.capture import Captured
from koopjax._problem.rewrites import POLYNOMIAL

_BOUNDED = POLYNOMIAL | frozenset("dot_general gather sin cos".split())
"""Operations that are finite wherever their operands are."""

_BROAD = _BOUNDED | frozenset("log log1p sqrt".split())
"""Operations that make no narrow feature which is hidden from afar, as `exp` and division can."""


def is_finite(observer: Captured | None) -> bool:
    """Whether the observer is finite at every finite state."""
    return observer is None or _keeps_to(_BOUNDED, observer)


def has_no_peak(observer: Captured | None) -> bool:
    """False if an observable might be all but zero for most states, and large for a few."""
    return observer is None or _keeps_to(_BROAD, observer)


def _keeps_to(operations: frozenset[str], observer: Captured) -> bool:
    """Whether the state meets only these operations, and division by what all states share."""
    jaxpr = observer.program.jaxpr
    varying = set(jaxpr.invars[:2])  # The state, and its own parameters.
    for equation in jaxpr.eqns:
        varies = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if not any(varies):
            continue
        inner = (e for body in jaxprs_in_params(equation.params) for e in equations(body))
        is_scaling = equation.primitive.name == "div" and not varies[1]
        if not is_scaling and any(e.primitive.name not in operations for e in (equation, *inner)):
            return False
        varying.update(equation.outvars)
    return True
