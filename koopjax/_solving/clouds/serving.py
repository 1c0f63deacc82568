"""From a planned polynomial to one that a device can evaluate: its terms, features and limits."""

import jax
import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps import stages
from koopjax._maps.projection import REACH
from koopjax._maps.region import NEAR
from koopjax._maps.stages import Stage
from koopjax._polynomials.indices import Terms, as_terms
from koopjax._solving.clouds.check import CloudMap
from koopjax._solving.clouds.evaluation import Evaluator, Features
from koopjax._solving.clouds.observing import Observer
from koopjax._solving.planning.carrying import Request
from koopjax._solving.planning.courses import Course

_WATCHED = 8  # Outputs whose extremes are checked: the last ones.
_FAR = 1.5  # Half-widths of the domain, to which a polynomial whose leverage is known may reach.
_FARTHEST_PROBE = (2 * REACH) ** 0.5  # The largest square of four is about twice their mean.
_SPARE_TERMS = 1.5  # So many times the terms cost less than compiling anew.


def cloud_map(
    planned: list[Stage],
    probes: np.ndarray,
    error: np.ndarray,
    request: Request,
    course: Course,
    observer: Observer | None,
    compiled: Terms,
) -> CloudMap:
    """`error` is that on the nodes. A program for the terms in `compiled` is at hand."""
    problem, domain, dtype = request.problem, request.domain, working_dtype()
    tol = np.r_[request.settings.target.columns[0], course.tol]
    if probes.size:
        planned = [planned[0]._replace(table=np.hstack([planned[0].table, probes]))]
    bounds = course.limits(problem, error, tol)
    bounds = np.c_[bounds, np.outer([-1, 1], np.full(probes.shape[1], _FARTHEST_PROBE))]
    features = _features(planned, bounds, request, _FAR if probes.size else NEAR)
    everywhere = np.outer([-np.inf, np.inf], np.ones(len(domain.flat)))
    chain = stages.as_chain(planned, everywhere, dtype, _spare(planned[0].indices, compiled))
    frame = jax.tree.map(lambda a: np.asarray(a, dtype), domain.frame)
    distances = np.repeat(
        problem.schedule(True).distances[0], problem.m * bool(problem.system.events)
    )
    evaluator = Evaluator(chain, frame, features, course.exists, distances, observer)
    return CloudMap(planned, evaluator, request, tol, error, course.fixed)


def _spare(indices: np.ndarray, compiled: Terms) -> Terms:
    """Further terms for a polynomial, so that a sweep over parameters seldom compiles.

    Those that are `compiled` serve if they can. If they just fall short, room is made to grow.
    """
    needed, most = set(as_terms(indices)), int(_SPARE_TERMS * len(indices))
    if needed <= set(compiled):
        return compiled if len(compiled) <= _SPARE_TERMS * most else ()
    if _SPARE_TERMS * len(needed & set(compiled)) < len(needed):
        return ()
    steps = 2 * np.eye(indices.shape[1], dtype=int)[indices.any(0)]  # They keep odd terms odd.
    further = set(as_terms(np.vstack(indices + steps[:, None]))) - needed
    return tuple(sorted(further, key=lambda term: (sum(term), term))[: most - len(needed)])


def _features(planned: list[Stage], bounds: np.ndarray, request: Request, reach: float) -> Features:
    """`bounds` are the limits on each column, and `reach` is that on each axis that varies."""
    domain, dtype = request.domain, working_dtype()
    watched = slice(max(request.problem.columns.outputs.stop - _WATCHED, 0), None)
    bounds, middle = (
        bounds[:, watched],
        stages.evaluate(planned, domain.box.mean(0)[None])[0, watched],
    )
    # A limit may be far finer than the spread of its column, so that is measured from the limit.
    centre = np.r_[
        domain.box.mean(0), np.where(np.isfinite(bounds[0]), bounds[0], np.nan_to_num(middle))
    ]
    tol = np.r_[request.settings.target.columns[0], np.ones(len(middle))][watched][: len(middle)]
    factor = 1 / np.r_[(domain.box[1] - domain.box[0]) / 2, tol]
    features, axes = Features(centre.astype(dtype), factor.astype(dtype), None), len(domain.flat)
    of_axes = np.outer([-1, 1], np.where(domain.flat, 1, reach))
    of_columns = features.scaled(bounds.T.astype(dtype), slice(axes, None), np).T
    return features._replace(limits=np.c_[of_axes, of_columns].astype(np.float32))
