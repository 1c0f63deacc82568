"""The tolerance on each value, and the integrator's first settings for it.

The default tolerance is relative to the size of each component along the motion, which only a run
can show. So a first round starts from the sizes of the initial state, and its runs then set the
`Target`. A component is *noisy* if it is zero or only the rounding of others. Its own size then
means nothing, and it is held to a small share of the largest component instead.

Arrays have a first axis of `N` states, or of 1 if the states share them. A state has `m`
components, `k` outputs at each time, and `Q` values in all.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._ode.job import Job, Run, across_lanes, uneven
from koopjax._problem.system import System
from koopjax._types import ArrayModule, EitherArray, Mask

_Array = TypeVar("_Array", Array, np.ndarray)

LOOSEST = 1e-5
"""The loosest local tolerance. Above it, steps are too long for their estimated error to hold."""

# Runs are made again if a component proves this many times smaller than its scale.
_MAX_SCALE_RATIO = 1e3
# The first local tolerance is this share of the relative tolerance on the result, which leaves room
# for errors to add up and grow.
_HEADROOM = 1e-2
# A component below this many roundings of the largest may be rounding itself.
_NOISE_ROUNDINGS = 100
# To see whether a tiny component is rounding, the others are moved by this many roundings.
_NUDGE_ROUNDINGS = 16
# That test is made at these shares of the extremes, since at one state a rounding may not show.
_TRIAL_SHARES = (1.0, 0.373, 0.107)
# A tiny component is rounding if the nudge could change it by this share over the time span.
_NOISE_CHANGE_SHARE = 1e-2
_COUNT_TOL = 0.5  # The tolerance on how often an event came, which must be exact.
_UNKNOWN_SCALE = 1e-6  # The scale of a component that shows none yet, as a share of the largest.
# `row_maximum` writes out its reduction for up to this many columns. With more, tracing each column
# costs as much as compiling the reduction would.
_MAX_UNROLLED_COLUMNS = 4


class Target(NamedTuple):
    """The accuracy that a state, or a whole cloud, is held to.

    The fields are JAX arrays in compiled code, and NumPy arrays on the host. On the host, `tol` and
    `columns` are None until a first run has shown the sizes.
    """

    tol: EitherArray  # (k,) The absolute tolerance on each output.
    columns: EitherArray  # (Q,) The absolute tolerance on each of a run's values.
    # (m,) In the step controller, a smaller component counts as having this size.
    scale: EitherArray


def default_tolerance(dtype: np.dtype) -> float:
    """Return the default tolerance, relative to the size of each component."""
    return 1e-8 if dtype == np.float64 else 3e-4


def row_maximum(rows: Array) -> Array:
    """Return the largest entry in each row of `(N, n)`. For flags, that is whether any is set.

    XLA compiles a kernel for each reduction, but can fuse a chain of elementwise maxima with the
    operations around it.
    """
    if not 0 < rows.shape[1] <= _MAX_UNROLLED_COLUMNS:
        return rows.max(1)
    return functools.reduce(lax.max, lax.split(rows, [1] * rows.shape[1], 1)).reshape(len(rows))


def _largest(size: Array) -> Array:
    """Return the largest of each state's sizes as `(N, 1)`, or 1 where all are zero."""
    top = row_maximum(size)[:, None]
    return jnp.where(top > 0, top, 1)


def is_tiny(size: _Array) -> _Array:
    """Return whether each component is as small as the rounding of the largest."""
    return size <= _NOISE_ROUNDINGS * np.finfo(working_dtype()).eps * size.max(-1, keepdims=True)


def rates_at_start(job: Job, states: Array) -> Array:
    """Return the field at the initial time, for `n` trial states of each of the job's `N` states.

    `states` and the result are `(n, N, m)`. Each trial has the parameters of its state in the job.
    """
    by_state = job.system, job.per_state, job.schedule.segments.context[:, 0]
    system, per_state, context = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), by_state)
    elapsed = jnp.zeros(1, states.dtype)
    return jax.vmap(
        lambda x: across_lanes(System.rate, system, x.T, per_state, context, elapsed).T
    )(states)


def _is_noise(job: Job, low: Array, high: Array) -> Mask:
    """Return which components `(N, m)` are only the rounding of others.

    `low` and `high` are the extremes of the motion. The test nudges the large components, and sees
    whether the rate of a tiny one responds. A trace of a chemical species is as tiny as rounding,
    but its rate hardly feels the last digits of the others.
    """
    x, span = jnp.where(-low > high, low, high), job.schedule.distances.max(-1, keepdims=True)
    tiny, nudge = is_tiny(abs(x)), _NUDGE_ROUNDINGS * np.finfo(working_dtype()).eps
    factors = np.outer(_TRIAL_SHARES, np.ones(x.shape[1]))
    factors = np.r_[factors, factors * (1 + nudge * uneven(x.shape[1], float).T)]
    nudged = jnp.where(tiny[None], x[None], x[None] * factors[:, None].astype(x.dtype))
    rates = rates_at_start(job, nudged)
    change = abs(rates[: len(_TRIAL_SHARES)] - rates[len(_TRIAL_SHARES) :])
    return tiny & ((change * span[None] > _NOISE_CHANGE_SHARE * abs(x)[None]).any(0) | (x == 0))


def _absolute_tolerances(size: Array, noisy: Mask, relative: Array | float) -> Array:
    """Return absolute tolerances that are `relative` times each `size`.

    A component that is `noisy` or zero gets some roundings of the largest component instead.
    """
    noise = _NOISE_ROUNDINGS * np.finfo(working_dtype()).eps * _largest(size)
    return jnp.where(noisy | (relative * size == 0), noise, relative * size)


def first_settings(
    tol: Array | None, size: Array, noisy: Mask, dtype: np.dtype, observed: bool
) -> tuple[Array, Array]:
    """Return the local tolerance `(N,)` and the scale `(N, m)` for a first round.

    Args:
        tol: The user's tolerance on each output, or None for the default.
        size: `(N, m)` how large each component is.
        noisy: `(N, m)` the components whose size means nothing.
        dtype: The type of the result.
        observed: Whether the outputs are observables, so that `tol` says nothing of the state.
    """
    scale = jnp.where(noisy, _UNKNOWN_SCALE * _largest(size), size)
    relative = jnp.full(len(size), default_tolerance(dtype))
    if tol is not None and not observed:
        # Steps then err in the proportions in which the components may.
        relative = 1 / jnp.maximum(row_maximum(size / tol), _HEADROOM / LOOSEST)
        # A state of zeros shows no size, and may grow far beyond its tolerance.
        relative = jnp.where(row_maximum(size) > 0, relative, default_tolerance(dtype))
        scale = jnp.broadcast_to(tol / relative[:, None], size.shape)
    return jnp.minimum(_HEADROOM * relative, LOOSEST), scale


def set_target(
    job: Job, tol: Array | None, size: Array, state_size: Array, noisy: Mask, dtype: np.dtype
) -> Target:
    """Return the `Target` for outputs of this `size` `(N, k)`, and states of `state_size` `(N, m)`.

    `tol` is the user's tolerance or None, and `noisy` marks components of the state. With events,
    the time and the state of the stop and the count of each event get tolerances too.
    """
    default, observed = default_tolerance(dtype), job.system.observer is not None
    noisy_outputs = noisy
    if observed:
        noisy_outputs = is_tiny(size) & (noisy & (state_size > 0)).any(-1, keepdims=True)
    output_tol = (
        _absolute_tolerances(size, noisy_outputs, default)
        if tol is None
        else jnp.broadcast_to(tol, size.shape)
    )
    columns = [jnp.tile(output_tol, (1, job.schedule.picks.shape[1]))]
    if job.system.events:
        span = job.schedule.distances.max(-1, keepdims=True)
        span = jnp.where(span > 0, span, 1)
        time_tol = default * span if tol is None else output_tol.max(-1, keepdims=True)
        relative = 1 / jnp.maximum((size / output_tol).max(-1, keepdims=True), 1 / LOOSEST)
        state_tol = _absolute_tolerances(state_size, noisy, relative) if observed else output_tol
        columns += [jnp.broadcast_to(time_tol, (len(size), 1)), state_tol]
        columns.append(jnp.full((len(size), job.system.events), _COUNT_TOL, state_tol.dtype))
    scale = first_settings(tol, state_size, noisy, dtype, observed)[1]
    return Target(output_tol, jnp.concatenate(columns, 1), scale)


def target_after(
    job: Job, tol: Array | None, run: Run, dtype: np.dtype, *, may_be_noise: bool = True
) -> Target:
    """Return the `Target` that the sizes in a run show. For a cloud, pass its usual state's run.

    A caller who knows that no component `is_tiny` without being zero can pass `may_be_noise=False`,
    which spares the program a copy of the field.
    """
    state_size = jnp.maximum(-run.low, run.high)
    noisy, needs_sizes = is_tiny(state_size), tol is None or job.system.observer is not None
    if needs_sizes and may_be_noise:
        noisy &= (state_size == 0) | _is_noise(job, run.low, run.high)
    return set_target(job, tol, run.size, state_size, noisy, dtype)


def rescaled(
    job: Job, tol: Array | None, used: Array, shown: Array, broke_off: Mask
) -> tuple[Array, Mask]:
    """Return the scale `(N, m)` for the next round, and whether each state's runs were blind.

    `used` is the scale that the runs were made with, and `shown` is the one that their sizes call
    for. The runs are *blind* if their steps took some component for far larger than it is. They
    then say little of it, and must be made again. The scale stays as it was where it follows from
    the user's `tol`, or where a run `broke_off`.
    """
    stays = broke_off[:, None] | (tol is not None and job.system.observer is None)
    scale = jnp.where(stays, used, shown)
    return scale, row_maximum(used > _MAX_SCALE_RATIO * scale)


def by_output(error: _Array, target: Target, times: int, xp: ArrayModule) -> _Array:
    """Return each output's largest error `(N, k)`, from the `error` of each value `(N, Q)`.

    `times` is the number of output times. An event's values count for every output, by the share of
    their tolerance that they use.
    """
    count = times * target.tol.shape[1]
    shares = (error / target.columns)[:, count:].max(1, keepdims=True, initial=0)
    outputs = error[:, :count].reshape(len(error), times, target.tol.shape[1]).max(1)
    return xp.maximum(outputs, shares * target.tol)
