"""First guesses for the initial states, from the data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from koopjax._fitting.observations import Observations
from koopjax._flow.dynamics import Dynamics, Pinned, working_dtype
from koopjax._flow.inputs import Forcing
from koopjax._flow.target import as_observer, observe, output_count, slopes_of
from koopjax._flow.tracks import Tracks


def state_size(
    f: Callable[..., Any], params: Any, forcing: Forcing, g: Callable[..., Any], channels: int
) -> int:
    """The one size of state that the field accepts, and for which `g` gives the data's channels."""
    sizes, failure = [], None
    for m in range(1, 17):
        try:
            Dynamics.build(f, params, forcing, m)
            if output_count(as_observer(g, m, "observe"), m) == channels:
                sizes.append(m)
        except (TypeError, ValueError, IndexError) as error:
            failure = failure or error
        if sizes and (sizes[0] == channels or m > sizes[0]):
            break
    if len(sizes) != 1:
        raise ValueError(
            f"cannot tell the size of the state from the field, observe and the {channels} "
            "channels of ys. Pass a guess as x0, and check what observe returns."
        ) from failure
    return sizes[0]


def guess(
    given: np.ndarray,
    loose: np.ndarray,
    data: Observations,
    observer: Pinned | None,
    tracks: Tracks,
) -> np.ndarray:
    """Fill the NaN entries of `given`, `(N, m)`, and check that the field is finite there."""
    x0, blank = given.copy(), np.isnan(given)
    unseen = np.zeros_like(blank)
    if blank.any():
        present = np.broadcast_to(data.weights > 0, data.values.shape)
        first = present.argmax(1)[:, None]
        values = np.where(present.any(1), np.take_along_axis(data.values, first, 1)[:, 0], np.nan)
        found = values if observer is None else _invert(observer, values, given)
        unseen = blank & np.isnan(found)
        late = (np.take_along_axis(data.times[..., None], first, 1)[:, 0] > 0) & present.any(1)
        inexact = unseen | (late if observer is None else late.any(1, keepdims=True))
        if (blank & inexact & ~loose).any():
            raise ValueError(
                "fit_x0=False needs the initial state, and the data do not hold all of it at t0. "
                "Pass x0, or let it be fitted."
            )
        x0 = np.where(blank, np.nan_to_num(found), given)
    finite = _is_finite(tracks, observer, x0)
    if not finite.all() and unseen.any():  # Zero is where many fields are singular.
        x0 = np.where(unseen & ~finite[:, None], 1.0, x0)
        finite = _is_finite(tracks, observer, x0)
    if not finite.all():
        raise ValueError(
            f"the field, or observe, is not finite at the guess: the state {x0[finite.argmin()]} "
            f"with params {tracks.dynamics.params}. Start from other values of params or x0."
        )
    return x0


_rates = jax.jit(Dynamics.rates)


def _is_finite(tracks: Tracks, observer: Pinned | None, x0: np.ndarray) -> np.ndarray:
    x, clocks = x0.astype(working_dtype()), len(tracks.starts) if tracks.forcing.width else 1
    contexts = np.vstack([tracks.course(i).contexts(np.zeros(2)) for i in range(clocks)])
    contexts = np.broadcast_to(contexts, (len(x), contexts.shape[1]))
    finite = np.isfinite(np.asarray(_rates(tracks.dynamics, x.T, contexts.T, 0 * x[:, 0]))).all(0)
    if observer is None:
        return finite
    # A logarithm may well start at minus infinity, before the first measurement.
    return finite & ~np.isnan(np.asarray(observe(observer, x))).any(1)


def _invert(observer: Pinned, values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """States that `observer` maps to `values`. NaN in the components that it does not see."""
    blank, measured, dtype = np.isnan(given), np.isfinite(values), working_dtype()

    def misfit(x: np.ndarray) -> np.ndarray:
        return np.where(measured, np.asarray(observe(observer, x.astype(dtype))) - values, 0)

    x, seen, stride = np.where(blank, 1.0, given), np.zeros_like(blank), np.ones((len(given), 1))
    with np.errstate(all="ignore"):
        for _ in range(60):  # Newton's method, with a step that halves where it fails.
            slopes = np.nan_to_num(
                np.asarray(slopes_of(observer, x.astype(dtype))), posinf=0, neginf=0
            )
            slopes = slopes * measured[..., None] * blank[:, None]
            seen |= (slopes != 0).any(1)
            before = misfit(x)
            step = stride * (np.linalg.pinv(slopes) @ np.nan_to_num(before)[..., None])[..., 0]
            if (abs(step) <= 1e-13 * abs(x)).all():
                break
            better = (misfit(x - step) ** 2).sum(1, keepdims=True) < (before**2).sum(
                1, keepdims=True
            )
            x, stride = np.where(better, x - step, x), np.where(better, 1.0, stride / 2)
    return np.where(seen, x, np.nan)
