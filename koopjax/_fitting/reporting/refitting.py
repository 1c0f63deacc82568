"""Holding one unknown at another value, and starting to refit the rest."""

import dataclasses

import numpy as np

from koopjax._fitting.costs.cost import Cost, direct_cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.precision import precision
from koopjax._fitting.searching import descent, quadratic
from koopjax._fitting.searching.search import Reached
from koopjax._fitting.simulating.integration import Stepping

# The step to a refit's first guess is damped by this share of the mean squared residual, which
# keeps weakly determined unknowns near where they were.
_GUESS_DAMPING = 0.1


def refitting_cost(problem: FitProblem, reached: Reached, noise: np.ndarray) -> Cost:
    """Return the cost, by the integrator, for refits near the optimum `reached`.

    A polynomial cannot serve, since it was checked only at the optimum itself. `noise`, `(k,)`,
    tells a robust loss where to bend.
    """
    rough = Stepping(precision().local_tols[0], stiff=reached.here.solved.stiff)
    solved = direct_cost(problem, rough).at(reached.here.point).solved
    return direct_cost(problem, Stepping(precision().local_tols[1]).again(solved), noise)


def holding(cost: Cost, row: int, column: int, coordinate: float) -> Cost:
    """Return the cost with one unknown held at `coordinate`, a value as a point holds it."""
    unknowns = cost.unknowns
    rows = slice(None) if column < unknowns.shared else slice(row, row + 1)
    value = np.exp(coordinate) if unknowns.logs[column] else coordinate
    return dataclasses.replace(cost, unknowns=unknowns.held((rows, column), value))


def first_guess(held: Cost, guess: np.ndarray, near: Evaluation) -> Evaluation:
    """Evaluate the better of two guesses for a refit of the cost `held`.

    One is `guess`. The other is what the local model at the point `near` predicts.
    """
    points = (
        np.clip(candidate, *held.unknowns.bounds)
        for candidate in (guess, _predicted_point(held, near))
    )
    return min((held.at(point, near) for point in points), key=lambda candidate: candidate.cost)


def _predicted_point(held: Cost, here: Evaluation) -> np.ndarray:
    """Return the point that the Gauss-Newton model at `here` predicts for the cost `held`.

    The held unknown moves to its new value, and the others follow it.
    """
    point = np.clip(here.point, *held.unknowns.bounds)
    gradient = (here.hessian @ (point - here.point)[..., None])[..., 0]
    kinks = here.kinks and here.kinks.after(point - here.point)
    if kinks is not None:  # At an optimum on a kink, the rest of the cost has a gradient.
        gradient += here.gradient
    model = quadratic.around(held, here._replace(point=point, gradient=gradient, kinks=kinks))
    damping = (
        _GUESS_DAMPING * here.scale / held.count
        + precision().negligible_error ** 2 * here.spread_cost
    )
    return model.moved(
        descent.within(model, model.minimum(damping), descent.FIRST_RADIUS, 0).change
    )
