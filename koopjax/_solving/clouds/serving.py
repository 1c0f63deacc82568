"""From a planned polynomial to one that a device can evaluate: its terms, features and limits."""

import jax
import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps import stages
from koopjax._maps.projection import REACH
from koopjax._maps.stages import Stage
from koopjax._polynomials.indices import Terms
from koopjax._solving.clouds.check import CloudMap
from koopjax._solving.clouds.evaluation import Evaluator, Features
from koopjax._solving.clouds.observing import Observer
from koopjax._solving.planning.carrying import Request
from koopjax._solving.planning.courses import Course

_WATCHED = 8  # Outputs whose extremes are checked: the last ones.
_FAR = 1.5  # Half-widths of the domain, to which a polynomial whose leverage is known may reach.
_NEAR = 1.001  # The same for any other. A cloud reaches a little beyond the sample that showed it.
_FARTHEST_PROBE = (
    2 * REACH
) ** 0.5  # The largest of four is about 1.4 times their root mean square.
_SPARE_TERMS = 1.3  # A program with up to so many times the terms is better than compiling anew.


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
    features = _features(planned, bounds, request, _FAR if probes.size else _NEAR)
    everywhere = np.outer([-np.inf, np.inf], np.ones(len(domain.flat)))
    chain = stages.as_chain(planned, everywhere, dtype)
    if compiled and len(compiled[0]) == len(domain.flat):
        padded = stages.as_chain(planned, everywhere, dtype, compiled)
        chain = padded if len(padded.terms) <= _SPARE_TERMS * len(chain.terms) else chain
    frame = jax.tree.map(lambda a: np.asarray(a, dtype), domain.frame)
    distances = np.repeat(
        problem.schedule(True).distances[0], problem.m * bool(problem.system.events)
    )
    evaluator = Evaluator(chain, frame, features, course.exists, distances, observer)
    return CloudMap(planned, evaluator, request, tol, error)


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
