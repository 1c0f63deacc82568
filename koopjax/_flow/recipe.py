"""Assembling a planned chain again at other parameters, as a pure and differentiable function."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import nan_unless
from koopjax._compiling import compiled
from koopjax._flow import schedules
from koopjax._flow.chain import Chain, group_outputs
from koopjax._flow.dynamics import Dynamics
from koopjax._flow.legs import Schedule, replay
from koopjax._flow.stages import Stage, box_around
from koopjax._flow.target import Target
from koopjax._polynomials.indices import as_terms
from koopjax._polynomials.legendre import lift
from koopjax._polynomials.projection import Projector, projector

_GROSS = 1e-3  # An estimated error of this share of a component's size turns the result to NaN.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """The legs and orders of a plan. The boxes are not kept: they follow the states."""

    dynamics: Dynamics
    schedule: Schedule  # With a leading axis of stages.
    directions: Any  # (S,)
    fresh: Any  # (S,)
    ends: Any  # (S,) Each stage's end among its outputs.
    owner: Any  # (T,) Each output's stage...
    places: Any  # (T,) ...and its place among that stage's outputs.
    grouping: Any  # The chain's blocks and slots.
    box: Any  # (2, m) The first one.
    guides: Any  # (count, m) Points of the cube whose images place the later boxes.
    least: Any  # (m,)
    gross: Any  # (m,)
    order: int = dataclasses.field(metadata={"static": True})
    leg_order: int = dataclasses.field(metadata={"static": True})


def serving_both(one: list[Stage], other: list[Stage]) -> list[Stage]:
    """Stages that are as fine as those of either of two plans for the same courses."""
    both = one + other
    finer = max(one, other, key=lambda plan: (len(plan), sum(len(s.edges) for s in plan)))
    order = max(s.order for s in (both if len(one) == len(other) else finer))
    return [s._replace(order=order, leg_order=max(t.leg_order for t in both)) for s in finer]


def write(
    dynamics: Dynamics,
    stages: Sequence[Stage],
    guides: np.ndarray,
    position: np.ndarray,
    target: Target,
) -> Recipe:
    """The recipe that repeats `stages`."""
    routes = [
        schedules.Route(s.course, s.edges, np.r_[s.course.times[s.outputs], s.edges[-1]])
        for s in stages
    ]
    room = schedules.usual_outputs(routes)
    routes = [schedules.uncrowd(route, room) for route in routes]
    legs = max(max(len(route.edges) - 1, 1) for route in routes)
    laid = [schedules.lay_out([route], legs, room) for route in routes]
    places = [slots[0] for _, slots in laid]
    owner = np.repeat(np.arange(len(stages), dtype=np.int32), [len(p) - 1 for p in places])[
        position
    ]
    fresh = np.array([stage.edges[0] == 0 for stage in stages])
    dtype = stages[0].course.dtype
    recipe = Recipe(
        dynamics,
        jax.tree.map(lambda *parts: np.stack(parts), *(schedule for schedule, _ in laid)),
        np.array([stage.course.dynamics.direction for stage in stages]),
        fresh,
        np.array([p[-1] for p in places]),
        owner,
        np.concatenate([p[:-1] for p in places])[position],
        group_outputs(owner),
        stages[0].box.astype(dtype),
        guides.astype(dtype),
        target.aim(1.0, 1.0, differentiable=True).least.astype(dtype),
        np.maximum(_GROSS * target.scale, 100 * target.state_tol).astype(dtype),
        max(stage.order for stage in stages),
        max(stage.leg_order for stage in stages),
    )
    return jax.device_put(recipe)


def rebuild(recipe: Recipe, like: Chain, params: Any) -> Chain:
    """A chain for the same states and outputs as `like`, at other parameters."""
    m, dtype = recipe.box.shape[1], recipe.box.dtype
    clock = recipe.dynamics.reader is not None
    projectors = projector(m, recipe.order, dtype), projector(m + clock, recipe.leg_order, dtype)
    recipe = dataclasses.replace(recipe, dynamics=recipe.dynamics.with_params(params))
    return _rebuild(recipe, like, *projectors)


@compiled
def _rebuild(recipe: Recipe, like: Chain, nodes: Projector, for_legs: Projector) -> Chain:
    nodes, first = lax.optimization_barrier((nodes, recipe.guides))
    count, basis = len(recipe.fresh), lift(nodes.nodes, nodes.indices)

    def on(box: Array, points: Array) -> Array:
        return box.mean(0)[:, None] + (box[1] - box[0])[:, None] / 2 * points

    def stage(images: Array, step: tuple[Any, ...]) -> tuple[Array, Any]:
        schedule, direction, fresh, end = step
        images = jnp.where(fresh, on(recipe.box, first.T), images)
        box = jnp.where(fresh, recipe.box, box_around(images.T, recipe.least, jnp))
        dynamics = dataclasses.replace(recipe.dynamics, direction=direction)
        states, errors = replay(dynamics, for_legs, on(box, nodes.nodes), schedule, recipe.least)
        # An offset would leak into every coefficient through rounding: take it out first.
        offset = states.mean(-1, keepdims=True)
        rows = jnp.matmul(states - offset, nodes.matrix, precision="highest")
        rows = rows.at[..., :1].add(offset * 2 ** (len(images) / 2))
        link = lax.stop_gradient(rows[end])
        misfit = abs(jnp.matmul(link, basis, precision="highest") - states[end]).max(1)
        if count > 1:
            unit = (2 * images - box.sum(0)[:, None]) / (box[1] - box[0])[:, None]
            images = jnp.matmul(link, lift(unit, nodes.indices), precision="highest")
        return images, (box, rows, lax.stop_gradient(errors.sum(0) + misfit))

    steps = recipe.schedule, recipe.directions, recipe.fresh, recipe.ends
    _, (boxes, rows, errors) = lax.scan(stage, first.T, steps)
    table = rows[recipe.owner, recipe.places, : like.table.shape[1]]
    table = nan_unless((errors.sum(0) <= recipe.gross).all(), table)
    links, dtype = rows[jnp.arange(count), recipe.ends], like.table.dtype
    return Chain(
        as_terms(nodes.indices),
        like.limits,
        boxes.astype(dtype),
        recipe.fresh,
        links.astype(dtype),
        table.astype(dtype),
        recipe.owner,
        *recipe.grouping,
    )
