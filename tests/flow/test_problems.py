import numpy as np
import pytest

import koopjax as kj
from experiments import sweep
from experiments.common import truth
from experiments.problems import PROBLEMS, corners_and_random


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_reference_problem_meets_its_tolerance_with_no_hints(name):
    problem = PROBLEMS[name]
    ts = problem.until * np.array([0.83, 0.071, 1.0, 0.4, 0.415])
    flow = kj.flow_map(problem.f, *problem.box, ts, problem.params, tol=problem.tol)
    x0 = corners_and_random(*problem.box, 200, seed=5)
    error = abs(flow(x0) - truth(problem.f, x0, ts, problem.params)).max()
    assert error <= problem.tol
    assert error <= 3 * flow.error <= 3 * problem.tol


def test_a_slice_of_the_sweep_is_solved_and_honest():
    outcomes = [sweep.attempt(seed) for seed in (0, 1, 6, 7, 9, 13, 16, 22, 23)]
    assert all(outcome.solved and not outcome.wrong for outcome in outcomes)
    assert max(outcome.understatement for outcome in outcomes) <= 3
