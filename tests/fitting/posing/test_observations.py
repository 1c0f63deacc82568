import numpy as np
import pytest

from koopjax._fitting.posing import observations


def test_a_channel_that_few_of_many_runs_have_gets_its_own_spread():
    ys = np.random.default_rng(0).normal(size=(640, 5, 2)) * [1, 1e-6]
    ys[np.arange(640) % 10 != 3, :, 1] = np.nan
    data = observations.read(np.arange(5.0), ys, None, None, None, separate=False)
    assert data.spread[1] == pytest.approx(np.nanstd(ys[..., 1]))
