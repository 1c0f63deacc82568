"""Sobol's indices: how much of each output's variance each uncertain input accounts for."""

import dataclasses

import numpy as np

from koopjax._maps.distribution import Distribution

_REPLICATES = 8  # Independently scrambled samples, whose scatter gives the standard error.
_SAMPLE = 2**13  # Points in each.
_CALL = 2**22  # Values in one evaluation.


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """What `FlowMap.sensitivity` returns.

    Attributes:
        first: `(T, k, axes)` the share of the variance that each axis explains alone.
        total: `(T, k, axes)` its share with all its interactions. Both are NaN for an output
            whose spread is within the tolerance, and zero for an axis that does not vary.
        error: `(T, k)` the error of an output's indices: a bound from the tolerance where they come
            from the coefficients, and the largest standard error where they were sampled.
        axes: `(axes, m)` each axis as a change of the initial state: a half-width of the box, or a
            standard deviation. They are the state's components and then the uncertain parameters,
            except that correlated components are replaced by their principal axes.
        ts: The output times.
        method: `"coefficients"` or `"sampling"`.
    """

    first: np.ndarray
    total: np.ndarray
    error: np.ndarray
    axes: np.ndarray
    ts: np.ndarray
    method: str


def indices(distribution: Distribution, ts: np.ndarray, tol: np.ndarray) -> Sensitivity:
    with np.errstate(all="ignore"):
        if distribution.expansion is None:
            replicates = [_sampled(distribution, seed) for seed in range(_REPLICATES)]
            both, variance = (np.array(parts) for parts in zip(*replicates, strict=True))
            error = both.std(0, ddof=1).max((0, 3)) / _REPLICATES**0.5
            both, variance = both.mean(0), variance.mean(0)
        else:
            terms, rows = distribution.expansion
            present, squares = terms[1:] > 0, rows[..., 1:] ** 2
            alone, variance = present & (present.sum(1, keepdims=True) == 1), squares.sum(-1)
            both, error = np.stack([squares @ alone, squares @ present]) / variance[..., None], 0.0
        error = np.where(variance > tol**2, error + 2 * tol / np.sqrt(variance), np.nan)
    first, total = np.where(np.isnan(error)[..., None], np.nan, both)
    axes = (
        distribution.axes
        if distribution.frame is None
        else distribution.axes @ distribution.frame.axes
    )
    method = "sampling" if distribution.expansion is None else "coefficients"
    return Sensitivity(first, total, error, axes, ts, method)


def _sampled(distribution: Distribution, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Both indices `(2, T, k, axes)` and the variance, by Saltelli's and Jansen's estimators."""
    from scipy.stats import qmc  # It takes half a second to import.

    axes, (times, k, _) = np.flatnonzero(distribution.varies), distribution.chain.table.shape
    shares = qmc.Sobol(2 * max(len(axes), 1), seed=seed).random(_SAMPLE)[:, : 2 * len(axes)]
    length = min(_SAMPLE, 2 ** max(int(np.log2(_CALL / (times * k))), 4))
    sums, moments, offset = (
        np.zeros((2, times, k, len(distribution.axes))),
        np.zeros((2, times, k)),
        None,
    )
    for u in distribution.quantiles(shares).reshape(_SAMPLE // length, length, -1):
        a, b = np.split(u, 2, axis=1)
        from_a, from_b = distribution.outputs(a), distribution.outputs(b)
        offset = from_a.mean(0) if offset is None else offset  # So that little cancels.
        pooled = np.concatenate([from_a, from_b]) - offset
        moments += np.stack([pooled.sum(0), (pooled**2).sum(0)]) / (2 * _SAMPLE)
        for i, axis in enumerate(axes):
            change = distribution.outputs(np.where(np.arange(len(axes)) == i, b, a)) - from_a
            sums[..., axis] += (
                np.stack([(from_b - offset) * change, change**2 / 2]).sum(1) / _SAMPLE
            )
    variance = moments[1] - moments[0] ** 2
    return sums / variance[..., None], variance
