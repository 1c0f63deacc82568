"""A fit in any thread, with any build of BLAS."""

import threading

import jax.numpy as jnp
import numpy as np
import threadpoolctl

import koopjax as kj
from koopjax import _host


def test_a_fit_in_a_thread_that_outlives_the_main_one(python):
    script = """
        import threading, numpy as np, koopjax as kj
        def work():
            threading.main_thread().join()
            ts = np.linspace(0, 2, 9)
            print(round(kj.fit(lambda x, k: -k * x, ts, np.exp(-0.7 * ts), 0.1).params, 4))
        threading.Thread(target=work).start()
    """
    assert python(script).split() == ["0.7"]


class LimitedPerThread(threading.local):
    """A stand-in for MKL, or for a BLAS that is built on OpenMP."""

    user_api, prefix, filepath, num_threads = "blas", "stand-in", "stand-in", 8

    def info(self, **_):
        names = "user_api", "prefix", "filepath", "num_threads"
        return {name: getattr(self, name) for name in names}

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_limit_for_each_thread_is_set_in_the_one_that_plans(monkeypatch):
    controller, library = threadpoolctl.ThreadpoolController(), LimitedPerThread()
    controller.lib_controllers.append(library)
    before = controller.info()
    monkeypatch.setattr(_host, "_blas", lambda: controller.select(user_api="blas"))
    with _host.planning():
        assert {pool["num_threads"] for pool in controller.select(user_api="blas").info()} == {1}
    assert controller.info() == before and library.num_threads == 8


def test_runs_that_are_shared_out_over_the_cores_come_back_in_order(monkeypatch):
    monkeypatch.setattr("koopjax._fitting.simulating.motion.cores", lambda: 3)
    monkeypatch.setattr("koopjax._fitting.simulating.motion._SHARED_WORK", 0)
    ts, rates, x0 = np.linspace(0, 4, 9), np.array([0.3, 0.5, 0.7, 0.9]), np.arange(1.0, 6)[:, None]
    exposures = [np.clip(ts - start, 0, 1) for start in range(4)]
    ys = x0[:, None] * np.exp(-rates @ exposures)[:, None]

    def field(x, rates, t):
        return -jnp.select([t < 1, t < 2, t < 3], list(rates[:3]), rates[3]) * x

    found = kj.fit(field, ts, ys, np.full(4, 0.4), x0=x0, inputs=lambda t: t)
    assert np.allclose(found.params, rates, atol=1e-7) and np.allclose(found.ys, ys, atol=1e-7)
