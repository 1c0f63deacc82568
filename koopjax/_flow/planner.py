"""Planning a chain for a box: stages, pruning, the independent check, and retries."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from koopjax._flow import chain as chains
from koopjax._flow.chain import Chain
from koopjax._flow.course import Course
from koopjax._flow.diagnosis import AccuracyError, unattainable, unresolved
from koopjax._flow.effort import Effort
from koopjax._flow.legs import pad_box
from koopjax._flow.sampling import around, cube_points, in_box
from koopjax._flow.stages import SLACK, Stage, Stager, stage_tolerance
from koopjax._flow.target import Target
from koopjax._polynomials.indices import as_terms, total_degree
from koopjax._polynomials.legendre import norms

_ACCEPTED = 0.6  # Of the tolerance. The rest allows for states worse than any that was checked.
_SHARE = 0.15  # Of the tolerance, for the legs and for the projection. Pruning gets twice that.
_DISTANCES = np.r_[0, np.geomspace(1e-6, 0.1, 21)]


class Planned(NamedTuple):
    chain: Chain  # With every component of the state among its outputs.
    stages: list[Stage]
    error: np.ndarray  # (m,)
    guides: np.ndarray  # See `Stager`.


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
    guides = cube_points(box.shape[1], 4096, 1).copy()
    stagers = [
        Stager(course, target, target.aim(pace, _SHARE, True), _SHARE, effort, guides)
        for course, pace in zip(courses, paces, strict=True)
    ]
    first, single, best = _thicken(box, target), [True] * len(courses), np.inf
    amplified = False  # Whether stages that were each accurate made a chain that is far from it.
    for attempt in range(5):
        try:
            sides = [stager.plan(first, one) for stager, one in zip(stagers, single, strict=True)]
        except AccuracyError:
            if attempt:  # The last check says more than a failure to do better.
                break
            raise
        single = [len(side) == 1 for side in sides]
        stages = [stage for side in sides for stage in side]
        chain = _join(stages, position, box, target, stagers[0].share)
        errors, strays = _check(chain, courses, position, box, target, effort, seed=10 + attempt)
        error = np.max([e.max(0) for e in errors], axis=0) + doubt
        excess = np.max(error / target.tol) / _ACCEPTED
        if excess <= 1:
            return Planned(chain, stages, error, guides)
        amplified |= excess > 100 and not all(single)
        if len(strays) and not all(single) and effort.left > 0:
            # Some rare states, such as those that linger by an unstable point, left a later box.
            # They join the guides, with neighbours at every distance.
            guides[-512 * (attempt + 1) :][:512] = around(strays, 512, _DISTANCES, attempt)
            continue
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
    states = target.integrate(course, x, np.r_[held], effort).last
    raise unresolved(course, target, states, held, error, amplified)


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
    boxes = np.stack([stage.box for stage in stages])
    # Nor may pruning push a state out of the next box, however thin that is.
    room = SLACK / 5 * np.roll(boxes[:, 1] - boxes[:, 0], -1, axis=0)
    keep = _needed(indices, [table, links * np.maximum(allowed / room, 1)[..., None]], allowed)
    dtype = target.dtype
    # A corner that the user computes may be a rounding outside the box.
    slack = 2 * np.finfo(dtype).eps * abs(box).max(0)
    chain = Chain(
        as_terms(indices[keep]),
        np.stack([box[0] - slack, box[1] + slack]).astype(dtype),
        boxes.astype(dtype),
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
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each course's errors, `(checked times, m)`, on fresh states and around the worst of them.

    With them come the points of the cube that got no value.
    """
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
    if len(chain.boxes) > 1:
        # Later stages amplify the errors of earlier ones, most of all in narrow places.
        more = _most_stretched(sample, box, target, seed)
        points, found = np.vstack([points, more]), np.concatenate([found, errors(more)])
    for turn in range(1, 2 if len(chain.boxes) == 1 else 7):
        worst = points[np.argsort((found / target.tol).max((1, 2)))[-16:]]
        nearby = around(worst, 256, np.array([0.02, 0.1]) / turn, seed + 100 * turn)
        more = np.vstack([nearby, cube_points(m, 256, seed + 100 * turn)])
        points, found = np.vstack([points, more]), np.concatenate([found, errors(more)])
    splits = np.cumsum([len(course.checked) for course in courses])[:-1]
    return np.split(found.max(0), splits), points[np.isinf(found).any((1, 2))]


def _most_stretched(chain: Chain, box: np.ndarray, target: Target, seed: int) -> np.ndarray:
    """The 512 points, of many in the cube, at which the outputs are most sensitive to the state."""
    points = np.random.default_rng(seed).uniform(-1, 1, (16, 512, box.shape[1]))

    def stretch(points: np.ndarray) -> np.ndarray:
        pair = points, around(points, len(points), np.array([1e-3]), seed)
        here, near = (chains.evaluate(chain, in_box(p, *box).astype(target.dtype)) for p in pair)
        gap = (abs(np.asarray(near) - np.asarray(here)) / target.tol).max((1, 2))
        return gap / np.linalg.norm(pair[1] - points, axis=1)

    # NaN sorts last, so a point that gets no value counts as the most sensitive.
    ranking = np.argsort(np.concatenate([*map(stretch, points)]))
    return points.reshape(len(ranking), -1)[ranking[-512:]]
