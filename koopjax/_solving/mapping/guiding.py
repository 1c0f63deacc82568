"""What a cloud's first few states, the *guides*, show about all the others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._ode.job import Control, Job, control
from koopjax._solving.integrating.comparison import MARGIN
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.integrating.slopes import SLACK
from koopjax._solving.mapping.plan import GUIDES
from koopjax._solving.planning.carrying import DOUBT
from koopjax._solving.planning.galerkin import motion_box

_PATIENCE = 3.0
"""A run may take this many times the steps of the slowest guide, and then counts as failed. A node
in a corner of the box may be far harder to integrate than any state of the cloud."""

_GRACE = 64.0  # Further steps, for a motion that takes only a few.


class Guides(NamedTuple):
    values: Array  # (GUIDES, 1 + C, Q) With their slopes. NaN where either could not be had.
    tol: Array  # (1 + C, Q) That which the whole cloud is held to.
    error: Array  # (Q,) An estimate for their values, which a polynomial inherits.
    box: Array  # (2, D) Around their motion.
    level: Array  # These four are settings at which one run is as accurate as their fine runs.
    scale: Array
    stiff: Array
    patience: Array


def guides_of(block: Job, attempt: Attempt) -> Guides:
    """From a block whose first states are the guides, once its rounds are over."""
    own, attempt = jax.tree.map(lambda a: a[:GUIDES], (block.own, attempt))
    # The default tolerance follows each state's size, and a polynomial needs one for all of them.
    # That is the geometric mean over the random guides, in which small states count as large do.
    tol = jnp.exp(jnp.log(attempt.target.columns[GUIDES // 2 :]).mean(0, keepdims=True))
    stiff = attempt.stiff.any()
    return Guides(
        values=jnp.concatenate([attempt.values[:, None], attempt.slopes], 1),
        tol=jnp.concatenate([tol, jnp.maximum(tol, attempt.slope_tol.min(0))]),
        error=DOUBT * attempt.error.max(0),
        box=motion_box(*(jnp.concatenate([a, own], 1) for a in (attempt.low, attempt.high))),
        level=attempt.level.min() / jnp.where(stiff, MARGIN[True], MARGIN[False]),
        scale=attempt.target.scale.mean(0),
        stiff=stiff,
        patience=_PATIENCE * attempt.steps.max() + _GRACE,
    )


def single_runs(guides: Guides, is_used: Array) -> Control:
    """The control for one run in each lane that `is_used`, by the method that the guides took."""
    level, outlook = jnp.where(is_used, guides.level, 0), jnp.where(guides.stiff, 0, jnp.inf)
    return control(level, guides.scale, patience=guides.patience, outlook=outlook, slack=SLACK)


def excess(guides: Guides, values: Array) -> Array:
    """The largest error in other `values` for the guides, over its tolerance. Never NaN."""
    shares = abs(values - guides.values) / guides.tol[None]
    return jnp.where(jnp.isnan(shares), jnp.inf, shares).max()
