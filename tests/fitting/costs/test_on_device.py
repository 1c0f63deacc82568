"""Many runs are reduced where they were integrated."""

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import koopjax as kj
from koopjax import _compiling
from koopjax._fitting.searching import descent

TS = np.linspace(0, 2, 5)


def fit(count):
    """A robust fit in logarithms with a missing value, and SciPy's optimum."""
    x0 = np.linspace(1, 2, count)[:, None]
    ys = x0 * np.exp(-0.7 * TS) + 0.1 * np.random.default_rng(0).standard_t(2, (count, len(TS)))
    ys[0, 1] = np.nan
    options = {"x0": x0, "fit_x0": False, "sigma": 0.1, "loss": "huber", "log": True}
    found = kj.fit(lambda x, k: -k * x, TS, ys[..., None], 5.0, method="direct", **options)

    def residuals(k):
        return np.nan_to_num(x0 * np.exp(-k * TS) - ys).ravel() / 0.1

    return found, least_squares(residuals, 0.7, loss="huber", f_scale=1.345, ftol=1e-14).x[0]


def test_what_comes_to_the_host_in_a_step_does_not_grow_with_the_runs(monkeypatch, host_bytes):
    steps, step = [], descent.step

    def counted_step(*arguments):
        host_bytes.clear()
        state = step(*arguments)
        steps.append(sum(host_bytes))
        return state

    monkeypatch.setattr(descent, "step", counted_step)
    found, best = fit(4000)
    assert found.converged and found.params == pytest.approx(best, rel=1e-4)
    assert len(steps) > 2 and 0 < max(steps) < 4000 / 8  # Less than a bit for each run.


def test_the_programs_of_a_step_lower_for_a_gpu(monkeypatch):
    texts = {}

    def lowering(function, **settings):
        program = compiled(function, **settings)

        def call(*arguments):
            traced = jax.jit(function).trace(*arguments)
            texts[function] = traced.lower(lowering_platforms=("cuda",)).as_text()
            if function.__name__ == "reduce":
                raise InterruptedError
            return program(*arguments)

        return call

    compiled = _compiling.compiled
    monkeypatch.setattr(_compiling, "compiled", lowering)
    _compiling.forget_programs()
    with pytest.raises(InterruptedError):
        fit(4000)
    _compiling.forget_programs()
    assert len(texts) >= 4 and not any("callback" in text for text in texts.values())
