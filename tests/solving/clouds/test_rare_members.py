"""Clouds in which a few states do not do as the others do. Every state is compared."""

import weakref

import numpy as np
import pytest

import koopjax as kj
from experiments import rare_members as kinds
from koopjax._solving.clouds import check, evaluation, memory

COUNT = 200_000


def drawn(kind, *arguments, count=COUNT, seed=0):
    outcome = kind(np.random.default_rng(seed), count, *arguments)
    # Rounding alone can carry the member on an unstable equilibrium past the tolerance.
    assert (~outcome.solution.ok).sum() <= 1 and outcome.excess.max() <= 1
    assert 0 < outcome.rare.mean() < 0.02
    return outcome


@pytest.mark.parametrize(("until", "end"), [(20, 0), (24, 0), (24, 1)])
def test_a_boundary_layer_at_either_end_of_an_axis(until, end):
    solution = drawn(kinds.boundary_layer, until, end).solution
    assert until == 20 or solution.method != "direct"


def test_a_rejected_evaluation_is_freed_before_the_next(monkeypatch):
    results, held = [], []

    def evaluate(*arguments):
        held.append(sum(result() is not None for result in results))
        evaluated = evaluation.evaluate(*arguments)
        results.append(weakref.ref(evaluated.values))
        return evaluated

    monkeypatch.setattr(check, "evaluate", evaluate)
    memory._memories.clear()  # A polynomial that is remembered already has its limits.
    drawn(kinds.boundary_layer, 24, 0)
    assert len(held) > 1 and not any(held)


def test_a_lone_member_on_an_unstable_equilibrium():
    outcome = drawn(kinds.boundary_layer, 28, 0)
    assert outcome.rare.sum() == 1 and outcome.solution.method != "direct"


@pytest.mark.parametrize("observable", [kinds.inside, kinds.peak])
def test_an_observable_is_applied_to_the_mapped_state(observable):
    assert drawn(kinds.small_target, observable, 1e-4).solution.method != "direct"


def test_states_on_the_very_edge_of_a_jump_are_integrated():
    x0 = np.random.default_rng(0).uniform(-0.5, 0.5, (COUNT, 2))
    angles, disc = np.arange(200.0), np.array([0.1, 0.1, 0.01])
    radii = disc[2] + 1e-8 * (-1) ** angles
    edge = disc[:2] + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    x0[:200] = kinds.spiralled(edge, -6.0)
    sol = kj.solve(kinds.spiral, x0, [6.0], disc, observables=kinds.inside, tol=1e-6)
    assert sol.method != "direct"
    np.testing.assert_array_equal(sol.ys[:200, 0, 0], angles % 2)


@pytest.mark.parametrize(("event", "method"), [(0, "direct"), (1, "map")], ids=["spike", "smooth"])
def test_every_hit_on_a_small_sphere(event, method):
    outcome = drawn(kinds.near_misses, kinds.SPHERES[event], 8, count=COUNT // 2)
    assert outcome.solution.method == method


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_source_that_only_random_states_can_show(seed):
    drawn(kinds.narrow_source, 0.003, count=COUNT // 2, seed=seed)


@pytest.mark.parametrize("kind", [kinds.heavy_tails, kinds.clusters])
def test_outliers_go_direct_and_the_rest_keep_their_polynomial(kind):
    solution = drawn(kind).solution
    assert solution.method != "direct" and "direct: " in str(solution)


def test_a_gaussian_to_eleven_digits_though_its_nodes_leave_the_corners_empty():
    x0 = np.random.default_rng(0).normal(0.3, 0.1, (COUNT, 2))
    sol = kj.solve(kinds.spiral, x0, [6.0], tol=1e-11)
    assert sol._counts[:2].sum() > 0.95 * COUNT
    np.testing.assert_allclose(sol.ys[:, 0], kinds.spiralled(x0, 6.0), rtol=0, atol=1e-11)


def test_a_third_of_the_states_may_take_another_course():
    outcome = kinds.near_misses(np.random.default_rng(0), COUNT // 2, kinds.SPHERES[1], COUNT / 6)
    assert outcome.rare.mean() > 0.3 and outcome.excess.max() <= 1
    assert outcome.solution.method == "map"
