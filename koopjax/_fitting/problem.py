"""The arguments of a fit, checked: the data, the field, and what is unknown."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from koopjax._fitting import initial, observations
from koopjax._fitting.losses import Loss
from koopjax._fitting.observations import Observations
from koopjax._flow.arguments import as_host
from koopjax._flow.dynamics import Dynamics, Pinned, require_concrete
from koopjax._flow.inputs import Forcing
from koopjax._flow.parameters import Layout
from koopjax._flow.target import as_observer, output_count
from koopjax._flow.tracks import Tracks


class Point(NamedTuple):
    """Values of the unknowns."""

    theta: Any  # (p,) The parameters that are not fixed.
    x0: Any  # (N, m)


def embed(dynamics: Dynamics, picks: tuple[Any, ...], theta: Any, xp: Any = np) -> Dynamics:
    """The dynamics with the free parameters at `theta`. See `Problem.picks`."""
    numbers = tuple(
        old if pick is None else xp.where(pick >= 0, theta[pick], old).astype(old.dtype)
        for old, pick in zip(dynamics.numbers, picks, strict=True)
    )
    return dataclasses.replace(dynamics, numbers=numbers)


@dataclasses.dataclass(frozen=True)
class Problem:
    f: Callable[..., Any]
    inputs: list[Any]  # One for all the runs, or one for each.
    data: Observations
    dynamics: Dynamics
    forcing: Forcing
    observer: Pinned | None
    loss: Loss
    layout: Layout
    free: np.ndarray  # Which of the layout's entries are fitted.
    picks: tuple[Any, ...]  # For each numeric leaf, its entries' places in theta, or -1, or None.
    bounds: np.ndarray  # (2, p)
    loose: tuple[int, ...]  # The components of the initial states that are fitted.
    guess: Point

    @property
    def unknowns(self) -> int:
        return len(self.guess.theta) + len(self.guess.x0) * len(self.loose)

    @property
    def span(self) -> float:
        return float(self.data.times.max())

    def tracks(self, theta: np.ndarray, horizon: float = np.inf) -> Tracks:
        """The runs at parameters `theta`, each up to the time `horizon` after its start."""
        dynamics = embed(self.dynamics, self.picks, theta)
        return Tracks(
            dynamics, self.forcing, self.data.starts, np.minimum(self.data.times, horizon)
        )


def state(
    f: Callable[..., Any],
    ts: Any,
    ys: Any,
    params: Any,
    *,
    x0: Any,
    fit_x0: Any,
    t0: Any,
    observe: Callable[..., Any] | None,
    sigma: Any,
    inputs: Any,
    loss: str | None,
    bounds: Any = None,
    fixed: Any = None,
) -> Problem:
    """Check the arguments that `fit` and `objective` share."""
    require_concrete(ts, ys, params, x0, t0, sigma)
    inputs = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    data = observations.read(ts, ys, sigma, t0, separate=len(inputs) > 1)
    runs, _, channels = data.values.shape
    if len(inputs) not in (1, runs):
        raise ValueError(
            f"inputs has {len(inputs)} entries for {runs} runs. Give one input for all the runs, "
            "or a list with one for each. Several channels go in one Signal."
        )
    if t0 is None and not np.all(fit_x0) and data.starts.any():
        first = data.starts[data.starts != 0][0]
        raise ValueError(
            f"x0 is known and the first time is {first:g}, so it is unclear when x0 holds. Pass "
            f"t0=0 if it holds at zero, or t0={first:g} if it holds at the first time."
        )
    forcing = Forcing(inputs * (len(data.starts) // len(inputs)))
    layout = Layout(params)
    values = layout.flatten(params)
    limits, free = _limits(layout, values, bounds, fixed)
    params, picks = _loosened(layout, values, free)
    if x0 is None:
        m = (
            channels
            if observe is None
            else initial.state_size(f, params, forcing, observe, channels)
        )
        x0 = np.full(m, np.nan)
    x0 = as_host("x0", x0)
    if (
        x0.ndim == 0
        or x0.shape[:-1] not in ((), (1,), (runs,))
        or not x0.size
        or np.isinf(x0).any()
    ):
        raise ValueError(
            f"x0 must be finite, of shape (m,), or ({runs}, m) for a state for each run, but its "
            f"shape is {x0.shape}."
        )
    m = x0.shape[-1]
    observer = as_observer(observe, m, "observe")
    if output_count(observer, m) != channels:
        raise ValueError(
            f"ys has {channels} channels, but {'observe gives' if observe else 'the state has'} "
            f"{output_count(observer, m)}. Say what was measured with observe=, or mark a missing "
            "channel with NaN."
        )
    if np.shape(fit_x0) not in ((), (m,)):
        raise ValueError(f"fit_x0 must be one flag, or one for each of the {m} components.")
    loose = np.broadcast_to(np.asarray(fit_x0, bool), m)
    dynamics = Dynamics.build(f, params, forcing, m)
    tracks = Tracks(dynamics, forcing, data.starts, data.times)
    for i in range(len(data.starts) if forcing.width else 0):
        tracks.course(i).check_inputs()
    x0 = initial.guess(np.broadcast_to(x0, (runs, m)), loose, data, observer, tracks)
    return Problem(
        f,
        inputs,
        data,
        dynamics,
        forcing,
        observer,
        Loss.named(loss),
        layout,
        free,
        picks,
        limits[:, free],
        tuple(np.flatnonzero(loose).tolist()),
        Point(values[free], x0),
    )


def _limits(
    layout: Layout, values: np.ndarray, bounds: Any, fixed: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's bounds, `(2, entries)`, and whether it is free."""
    limits = layout.ranges({} if bounds is None else bounds, "bounds")
    limits = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
    for name, value, (low, high) in zip(layout.names, values, limits.T, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"the guess for {name} is {value}. Give a finite one.")
        if not low <= value <= high:
            raise ValueError(
                f"the guess for {name}, {value:g}, is outside its bounds [{low:g}, {high:g}]. Move "
                "the guess inside, or widen the bounds."
            )
    free = limits[0] < limits[1]
    fixed = [fixed] if isinstance(fixed, str) else () if fixed is None else fixed
    if isinstance(fixed, list | tuple | set) and all(isinstance(name, str) for name in fixed):
        for name in fixed:
            free[layout.named(name, "fixed")] = False
        return limits, free
    try:
        if not all(np.asarray(flag).dtype == bool for flag in jax.tree.leaves(fixed)):
            raise TypeError("not flags")
        return limits, free & (layout.flatten(fixed) == 0)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"fixed must be a list of names from {layout.names[:12]}, or a pytree of flags shaped "
            f"like params, but got {fixed!r}."
        ) from error


def _loosened(layout: Layout, values: np.ndarray, free: np.ndarray) -> tuple[Any, tuple[Any, ...]]:
    """The parameters with floats in every leaf that is fitted, and `Problem.picks`."""
    places = layout.split(np.where(free, np.cumsum(free) - 1, -1).astype(np.int32))
    picks = tuple(place if (place >= 0).any() else None for place in places)
    parts = zip(picks, layout.numbers, layout.split(values), strict=True)
    return layout.rebuilt([old if pick is None else new for pick, old, new in parts]), picks
