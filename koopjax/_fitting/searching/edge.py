"""Why a search ended at parameters beside which the model cannot be solved.

The usual cause is a state that runs out in a finite time, as in `x' = -k sqrt(x)`. The root has no
value below zero, so every step towards the optimum fails, though the data are well described.
"""

import numpy as np

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.searching import descent, quadratic

_NEARBY = 1e-2  # Of each unknown's size. Longer than the steps at which a descent stalls.
_EMPTY = 1e-4  # Of its greatest value: a state that has fallen below this has run out.


def step_further(cost: Cost, here: Evaluation, goal: descent.Goal) -> Evaluation:
    """The cost a short way downhill from `here`."""
    model = quadratic.around(cost, here)
    whole = model.minimum(goal.damping(here))
    return cost.at(model.moved(descent.within(model, whole, _NEARBY, whole.damping).change))


def explain(problem: Problem, failed: Evaluation) -> str:
    """Sentences that say where the model has `failed`, and what to do if a state ran out there."""
    solved, data = failed.solved, problem.data
    is_finite = np.isfinite(solved.values) & np.isfinite(solved.slopes).all(3)
    broken = (~is_finite & (data.weights > 0)).any(2)
    remedy = (
        "a root or a fractional power of it has no value below zero: write maximum(x, 0) in "
        "place of x there. A logarithm needs a small positive floor"
    )
    if not broken.any():
        return f"If a state runs out, {remedy}"
    run, sample = np.argwhere(broken)[0]
    time = data.true_clocks[run % len(data.clocks), sample]
    which = f"Run {run}" if len(broken) > 1 else "The model"
    where = f"{which} has no finite value or slope at the time {time:.6g}"
    low, high = solved.extremes[:, run]
    emptied = np.flatnonzero((abs(low) < _EMPTY * high) & (low < np.asarray(solved.x0)[run]))
    if not len(emptied):
        return f"{where}. If a state runs out by then, {remedy}"
    return f"{where}. By then component {emptied[0]} of the state has fallen to zero, and {remedy}"
