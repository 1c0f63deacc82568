"""From a planned polynomial to one that a device can evaluate: its terms, features and limits.

`evaluation.py` explains the columns, the probes and the features.
"""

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
from koopjax._solving.planning.courses import UsualCourse
from koopjax._solving.planning.request import Request

_WATCHED_OUTPUTS = 8  # The extremes of this many outputs are checked: the last ones.
# A polynomial with probes, which show where its nodes say little, may serve states up to this many
# half-widths from the centre of its domain.
_REACH_WITH_PROBES = 1.5
# This is the limit on each probe. The largest square of four probes is about twice their mean.
_FARTHEST_PROBE = (2 * REACH) ** 0.5
_SPARE_TERM_FACTOR = 1.5  # Evaluating this many times the terms costs less than compiling anew.


def cloud_map(
    planned: list[Stage],
    probes: np.ndarray,
    error: np.ndarray,
    request: Request,
    course: UsualCourse,
    observer: Observer | None,
    compiled: Terms,
) -> CloudMap:
    """Prepare a planned polynomial for evaluation on a cloud.

    Args:
        planned: The stages of the polynomial. There is only one, unless it is a chain.
        probes: The coefficients of the probes, which become further columns. It may be empty.
        error: Each column's largest error on the nodes.
        request: What the polynomial was planned for.
        course: How the states that it serves cross the gaps, and where they stop.
        observer: What turns its states into observables, if there are any.
        compiled: The terms of an earlier polynomial, whose compiled program may be used again.
    """
    problem, domain, dtype = request.problem, request.domain, working_dtype()
    tol = np.r_[request.settings.target.columns[0], course.tol]
    if probes.size:
        planned = [planned[0]._replace(table=np.hstack([planned[0].table, probes]))]
    bounds = course.limits(problem, error, tol)
    bounds = np.c_[bounds, np.outer([-1, 1], np.full(probes.shape[1], _FARTHEST_PROBE))]
    features = _features(planned, bounds, request, _REACH_WITH_PROBES if probes.size else NEAR)
    everywhere = np.outer([-np.inf, np.inf], np.ones(len(domain.flat)))
    chain = stages.as_chain(planned, everywhere, dtype, _spare_terms(planned[0].indices, compiled))
    frame = jax.tree.map(lambda a: np.asarray(a, dtype), domain.frame)
    distances = np.repeat(
        problem.schedule(interpolate=True).distances[0], problem.m * bool(problem.system.events)
    )
    evaluator = Evaluator(chain, frame, features, course.exists, distances, observer)
    return CloudMap(planned, evaluator, request, tol, error, course.fixed)


def _spare_terms(indices: np.ndarray, compiled: Terms) -> Terms:
    """Return terms to add to those in `indices`, so that a sweep over parameters seldom compiles.

    `compiled` are the terms of an earlier polynomial. They are reused if they include all that are
    needed, and not too many more. If they include most of those, the result is some terms of higher
    degree, which the next polynomial of the sweep may need.
    """
    needed, max_terms = set(as_terms(indices)), int(_SPARE_TERM_FACTOR * len(indices))
    if needed <= set(compiled):
        return compiled if len(compiled) <= _SPARE_TERM_FACTOR * max_terms else ()
    if _SPARE_TERM_FACTOR * len(needed & set(compiled)) < len(needed):
        return ()
    # Raising a degree by two keeps an odd term odd.
    steps = 2 * np.eye(indices.shape[1], dtype=int)[indices.any(0)]
    further = set(as_terms(np.vstack(indices + steps[:, None]))) - needed
    return tuple(sorted(further, key=lambda term: (sum(term), term))[: max_terms - len(needed)])


def _features(planned: list[Stage], bounds: np.ndarray, request: Request, reach: float) -> Features:
    """Return the features of a polynomial, with their limits.

    `bounds` `(2, columns)` are the limits on each column. `reach` is the limit on each axis that
    varies, in half-widths of the domain.
    """
    domain, dtype = request.domain, working_dtype()
    watched = slice(max(request.problem.columns.outputs.stop - _WATCHED_OUTPUTS, 0), None)
    bounds = bounds[:, watched]
    middle = stages.evaluate(planned, domain.box.mean(0)[None])[0, watched]
    # A limit may be far finer than the spread of its column, so the column is measured from its
    # lower limit.
    centre = np.r_[
        domain.box.mean(0), np.where(np.isfinite(bounds[0]), bounds[0], np.nan_to_num(middle))
    ]
    tol = np.r_[request.settings.target.columns[0], np.ones(len(middle))][watched][: len(middle)]
    factor = 1 / np.r_[(domain.box[1] - domain.box[0]) / 2, tol]
    features, axes = Features(centre.astype(dtype), factor.astype(dtype), None), len(domain.flat)
    of_axes = np.outer([-1, 1], np.where(domain.flat, 1, reach))
    of_columns = features.scaled(bounds.T.astype(dtype), slice(axes, None), np).T
    return features._replace(limits=np.c_[of_axes, of_columns].astype(np.float32))
