"""Holding one unknown at another value, and starting to refit the rest."""

import dataclasses

import numpy as np

from koopjax._fitting.costs.cost import Cost, direct_cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.precision import precision
from koopjax._fitting.searching import descent, quadratic
from koopjax._fitting.searching.search import Reached
from koopjax._fitting.simulating.sensitivities import Stepping

_CAUTION = 0.1  # Of one squared residual: the price, in a guess, of moving an unknown by its size.


def refitting_cost(problem: Problem, reached: Reached, noise: np.ndarray) -> Cost:
    """The integrator's cost, for refits near an optimum. A polynomial was checked only at it."""
    rough = Stepping(precision().levels[0], stiff=reached.here.solved.stiff)
    solved = direct_cost(problem, rough).at(reached.here.point).solved
    return direct_cost(problem, Stepping(precision().levels[1]).again(solved), noise)


def holding(cost: Cost, row: int, column: int, at: float) -> Cost:
    """The cost with one unknown known to be `at` this value, as a point holds it."""
    unknowns = cost.unknowns
    rows = slice(None) if column < unknowns.shared else slice(row, row + 1)
    value = np.exp(at) if unknowns.logs[column] else at
    return dataclasses.replace(cost, unknowns=unknowns.held((rows, column), value))


def first_guess(held: Cost, guess: np.ndarray, near: Evaluation) -> Evaluation:
    """The better of a `guess`, and of what the local model at a point `near` it predicts."""
    points = (np.clip(each, *held.unknowns.bounds) for each in (guess, _followed(held, near)))
    return min((held.at(point, near) for point in points), key=lambda each: each.cost)


def _followed(held: Cost, here: Evaluation) -> np.ndarray:
    """Where the Gauss-Newton model puts the others, once one unknown moves to where it is held."""
    point = np.clip(here.point, *held.unknowns.bounds)
    gradient = (here.hessian @ (point - here.point)[..., None])[..., 0]
    kinks = here.kinks and here.kinks.after(point - here.point)
    if kinks is not None:  # At an optimum on a kink, the rest of the cost has a slope.
        gradient += here.gradient
    model = quadratic.around(held, here._replace(point=point, gradient=gradient, kinks=kinks))
    damping = _CAUTION * here.scale / held.count + precision().exact ** 2 * here.total
    return model.moved(
        descent.within(model, model.minimum(damping), descent.FIRST_RADIUS, 0).change
    )
