"""The polynomials of a flow map that lead from the initial state to one time.

A map's outputs leave out its uncertain parameters. Here they are passed along unchanged, so that
every stage takes `m` numbers to `m` numbers, and is one-to-one as the flow of an ODE is.

In shapes, `S` counts the stages, `n` the terms, and `k` the components without those parameters.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame
from koopjax._maps.inversion.batches import length
from koopjax._maps.inversion.regions import UnitRegion
from koopjax._polynomials import kernels
from koopjax._polynomials.indices import Terms
from koopjax._types import StateBatch

ROUNDINGS = 8
"""The rounding error of a polynomial's value, in units of the precision times its size."""

# The planner's fit reproduces a parameter to this share of its range, even where it is hardest.
_PARAMETER_ERROR = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Passage:
    """The stages `first` to `last` of a chain, with the last one ending at the time asked for.

    These stages are the *passage* to that time.

    A stage's *unit coordinates* run from -1 to 1 across its box. Its values are states.
    """

    terms: Terms = dataclasses.field(metadata={"static": True})
    rows: Array  # (S, m, n) The coefficients of the state at each stage's end.
    boxes: Array  # (S, 2, m) Each stage's lower and upper corner.
    first: Array  # The index of the stage that starts from the initial state.
    last: Array  # The index of the stage that holds the time asked for.
    domain: UnitRegion  # The initial states, in the first stage's unit coordinates.
    frame: Frame | None
    bounds: Array  # (2, m) The least and the greatest value of each component of an initial state.
    accuracy: Array  # (m,) The most by which each component of the final state may be off.
    eps: Array  # The precision in which the map is stored.

    def half_widths(self, stage: Array) -> Array:
        """Return the half-widths `(m,)` of a stage's box."""
        return (self.boxes[stage, 1] - self.boxes[stage, 0]) / 2

    def from_unit(self, stage: Array, points: StateBatch) -> StateBatch:
        """Return the points of a stage's box that have some unit coordinates `(N, m)`."""
        return self.boxes[stage].mean(0)[None] + points * self.half_widths(stage)[None]

    def region(self, stage: Array) -> UnitRegion:
        """Return the region in which a stage holds: the domain for the first, or else its box."""
        ones = jnp.ones_like(self.accuracy)
        cube = UnitRegion(-ones, ones, jnp.zeros(len(ones), bool), self.domain.has_ball)
        return jax.tree.map(lambda a, b: jnp.where(stage == self.first, a, b), self.domain, cube)

    def stage_values(self, stage: Array, points: StateBatch) -> StateBatch:
        """Return the states at a stage's end, from its unit coordinates `(N, m)`."""
        ones = jnp.ones_like(self.accuracy)
        return kernels.evaluate(self.terms, self.rows[stage], points, -ones, ones)

    def final_states(self, points: StateBatch) -> StateBatch:
        """Return the states at the time asked for, from the first stage's unit coordinates."""
        if len(self.boxes) == 1:
            return self.stage_values(self.first, points)

        def advance(stage: Array, states: StateBatch) -> StateBatch:
            unit = (states - self.boxes[stage].mean(0)[None]) / self.half_widths(stage)[None]
            return self.stage_values(stage, jnp.where(stage == self.first, points, unit))

        def if_on_the_way(states: StateBatch, stage: Array) -> tuple[StateBatch, None]:
            is_on_the_way = (self.first <= stage) & (stage <= self.last)
            return lax.cond(is_on_the_way, advance, lambda _, same: same, stage, states), None

        return lax.scan(jax.checkpoint(if_on_the_way), points, jnp.arange(len(self.boxes)))[0]

    @property
    def is_flat(self) -> Array:
        """Whether the initial states do not vary along some axis, and so have no density."""
        if self.frame is None:
            return (self.bounds[0] == self.bounds[1]).any()
        return (self.frame.spread == 0).any()

    @property
    def axes(self) -> Array:
        """The change `(m, m)` in the initial state for each unit coordinate, as rows."""
        widths = self.half_widths(self.first)
        return jnp.diag(widths) if self.frame is None else widths[:, None] * self.frame.axes

    def initial_states(self, points: StateBatch) -> StateBatch:
        """Return the initial states at some unit coordinates `(N, m)` of the domain.

        Points on the surface are moved inward by a few roundings, so that the map accepts them.
        Derivatives ignore that move.
        """
        fixed = lax.stop_gradient(points)
        if self.frame is None:
            states = self.from_unit(self.first, fixed)
        else:
            rounding = (abs(self.bounds).max(0)[:, None] * jnp.abs(self.frame.inverse)).sum(0)
            margin = 2 * self.eps * length(rounding * self.frame.spread) / self.frame.radius
            inner = self.from_unit(self.first, self.domain.confine(fixed, 1 - margin))
            offsets = jnp.matmul(inner, self.frame.axes, precision="highest")
            states = jnp.add(self.frame.mean[None], offsets)
        states = lax.stop_gradient(jnp.clip(states, self.bounds[:1], self.bounds[1:]))
        return states + jnp.matmul(points - fixed, self.axes, precision="highest")


def passage_to(
    chain: Chain, frame: Frame | None, bounds: Array, outputs: Array, last: Array, accuracy: Array
) -> Passage:
    """Return the passage that ends with some outputs of a chain.

    Args:
        chain, frame: The flow map's polynomials and its coordinates.
        bounds: `(2, m)` its lower and upper corner.
        outputs: `(k, n)` the coefficients of the state's `k` components at the time asked for.
        last: The stage that those coefficients belong to.
        accuracy: `(k,)` the most by which those components may be off.
    """
    (stages, _, m), k, eps = chain.boxes.shape, len(outputs), jnp.finfo(outputs.dtype).eps
    places = jnp.arange(stages, dtype=last.dtype)
    # The passage begins at the latest stage, up to `last`, that starts from the initial state.
    first = jnp.where(chain.fresh & (places <= last), places, 0).max()

    # The parameters pass through unchanged, so their rows are the affine map from the last stage's
    # unit coordinates.
    centre, widths = chain.boxes[last].mean(0), (chain.boxes[last, 1] - chain.boxes[last, 0]) / 2
    axes = jnp.diag(widths)
    if frame is not None:  # Only the first stage lies along the Gaussian's axes.
        turned = frame.mean + (centre[:, None] * frame.axes).sum(0)
        centre = jnp.where(last == first, turned, centre)
        axes = jnp.where(last == first, widths[:, None] * frame.axes, axes)
    rows = jnp.concatenate([outputs, _affine_rows(chain.terms, centre, axes)[k:]])
    accuracy = jnp.concatenate([accuracy, _PARAMETER_ERROR * abs(axes).sum(0)[k:]])
    # Add the rounding of the constant term, whose polynomial has the value `0.5^(m / 2)`.
    accuracy += ROUNDINGS * eps * abs(rows[:, 0]) * 0.5 ** (m / 2)

    lower, upper = chain.boxes[first]
    limits = (chain.limits - (lower + upper)[None] / 2) / ((upper - lower)[None] / 2)
    is_round = jnp.zeros(m, bool) if frame is None else jnp.greater(frame.spread, 0)
    return Passage(
        terms=chain.terms,
        rows=jnp.asarray(chain.links).at[last].set(rows),
        boxes=jnp.asarray(chain.boxes),
        first=first,
        last=last,
        domain=UnitRegion(limits[0], limits[1], is_round, has_ball=frame is not None),
        frame=frame,
        bounds=bounds,
        accuracy=accuracy,
        eps=jnp.asarray(eps, outputs.dtype),
    )


def _affine_rows(terms: Terms, centre: Array, axes: Array) -> Array:
    """Return the coefficients `(m, n)` of `centre + z @ axes`, for unit coordinates `z`."""
    m = len(centre)
    linear = [terms.index(tuple(int(axis == i) for axis in range(m))) for i in range(m)]
    # The constant term is 0.5^(m / 2), and each linear term is that times 3^0.5 z.
    rows = jnp.zeros((m, len(terms)), centre.dtype).at[:, 0].set(centre)
    return rows.at[:, jnp.array(linear)].set(axes.T / 3**0.5) * 2 ** (m / 2)
