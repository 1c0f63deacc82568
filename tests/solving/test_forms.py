"""Complex, matrix and pytree states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import koopjax as kj

TS = np.array([0.5, 2.0])


def spring(x, k):
    return {"q": x["p"], "p": -k * x["q"]}


@pytest.mark.quick
def test_a_complex_state_and_its_gradient():
    hamiltonian, psi = np.array([[1.0, 0.5j], [-0.5j, -1]]), np.array([[1, 0j], [0.6, 0.8j]])

    def ours(psi, hamiltonian):
        return kj.solve(lambda x, h: -1j * h @ x, psi, TS, hamiltonian, stiff=False).ys

    def exact(psi, hamiltonian):
        return jnp.stack([psi @ jax.scipy.linalg.expm(-1j * t * hamiltonian).T for t in TS], 1)

    np.testing.assert_allclose(ours(psi, hamiltonian), exact(psi, hamiltonian), atol=1e-8)
    found, right = (
        jax.jit(jax.grad(lambda *a, f=f: abs(f(*a)[..., 0].sum()), (0, 1)))(psi, hamiltonian)
        for f in (ours, exact)
    )
    for pair in zip(found, right, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-7)


def test_a_batch_of_matrices():
    matrix, x0 = np.array([[0, 1], [-2, -0.1]]), np.arange(18.0).reshape(3, 2, 3)
    sol = kj.solve(
        lambda x, a: a @ x, x0, TS, matrix, batch_dims=1, tol=np.full((2, 3), 1e-7), stiff=False
    )
    right = np.stack([scipy.linalg.expm(t * matrix) @ x0 for t in TS], 1)
    np.testing.assert_allclose(sol.ys, right, atol=1e-7)
    assert sol.ok.shape == (3,) and sol.error.shape == sol.tol.shape == (2, 3)


def test_a_dict_with_events_jumps_and_a_tolerance_for_each_part():
    sol = kj.solve(
        lambda x, _: {"height": x["speed"], "speed": -10.0, "marks": jnp.zeros(2)},
        {"height": np.array([5.0, 20.0]), "speed": np.zeros(1), "marks": np.zeros((2, 2))},
        [0.5, 11.0],
        batch_dims=1,
        tol={"height": 1e-9, "speed": 1e-7, "marks": 1e-3},
        jumps=kj.Jumps([0.25], {"height": [0], "speed": [0], "marks": [[1, 0]]}),
        event=[
            kj.Event(lambda x: x["speed"] + 2, reset=lambda x: x | {"marks": x["marks"] + 5}),
            lambda x: x["height"],
        ],
        stiff=False,
    )
    np.testing.assert_allclose(sol.event_time, [1, 2], atol=1e-8)
    np.testing.assert_allclose(sol.event_state["speed"], [-10, -20], atol=1e-7)
    np.testing.assert_allclose(sol.ys["height"][:, 0], [3.75, 18.75], atol=1e-9)
    np.testing.assert_allclose(sol.ys["marks"][:, 0], [[6, 5]] * 2)
    assert sol.tol["marks"].tolist() == [1e-3] * 2 and "height: float64[2, 2]" in repr(sol)


class Phase(NamedTuple):
    q: float
    p: float


def test_a_named_tuple_is_an_array_unless_the_field_reads_it_by_name():
    named = kj.solve(lambda x, _: Phase(x.p, -x.q), Phase(1.0, 0.0), TS, stiff=False).ys
    plain = kj.solve(lambda x, _: Phase(x[1], -x[0]), Phase(1.0, 0.0), TS, stiff=False).ys
    np.testing.assert_allclose(np.c_[named.q, named.p], plain, atol=1e-8)
    np.testing.assert_allclose(named.q, np.cos(TS), atol=1e-8)


def test_parts_of_different_shapes_keep_their_precision_and_may_be_observed():
    x0 = np.ones(2, np.float32), 2.0
    sol = kj.solve(
        lambda x, _: (-x[0], 0.0), x0, TS, observables=lambda x: x[0].sum() * x[1], stiff=False
    )
    assert sol.ys.dtype == np.float32
    np.testing.assert_allclose(sol.ys[:, 0], 4 * np.exp(-TS), atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"f": lambda x, k: {"q": x["p"]}}, "the field returns must be like one state"),
        ({"f": lambda x, k: {"q": 1j, "p": 0}}, "Make x0 complex"),
        ({"tol": [1e-3, 1e-3]}, "tol must be one number"),
        ({"batch_dims": 1}, "batch_dims=1 needs"),
        ({"x0": {"q": 1.0, "p": "rest"}}, "only numbers"),
        ({"jumps": kj.Jumps([1.0], [[1.0, 0.0]])}, "the changes of Jumps must be like"),
    ],
)
def test_what_does_not_match_the_state_is_named(changes, words):
    call = {"f": spring, "x0": {"q": 1.0, "p": 0.0}, "ts": TS, "params": 1.0}
    with pytest.raises((TypeError, ValueError), match=words):
        kj.solve(**call | changes, stiff=False)


@pytest.mark.parametrize("state", [{"q": 1.0}, [1j], np.ones((2, 2))])
def test_a_flow_map_says_that_it_takes_only_real_vectors(state):
    with pytest.raises((TypeError, ValueError), match="Only solve takes"):
        kj.flow_map(lambda x, _: x, state, state, TS)
