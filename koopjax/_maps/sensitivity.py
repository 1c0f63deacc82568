"""Sobol's indices: how much of each output's variance each uncertain input accounts for.

In shapes, `k` counts the outputs at one time, and `d` the independent variables.
"""

import dataclasses

import numpy as np
from jax import Array
from scipy.special import ndtri

from koopjax._compiling import kept
from koopjax._maps import chain as chains
from koopjax._maps.chain import Chain
from koopjax._maps.distribution import Distribution
from koopjax._maps.expansion import expansion
from koopjax._types import Trajectories

# This many samples are scrambled independently, and their scatter gives the standard error.
_REPLICATES = 8
# Each sample has this many points. Sobol's sequence is balanced only at a power of two.
_SAMPLE_SIZE = 2**13
# One evaluation of the map gives about this many values at most, which bounds its memory.
_VALUES_PER_CALL = 2**22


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


def indices(chain: Chain, planned: Distribution, ts: np.ndarray, tol: np.ndarray) -> Sensitivity:
    """Return the indices of a map's outputs, for the distribution that it was `planned` for."""
    series = expansion(chain, planned)
    with np.errstate(all="ignore"):
        if series is None:
            replicates = [_sampled(chain, planned, seed) for seed in range(_REPLICATES)]
            first_and_total, variance = (np.array(parts) for parts in zip(*replicates, strict=True))
            # Take the largest standard error over both kinds of index and over all the axes.
            error = first_and_total.std(0, ddof=1).max((0, 3)) / _REPLICATES**0.5
            first_and_total, variance = first_and_total.mean(0), variance.mean(0)
        else:
            terms, coefficients = series
            # Term 0 is the constant, which adds no variance. `present` says which axes each other
            # term contains, and `alone` keeps only the terms that contain one axis.
            present, squares = terms[1:] > 0, coefficients[..., 1:] ** 2
            alone, variance = present & (present.sum(1, keepdims=True) == 1), squares.sum(-1)
            first_and_total = np.stack([squares @ alone, squares @ present]) / variance[..., None]
            error = 0.0
        error = np.where(variance > tol**2, error + 2 * tol / np.sqrt(variance), np.nan)
    first, total = np.where(np.isnan(error)[..., None], np.nan, first_and_total)
    axes = np.diag(np.asarray(planned.axes).sum(0))
    axes = axes if planned.frame is None else axes @ planned.frame.axes
    return Sensitivity(first, total, error, axes, ts, "coefficients" if series else "sampling")


def _sampled(chain: Chain, planned: Distribution, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return both indices `(2, T, k, axes)` and the variance, from one scrambled sample.

    The estimators are Saltelli's and Jansen's. They take two sets of points, `a` and `b`, and see
    how the outputs change when one variable of `a` is replaced by that of `b`.
    """
    from scipy.stats import qmc  # It takes half a second to import.

    def outputs(u: np.ndarray) -> np.ndarray:
        values = np.asarray(_outputs(chain, planned, u), float)
        if not np.isfinite(values).all():
            raise ValueError(
                "some initial states leave the map's later boxes. Plan on a larger box."
            )
        return values

    axes, (times, k, _) = planned.wide, chain.table.shape
    shares = qmc.Sobol(2 * max(len(axes), 1), seed=seed).random(_SAMPLE_SIZE)[:, : 2 * len(axes)]
    points = ndtri(np.clip(shares, 1e-16, 1 - 1e-16)) if planned.is_normal else 2 * shares - 1
    length = min(_SAMPLE_SIZE, 2 ** max(int(np.log2(_VALUES_PER_CALL / (times * k))), 4))
    sums, moments = np.zeros((2, times, k, len(planned.centre))), np.zeros((2, times, k))
    offset = None
    for u in points.reshape(_SAMPLE_SIZE // length, length, -1):
        a, b = np.split(u, 2, axis=1)
        from_a, from_b = outputs(a), outputs(b)
        offset = from_a.mean(0) if offset is None else offset  # It limits cancellation.
        pooled = np.concatenate([from_a, from_b]) - offset
        moments += np.stack([pooled.sum(0), (pooled**2).sum(0)]) / (2 * _SAMPLE_SIZE)
        for i, axis in enumerate(axes):
            change = outputs(np.where(np.arange(len(axes)) == i, b, a)) - from_a
            sums[..., axis] += (
                np.stack([(from_b - offset) * change, change**2 / 2]).sum(1) / _SAMPLE_SIZE
            )
    variance = moments[1] - moments[0] ** 2
    return sums / variance[..., None], variance


@kept
def _outputs(chain: Chain, distribution: Distribution, u: Array) -> Trajectories:
    """Return the outputs `(N, T, k)` for values `(N, d)` of the distribution's variables."""
    return chains.evaluate(chain, distribution.states(u), distribution.frame)
