"""Searching a box for what no polynomial can follow: a pole or a kink of the field."""

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps.sampling import cube_points
from koopjax._solving.problem import OdeProblem

_POINTS = 1024
_CHORDS = 16
_ROUGH = 50  # A sixth difference this many times its neighbours' marks a kink.


def search(problem: OdeProblem, box: np.ndarray) -> tuple[str | None, np.ndarray]:
    """`"singularity"`, `"kink"` or None, and where."""
    lower, upper = box
    eps, points = np.finfo(working_dtype()).eps, cube_points(len(lower), _POINTS, 3)
    scale = np.maximum(abs(box).max(0), np.finfo(float).tiny ** 0.25)[: problem.m]
    centre, half, sizes = box.mean(0), (upper - lower) / 2, []
    for _ in range(int(-np.log2(eps) / 2)):  # Close in on the largest value: a pole keeps growing.
        x = np.clip(centre + half * points, lower, upper)
        size = (abs(problem.rates(x)) / scale).max(1)
        if not np.isfinite(size).all():
            return "singularity", x[np.isfinite(size).argmin()]
        centre, half = x[size.argmax()], half / 2
        sizes.append(size.max())
    if sizes[-1] > max(10 * sizes[0], 2 * sizes[-10]):
        return "singularity", centre
    chords = (box.mean(0) + (upper - lower) / 2 * points[-2 * _CHORDS :]).reshape(_CHORDS, 2, -1)
    for start, end in () if problem.system.is_smooth else chords:
        for _ in range(2):  # Close in on the largest sixth difference.
            x = np.linspace(start, end, 256 if eps < 1e-10 else 48)
            roughness = abs(np.diff(problem.rates(x) / scale, 6, axis=0)).max(1)
            start, end = x[roughness.argmax()], x[roughness.argmax() + 6]
        if roughness.max() > max(300 * eps * sizes[0], _ROUGH * np.median(roughness)):
            return "kink", (start + end) / 2
    return None, centre
