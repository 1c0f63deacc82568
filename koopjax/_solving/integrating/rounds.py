"""The rounds of the direct method: two runs of each state, until every state has its verdict.

These functions serve samples on the host, blocks on a device, and traced code alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from koopjax._checks import working_dtype
from koopjax._ode.job import Control, Job, Run, control
from koopjax._ode.status import IDLE, Status
from koopjax._solving.integrating.comparison import AGAIN, MARGIN, STRIDE, judge, reached
from koopjax._solving.integrating.tolerance import Target

_FLUKE = 30.0
"""Where a tenth of the states miss the tolerance by this factor, those that pass may be lucky."""

_MORE_PATIENCE = 16.0  # A postponed state gets this many times more steps in the next round.


class Settings(NamedTuple):
    """How to integrate the states of one cloud."""

    target: Target
    level: float
    stiff: bool
    patience: float
    most: int  # The most states in one call: see `batch.run`.
    overrun: float = -np.inf
    outlook: Any = 0.0  # See `Control`. One number, or one for each state.
    is_default: bool = False  # Whether the tolerance is.


class Checked(NamedTuple):
    """For each state: its latest fine run, and the `Verdict` on it."""

    run: Run
    status: Any
    error: Any  # (Q,)
    excess: Any  # NaN before the first round.
    level: Any
    stiff: Any
    outlook: Any


class Block(NamedTuple):
    """Some states of a cloud."""

    rows: Any
    points: Any
    found: Checked


class Summary(NamedTuple):
    passed: Any
    failed: Any
    error: Any  # (Q,) Each value's largest, among the states that passed.


def summary(found: Checked, xp: Any) -> Summary:
    good = found.status == int(Status.OK)
    error = xp.where(good[:, None], found.error, 0).max(0)
    return Summary(good.sum(), (found.status > 0).sum(), error)


def untried(count: int, level: Any, stiff: Any, outlook: Any, xp: Any) -> Checked:
    """States before their first round. They have no `run` and no `error` yet."""
    numbers = (xp.full(count, value, working_dtype()) for value in (np.nan, level, outlook))
    excess, level, outlook = numbers
    status, nothing = xp.full(count, AGAIN, np.int8), cast(Any, None)
    return Checked(nothing, status, nothing, excess, level, xp.full(count, stiff, bool), outlook)


def is_due(found: Checked, stiff: Any) -> Any:
    """Which states wait for a round by the implicit method, or else by the explicit one."""
    return (found.status == AGAIN) & (found.stiff == stiff)


def count_due(found: Checked, xp: Any) -> Any:
    """How many wait for the explicit method, and how many for the implicit one."""
    return xp.stack([is_due(found, stiff).sum() for stiff in (False, True)])


def controls(level: Any, stiff: Any, is_coarse: Any, scale: Any, **limits: Any) -> Control:
    """For the coarse run of a round at this `level`, or for the fine one."""
    xp = level.__array_namespace__()
    level = xp.where(is_coarse, level, level / xp.where(stiff, MARGIN[True], MARGIN[False]))
    return control(level, scale, jitter=is_coarse, stride=xp.where(is_coarse, 1, STRIDE), **limits)


def judged(
    job: Job,
    before: Any,
    runs: tuple[Run, Run],
    target: Target,
    dtype: np.dtype,
    xp: Any,
    further: Any = 0.0,
    is_blind: Any = False,
) -> Checked:
    """The states after a round, from its coarse and its fine run: see `judge`.

    Those whose runs were made on too large a scale go again as they are: see `rescaled`.
    """
    found = Checked(runs[1], *judge(job, *runs, target.columns, before, dtype, xp, further))
    again = is_blind & (found.status != IDLE)
    return found._replace(
        status=xp.where(again, np.int8(AGAIN), found.status),
        level=xp.where(again, before.level, found.level),
    )


def without_flukes(before: Checked, found: Checked, xp: Any) -> Checked:
    """If a cloud's first round went badly for many states, those that passed go again too."""
    compared = xp.isnan(before.excess) & xp.isfinite(found.excess)
    is_doubtful = (compared & (found.excess > _FLUKE)).sum() > xp.maximum(compared.sum() / 10, 1)
    has_room = before.level > _FLUKE * np.finfo(working_dtype()).eps
    lucky = is_doubtful & has_room & (found.status == int(Status.OK))
    return found._replace(
        status=xp.where(lucky, np.int8(AGAIN), found.status),
        level=xp.where(lucky, before.level / _FLUKE, found.level),
    )


def until_judged(
    one_round: Callable[[Checked, Settings], tuple[Checked, Any]],
    found: Checked,
    due: Any,
    settings: Settings,
) -> Checked:
    """Rounds while any state is `due`: see `count_due`, which `one_round` also returns.

    The host drives this loop, so that a method is compiled only once some state needs it.
    """
    while any(due):
        found, due = one_round(found, settings._replace(stiff=not due[0]))
        settings = settings._replace(patience=settings.patience * _MORE_PATIENCE)
    return found


def results(job: Job, values: Any, status: Any, xp: Any) -> Any:
    """The fine runs' `values`, with NaN for a state that failed and for what comes after a stop."""
    exists = reached(job, values, xp) & (status == int(Status.OK))[:, None]
    return xp.where(exists, values, np.nan)
