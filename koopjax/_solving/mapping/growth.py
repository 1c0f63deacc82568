"""How a cloud's polynomial grows and is checked, from one pass of the integrator to the next.

The search goes through these phases:

1. `PILOTS`: a few states of the cloud are integrated, and checked by two runs. They show the
   tolerance, and how finely the others must be integrated.
2. `OPERATOR`: the Koopman matrix propagates the polynomial's nodes, if it matches the pilot states.
3. `NODES`: otherwise the integrator propagates them. Either way, the polynomial gains terms until
   it matches the pilot states too.
4. `CHECK`: many more states are integrated, and the polynomial must match every one. They played no
   part in choosing it, so passing says something about the states that were not drawn.
5. `DIRECT`: the outliers are integrated. If an earlier phase failed, so are all the other states.

The shapes use the letters that this folder's `__init__.py` defines: `C` directions, `D` numbers in
a point, and `A` axes of the unit cube.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import BLOCK, Interpolant
from koopjax._solving.mapping.pilots import Pilots, error_ratio
from koopjax._solving.mapping.plan import PILOTS, CloudPlan
from koopjax._solving.mapping.region import Survey
from koopjax._solving.planning.planner import LIMIT

# The polynomial grows until its error on the pilot states is within this share of the tolerance.
# That is well below the check's limit, because among many more states some will err more.
_PILOT_ERROR_RATIO = 0.3 * LIMIT
# It also stops within this share, once more terms make the error no smaller. What is left then is
# the noise in the nodes' values, which in float32 comes near the default tolerance.
_NOISY_ERROR_RATIO = 0.6 * LIMIT


class Phase(enum.IntEnum):
    """What the search is doing. The module's docstring describes each phase."""

    PILOTS = 0
    OPERATOR = 1
    NODES = 2
    CHECK = 3
    DIRECT = 4


class Growth(NamedTuple):
    """The polynomial so far, and how far the search has come."""

    phase: Array  # The current `Phase`.
    done: Array  # How many of this phase's nodes or states are finished.
    polynomial: Interpolant  # It gives the values and their sensitivities, `(1 + C, Q)`.
    by_operator: Array  # Whether the Koopman matrix propagated the polynomial's nodes.
    error: Array  # (Q,) The largest error in the values that the check has found.


class Probes(NamedTuple):
    """The points at which one pass looks at the polynomial, one for each of the integrator's lanes.

    They are the next states of the check, or else the pilot states followed by the next nodes.
    """

    points: Array  # (D, lanes)
    # (lanes,) Which probes still need their values: the nodes, or the states of the check.
    is_new: Array
    z: Array  # (A, L) The first `L` points, in the unit cube. The later ones are never used.
    new_count: Array  # How many probes are new.


class _Comparison(NamedTuple):
    """The polynomial within one pass, and how well it matched when it was last compared."""

    # Whether the polynomial has gained terms since it was last compared, and so must be compared
    # again.
    goes_on: Array
    polynomial: Interpolant
    error: Array  # (1 + C, Q) Its largest errors at the new probes.
    pilot_ratio: Array  # Its largest error on the pilot states, over the tolerance.
    is_enough: Array  # Whether it matches the pilot states well enough to be checked.


def next_probes(plan: CloudPlan, growth: Growth, points: Array, cloud: Survey) -> Probes:
    """Return the probes for the next pass, in the phases from `OPERATOR` to `CHECK`.

    `points`, `(D, N)`, holds the whole cloud, and `cloud` is its survey.
    """
    lanes, is_check = jnp.arange(2 * plan.block, dtype=np.int32), growth.phase == Phase.CHECK
    usable_lanes = min(len(lanes), max(PILOTS + plan.terms, len(cloud.checks)))
    first_new = jnp.where(is_check, 0, np.int32(PILOTS))
    total = jnp.where(is_check, plan.checks, BLOCK * interpolation.most_blocks(growth.polynomial))
    count = jnp.minimum(total - growth.done, usable_lanes - first_new)
    places = growth.done + lanes - first_new
    # Nodes come in whole blocks, as the polynomial's terms do.
    count = jnp.where(is_check, count, count // BLOCK * BLOCK)
    check_rows = cloud.checks.take(places, mode="clip")
    pilot_rows = cloud.pilots.take(lanes, mode="clip")
    rows = jnp.where(is_check, check_rows, pilot_rows)
    is_state = (is_check | (lanes < PILOTS))[None]
    nodes = interpolation.nodes(growth.polynomial, places)
    return Probes(
        points=jnp.where(is_state, points[:, rows], cloud.region.points(nodes)),
        is_new=(lanes >= first_new) & (lanes < first_new + count),
        z=jnp.where(is_state, cloud.z[:, rows], nodes)[:, :usable_lanes],
        new_count=count,
    )


def after_pilots(plan: CloudPlan, pilots: Pilots) -> Array:
    """Return the phase that follows the pilot states.

    The operator is skipped for a stiff motion, which it cannot follow. If any pilot state failed,
    the whole cloud goes to the direct method.
    """
    phase = jnp.int32(Phase.DIRECT if plan.operator_only else Phase.NODES)
    if plan.operator_order is not None:
        phase = jnp.where(pilots.stiff, phase, np.int32(Phase.OPERATOR))
    return jnp.where(jnp.isfinite(pilots.values).all(), phase, np.int32(Phase.DIRECT))


def after_probes(
    dtype: np.dtype,
    plan: CloudPlan,
    growth: Growth,
    pilots: Pilots,
    probes: Probes,
    reference: Array,
) -> Growth:
    """Compare the polynomial with the `reference` at the new probes, and choose the next phase.

    If the probes are nodes, the polynomial first gains their terms, for as long as it misses the
    pilot states. In the phases `PILOTS` and `DIRECT` nothing changes.

    `reference`, `(L, 1 + C, Q)`, holds the probes' values from the integrator or the operator.
    `dtype` is that of the result, whose rounding counts as error.
    """
    is_check, is_operator = growth.phase == Phase.CHECK, growth.phase == Phase.OPERATOR
    is_growing = is_operator | (growth.phase == Phase.NODES)

    def compare_and_grow(before: _Comparison) -> _Comparison:
        """Measure the errors, and add a block of terms if one is needed and its nodes are here."""
        polynomial = before.polynomial
        values = interpolation.evaluate(polynomial, probes.z)
        misfit, pilot_ratio = reference - values, error_ratio(pilots, values[:PILOTS])
        first_node = polynomial.blocks * BLOCK - growth.done
        has_stalled = pilot_ratio >= before.pilot_ratio
        is_enough = pilot_ratio <= jnp.where(has_stalled, _NOISY_ERROR_RATIO, _PILOT_ERROR_RATIO)
        is_enough &= polynomial.blocks > 0
        grows = is_growing & (first_node < probes.new_count) & ~is_enough
        block = lax.dynamic_slice_in_dim(misfit, PILOTS + first_node, BLOCK)
        error = abs(misfit) + np.finfo(dtype).eps / 2 * abs(reference)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        error = jnp.where(probes.is_new[: len(reference), None, None], error, 0).max(0)
        polynomial = interpolation.extended(polynomial, block, grows)
        return _Comparison(grows, polynomial, error, pilot_ratio, is_enough)

    start = _Comparison(
        goes_on=is_growing | is_check,
        polynomial=growth.polynomial,
        error=jnp.zeros_like(pilots.tol),
        pilot_ratio=jnp.asarray(jnp.inf, reference.dtype),
        is_enough=jnp.zeros((), bool),
    )
    _, polynomial, error, pilot_ratio, is_enough = lax.while_loop(
        lambda comparison: comparison.goes_on, compare_and_grow, start
    )

    is_grown = is_growing & is_enough
    is_broken = is_growing & (pilot_ratio == jnp.inf)
    is_full = is_growing & (polynomial.blocks >= interpolation.most_blocks(polynomial))
    is_refuted = is_check & ~(error <= LIMIT * pilots.tol).all()
    fails = is_refuted | is_broken | (is_full & ~is_grown)
    done = growth.done + jnp.where(is_growing | is_check, probes.new_count, 0)
    phase = jnp.where(is_grown, np.int32(Phase.CHECK), growth.phase)
    phase = jnp.where(fails | (is_check & (done >= plan.checks)), np.int32(Phase.DIRECT), phase)
    if not plan.operator_only:
        # An operator that missed the pilot states gave NaN, so the integrator takes the nodes over.
        phase = jnp.where(is_operator & is_broken, np.int32(Phase.NODES), phase)
    return Growth(
        phase=phase,
        done=jnp.where(phase == growth.phase, done, 0),
        # A polynomial with no blocks of terms marks a search that has failed.
        polynomial=polynomial._replace(blocks=jnp.where(fails, 0, polynomial.blocks)),
        by_operator=jnp.where(is_growing, is_operator, growth.by_operator),
        error=jnp.where(is_check, jnp.maximum(growth.error, error[0]), growth.error),
    )
