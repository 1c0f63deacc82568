"""The benchmark's small jobs: one state beside SciPy, and the rate of a matrix product."""

import numpy as np
from scipy.integrate import solve_ivp

from experiments.benchmark.cases import CASES
from experiments.benchmark.contest import TOLERANCES
from experiments.common import best_time


def one_state() -> tuple[float, float]:
    """Seconds for a later `solve` of one weak state, and for SciPy at its best to that error."""
    case, x0 = CASES["weak"], np.array([0.7, 0.7])
    eps, excess = case.params["eps"], case.judge(x0[None])

    def rate(_, x):
        return [x[1], -x[0] - eps * x[0] ** 3]

    def by_scipy(method, tol):
        return solve_ivp(rate, (0, case.ts[-1]), x0, method, rtol=tol, atol=tol).y.T[None, -1:]

    times = []
    for method in ("RK45", "DOP853", "LSODA"):
        tol = next(tol for tol in TOLERANCES if excess(by_scipy(method, tol)) <= 1)
        times.append(best_time(by_scipy, method, tol))
    assert excess(case.solve(x0).ys[None]) <= 1
    return best_time(case.solve, x0), min(times)


def product_rate() -> float:
    """Multiply-adds a second in NumPy's product of large matrices, on all the cores."""
    matrix = np.random.default_rng(0).normal(size=(2048, 2048))
    return len(matrix) ** 3 / best_time(np.matmul, matrix, matrix.T.copy())
