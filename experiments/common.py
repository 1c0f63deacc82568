"""What the experiments and the tests share: where the data is, and an independent truth."""

import os
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).resolve().parent.parent


def data_folder() -> Path:
    """The folder of public data: `KOOPJAX_DATA`, or `shared/data` beside the checkout."""
    return Path(os.environ.get("KOOPJAX_DATA", ROOT.parent / "shared" / "data"))


def truth(f, x0, ts, params=None, *, t0=0.0, inputs=None, breaks=()) -> np.ndarray:
    """States `(..., T, m)` from SciPy's DOP853 at its tightest setting.

    The integration restarts at every output time and at `breaks`, so nothing is interpolated.
    """
    x0, ts = np.asarray(x0, float), np.asarray(ts, float)
    m = x0.shape[-1]

    @jax.jit
    def rate(t, flat):
        drive = () if inputs is None else (inputs(t),)
        each = jax.vmap(lambda x: jax.numpy.asarray(f(x, params, *drive)))
        return each(flat.reshape(-1, m)).ravel()

    found = {t0: x0.ravel()}
    inside = [t for t in breaks if min(ts.min(), t0) < t < max(ts.max(), t0)]
    stops = np.unique(np.r_[ts, inside])
    atol = 1e-16 * np.broadcast_to(np.abs(x0).reshape(-1, m).max(0) + 1e-3, x0.shape).ravel()
    for side in (stops[stops > t0], stops[stops < t0][::-1]):
        for start, end in zip(np.r_[t0, side], side, strict=False):
            # A held input jumps at a break: stay strictly inside the interval.
            low, high = sorted((np.nextafter(start, end), np.nextafter(end, start)))
            run = solve_ivp(
                lambda t, x, low=low, high=high: np.asarray(rate(min(max(t, low), high), x)),
                (start, end),
                found[start],
                method="DOP853",
                rtol=3e-14,
                atol=atol,
            )
            found[end] = run.y[:, -1] if run.success else np.full(x0.size, np.nan)
    return np.stack([found[t].reshape(x0.shape) for t in ts], axis=-2)
