import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopjax._polynomials.indices import as_terms, basis_size, highest_order, total_degree

pytestmark = pytest.mark.quick


@given(st.integers(1, 5), st.integers(0, 5))
def test_equals_the_filtered_and_sorted_tensor_product(dimension, order):
    every = itertools.product(range(order + 1), repeat=dimension)
    expected = sorted((k for k in every if sum(k) <= order), key=lambda k: (sum(k), k[::-1]))
    assert as_terms(total_degree(dimension, order)) == tuple(expected)
    assert basis_size(dimension, order) == len(expected)


def test_many_dimensions_do_not_visit_the_tensor_product():
    indices = total_degree(40, 3)  # The tensor product has 4^40 members.
    assert len(np.unique(indices, axis=0)) == len(indices) == math.comb(43, 3)
    assert indices.sum(axis=1).max() == 3


def test_the_cached_array_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        total_degree(2, 3)[0, 0] = 1


@pytest.mark.parametrize(("size", "order"), [(9, 2), (10, 3), (14, 3), (15, 4)])
def test_highest_order(size, order):
    assert highest_order(2, size) == order
