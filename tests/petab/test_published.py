"""Against published figures. `experiments/petab.py` checks the rest, which are slow to compile."""

import pytest

import koopjax as kj
from experiments.petab import NOMINAL, case_of_suite, published

CASES = [5, 12, 18, 20]  # With `test_models.py`, these cover the others' features.


@pytest.mark.parametrize("case", CASES)
def test_a_case_of_the_formats_suite_gives_its_likelihood(data, case):
    path, llh = case_of_suite(data, case)
    problem = kj.petab.load(path)
    assert -problem.nll(problem.nominal) == pytest.approx(llh, abs=1e-6)


def test_a_published_problem_gives_its_likelihood(data):
    name = "Armistead"
    assert kj.petab.load(published(data, name)).nll() == pytest.approx(NOMINAL[name], abs=0.01)
