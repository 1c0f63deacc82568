"""Measurements in the forms that people have them, as rectangular arrays."""

import dataclasses
import functools
from typing import Any

import numpy as np

from koopjax._fitting.posing.states import MATRIX
from koopjax._problem.arguments import as_host


@dataclasses.dataclass(frozen=True)
class Observations:
    """`N` runs of `T` samples of `k` channels, in order of time. Short runs are padded."""

    values: np.ndarray  # (N, T, k), zero where missing.
    weights: np.ndarray  # (N or 1, T, k), zero where missing.
    starts: np.ndarray  # (N or 1,) When each run's initial state holds.
    clocks: np.ndarray  # (N or 1, T) When each sample was taken.
    ts: Any  # The times as they were given...
    data: Any  # ...and the measurements.
    has_sigma: bool
    censored: np.ndarray | None  # (N, T, k) 1 where the truth is below the value, and -1 above.
    _ranks: np.ndarray | None  # Where sorting took each sample, if it moved any.
    at_rest: np.ndarray | None = None  # (N or 1, T) Those at an infinite time: see `steady.py`.

    @property
    def true_clocks(self) -> np.ndarray:
        """`clocks`, but infinite where the sample was taken at rest."""
        return self.clocks if self.at_rest is None else np.where(self.at_rest, np.inf, self.clocks)

    @functools.cached_property
    def times(self) -> np.ndarray:
        """`(N or 1, T)` since each run's start."""
        return self.clocks - self.starts[:, None]

    @functools.cached_property
    def span(self) -> float:
        return float(self.times.max())

    @functools.cached_property
    def count(self) -> int:
        """The number of measured values."""
        return int(np.count_nonzero(self.weights)) * (len(self.values) // len(self.weights))

    @functools.cached_property
    def spread(self) -> np.ndarray:
        """How much each channel varies: the yardstick for residuals and for errors."""
        runs = slice(None, None, max(1, len(self.values) // 64))
        present = np.broadcast_to(self.weights > 0, self.values.shape)[runs]
        channels = [v[p] for v, p in zip(self.values[runs].T, present.T, strict=True)]
        spread = np.array([max(c.std(), 1e-3 * abs(c).max()) if c.size else 0 for c in channels])
        return np.where(spread > 0, spread, spread.max() or 1.0)

    def total(self, weights: np.ndarray) -> float:
        """The sum of squares of residuals that are as large as the spread, with these weights."""
        return float(((weights * self.spread) ** 2).sum()) * len(self.values) / len(weights)

    def of_runs(self, runs: np.ndarray) -> "Observations":
        """Some of the runs, for a search. They cannot be put back in the user's form."""
        arrays = self.values, self.weights, self.starts, self.clocks
        values, weights, starts, clocks = (a if len(a) == 1 else a[runs] for a in arrays)
        flags = None if self.censored is None else self.censored[runs]
        return Observations(
            values, weights, starts, clocks, None, None, self.has_sigma, flags, None
        )

    def as_given(self, values: np.ndarray) -> Any:
        """Values `(N, T, k)` in the order and the form of the user's data."""
        if self._ranks is not None:
            values = np.take_along_axis(values, self._ranks[..., None], axis=1)
        if isinstance(self.data, list):
            return [
                v[: len(run)].reshape(run.shape) for v, run in zip(values, self.data, strict=True)
            ]
        return values.reshape(self.data.shape)


def _unmasked(name: str, value: Any) -> np.ndarray:
    """Numbers on the host, with NaN where they were masked."""
    if isinstance(value, list | tuple) and any(map(_has_mask, value)):
        value = [_unmasked(name, part) for part in value]
    elif np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, as_host(name, value.data))
    return as_host(name, value)


def _has_mask(value: Any) -> bool:
    return any(map(_has_mask, value)) if isinstance(value, list | tuple) else np.ma.is_masked(value)


def _depth(value: Any) -> int:
    """The number of axes, also of a list whose entries differ in length."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if len(value) else 0)
    return np.ndim(value)


def _stacked(runs: list[np.ndarray]) -> np.ndarray:
    padded = np.full((len(runs), max(map(len, runs)), *runs[0].shape[1:]), np.nan)
    for row, run in zip(padded, runs, strict=True):
        row[: len(run)] = run
    return padded


def _mismatch(ts: Any, ys: Any, run: str = "") -> ValueError:
    return ValueError(
        f"ts has shape {np.shape(ts)} and ys has shape {np.shape(ys)}{run}. For T times, ys must "
        "be (T, k), or (N, T, k), or a list of runs with a list of times."
        + MATRIX
        * (np.ndim(ys) > 2)
    )


def _per_value(name: str, given: Any, shape: tuple[int, ...], ndim: int) -> np.ndarray:
    """An option for data of `shape`, which was given with `ndim` axes, with just as many axes."""
    given = _unmasked(name, given)
    for candidate in (given, given[..., None])[:: -1 if ndim < len(shape) else 1]:
        if candidate.ndim <= len(shape):
            candidate = candidate.reshape((1,) * (len(shape) - candidate.ndim) + candidate.shape)
            if all(have in (1, want) for have, want in zip(candidate.shape, shape, strict=True)):
                return candidate
    raise ValueError(
        f"{name} has shape {given.shape}, which does not match the data's {shape}. Give one "
        "number, one for each channel, or one for each value."
    )


def _as_numbers(flags: Any) -> Any:
    """With 1 for True."""
    if isinstance(flags, list | tuple):
        return [_as_numbers(part) for part in flags]
    return np.asanyarray(flags).astype(int) if np.asarray(flags).dtype == bool else flags


def _checked_flags(flags: np.ndarray, present: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    flags = np.broadcast_to(np.where(present, flags, 0), shape)
    if not (known := np.isin(flags, (-1, 0, 1))).all():
        raise ValueError(
            "censored must be 1 where the truth is below the value, -1 where it is above, and 0 "
            f"where it was measured, but it holds {flags[~known][0]:g}. Put a limit itself in ys."
        )
    return flags


def _from_runs(ts: Any, ys: Any, **options: Any) -> tuple[Any, ...]:
    data = [_unmasked("ys", run) for run in ys]
    given = (
        [_unmasked("ts", t) for t in ts] if _depth(ts) > 1 else [_unmasked("ts", ts)] * len(data)
    )
    if len(given) != len(data):
        raise ValueError(f"ys has {len(data)} runs, but ts has times for {len(given)}.")
    for i, (t, y) in enumerate(zip(given, data, strict=True)):
        if t.ndim != 1 or y.ndim > 2 or y.shape[:1] != t.shape or not y.size:
            raise _mismatch(t, y, f" in run {i}")
        if y.shape[1:] != data[0].shape[1:]:
            raise ValueError(
                f"run {i} has shape {y.shape} and run 0 has shape {data[0].shape}. Give every run "
                "the same channels, with NaN for those that it lacks."
            )
    runs = [y.reshape(len(y), -1) for y in data]

    def arranged(name: str, option: Any) -> np.ndarray:
        per_run = (
            isinstance(option, list | tuple) and _depth(option) > 1 and len(option) == len(runs)
        )
        parts = [
            np.broadcast_to(_per_value(name, part, y.shape, data[0].ndim), y.shape)
            for part, y in zip(option if per_run else [option] * len(runs), runs, strict=True)
        ]
        return _stacked(parts)

    return given, data, _stacked(given), _stacked(runs), *map(arranged, options, options.values())


def _from_array(ts: Any, ys: Any, **options: Any) -> tuple[Any, ...]:
    given, data = _unmasked("ts", ts), _unmasked("ys", ys)
    values = data[..., None] if data.shape == given.shape else data
    if not (1 <= given.ndim < values.ndim <= 3 and values.size):
        raise _mismatch(given, data)
    if values.shape[-1 - given.ndim : -1] != given.shape:
        raise _mismatch(given, data)
    arrays = [_per_value(name, each, values.shape, data.ndim) for name, each in options.items()]
    return (
        given,
        data,
        np.atleast_2d(given),
        *(a if a.ndim == 3 else a[None] for a in (values, *arrays)),
    )


def read(ts: Any, ys: Any, sigma: Any, censored: Any, t0: Any, separate: bool) -> Observations:
    """Check and arrange the data. With `separate`, each run keeps a clock of its own."""
    is_list = isinstance(ys, list | tuple) and len(ys) > 0 and (_depth(ts) > 1 or _depth(ys) > 2)
    arrange = _from_runs if is_list else _from_array
    options = {"sigma": 1.0 if sigma is None or callable(sigma) else sigma}
    options |= {} if censored is None else {"censored": _as_numbers(censored)}
    given, data, times, values, noise, *flags = arrange(ts, ys, **options)
    present = np.isfinite(values)
    if present.all():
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
    times = np.where(times > -np.inf, times, np.nanmax(times, axis=1, keepdims=True))
    firsts = np.nan_to_num(times.min(1), posinf=0)
    starts = firsts if t0 is None else np.atleast_1d(as_host("t0", t0))
    if starts.shape not in ((1,), (len(values),)) or not np.isfinite(starts).all():
        raise ValueError(f"t0 must be one finite number, or one for each run, but got {t0}.")
    if (times < starts[:, None]).any():
        raise ValueError("t0 is later than a measurement. Put it at or before the first time.")
    ranks = None
    if (np.diff(times) < 0).any():
        order = np.argsort(times, axis=1, kind="stable")
        ranks, times = np.argsort(order, axis=1), np.sort(times, axis=1)
        values, weights = (np.take_along_axis(a, order[..., None], 1) for a in (values, weights))
        censored = None if censored is None else np.take_along_axis(censored, order[..., None], 1)
    shared = not separate and (times == times[0]).all() and (starts == starts[0]).all()
    clocks = 1 if shared else len(values)
    starts = np.broadcast_to(starts, len(values))[:clocks]
    times = np.broadcast_to(times, values.shape[:2])[:clocks]
    weights = weights[:1] if (weights == weights[0]).all() else weights
    at_rest = np.isinf(times) if np.isinf(times).any() else None
    if at_rest is not None:
        times = np.maximum.accumulate(np.where(at_rest, starts[:, None], times), axis=1)
    return Observations(
        values, weights, starts, times, given, data, sigma is not None, censored, ranks, at_rest
    )
