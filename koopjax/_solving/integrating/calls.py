"""The round of `pairs.py` as the two programs that a plain call compiles: `runs` and `verdicts`.

They differ from a traced round only in what the host knows. It knows which method is due, so `runs`
holds only that method, explicit or implicit, and the other is compiled only if some state needs it.
It also knows the cloud's target, which it works out between the two programs from the first runs of
a sample.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._ode import batch
from koopjax._ode.job import Job, Run, control
from koopjax._solving.integrating import pairs
from koopjax._solving.integrating.comparison import AGAIN
from koopjax._solving.integrating.derivative_check import SENSITIVITY_FACTOR
from koopjax._solving.integrating.pairs import Attempt, Runs
from koopjax._solving.integrating.tolerance import Target
from koopjax._types import AnyArray, Mask

# Here an `Attempt` has None in the fields that are not needed, so they are never stored or copied.
_BLANK = Attempt._make([None] * len(Attempt._fields))  # type: ignore[list-item]
_NEXT_ROUND_FIELDS = "status", "local_tol", "stiff", "explicit_steps", "error_ratio", "steps"


class Settings(NamedTuple):
    """How to integrate the states of one cloud."""

    target: Target
    local_tol: float  # The local tolerance of the first round's coarse run.
    stiff: bool  # Whether the implicit method is used.
    max_steps: float  # After this many steps, a state is postponed to a later round.
    max_states: int  # The most states that will come at once. It decides the shape of the programs.
    overrun: float = -np.inf  # Until this long after t0, a state goes on past its event.
    explicit_steps: float = 0.0  # The explicit steps that a stiff state would need, if known.
    is_default: bool = False  # Whether the tolerance is the default one.

    def limits(self) -> dict[str, np.ndarray]:
        """Return the fields of a `Control` that all the states share."""
        fields = {
            "scale": self.target.scale,
            "max_steps": [self.max_steps],
            "overrun": [self.overrun],
        }
        return {name: np.asarray(value, working_dtype()) for name, value in fields.items()}


def untried(count: int, settings: Settings) -> Attempt:
    """Return the `Attempt` of `count` states before their first round.

    It has only the fields that `for_next_round` keeps, and None for the others.
    """
    numbers = {
        "local_tol": settings.local_tol,
        "explicit_steps": settings.explicit_steps,
        "error_ratio": np.nan,
        "steps": 0,
    }
    fields: dict[str, Any] = {
        name: np.full(count, a, working_dtype()) for name, a in numbers.items()
    }
    fields |= {"status": np.full(count, AGAIN, np.int8), "stiff": np.full(count, settings.stiff)}
    return _BLANK._replace(**fields)


def for_next_round(attempt: Attempt) -> Attempt:
    """Return the few numbers that each state's next round needs, with None for the rest."""
    return _BLANK._replace(**{name: getattr(attempt, name) for name in _NEXT_ROUND_FIELDS})


def is_due(attempt: Attempt, stiff: bool) -> Mask:
    """Return which states need a round by the implicit method if `stiff`, else by the explicit."""
    return (attempt.status == AGAIN) & (attempt.stiff == stiff)


def _with_points(job: Job, points: AnyArray) -> Job:
    """Return the `job` with the initial states and per-state parameters of some `points`."""
    return job._replace(x=points[:, : job.system.m], per_state=points[:, job.system.m :])


class Lanes(NamedTuple):
    """What differs between the runs of one call."""

    points: AnyArray  # (m + v,) An initial state, followed by its `v` per-state parameters.
    local_tol: AnyArray  # The local tolerance of the round's coarse run. Zero leaves the lane idle.
    explicit_steps: AnyArray  # The explicit steps that a stiff state would need: see `Control`.
    is_coarse: AnyArray  # Whether the lane makes the coarse run, and not the fine one.


def runs(
    stiff: bool, width: int, lanes: Lanes, job: Job, limits: dict[str, Array], directions: list[Job]
) -> Runs:
    """Make one run in each of the `lanes`, by the implicit method if `stiff`, else the explicit.

    The `job` holds what the lanes share, and `limits` is the result of `Settings.limits`. See
    `batch.differentiate` for `width` and for the `directions`, which the lanes share too.
    """
    control_fields: dict[str, Any] = {
        "explicit_steps": lanes.explicit_steps,
        "sensitivity_factor": SENSITIVITY_FACTOR,
        **limits,
    }
    if job.options.check:
        lane_control = pairs.control_of(lanes.local_tol, stiff, lanes.is_coarse, **control_fields)
    else:
        lane_control = control(lanes.local_tol, **control_fields)
    job = _with_points(job, lanes.points)._replace(control=lane_control)
    return batch.differentiate(job, directions, stiff=stiff, width=width, one_kernel=True)


def verdicts(
    dtype: np.dtype, per_state: tuple[Array, Attempt, list[Runs]], job: Job, target: Target
) -> Attempt:
    """Judge a round's runs against the cloud's `target`, by `pairs.held_to`.

    `per_state` holds the points, their progress before this round as `for_next_round` gives it, and
    their coarse and fine runs. The fields of the result that would only repeat the fine run are
    None: see `with_run`.
    """
    points, before, both_runs = per_state
    before = before._replace(sensitivity_factor=jnp.full(1, SENSITIVITY_FACTOR, points.dtype))
    after = pairs.held_to(target, dtype, _with_points(job, points), before, both_runs)
    names = {*_NEXT_ROUND_FIELDS, "values", "sensitivities", "error"} - {"steps"}
    return _BLANK._replace(**{name: getattr(after, name) for name in names})


def with_run(after: Attempt, fine: Run) -> Attempt:
    """Complete a result of `verdicts` with the fine run that it judged."""
    return after._replace(run=fine, steps=fine.steps)
