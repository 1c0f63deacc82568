import copy
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj

FIXTURE = Path(__file__).parent / "fixtures" / "version_1.npz"
X0 = np.linspace(-1, 1, 41)[:, None]


def rewritten(path, **changes):
    with np.load(FIXTURE) as stored:
        np.savez(path, **{name: a for name, a in (dict(stored) | changes).items() if a is not None})
    return path


@pytest.mark.quick
def test_a_file_of_version_1_still_loads():
    """It holds x' = x - x^3 on [-1, 1], as a chain of stages on both sides of t0 = 1."""
    flow = kj.load(FIXTURE)
    growth = np.exp(np.array([2.0, -0.05, 3.0]))
    expected = X0 * growth / np.sqrt(1 + X0**2 * (growth**2 - 1))
    np.testing.assert_allclose(flow(X0)[..., 0], expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(flow.ts, [3.0, 0.95, 4.0])
    assert "chain of" in str(flow) and flow.error < 1e-6 and flow.t0 == 1
    assert np.isnan(flow([1.01])).all()
    with pytest.raises(ValueError, match="does not hold its field"):
        flow(X0, 1.0)


@pytest.mark.usefixtures("optimised")
def test_another_process_gets_identical_values(flow, chained, python, tmp_path):
    x0 = np.random.default_rng(0).uniform(-0.5, 0.5, (50, 2))
    np.save(tmp_path / "x0.npy", x0)
    flow.save(tmp_path / "one")
    chained.save(str(tmp_path / "two.npz"))
    script = """
        import os, sys, numpy as np, koopjax as kj
        os.chdir(sys.argv[1])
        np.save("ys.npy", [kj.load(name)(np.load("x0.npy")) for name in ("one", "two.npz")])
    """
    python(script, tmp_path)
    np.testing.assert_array_equal(np.load(tmp_path / "ys.npy"), [flow(x0), chained(x0)])
    assert str(kj.load(tmp_path / "one")) == str(flow)


@given(st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_called_truncated(tmp_path_factory, share):
    path, content = tmp_path_factory.mktemp("cut") / "flow.npz", FIXTURE.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        kj.load(path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 4}, "newer koopjax"),
        ({"format": None}, "not a saved koopjax"),
        ({"table": None}, "'table' is missing"),
        ({"table": np.array([{}], object)}, "cannot be read"),
        ({"lower": np.zeros(3)}, "shape"),
        ({"owner": np.array([0, 0, 99])}, "not valid"),
    ],
)
def test_a_foreign_newer_or_damaged_file_names_the_cause(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words):
        kj.load(rewritten(tmp_path / "flow.npz", **changes))


def test_text_is_foreign(tmp_path):
    (tmp_path / "flow.npz").write_text("t,x\n0,1\n")
    with pytest.raises(ValueError, match="not a saved koopjax"):
        kj.load(tmp_path / "flow.npz")


def test_a_float64_map_is_not_narrowed_silently(python):
    script = """
        import sys, koopjax as kj
        try:
            kj.load(sys.argv[1])
        except ValueError as error:
            print(error)
    """
    assert "jax_enable_x64" in python(script, FIXTURE, JAX_ENABLE_X64="0")


def test_a_float64_map_is_not_called_with_x64_off(flow):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        flow([0.1, 0.1])


def test_a_file_of_version_2_still_loads():
    """It holds x' = -x^2, y' = -y for a singular Gaussian along (1, 2) from (1, 3), at t = 1."""
    flow, s = kj.load(FIXTURE.with_name("version_2.npz")), 0.05 * np.linspace(-6, 6, 13)
    expected = np.c_[(1 + s) / (2 + s), (3 + 2 * s) / np.e]
    np.testing.assert_allclose(flow(np.c_[1 + s, 3 + 2 * s])[:, 0], expected, rtol=0, atol=1e-8)
    assert np.isnan(flow([[1.35, 3.7], [1.0, 3.01]])).all()
    assert flow.moments().covariance[0, 1, 1] == pytest.approx((0.1 / np.e) ** 2, abs=1e-9)


def test_a_flipped_bit_is_noticed_or_harmless(tmp_path):
    content, path = FIXTURE.read_bytes(), tmp_path / "flow.npz"
    header = content.index(b"\x93NUMPY", content.index(b"table.npy"))
    expected, refused = np.asarray(kj.load(FIXTURE)(X0)), 0
    places = [*range(header - 60, header + 130), *range(len(content) - 300, len(content))]
    for place in places:
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            np.testing.assert_array_equal(kj.load(path)(X0), expected)
        except ValueError:
            refused += 1
    assert refused > 130


def test_a_huge_declared_shape_is_refused(tmp_path):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "flow.npz", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "ts.npy":
                content = content.replace(b"(3,), }" + b" " * 13, b"(30000000000000,), }")
            new.writestr(name, content)
    with pytest.raises(ValueError, match="size that it declares"):
        kj.load(tmp_path / "flow.npz")


def test_a_pickled_map_is_like_a_loaded_one_and_a_copy_keeps_its_field(flow):
    x0, again = np.array([[0.1, 0.2]]), pickle.loads(pickle.dumps(flow))
    np.testing.assert_array_equal(jax.jit(lambda flow: flow(x0))(again), jax.jit(flow)(x0))
    with pytest.raises(ValueError, match="does not hold its field"):
        again(x0, {"eps": 0.2})
    for duplicate in (copy.copy(flow), copy.deepcopy(flow)):
        assert jax.tree.structure(duplicate) == jax.tree.structure(flow)
    np.testing.assert_allclose(duplicate(x0, {"eps": 0.1}), flow(x0), rtol=0, atol=2e-9)


@pytest.mark.usefixtures("optimised")
def test_results_reach_another_process_unrounded(flow, python, tmp_path):
    """The worker has x64 off at first, as one that was spawned has."""
    solution = kj.solve(lambda x, k: -k * x, [1.0], [1.0], 1.0, tol=1e-10)
    error = kj.AccuracyError("too fine", 1e-3, 2.0, "chaos")
    results = flow, solution, flow.moments(), flow.sensitivity(), error
    (tmp_path / "results").write_bytes(pickle.dumps(copy.deepcopy(results)))
    script = """
        import pathlib, pickle, sys, jax
        results = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
        flow, solution, moments, indices, error = results
        try:
            flow([0.1, 0.2])
        except ValueError as refusal:
            print(refusal)
        print(*results, solution.ys.item(), moments.mean.sum(), indices.total.sum(), error.cause)
        jax.config.update("jax_enable_x64", True)
        print(flow([0.1, 0.2]).tolist())
    """
    refusal, rest = python(script, tmp_path / "results", JAX_ENABLE_X64="0").split("\n", 1)
    figures = solution.ys.item(), results[2].mean.sum(), results[3].total.sum(), "chaos"
    assert "jax_enable_x64" in refusal
    assert rest == " ".join(map(str, results + figures)) + f"\n{flow([0.1, 0.2]).tolist()}\n"
