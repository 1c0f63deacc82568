"""The *pilot states*: the first few states of a cloud, which are integrated with full care.

They show what the rest of the cloud needs: its tolerance, the box that its motion fills, and
settings at which a single run of the integrator is accurate enough. The polynomial grows until it
matches them.

In the shapes, `C` counts the directions of the sensitivities, and `D` is the length of a point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._ode.job import Control, Job, control
from koopjax._solving.integrating.comparison import MARGIN
from koopjax._solving.integrating.derivative_check import SENSITIVITY_FACTOR
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.mapping.plan import PILOTS
from koopjax._solving.planning.galerkin import motion_box
from koopjax._solving.planning.request import FINE_ERROR_SHARE

_MAX_STEP_FACTOR = 3.0
"""A run may take this many times the steps of the slowest pilot state, and then counts as failed. A
node in a corner of the box may be far harder to integrate than any state of the cloud.
"""

_EXTRA_STEPS = 64.0  # A run may take this many steps more, in case the pilot states took very few.


class Pilots(NamedTuple):
    """The solutions of the pilot states, and what they show about the whole cloud."""

    values: Array  # (PILOTS, 1 + C, Q) The values and their sensitivities, or NaN if they failed.
    tol: Array  # (1 + C, Q) The tolerance that the whole cloud is held to.
    error: Array  # (Q,) The estimated error of their values, which a polynomial inherits.
    box: Array  # (2, D) The corners of a box around their motion.
    # With the settings below, one run is as accurate as the fine runs of the pilot states.
    local_tol: Array  # The error allowed in one step.
    scale: Array  # (m,) A component below its scale counts as having that size.
    stiff: Array  # Whether to take the implicit method.
    max_steps: Array  # A run that needs more steps counts as failed.


def pilots_of(block: Job, attempt: Attempt) -> Pilots:
    """Summarise the pilot states, which lead the `block`, from the `attempt` that judged them."""
    per_state, attempt = jax.tree.map(lambda a: a[:PILOTS], (block.per_state, attempt))
    # The default tolerance follows each state's size, but a polynomial needs one tolerance for all
    # the states. That is the geometric mean over the random pilot states, which are the second
    # half, so that large states do not dominate.
    tol = jnp.exp(jnp.log(attempt.target.columns[PILOTS // 2 :]).mean(0, keepdims=True))
    stiff = attempt.stiff.any()
    return Pilots(
        values=jnp.concatenate([attempt.values[:, None], attempt.sensitivities], 1),
        tol=jnp.concatenate([tol, jnp.maximum(tol, attempt.sensitivity_tol.min(0))]),
        error=FINE_ERROR_SHARE * attempt.error.max(0),
        box=motion_box(*(jnp.concatenate([a, per_state], 1) for a in (attempt.low, attempt.high))),
        local_tol=attempt.local_tol.min() / jnp.where(stiff, MARGIN[True], MARGIN[False]),
        scale=attempt.target.scale.mean(0),
        stiff=stiff,
        max_steps=_MAX_STEP_FACTOR * attempt.steps.max() + _EXTRA_STEPS,
    )


def single_run_control(pilots: Pilots, is_used: Array) -> Control:
    """Return the control for one run in each lane, by the method that the pilot states took.

    A lane that `is_used` does not mark gets a local tolerance of zero, which leaves it idle.
    """
    local_tol = jnp.where(is_used, pilots.local_tol, 0)
    # These counts stop the explicit and the implicit method from handing a state to each other.
    explicit_steps = jnp.where(pilots.stiff, 0, jnp.inf)
    return control(
        local_tol,
        pilots.scale,
        max_steps=pilots.max_steps,
        explicit_steps=explicit_steps,
        sensitivity_factor=SENSITIVITY_FACTOR,
    )


def error_ratio(pilots: Pilots, values: Array) -> Array:
    """Return the largest error of approximate `values` for the pilot states, over its tolerance.

    `values` is shaped like `pilots.values`. A NaN counts as an infinite error.
    """
    ratios = abs(values - pilots.values) / pilots.tol[None]
    return jnp.where(jnp.isnan(ratios), jnp.inf, ratios).max()
