"""What is decided about a cloud's polynomial before any state is known.

A plan follows from the counts of states and axes, and from the operations in the field. All else is
found while the program runs: the region, the number of terms, and whether the polynomial serves.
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
"""With fewer states, the nodes and the check would be too much of the cloud."""

DRAWS = 2400
"""Random states that a polynomial must pass. A fault in 0.2% of the cloud escapes them with a
chance of 0.998^2400 = 0.82%."""

GUIDES = 64
"""States that are integrated first. The polynomial grows until it matches them."""

DRAWS_PER_EDGE = 7
"""The check takes one of the outermost states with each so many random ones."""

MOST_AXES = 8
"""With more axes that vary, the largest polynomial would not reach the fourth degree."""

_LIGHT_CHECK = 256  # States. Its 224 draws miss a fault in 2.1% of the cloud with a chance of 0.9%.
_STATES_PER_DRAW = 8  # A small cloud gets fewer draws, or its check would cost more than it saves.
_STATES_PER_TERM = 16  # A search that fails then wastes a few percent of the direct method's cost.
_FEWEST_TERMS, _MOST_TERMS = 4 * BLOCK, 16 * BLOCK  # The latter reach degree 6 on six axes.
_LEGS, _LEGS_IF_ASKED = 16, 256  # Of the operator. See `legs`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    block: int = dataclasses.field(metadata={"static": True})
    """The states in one round of the direct method. The integrator has twice as many lanes."""
    terms: int = dataclasses.field(metadata={"static": True})
    """The most terms that the polynomial may have."""
    edges: int = dataclasses.field(metadata={"static": True})
    """How many of the outermost states the full check takes."""
    operator_order: int | None = dataclasses.field(metadata={"static": True})
    """The order of the Koopman matrix's basis, or None if the matrix is not to be tried."""
    operator_only: bool = dataclasses.field(metadata={"static": True})
    """Whether the integrator must not carry the nodes, because the user asked for the matrix."""
    cut: legs.Cut | None
    """The output times, cut into the operator's legs."""
    checks: Array | np.ndarray
    """How many states are checked, the outermost and the random ones together."""

    def lightened(self) -> "Plan":
        """For states that have passed a full check at other parameters."""
        return dataclasses.replace(self, checks=np.minimum(self.checks, np.int32(_LIGHT_CHECK)))


def plan_for(job: Job, method: str, times: np.ndarray | None, devices: int = 1) -> Plan | None:
    """The plan for the states of `job`, or None if they should all be integrated.

    `method` is the user's. The operator is tried only if it gets the output `times`, counted from
    the start, which says that the field alone moves the state. Each of so many `devices` will solve
    its own share of the states.
    """
    count = batch.state_count(job) // devices
    is_asked = method in ("galerkin", "map")
    if method == "direct" or not can_map(job) or not (is_asked or count >= FEWEST_STATES):
        return None
    terms = np.clip(count // _STATES_PER_TERM // BLOCK * BLOCK, _FEWEST_TERMS, _MOST_TERMS)
    edges = math.ceil(min(DRAWS, count / _STATES_PER_DRAW) / DRAWS_PER_EDGE)
    lanes = GUIDES if on_cpu() else min(batch.lane_count(job, None, False), count)
    order, cut = None, None
    if method != "map" and times is not None:
        orders = list(galerkin.orders(job.x.shape[1] + job.own.shape[1], is_asked))
        if orders and (is_asked or not job.options.stiff):
            order = orders[:2][-1]
            cut = legs.cut(times, _LEGS_IF_ASKED if is_asked else _LEGS)
    return Plan(
        block=max(lanes // BLOCK * BLOCK, GUIDES),
        terms=_MOST_TERMS if is_asked else int(terms),
        edges=edges,
        operator_order=order,
        operator_only=method == "galerkin",
        cut=cut,
        checks=np.asarray(edges * (1 + DRAWS_PER_EDGE), np.int32),
    )


def can_map(job: Job) -> bool:
    """Whether a polynomial that passes its check could be trusted for the states of `job`.

    A kink, or a narrow peak in an observable, may lie where no checked state is.
    """
    is_shared = batch.state_count((job.system, job.schedule)) == 1
    is_tame = job.system.is_smooth and observers.has_no_peak(job.system.observer)
    return job.options.check and is_shared and is_tame
