"""How a cloud's polynomial grows and is checked, from one pass of the integrator to the next.

These are the stages of the search:

1. `GUIDES`: a few states of the cloud are integrated, and checked by two runs. They show the
   tolerance, and how finely the others must be integrated.
2. `OPERATOR`: the Koopman matrix carries the polynomial's nodes, if it matches the guides.
3. `NODES`: otherwise the integrator carries them. Either way, the polynomial gains terms until it
   matches the guides too.
4. `CHECK`: many more states are integrated, and the polynomial must match every one. They played no
   part in choosing it, so passing says something about the states that were not drawn.
5. `DIRECT`: the outliers are integrated. If an earlier stage failed, so are all the other states.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import BLOCK, Interpolant
from koopjax._solving.mapping import guiding
from koopjax._solving.mapping.guiding import Guides
from koopjax._solving.mapping.plan import GUIDES, Plan
from koopjax._solving.mapping.region import Survey
from koopjax._solving.planning.planner import LIMIT

_GOAL = 0.3 * LIMIT  # Of the tolerance, on the guides. Among many more states, some err more.


class Stage(enum.IntEnum):
    GUIDES = 0
    OPERATOR = 1
    NODES = 2
    CHECK = 3
    DIRECT = 4


class Growth(NamedTuple):
    stage: Array
    done: Array  # How many of this stage's nodes or states are finished.
    polynomial: Interpolant  # Of the values and their slopes, `(1 + C, Q)`.
    by_operator: Array  # Whether the Koopman matrix carried its nodes.
    error: Array  # (Q,) The largest in its values that the check has found.


class Probes(NamedTuple):
    """The points at which one pass looks at the polynomial, one for each of the integrator's lanes.

    They are the next states of the check, or else the guides followed by the next nodes.
    """

    points: Array  # (D, lanes)
    is_new: Array  # (lanes,) The nodes or the states of the check, whose values are not yet known.
    z: Array  # (A, L) The first points, in the unit cube. Later ones are never used.
    new_count: Array  # How many are new.


def next_probes(plan: Plan, growth: Growth, points: Array, cloud: Survey) -> Probes:
    """What the next pass takes, in the stages from `OPERATOR` to `CHECK`."""
    lanes, is_check = jnp.arange(2 * plan.block, dtype=np.int32), growth.stage == Stage.CHECK
    most = min(len(lanes), max(GUIDES + plan.terms, len(cloud.checks)))
    first = jnp.where(is_check, 0, np.int32(GUIDES))
    total = jnp.where(is_check, plan.checks, BLOCK * interpolation.most_blocks(growth.polynomial))
    count, places = jnp.minimum(total - growth.done, most - first), growth.done + lanes - first
    count = jnp.where(is_check, count, count // BLOCK * BLOCK)
    drawn, guides = cloud.checks.take(places, mode="clip"), cloud.guides.take(lanes, mode="clip")
    rows, is_state = jnp.where(is_check, drawn, guides), (is_check | (lanes < GUIDES))[None]
    nodes = interpolation.nodes(growth.polynomial, places)
    return Probes(
        points=jnp.where(is_state, points[:, rows], cloud.region.points(nodes)),
        is_new=(lanes >= first) & (lanes < first + count),
        z=jnp.where(is_state, cloud.z[:, rows], nodes)[:, :most],
        new_count=count,
    )


def after_guides(plan: Plan, guides: Guides) -> Array:
    """The stage that follows the guides. The operator cannot follow a stiff motion."""
    stage = jnp.int32(Stage.DIRECT if plan.operator_only else Stage.NODES)
    if plan.operator_order is not None:
        stage = jnp.where(guides.stiff, stage, np.int32(Stage.OPERATOR))
    return jnp.where(jnp.isfinite(guides.values).all(), stage, np.int32(Stage.DIRECT))


def after_probes(
    dtype: np.dtype,
    plan: Plan,
    growth: Growth,
    guides: Guides,
    probes: Probes,
    truth: Array,
) -> Growth:
    """Compare the polynomial with the `truth` at the new probes, and choose the next stage.

    If the probes are nodes, it first gains their terms, for as long as it misses the guides.
    `dtype` is that of the result. In the first and the last stage nothing changes.
    """
    is_check, is_operator = growth.stage == Stage.CHECK, growth.stage == Stage.OPERATOR
    is_growing = is_operator | (growth.stage == Stage.NODES)

    def one_look(look: tuple[Array, Interpolant, Array, Array]) -> tuple:
        polynomial = look[1]
        values = interpolation.evaluate(polynomial, probes.z)
        misfit, excess = truth - values, guiding.excess(guides, values[:GUIDES])
        first = polynomial.blocks * BLOCK - growth.done
        grows = (
            is_growing & (first < probes.new_count) & ((excess > _GOAL) | (polynomial.blocks == 0))
        )
        block = lax.dynamic_slice_in_dim(misfit, GUIDES + first, BLOCK)
        error = abs(misfit) + np.finfo(dtype).eps / 2 * abs(truth)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        error = jnp.where(probes.is_new[: len(truth), None, None], error, 0).max(0)
        return grows, interpolation.extended(polynomial, block, grows), error, excess

    start = (
        is_growing | is_check,
        growth.polynomial,
        jnp.zeros_like(guides.tol),
        truth.dtype.type(0),
    )
    _, polynomial, error, excess = lax.while_loop(lambda look: look[0], one_look, start)

    is_grown, is_broken = is_growing & (excess <= _GOAL), is_growing & (excess == jnp.inf)
    is_full = is_growing & (polynomial.blocks >= interpolation.most_blocks(polynomial))
    is_refuted = is_check & ~(error <= LIMIT * guides.tol).all()
    fails = is_refuted | is_broken | (is_full & ~is_grown)
    done = growth.done + jnp.where(is_growing | is_check, probes.new_count, 0)
    stage = jnp.where(is_grown, np.int32(Stage.CHECK), growth.stage)
    stage = jnp.where(fails | (is_check & (done >= plan.checks)), np.int32(Stage.DIRECT), stage)
    if not plan.operator_only:  # An operator that missed the guides has given NaN for the nodes.
        stage = jnp.where(is_operator & is_broken, np.int32(Stage.NODES), stage)
    return Growth(
        stage=stage,
        done=jnp.where(stage == growth.stage, done, 0),
        polynomial=polynomial._replace(blocks=jnp.where(fails, 0, polynomial.blocks)),
        by_operator=jnp.where(is_growing, is_operator, growth.by_operator),
        error=jnp.where(is_check, jnp.maximum(growth.error, error[0]), growth.error),
    )
