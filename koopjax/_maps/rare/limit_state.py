"""The user's `g`, through a flow map, as a function of independent standard normal variables.

Reliability analysis calls `g` the limit state function, and its value the margin. Failure is a
margin below zero. A box's uniform variables are the quantiles of the normal ones, so that one
method serves both kinds of map.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._maps import chain as chains
from koopjax._maps.chain import Chain
from koopjax._maps.distribution import Distribution
from koopjax._polynomials import batching
from koopjax._problem.arguments import require_concrete
from koopjax._problem.capture import Captured, capture
from koopjax._types import Scalar, Shape

BATCH = 2**12
"""Every call of the compiled function takes this many points, so that it is compiled only once."""

ON_THE_HOST = (
    "probability runs on the host, so call it outside jit, vmap and grad. Inside them, use moments."
)

# This many of the map's outputs stay in a core's cache until `g` reads them.
_OUTPUTS_AT_ONCE = 2**17
_FEWEST_AT_ONCE = 128  # With fewer states, reading the coefficients again would cost too much.
_ERROR_PATTERNS = 8  # This many random patterns of the map's error show its effect on a margin.


class LimitState:
    """Gives the margins of points on the host, and counts them.

    Attributes:
        dimension: The number `d` of variables.
        radius: Points that are farther from the origin count as being on this sphere.
        evaluations: How many margins have been computed.
    """

    def __init__(
        self, g: Callable[[Array], Scalar], chain: Chain, distribution: Distribution
    ) -> None:
        self.dimension, self.evaluations = len(distribution.axes), 0
        self.radius = np.inf if distribution.frame is None else float(distribution.frame.radius)
        self._shape = chain.table.shape[:2]
        captured = _captured(g, self._shape)
        require_concrete(ON_THE_HOST, captured)
        self._fixed = jax.device_put((captured, chain, distribution))
        self._no_error = jnp.zeros(self._shape)

    def __call__(self, points: np.ndarray, error: np.ndarray | None = None) -> np.ndarray:
        """Return the margins `(N,)` of points `(N, d)`, with any `error` added to the outputs."""
        count = len(points)
        if count % BATCH:
            points = np.pad(points, ((0, -count % BATCH), (0, 0)))
        offsets = self._no_error if error is None else error.astype(working_dtype())
        batches = points.astype(working_dtype(), copy=False).reshape(-1, BATCH, self.dimension)
        results = [_margins(self._fixed, offsets, batch) for batch in batches]
        margins, is_lost = np.concatenate(results, dtype=float)[:count].T
        self.evaluations += count
        if is_lost.any():
            raise ValueError(
                "some initial states leave the map's later boxes. Plan on a larger box."
            )
        if error is None and np.isnan(margins).any():
            raise ValueError(
                "g returned NaN for some trajectories of the map's domain, so it is unknown "
                "whether they fail. Make it a number for all of them, for example with jnp.maximum "
                "under a root or a logarithm."
            )
        return margins

    def share_in_doubt(
        self, points: np.ndarray, error: np.ndarray, rng: np.random.Generator
    ) -> float:
        """Return the share of failing `points` that might not fail but for the map's error.

        `error`, `(k,)`, is the size of that error in each of the `k` outputs.
        """
        margins = self(points)
        patterns = error * rng.standard_normal((_ERROR_PATTERNS, *self._shape))
        with np.errstate(invalid="ignore"):
            effects = np.array([self(points, pattern) - margins for pattern in patterns])
        return float(np.mean(np.sqrt(np.mean(effects**2, axis=0)) > -margins))


def _captured(g: Callable[[Array], Scalar], shape: Shape) -> Captured:
    """Check and capture `g`, for one trajectory of this `shape`."""
    if not callable(g):
        raise TypeError(
            f"g must be a function of one trajectory {shape}, which is negative if it fails, such "
            f"as lambda ys: 5.0 - ys[-1, 0]. It is a {type(g).__name__}."
        )

    def margin(ys: Array) -> Array:
        value = jnp.asarray(g(ys))
        if value.size != 1 or value.dtype == bool or jnp.iscomplexobj(value):
            raise ValueError(
                f"g must return one real number for one trajectory {shape}, which is negative if "
                f"it fails, but it returns {value.dtype} of shape {value.shape}. For ys[-1, 0] > "
                "5, return 5 - ys[-1, 0]. If there are several ways to fail, return the least."
            )
        return value.reshape(()).astype(ys.dtype)

    try:
        return capture(margin, np.zeros(shape, working_dtype()))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "g must be traceable: use jax.numpy in place of numpy and math, jnp.minimum in place "
            "of min, and jnp.where in place of if."
        ) from error


@kept
def _margins(fixed: tuple[Captured, Chain, Distribution], error: Array, points: Array) -> Array:
    """Return `(N, 2)`: each point's margin, and 1 if the map has no trajectory for it."""

    def one_chunk(fixed: tuple[Captured, Chain, Distribution], points: Array) -> Array:
        g, chain, distribution = fixed
        u = points.reshape(-1, points.shape[-1])
        # The error function turns a standard normal variable into a uniform one on [-1, 1].
        u = u if distribution.is_normal else jax.lax.erf(u / 2**0.5)
        ys = chains.evaluate(chain, distribution.states(u), distribution.frame)
        is_lost = jnp.isnan(ys[:, :, 0]).any(1)
        columns = jnp.stack([jax.vmap(g)(ys + error[None]), is_lost.astype(ys.dtype)], axis=1)
        return columns.reshape(*points.shape[:-1], 2)

    size = max(_OUTPUTS_AT_ONCE // error.size, _FEWEST_AT_ONCE)
    return batching.map_chunks(one_chunk, fixed, points, size)
