"""Choosing how much of the record to fit next.

An oscillator's cost has a minimum wherever the model slips a whole period against the data. Over a
short horizon it has only one minimum, and each optimum is a good start for a longer horizon. In a
fit, the *horizon* is the time after each run's start up to which the data are used.
"""

import numpy as np

from koopjax._fitting.posing.observations import Observations

AGREEING_RESIDUAL = 0.25
"""Residuals below this share of the data's spread have not slipped a period."""

# The first horizon holds this many values for each unknown, so that they determine it.
_VALUES_PER_UNKNOWN = 3
# The first horizon also holds at least this many distinct times.
_MIN_TIMES = 4
# Each horizon aims at no less than this many times the last, so that there are few of them.
_MIN_GROWTH = 2.0
# The horizon is then extended by this factor, for as long as the model agrees with the data in the
# part that is added.
_EXTENSION_FACTOR = 1.3
# Noisy data still agree while their residuals are within this factor of those in the fitted part.
_WORSENING_FACTOR = 1.5
# An output that turns this many times counts as an oscillation.
_MIN_TURNS = 3


def shortest(data: Observations, unknowns: int) -> float:
    """Return the first horizon that holds enough data for this many unknowns."""
    counts = np.broadcast_to((data.weights > 0).sum(2), data.values.shape[:2])
    counts = counts if len(data.times) > 1 else counts.sum(0)
    times, time_index = np.unique(data.times, return_inverse=True)
    cumulative = np.cumsum(np.bincount(time_index.ravel(), counts.ravel()))
    last_index = max(
        int(np.searchsorted(cumulative, _VALUES_PER_UNKNOWN * unknowns)), _MIN_TIMES - 1
    )
    return float(times[min(last_index, len(times) - 1)])


def next_horizon(
    data: Observations, model: np.ndarray, last_horizon: float, min_horizon: float
) -> float:
    """Return the next horizon: as far as the `model` follows the data, and a little further.

    `model` holds the model's values `(N, T, k)`. They have been fitted up to `last_horizon`, which
    is minus infinity at first. The result aims at no less than `min_horizon`, but stops short of
    any time at which the model fails. So it is no further than `last_horizon` if the model fails
    straight after that, and it is minus infinity if the model fails at the first sample.
    """
    present = np.broadcast_to(data.weights > 0, model.shape)
    times = np.broadcast_to(data.times[..., None], model.shape)[present]
    residuals = (model - data.values) / data.spread
    # A prediction on the permitted side of a censored value's limit has no residual.
    residuals = (
        residuals
        if data.censored is None
        else np.where(data.censored * residuals < 0, 0, residuals)
    )
    # The residuals are capped, so that a few outliers do not count as disagreement.
    residuals = np.where(np.isfinite(model), np.minimum(abs(residuals), 1), np.nan)
    residuals = residuals[present]
    failure_time, fitted_residuals = (
        times[np.isnan(residuals)].min(initial=np.inf),
        residuals[times <= last_horizon],
    )
    allowed_residual = max(
        AGREEING_RESIDUAL,
        _WORSENING_FACTOR * fitted_residuals.mean() if fitted_residuals.size else 0,
    )
    next_time = times[times > max(last_horizon, 0)].min(initial=data.span)
    low, high = last_horizon, max(_MIN_GROWTH * last_horizon, min_horizon, next_time)
    # Extend the horizon while the model agrees with the data between the times `low` and `high`.
    while high < min(failure_time, data.span):
        added = residuals[(times > low) & (times <= high)]
        if added.size and added.mean() > allowed_residual:
            break
        low, high = high, _EXTENSION_FACTOR * high
    if high >= times.max() and failure_time == np.inf:
        return data.span
    return float(times[(times <= high) & (times < failure_time)].max(initial=-np.inf))


def oscillates(model: np.ndarray) -> bool:
    """Return whether some output of the `model`, `(N, T, k)`, rises and falls repeatedly."""
    change = np.diff(model, axis=1)
    return bool(((change[:, 1:] * change[:, :-1] < 0).sum(1) >= _MIN_TURNS).any())
