"""A fitted model's values at any times, with their error checked as `solve` checks it."""

import dataclasses
import operator

import numpy as np

from koopjax._checks import working_dtype
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing import initial
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.posing.runs import UNDEFINED
from koopjax._problem.arguments import as_host, as_timeline
from koopjax._solving import problem as solving
from koopjax._solving.clouds import concrete
from koopjax._solving.resting.infinite import outputs_at_rest, require_autonomous
from koopjax._solving.solve import solve
from koopjax._types import ArrayLike


def predict(problem: FitProblem, here: Evaluation, ts: ArrayLike, run: int) -> np.ndarray:
    """Return the outputs `(T, k)` of one run at the times `ts`, for the point `here`.

    An infinite time gives the steady state. The result is NaN where the observer is not finite.
    """
    if not -(count := len(problem.runs.x0)) <= operator.index(run) < count:
        raise IndexError(f"run must be a position from 0 to {count - 1}, but it is {run}.")
    values = problem.unknowns.values(here.point)
    runs = initial.at_values(problem.runs, values, here.solved.x0).with_finite_outputs()
    timeline = problem.timelines[run % len(problem.timelines)]
    is_steady = np.isposinf(ts := as_host("ts", ts))
    # An infinite time is replaced by the start for now, and gets the steady state further down.
    finite = as_timeline(np.where(is_steady, timeline.t0, ts), timeline.t0)[0]
    timeline = dataclasses.replace(timeline, ts=finite)
    posed = solving.OdeProblem(runs.system, timeline, working_dtype())
    parts = [runs.x0[run], runs.per_run[run % len(runs.per_run)]]
    ys = np.asarray(concrete.solve(posed, parts, (), None, "direct", throw=True).ys)
    if is_steady.any():
        require_autonomous(
            inputs=timeline.inputs.width,
            jumps=len(timeline.jumps.times),
            event=runs.system.triggers,
        )
        rested = outputs_at_rest(solve, runs.system, np.concatenate(parts)[None], None, throw=True)
        ys = np.where(is_steady[:, None], rested.x, ys)
    return np.where(ys == UNDEFINED, np.nan, ys)
