"""Measurements in the forms that people have them, as rectangular arrays."""

import dataclasses
import functools
from typing import Any, TypeAlias

import numpy as np

from koopjax._fitting.posing.arguments import Sigma
from koopjax._fitting.posing.states import MATRIX_HINT
from koopjax._problem.arguments import as_host
from koopjax._types import ArrayLike

UserArrays: TypeAlias = np.ndarray | list[np.ndarray]
"""Times or values in the form that the user gave: one array, or a list with one for each run."""


@dataclasses.dataclass(frozen=True)
class Observations:
    """The data of a fit: `N` runs of `T` samples of `k` channels, in order of time.

    Runs with fewer samples are padded with missing values.
    """

    values: np.ndarray  # (N, T, k) The measurements, with zero where one is missing.
    # (N or 1, T, k) One over a known sigma, or else 1. It is zero where a value is missing.
    weights: np.ndarray
    starts: np.ndarray  # (N or 1,) The time at which each run's initial state holds.
    clocks: np.ndarray  # (N or 1, T) The time at which each sample was taken.
    ts: Any  # These are the times as `UserArrays`, or None in a result of `of_runs`.
    data: Any  # These are the measurements in the same form.
    has_sigma: bool  # Whether the user gave the noise, as numbers or as a function.
    censored: np.ndarray | None  # (N, T, k) 1 where the truth is below the value, and -1 above.
    # (N or 1, T) The position to which sorting took each sample, or None if it moved none.
    _ranks: np.ndarray | None
    # (N or 1, T) Which samples are of the steady state, at an infinite time. It is None if there
    # are no such samples.
    at_rest: np.ndarray | None = None

    @property
    def true_clocks(self) -> np.ndarray:
        """The times of the samples: `clocks`, but infinite where a sample was taken at rest."""
        return self.clocks if self.at_rest is None else np.where(self.at_rest, np.inf, self.clocks)

    @functools.cached_property
    def times(self) -> np.ndarray:
        """The time `(N or 1, T)` from each run's start to each of its samples."""
        return self.clocks - self.starts[:, None]

    @functools.cached_property
    def span(self) -> float:
        """The length of the longest record, from its start to its last sample."""
        return float(self.times.max())

    @functools.cached_property
    def count(self) -> int:
        """The number of measured values."""
        return int(np.count_nonzero(self.weights)) * (len(self.values) // len(self.weights))

    @functools.cached_property
    def spread(self) -> np.ndarray:
        """How much each channel varies, `(k,)`: the yardstick for residuals and for errors."""
        present, by_channel = np.broadcast_to(self.weights > 0, self.values.shape), []
        for channel in range(present.shape[2]):
            # Of very many runs that have the channel, only 64 to 127 evenly spaced ones are read.
            runs = np.flatnonzero(present[..., channel].any(1))
            runs = runs[:: max(1, len(runs) // 64)]
            by_channel.append(self.values[runs, :, channel][present[runs, :, channel]])
        spread = np.array([max(c.std(), 1e-3 * abs(c).max()) if c.size else 0 for c in by_channel])
        return np.where(spread > 0, spread, spread.max() or 1.0)

    def spread_cost(self, weights: np.ndarray) -> float:
        """Return the weighted sum of squares of residuals that are as large as the spread."""
        return float(((weights * self.spread) ** 2).sum()) * len(self.values) / len(weights)

    def of_runs(self, runs: np.ndarray) -> "Observations":
        """Return the data of the runs at these indices. `as_given` does not work on the result."""
        arrays = self.values, self.weights, self.starts, self.clocks
        values, weights, starts, clocks = (a if len(a) == 1 else a[runs] for a in arrays)
        flags = None if self.censored is None else self.censored[runs]
        return Observations(
            values, weights, starts, clocks, None, None, self.has_sigma, flags, None
        )

    def as_given(self, values: np.ndarray) -> UserArrays:
        """Put values `(N, T, k)` in the order and the form of the user's data."""
        if self._ranks is not None:
            values = np.take_along_axis(values, self._ranks[..., None], axis=1)
        if isinstance(self.data, list):
            return [
                v[: len(run)].reshape(run.shape) for v, run in zip(values, self.data, strict=True)
            ]
        return values.reshape(self.data.shape)


def _unmasked(name: str, value: ArrayLike) -> np.ndarray:
    """Return the argument called `name` as a NumPy array, with NaN where it was masked."""
    if isinstance(value, list | tuple) and any(map(_has_mask, value)):
        value = [_unmasked(name, part) for part in value]
    elif np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, as_host(name, value.data))
    return as_host(name, value)


def _has_mask(value: ArrayLike) -> bool:
    """Return whether any entry of an array, or of nested lists of arrays, is masked."""
    return any(map(_has_mask, value)) if isinstance(value, list | tuple) else np.ma.is_masked(value)


def _axis_count(value: ArrayLike) -> int:
    """Return the number of axes, even of a list whose entries differ in length."""
    if isinstance(value, list | tuple):
        return 1 + (_axis_count(value[0]) if len(value) else 0)
    return np.ndim(value)


def _stacked(runs: list[np.ndarray]) -> np.ndarray:
    """Stack arrays of different lengths, and pad the short ones with NaN."""
    padded = np.full((len(runs), max(map(len, runs)), *runs[0].shape[1:]), np.nan)
    for row, run in zip(padded, runs, strict=True):
        row[: len(run)] = run
    return padded


def _mismatch(ts: np.ndarray, ys: np.ndarray, run: str = "") -> ValueError:
    """Return the error for times and measurements whose shapes do not go together.

    `run` holds words such as " in run 3", if the mistake is in one run of a list.
    """
    return ValueError(
        f"ts has shape {np.shape(ts)} and ys has shape {np.shape(ys)}{run}. For T times, ys must "
        "be (T, k), or (N, T, k), or a list of runs with a list of times. Here k counts the "
        "measured quantities and N the runs: for several runs of one, pass ys[..., None]."
        + MATRIX_HINT
        * (np.ndim(ys) > 2)
    )


def _aligned_option(name: str, option: ArrayLike, shape: tuple[int, ...], ndim: int) -> np.ndarray:
    """Reshape `sigma` or `censored` so that it broadcasts to data of this `shape`.

    `ndim` is the number of axes that the data had as the user gave them.
    """
    option = _unmasked(name, option)
    # If the data came without an axis of channels, first try the option without one too.
    for candidate in (option, option[..., None])[:: -1 if ndim < len(shape) else 1]:
        if candidate.ndim <= len(shape):
            candidate = candidate.reshape((1,) * (len(shape) - candidate.ndim) + candidate.shape)
            if all(have in (1, want) for have, want in zip(candidate.shape, shape, strict=True)):
                return candidate
    raise ValueError(
        f"{name} has shape {option.shape}, which does not match the data's {shape}. Give one "
        "number, one for each channel, or one for each value."
    )


def _as_numbers(flags: ArrayLike) -> ArrayLike:
    """Return the flags with booleans turned into the integers 1 and 0."""
    if isinstance(flags, list | tuple):
        return [_as_numbers(part) for part in flags]
    return np.asanyarray(flags).astype(int) if np.asarray(flags).dtype == bool else flags


def _checked_flags(flags: np.ndarray, present: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Check the `censored` flags, and return them in this `shape`, with 0 for missing values."""
    flags = np.broadcast_to(np.where(present, flags, 0), shape)
    if not (known := np.isin(flags, (-1, 0, 1))).all():
        raise ValueError(
            "censored must be 1 where the truth is below the value, -1 where it is above, and 0 "
            f"where it was measured, but it holds {flags[~known][0]:g}. Put a limit itself in ys."
        )
    return flags


def _from_runs(ts: Any, ys: Any, **options: ArrayLike) -> tuple[Any, ...]:
    """Arrange data that came as a list of runs, which may differ in length.

    Returns:
        The times and the measurements as `UserArrays`, the times `(N, T)`, the values `(N, T, k)`,
        and each of the `options` in that shape too. The padding is NaN.
    """
    data = [_unmasked("ys", run) for run in ys]
    times = (
        [_unmasked("ts", t) for t in ts]
        if _axis_count(ts) > 1
        else [_unmasked("ts", ts)] * len(data)
    )
    if len(times) != len(data):
        raise ValueError(f"ys has {len(data)} runs, but ts has times for {len(times)}.")
    for i, (t, y) in enumerate(zip(times, data, strict=True)):
        if t.ndim != 1 or y.ndim > 2 or y.shape[:1] != t.shape or not y.size:
            raise _mismatch(t, y, f" in run {i}")
        if y.shape[1:] != data[0].shape[1:]:
            raise ValueError(
                f"run {i} has shape {y.shape} and run 0 has shape {data[0].shape}. Give every run "
                "the same channels, with NaN for those that it lacks."
            )
    runs = [y.reshape(len(y), -1) for y in data]

    def arranged(name: str, option: Any) -> np.ndarray:
        """Return an option as `(N, T, k)`. It was given for all the runs, or for each."""
        is_by_run = (
            isinstance(option, list | tuple)
            and _axis_count(option) > 1
            and len(option) == len(runs)
        )
        parts = [
            np.broadcast_to(_aligned_option(name, part, y.shape, data[0].ndim), y.shape)
            for part, y in zip(option if is_by_run else [option] * len(runs), runs, strict=True)
        ]
        return _stacked(parts)

    return times, data, _stacked(times), _stacked(runs), *map(arranged, options, options.values())


def _from_array(ts: ArrayLike, ys: ArrayLike, **options: ArrayLike) -> tuple[Any, ...]:
    """Arrange data that came as one array, and return the same parts as `_from_runs` does.

    The times and the options may have axes of length 1, which stand for all the runs or values.
    """
    times, data = _unmasked("ts", ts), _unmasked("ys", ys)
    values = data[..., None] if data.shape == times.shape else data
    if not (1 <= times.ndim < values.ndim <= 3 and values.size):
        raise _mismatch(times, data)
    if values.shape[-1 - times.ndim : -1] != times.shape:
        raise _mismatch(times, data)
    arrays = [
        _aligned_option(name, option, values.shape, data.ndim) for name, option in options.items()
    ]
    return (
        times,
        data,
        np.atleast_2d(times),
        *(a if a.ndim == 3 else a[None] for a in (values, *arrays)),
    )


def read(
    ts: ArrayLike,
    ys: ArrayLike,
    sigma: Sigma,
    censored: ArrayLike | None,
    t0: ArrayLike | None,
    *,
    separate: bool,
) -> Observations:
    """Check the data that were passed to `fit`, and arrange them as `Observations`.

    With `separate`, each run keeps its own row of times even if all the rows are equal, as it must
    if it has its own inputs or jumps.
    """
    is_list = (
        isinstance(ys, list | tuple)
        and len(ys) > 0
        and (_axis_count(ts) > 1 or _axis_count(ys) > 2)
    )
    arrange = _from_runs if is_list else _from_array
    options = {"sigma": 1.0 if sigma is None or callable(sigma) else sigma}
    options |= {} if censored is None else {"censored": _as_numbers(censored)}
    user_ts, data, times, values, noise, *flags = arrange(ts, ys, **options)
    present = np.isfinite(values)
    if present.all():
        # With nothing missing, one row of flags serves all the runs.
        present = present[:1]
    elif np.isinf(values).any():
        raise ValueError("ys holds an infinite value. Mark a missing value with NaN.")
    elif not present.any():
        raise ValueError("ys holds no finite value, so there is no data to fit.")
    else:
        values = np.where(present, values, 0.0)
    if (present & ~(np.isfinite(noise) & (noise > 0))).any():
        raise ValueError("sigma must be positive and finite wherever there is a measurement.")
    if (present.any(2) & ~(times > -np.inf)).any() or not (times > -np.inf).any(1).all():
        raise ValueError("ts must be finite, or inf for a steady state, wherever there is a value.")
    censored = _checked_flags(flags[0], present, values.shape) if flags else None
    if sigma is None and flags and not (present & (censored == 0)).any():
        raise ValueError("every value is censored, so the noise cannot be estimated. Pass sigma.")
    weights = np.divide(
        present, noise, where=present, out=np.zeros(np.broadcast(present, noise).shape)
    )
    # A time that is NaN, as in the padding of a short run, becomes the run's last time.
    times = np.where(times > -np.inf, times, np.nanmax(times, axis=1, keepdims=True))
    first_times = np.nan_to_num(times.min(1), posinf=0)
    starts = first_times if t0 is None else np.atleast_1d(as_host("t0", t0))
    if starts.shape not in ((1,), (len(values),)) or not np.isfinite(starts).all():
        raise ValueError(f"t0 must be one finite number, or one for each run, but got {t0}.")
    if (times < starts[:, None]).any():
        raise ValueError("t0 is later than a measurement. Put it at or before the first time.")
    # Sort each run's samples by time, and remember how to undo that.
    ranks = None
    if (np.diff(times) < 0).any():
        order = np.argsort(times, axis=1, kind="stable")
        ranks, times = np.argsort(order, axis=1), np.sort(times, axis=1)
        values, weights = (np.take_along_axis(a, order[..., None], 1) for a in (values, weights))
        censored = None if censored is None else np.take_along_axis(censored, order[..., None], 1)
    # Times and weights that all the runs share are kept as a single row.
    share_times = not separate and (times == times[0]).all() and (starts == starts[0]).all()
    clock_count = 1 if share_times else len(values)
    starts = np.broadcast_to(starts, len(values))[:clock_count]
    times = np.broadcast_to(times, values.shape[:2])[:clock_count]
    weights = weights[:1] if (weights == weights[0]).all() else weights
    at_rest = np.isinf(times) if np.isinf(times).any() else None
    if at_rest is not None:
        # The integrator needs finite times, so a sample at rest repeats the time before it.
        times = np.maximum.accumulate(np.where(at_rest, starts[:, None], times), axis=1)
    return Observations(
        values, weights, starts, times, user_ts, data, sigma is not None, censored, ranks, at_rest
    )
