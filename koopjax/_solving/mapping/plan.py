"""What is decided about a cloud's polynomial before any state is known.

A plan follows from the counts of states and axes, and from the operations in the field. It fixes
the shapes of the compiled program. Everything else is found while that program runs: the region,
the number of terms, and whether the polynomial is accurate enough.
"""

import dataclasses
import math

import jax
import numpy as np
from jax import Array

from koopjax._compiling import on_cpu
from koopjax._galerkin import legs
from koopjax._ode import batch
from koopjax._ode.job import Job
from koopjax._polynomials.interpolation import BLOCK
from koopjax._problem import observers
from koopjax._solving.planning import galerkin

FEWEST_STATES = 2048
"""The smallest cloud that gets a polynomial. In a smaller one, the nodes and the check would be too
large a share of the states.
"""

DRAWS = 2400
"""The number of random states that a polynomial must pass. A fault in 0.2% of the cloud escapes
them with a chance of 0.998^2400 = 0.82%.
"""

PILOTS = 64
"""The number of pilot states. They are integrated first, and the polynomial grows until it matches
them.
"""

DRAWS_PER_EDGE = 7
"""The number of random states that the check takes for each *edge*, or outermost state."""

MAX_AXES = 8
"""The most components that may vary. With more, the largest polynomial would not reach degree 4."""

# A lightened plan checks this many states. The 224 random ones among them miss a fault in 2.1% of
# the cloud with a chance of 0.9%.
_LIGHT_CHECK_STATES = 256
# There is at most one draw for this many states, or a small cloud's check would cost more than the
# polynomial saves.
_STATES_PER_DRAW = 8
# There is room for one term for this many states. A search that fails then wastes only a few
# percent of the direct method's cost.
_STATES_PER_TERM = 16
# The room for terms stays between these bounds. The upper one reaches degree 6 on six axes.
_MIN_TERMS, _MAX_TERMS = 4 * BLOCK, 16 * BLOCK
# The search's block has at most this many states. On an accelerator, twice as many lanes hold all
# the nodes, or the whole check. More would be idle, and an idle lane costs as much as a busy one.
_MAX_SEARCH_BLOCK = 2**11
# The Koopman matrix covers the time in this many legs (see `legs`). More legs are more accurate and
# cost more, so they are taken only if the user asked for a polynomial.
_LEGS, _LEGS_IF_ASKED = 16, 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CloudPlan:
    """The sizes and the choices with which the search for a cloud's polynomial is compiled."""

    block: int = dataclasses.field(metadata={"static": True})
    """The number of states in one round of the direct method. There are twice as many lanes."""
    wide_block: int | None = dataclasses.field(metadata={"static": True})
    """The number of states in one round once the polynomial has failed, or None to keep `block`."""
    terms: int = dataclasses.field(metadata={"static": True})
    """The most terms that the polynomial may have."""
    edges: int = dataclasses.field(metadata={"static": True})
    """How many of the outermost states the full check takes."""
    operator_order: int | None = dataclasses.field(metadata={"static": True})
    """The order of the Koopman matrix's basis, or None if the matrix is not to be tried."""
    operator_only: bool = dataclasses.field(metadata={"static": True})
    """Whether only the Koopman matrix may propagate the nodes, because the user asked for it."""
    cut: legs.Cut | None
    """The output times, cut into the operator's legs."""
    checks: Array | np.ndarray
    """How many states are checked, the outermost and the random ones together."""

    def lightened(self) -> "CloudPlan":
        """Return the plan with a smaller check, for states that have passed a full one before."""
        return dataclasses.replace(
            self, checks=np.minimum(self.checks, np.int32(_LIGHT_CHECK_STATES))
        )


def plan_for(job: Job, method: str, times: np.ndarray | None, devices: int = 1) -> CloudPlan | None:
    """Return the plan for the states of `job`, or None if they should all be integrated.

    Args:
        job: The states, with their system and their schedule.
        method: The method that the user asked for.
        times: The output times, counted from the start. By passing them the caller says that the
            field alone moves the state. With None, the Koopman matrix is not tried.
        devices: The number of devices, each of which will solve its own share of the states.
    """
    count = batch.state_count(job) // devices
    is_asked = method in ("galerkin", "map")
    if method == "direct" or not can_map(job) or not (is_asked or count >= FEWEST_STATES):
        return None
    terms = np.clip(count // _STATES_PER_TERM // BLOCK * BLOCK, _MIN_TERMS, _MAX_TERMS)
    edges = math.ceil(min(DRAWS, count / _STATES_PER_DRAW) / DRAWS_PER_EDGE)
    widest = PILOTS if on_cpu() else min(batch.lane_count(job, None, False), count)
    block = max(min(widest, _MAX_SEARCH_BLOCK) // BLOCK * BLOCK, PILOTS)
    order, cut = None, None
    if method != "map" and times is not None:
        orders = list(galerkin.orders(job.x.shape[1] + job.per_state.shape[1], is_asked))
        if orders and (is_asked or not job.options.stiff):
            # Only one order is compiled: the second that is worth trying, or else the only one.
            order = orders[:2][-1]
            cut = legs.cut(times, _LEGS_IF_ASKED if is_asked else _LEGS)
    return CloudPlan(
        block=block,
        wide_block=widest if widest >= 2 * block else None,
        terms=_MAX_TERMS if is_asked else int(terms),
        edges=edges,
        operator_order=order,
        operator_only=method == "galerkin",
        cut=cut,
        checks=np.asarray(edges * (1 + DRAWS_PER_EDGE), np.int32),
    )


def can_map(job: Job) -> bool:
    """Return whether a polynomial that passes its check could be trusted for the states of `job`.

    The check must be on, and all the states must share one system and one schedule. A kink, or a
    narrow peak in an observable, also rules a polynomial out, since it may lie where no checked
    state is.
    """
    is_shared = batch.state_count((job.system, job.schedule)) == 1
    is_smooth = job.system.is_smooth and observers.has_no_peak(job.system.observer)
    return job.options.check and is_shared and is_smooth
