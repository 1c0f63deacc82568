import jax.numpy as jnp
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
    outcomes = [sweep.attempt(seed, largest=5000) for seed in (0, 5, 6, 7, 17)]
    assert all(outcome.solved and not outcome.wrong and not outcome.unjust for outcome in outcomes)
    assert max(outcome.understatement for outcome in outcomes) <= 3


def test_the_error_is_honest_beside_an_unstable_point_that_amplifies_it():
    field, ts = kj.systems.van_der_pol, [4.0, 8.0]
    flow = kj.flow_map(field, [-1, -1], [1, 1.3], ts, tol=1e-6)
    x0 = 0.03 * np.random.default_rng(0).normal(size=(500, 2))
    assert abs(flow(x0) - truth(field, x0, ts)).max() <= 1.5 * flow.error


def double_well(x, params):
    return jnp.array([x[1], x[0] - x[0] ** 3 - x[1]])


def resting_at_zero(x, params):
    return jnp.array([x[0] - x[0] ** 3, 1 - x[0] ** 2 - x[1]])


@pytest.mark.parametrize(
    ("field", "lower", "upper", "until"),
    [(double_well, [-0.5, -0.5], [0.6, 0.5], 16), (resting_at_zero, [-0.7, 0], [1, 0.1], 12)],
    ids=["lingering by a saddle", "resting on the edge of a box"],
)
def test_rare_states_stay_in_the_boxes_of_a_chain(field, lower, upper, until):
    flow = kj.flow_map(field, lower, upper, [until], tol=1e-4)
    assert "chain of" in str(flow)
    x0 = corners_and_random(lower, upper, 2000)
    np.testing.assert_allclose(flow(x0), truth(field, x0, [until]), rtol=0, atol=1e-4)
