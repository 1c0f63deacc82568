"""The round of `pairs.py` as the two programs that a plain call compiles: `runs` and `verdicts`.

They differ from a traced round only in what the host knows. It knows which method is due, so that
`runs` holds one, and the other is compiled only if some state needs it. And it knows the cloud's
target, which it works out between the two programs from the first runs of a sample.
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

_NOTHING = Attempt._make([None] * len(Attempt._fields))  # type: ignore[list-item]
_CARRIED = "status", "local_tol", "stiff", "explicit_steps", "excess", "steps"


class Settings(NamedTuple):
    """How to integrate the states of one cloud."""

    target: Target
    local_tol: float
    stiff: bool
    max_steps: float  # See `Control`, for this and for `overrun` and `explicit_steps`.
    most: int  # The most states that will come at once. It decides the shape of the programs.
    overrun: float = -np.inf
    explicit_steps: float = 0.0
    is_default: bool = False  # Whether the tolerance is.

    def limits(self) -> dict[str, np.ndarray]:
        """The parts of a `Control` that all the states share."""
        named = {
            "scale": self.target.scale,
            "max_steps": [self.max_steps],
            "overrun": [self.overrun],
        }
        return {name: np.asarray(value, working_dtype()) for name, value in named.items()}


def untried(count: int, settings: Settings) -> Attempt:
    """States before their first round. They have only the fields that are `carried`."""
    numbers = {
        "local_tol": settings.local_tol,
        "explicit_steps": settings.explicit_steps,
        "excess": np.nan,
        "steps": 0,
    }
    fields: dict[str, Any] = {
        name: np.full(count, a, working_dtype()) for name, a in numbers.items()
    }
    fields |= {"status": np.full(count, AGAIN, np.int8), "stiff": np.full(count, settings.stiff)}
    return _NOTHING._replace(**fields)


def carried(found: Attempt) -> Attempt:
    """The few numbers for each state that its next round needs. The other fields are None."""
    return _NOTHING._replace(**{name: getattr(found, name) for name in _CARRIED})


def is_due(found: Attempt, stiff: bool) -> Any:
    """Which states wait for a round by the implicit method, or else by the explicit one."""
    return (found.status == AGAIN) & (found.stiff == stiff)


def _with_points(job: Job, points: Array) -> Job:
    return job._replace(x=points[:, : job.system.m], per_state=points[:, job.system.m :])


class Lanes(NamedTuple):
    """What differs between the runs of one call."""

    points: Any  # (m + v,) An initial state, followed by its own parameters.
    local_tol: Any  # That of the round, and so of its coarse run. Zero leaves the lane idle.
    explicit_steps: Any  # See `Control`.
    is_coarse: Any


def runs(
    stiff: bool, width: int, lanes: Lanes, job: Job, limits: dict[str, Array], directions: list[Job]
) -> Runs:
    """One run in each of the `lanes`, by the implicit method or by the explicit one.

    The `job` holds what they share, and `limits` are those of `Settings`. See `batch.differentiate`
    for `width` and for the `directions`, which the lanes share too.
    """
    others = {
        "explicit_steps": lanes.explicit_steps,
        "sensitivity_factor": SENSITIVITY_FACTOR,
        **limits,
    }
    if job.options.check:
        chosen = pairs.control_of(lanes.local_tol, stiff, lanes.is_coarse, **others)
    else:
        chosen = control(lanes.local_tol, **others)
    job = _with_points(job, lanes.points)._replace(control=chosen)
    return batch.differentiate(job, directions, stiff=stiff, width=width, one_kernel=True)


def verdicts(
    dtype: np.dtype, own: tuple[Array, Attempt, list[Runs]], job: Job, target: Target
) -> Attempt:
    """`pairs.held_to`, on some points, their `carried` fields, and their runs.

    The fields of the result that would only repeat those are None: see `with_run`.
    """
    points, before, found = own
    before = before._replace(sensitivity_factor=jnp.full(1, SENSITIVITY_FACTOR, points.dtype))
    after = pairs.held_to(target, dtype, _with_points(job, points), before, found)
    names = {*_CARRIED, "values", "sensitivities", "error"} - {"steps"}
    return _NOTHING._replace(**{name: getattr(after, name) for name in names})


def with_run(after: Attempt, fine: Run) -> Attempt:
    """The result of `verdicts`, with the fine run that it is about."""
    return after._replace(run=fine, steps=fine.steps)
