"""Explaining why a search ended next to parameters at which the model cannot be solved.

The usual cause is a state that runs out in a finite time, as in `x' = -k sqrt(x)`. The root has no
value below zero, so every step towards the optimum fails, though the data are well described.
"""

import numpy as np

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.searching import descent, quadratic

# The probing step is this share of each unknown's size, which is longer than the steps at which a
# descent stalls.
_PROBE_LENGTH = 1e-2
# A component that has fallen below this share of its greatest value has run out.
_EMPTY_SHARE = 1e-4


def step_further(cost: Cost, here: Evaluation, goal: descent.Goal) -> Evaluation:
    """Evaluate the cost a short way downhill from `here`."""
    model = quadratic.around(cost, here)
    full_step = model.minimum(goal.damping(here))
    return cost.at(
        model.moved(descent.within(model, full_step, _PROBE_LENGTH, full_step.damping).change)
    )


def explain(problem: FitProblem, failed: Evaluation) -> str:
    """Return sentences that say where the model failed, and what to do if a state ran out.

    `failed` is an evaluation whose cost is infinite.
    """
    solved, data = failed.solved, problem.data
    is_finite = np.isfinite(solved.values) & np.isfinite(solved.sensitivities).all(3)
    broken = (~is_finite & (data.weights > 0)).any(2)
    remedy = (
        "a root or a fractional power of it has no value below zero: write maximum(x, 0) in "
        "place of x there. A logarithm needs a small positive floor"
    )
    if not broken.any():
        return f"If a state runs out, {remedy}"
    run, sample = np.argwhere(broken)[0]
    time = data.true_clocks[run % len(data.clocks), sample]
    subject = f"Run {run}" if len(broken) > 1 else "The model"
    where = f"{subject} has no finite value or slope at the time {time:.6g}"
    low, high = solved.extremes[:, run]
    emptied = np.flatnonzero((abs(low) < _EMPTY_SHARE * high) & (low < np.asarray(solved.x0)[run]))
    if not len(emptied):
        return f"{where}. If a state runs out by then, {remedy}"
    return f"{where}. By then component {emptied[0]} of the state has fallen to zero, and {remedy}"
