"""Results go through `pickle` to another process, and through `deepcopy` whole."""

import copy
import pickle

import numpy as np
import pytest

import koopjax as kj

TS = np.linspace(0, 4, 12)
YS = np.exp(-0.64 * TS) + 0.01 * np.random.default_rng(0).normal(size=12)


@pytest.fixture(scope="module")
def found():
    """It has the two optima `k` = -0.8 and 0.8, and has cached its objective."""
    result = kj.fit(lambda x, p: -(p["k"] ** 2) * x, TS, YS, {"k": 1.0}, bounds=(-2, 2), starts=5)
    assert len(result.optima) == 2 and result.objective is result.objective
    return result


def test_a_pickled_fit_keeps_its_figures_in_another_process(found, python, tmp_path):
    profile = found.profile("k")
    (tmp_path / "fit").write_bytes(pickle.dumps((found, profile)))
    script = """
        import pathlib, pickle, sys
        found, profile = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
        print(found, found.optima[1], profile, found.covariance.item(), found.residuals.sum())
    """
    figures = found, found.optima[1], profile, found.covariance.item(), found.residuals.sum()
    assert (
        python(script, tmp_path / "fit", JAX_ENABLE_X64="0") == " ".join(map(str, figures)) + "\n"
    )


def test_what_needs_the_field_says_that_it_is_gone(found):
    again = pickle.loads(pickle.dumps(found))
    for use in (lambda: again.predict([1.0]), lambda: again.profile("k"), lambda: again.objective):
        with pytest.raises(ValueError, match="was pickled"):
            use()
    with pytest.raises(TypeError, match="make the object there"):
        pickle.dumps(found.objective)


def test_a_deep_copy_of_a_fit_loses_nothing(found):
    again = copy.deepcopy(found)
    assert str(again) == str(found) and not np.shares_memory(again.ys, found.ys)
    np.testing.assert_array_equal(again.predict([5.0]), found.predict([5.0]))
    assert repr(again.profile("k")) == repr(found.profile("k"))
    assert copy.deepcopy(again.objective)(again.params) == pytest.approx(found.sse, rel=1e-5)
