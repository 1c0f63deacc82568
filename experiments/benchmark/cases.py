"""What the benchmark solves: the reference boxes and the clouds, in one form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import koopjax as kj
from experiments.clouds import CLOUDS
from experiments.common import truth
from experiments.problems import PROBLEMS, corners_and_random

BOX_TOLERANCE = 1e-7


class Case(NamedTuple):
    name: str
    field: Callable  # Of a point: a state, followed by any parameters of its own.
    params: Any
    points: Callable  # From a count and a seed.
    solve: Callable  # koopjax's call, on points.
    ts: np.ndarray
    tol: Any
    count: int
    checked: int  # How many of the points are compared with SciPy.
    stiff: bool = False
    box: Any = None
    own: int = 0  # How many parameters a point ends with.

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The rows that are checked: the outermost, and as many at random."""
        spread = np.where(np.ptp(points, axis=0) > 0, points.std(0), np.inf)
        distance = (((points - points.mean(0)) / spread) ** 2).sum(1)
        outermost, others = np.split(np.argsort(-distance), [self.checked // 2])
        return np.r_[outermost, np.random.default_rng(0).choice(others, self.checked // 2, False)]

    def judge(self, points: np.ndarray) -> Callable:
        """A function from these points' results to their largest error, over the tolerance."""
        exact = truth(self.field, points, self.ts, self.params, stiff=self.stiff)

        def excess(ys) -> float:
            ys = np.asarray(ys)
            error = abs(ys - exact[:, -ys.shape[1] :, : ys.shape[2]]) / self.tol
            return float(np.nan_to_num(error, nan=np.inf).max())

        return excess


def _box(name: str, problem_name: str, count: int, times: int) -> Case:
    problem = PROBLEMS[problem_name]
    ts = np.linspace(0, problem.until, times) if times > 1 else np.array([problem.until], float)

    def points(count, seed=0):
        return corners_and_random(*problem.box, count, seed)

    def solve(points):
        return kj.solve(problem.f, points, ts, problem.params, tol=BOX_TOLERANCE)

    facts = problem.f, problem.params, points, solve, ts, BOX_TOLERANCE, count, 2048
    return Case(name, *facts, box=problem.box)


def _cloud(name: str) -> Case:
    cloud = CLOUDS[name]
    facts = cloud.points, cloud.solve, np.array([cloud.until], float), np.array(cloud.tol)
    return Case(name, cloud.field, None, *facts, 100_000, 128, cloud.stiff, own=len(cloud.varying))


BOXES = {
    "weak": _box("weak", "weak", 2**20, 1),
    "dense": _box("dense", "weak", 2**17, 101),
    "strong": _box("strong", "strong", 2**20, 1),
    "halo": _box("halo", "halo", 2**20, 1),
}
CASES = BOXES | {name: _cloud(name) for name in CLOUDS}
