"""Searching a box for what no polynomial can follow: a pole or a kink of the field."""

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps.sampling import cube_points
from koopjax._solving.problem import OdeProblem

# Each pass of the search for a pole evaluates the field at this many points.
_POINTS = 1024
# The search for a kink follows this many straight lines across the box.
_CHORDS = 16
# A sixth difference that is this many times the median of its neighbours marks a kink.
_KINK_ROUGHNESS = 50


def search(problem: OdeProblem, box: np.ndarray) -> tuple[str | None, np.ndarray]:
    """Search a `box` of points, `(2, m + v)`, for a pole or a kink of the field.

    Returns:
        `"singularity"`, `"kink"` or None, and the point at which it was found. With None the
        point means nothing.
    """
    lower, upper = box
    eps, points = np.finfo(working_dtype()).eps, cube_points(len(lower), _POINTS, 3)
    scale = np.maximum(abs(box).max(0), np.finfo(float).tiny ** 0.25)[: problem.m]
    centre, half, peaks = box.mean(0), (upper - lower) / 2, []
    for _ in range(int(-np.log2(eps) / 2)):  # Close in on the largest value: a pole keeps growing.
        x = np.clip(centre + half * points, lower, upper)
        size = (abs(problem.rates(x)) / scale).max(1)
        if not np.isfinite(size).all():
            return "singularity", x[np.isfinite(size).argmin()]
        centre, half = x[size.argmax()], half / 2
        peaks.append(size.max())
    if peaks[-1] > max(10 * peaks[0], 2 * peaks[-10]):
        return "singularity", centre
    chords = (box.mean(0) + (upper - lower) / 2 * points[-2 * _CHORDS :]).reshape(_CHORDS, 2, -1)
    for start, end in () if problem.system.is_smooth else chords:
        for _ in range(2):  # Close in on the largest sixth difference.
            x = np.linspace(start, end, 256 if eps < 1e-10 else 48)
            roughness = abs(np.diff(problem.rates(x) / scale, 6, axis=0)).max(1)
            start, end = x[roughness.argmax()], x[roughness.argmax() + 6]
        if roughness.max() > max(300 * eps * peaks[0], _KINK_ROUGHNESS * np.median(roughness)):
            return "kink", (start + end) / 2
    return None, centre
