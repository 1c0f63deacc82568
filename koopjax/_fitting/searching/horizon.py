"""How much of the record to fit next.

An oscillator's cost has a minimum wherever the model slips a whole period against the data. Over a
short horizon it has only one, and each optimum is a good start for a longer horizon.
"""

import numpy as np

from koopjax._fitting.posing.observations import Observations

AGREEMENT = 0.25
"""Residuals below this share of the data's spread have not slipped a period."""

_VALUES = 3  # For each unknown, in the first horizon...
_TIMES = 4  # ...which also has so many times.
_LEAST_GROWTH = 2.0
_STRETCH = 1.3  # The horizon grows by this factor for as long as the model agrees over the gain.
_WORSENING = 1.5  # Noisy data agree while their gap is within this factor of the fitted part's.
_TURNS = 3  # Of an output, which make it an oscillation.


def shortest(data: Observations, unknowns: int) -> float:
    """The first horizon that holds enough data."""
    counts = np.broadcast_to((data.weights > 0).sum(2), data.values.shape[:2])
    counts = counts if len(data.times) > 1 else counts.sum(0)
    times, which = np.unique(data.times, return_inverse=True)
    until = np.cumsum(np.bincount(which.ravel(), counts.ravel()))
    enough = max(int(np.searchsorted(until, _VALUES * unknowns)), _TIMES - 1)
    return float(times[min(enough, len(times) - 1)])


def following(data: Observations, model: np.ndarray, fitted: float, least: float) -> float:
    """As far as the `model`, `(N, T, k)`, follows the data, and a bit more.

    It has been `fitted` up to some horizon. The result is no further if it fails straight after.
    """
    present = np.broadcast_to(data.weights > 0, model.shape)
    times = np.broadcast_to(data.times[..., None], model.shape)[present]
    # Capped, so that a few outliers do not count as disagreement.
    gap = (model - data.values) / data.spread
    gap = gap if data.censored is None else np.where(data.censored * gap < 0, 0, gap)
    gap = np.where(np.isfinite(model), np.minimum(abs(gap), 1), np.nan)
    gap = gap[present]
    broken, before = times[np.isnan(gap)].min(initial=np.inf), gap[times <= fitted]
    limit = max(AGREEMENT, _WORSENING * before.mean() if before.size else 0)
    upcoming = times[times > max(fitted, 0)].min(initial=data.span)
    low, high = fitted, max(_LEAST_GROWTH * fitted, least, upcoming)
    while high < min(broken, data.span):
        stretch = gap[(times > low) & (times <= high)]
        if stretch.size and stretch.mean() > limit:
            break
        low, high = high, _STRETCH * high
    if high >= times.max() and broken == np.inf:
        return data.span
    return float(times[(times <= high) & (times < broken)].max(initial=-np.inf))


def oscillates(model: np.ndarray) -> bool:
    """Whether some output of the `model`, `(N, T, k)`, rises and falls again and again."""
    change = np.diff(model, axis=1)
    return bool(((change[:, 1:] * change[:, :-1] < 0).sum(1) >= _TURNS).any())
