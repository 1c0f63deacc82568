"""Planning a chain for a box: stages, pruning, the independent check, and retries."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from koopjax._flow import chain as chains
from koopjax._flow.chain import Chain
from koopjax._flow.course import Course
from koopjax._flow.diagnosis import unattainable, unresolved
from koopjax._flow.effort import Effort
from koopjax._flow.legs import pad_box
from koopjax._flow.sampling import cube_points, in_box
from koopjax._flow.stages import Stage, Stager, stage_tolerance
from koopjax._flow.target import Target
from koopjax._polynomials.indices import as_terms, total_degree
from koopjax._polynomials.legendre import norms

_ACCEPTED = 0.6  # Of the tolerance. The rest allows for states worse than any that was checked.
_SHARE = 0.15  # Of the tolerance, for the legs and for the projection. Pruning gets twice that.


class Planned(NamedTuple):
    chain: Chain  # With every component of the state among its outputs.
    stages: list[Stage]
    error: np.ndarray  # (m,)


def probes(box: np.ndarray) -> np.ndarray:
    """The states that stand for a box in the first look at the motion."""
    return in_box(cube_points(box.shape[1], 256, 0), *box)


def plan(
    courses: Sequence[Course],
    position: np.ndarray,
    paces: Sequence[float],
    box: np.ndarray,
    target: Target,
    effort: Effort,
) -> Planned:
    """A chain that meets `target` on `box`, `(2, m)`. `position` orders the courses' outputs."""
    x, doubt = probes(box), np.zeros(box.shape[1])
    for course in courses:
        certified = target.certify(course, x, course.times[course.checked], effort)
        if (lost := target.hopeless(certified).any(1)).any():
            raise unattainable(course, target, x[lost], effort)
        doubt = np.maximum(doubt, certified.doubt.max((0, 1)))
    stagers = [
        Stager(course, target, target.aim(pace, _SHARE, True), _SHARE, effort)
        for course, pace in zip(courses, paces, strict=True)
    ]
    first, single, best = _thicken(box, target), [True] * len(courses), np.inf
    for attempt in range(5):
        sides = [stager.plan(first, one) for stager, one in zip(stagers, single, strict=True)]
        single = [len(side) == 1 for side in sides]
        stages = [stage for side in sides for stage in side]
        chain = _join(stages, position, box, target, stagers[0].share)
        errors = _check(chain, courses, position, box, target, effort, seed=10 + attempt)
        error = np.max([e.max(0) for e in errors], axis=0) + doubt
        excess = np.max(error / target.tol) / _ACCEPTED
        if excess <= 1:
            return Planned(chain, stages, error)
        if (attempt >= 2 and excess > best / 2) or effort.left <= 0:
            break
        best, factor = min(best, excess), float(np.clip(0.2 / excess, 1e-4, 0.2))
        for stager in stagers:
            stager.aim = stager.aim.tightened(factor)
            # A lone stage's projection was measured beforehand, so suspect the legs first.
            stager.share *= factor if not all(single) else 0.3 if attempt else 1
    worst = int(np.argmax([np.max(e / target.tol) for e in errors]))
    course, met = courses[worst], (errors[worst] + doubt <= _ACCEPTED * target.tol).all(1)
    held = np.r_[0, course.times[course.checked]][np.argmin(np.r_[met, False])]
    raise unresolved(
        course, target, target.integrate(course, x, np.r_[held], effort).last, held, error
    )


def _thicken(box: np.ndarray, target: Target) -> np.ndarray:
    """Give flat sides some width, so that derivatives along them exist."""
    relative = (box[1] - box[0]) / 2 / target.scale
    least = np.finfo(target.dtype).eps ** 0.35
    width = np.clip(
        relative[relative > least].min(initial=np.inf if relative.max() > least else 0),
        least,
        max(least, 1e-3),
    )
    flat = relative <= 1e-3 * least
    return np.where(flat, pad_box(box[0], box[1], 0.0, width * target.scale, np), box)


def _join(
    stages: Sequence[Stage], position: np.ndarray, box: np.ndarray, target: Target, share: float
) -> Chain:
    """Put the stages on one basis, without the terms that the tolerance can do without."""
    indices = total_degree(box.shape[1], max(stage.order for stage in stages))

    def widened(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, ((0, 0), (0, 0), (0, len(indices) - rows.shape[-1])))

    table = np.concatenate([widened(stage.table) for stage in stages])
    links = np.concatenate([widened(stage.link[None]) for stage in stages])
    owner = np.repeat(np.arange(len(stages)), [len(stage.table) for stage in stages])[position]
    fresh = np.array([stage.edges[0] == 0 for stage in stages])
    if fresh.all():  # Both sides of t0 share the first box.
        stages, links, fresh, owner = stages[:1], 0 * links[:1], fresh[:1], 0 * owner
    allowed = 2 * share * stage_tolerance(target, len(stages) == 1)
    keep = _needed(indices, [table, links], allowed)
    dtype = target.dtype
    # A corner that the user computes may be a rounding outside the box.
    slack = 2 * np.finfo(dtype).eps * abs(box).max(0)
    chain = Chain(
        as_terms(indices[keep]),
        np.stack([box[0] - slack, box[1] + slack]).astype(dtype),
        np.stack([stage.box for stage in stages]).astype(dtype),
        fresh,
        links[..., keep].astype(dtype),
        table[..., keep].astype(dtype, copy=False)[position],
        owner.astype(np.int32),
        *chains.group_outputs(owner),
    )
    return jax.device_put(chain)


def _needed(indices: np.ndarray, tables: Sequence[np.ndarray], allowed: np.ndarray) -> np.ndarray:
    """Which terms to keep, so that all the others together stay below `allowed` on the box."""
    weight = norms(int(indices.max()))[indices].prod(1) / allowed[:, None]
    parts = [part for table in tables for part in np.array_split(table, 1 + len(table) // 256)]
    largest = np.max([(abs(part) * weight).max((0, 1)) for part in parts], axis=0)
    largest[indices.sum(1) <= 1] = np.inf  # They carry the state transition matrix, and a NaN.
    ranking = np.argsort(largest, kind="stable")
    totals = [np.cumsum((abs(part) * weight)[..., ranking], -1).max((0, 1)) for part in parts]
    dropped = ranking[(np.max(totals, axis=0) <= 1) & np.isfinite(largest[ranking])]
    return ~np.isin(np.arange(len(indices)), dropped)


def _check(
    chain: Chain,
    courses: Sequence[Course],
    position: np.ndarray,
    box: np.ndarray,
    target: Target,
    effort: Effort,
    seed: int,
) -> list[np.ndarray]:
    """Each course's errors, `(checked times, m)`, on fresh states and around the worst of them."""
    starts = np.cumsum([0] + [len(course.times) for course in courses])
    wanted = np.concatenate([first + c.checked for first, c in zip(starts, courses, strict=False)])
    sample = chains.select(chain, np.unique(position, return_index=True)[1][wanted])
    m = box.shape[1]

    def errors(points: np.ndarray) -> np.ndarray:
        x = in_box(points, *box).astype(target.dtype)
        exact = [target.integrate(c, x, c.times[c.checked], effort).states for c in courses]
        error = abs(np.asarray(chains.evaluate(sample, x)) - np.concatenate(exact, axis=1))
        return np.where(np.isnan(error), np.inf, error)

    points = cube_points(m, 512, seed)
    found = errors(points)
    worst = points[np.argsort((found / target.tol).max((1, 2)))[-16:]]
    rng = np.random.default_rng(seed)
    nearby = np.repeat(worst, 16, 0) + rng.normal(size=(256, m)) * rng.choice([0.02, 0.1], (256, 1))
    more = errors(np.vstack([np.clip(nearby, -1, 1), cube_points(m, 256, seed + 100)]))
    splits = np.cumsum([len(course.checked) for course in courses])[:-1]
    return np.split(np.maximum(found.max(0), more.max(0)), splits)
