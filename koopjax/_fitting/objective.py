"""The cost of a fit as a pure function, for training loops and samplers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import nan_unless
from koopjax._compiling import compiled
from koopjax._fitting.engine import Engine, Unsolvable
from koopjax._fitting.losses import Loss
from koopjax._fitting.problem import Point, Problem, state
from koopjax._fitting.residuals import Residuals
from koopjax._flow.effort import planning


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Objective:
    """The sum of squared, weighted residuals, or the robust loss. Make one with `objective`.

    It is a pytree, and works under `jit`, `vmap` and both modes of differentiation. Its legs were
    chosen at the planned parameters, and their boxes follow the states. Once its own estimate of
    the error passes 0.01% of the size of the state, the result is NaN: plan again then.

    Attributes:
        x0: `(N, m)` the initial states that a call uses by default.
    """

    x0: Array
    _residuals: Residuals
    _noise: Array
    _limit: Array
    _loss: Loss = dataclasses.field(metadata={"static": True})

    def __call__(self, params: Any, x0: Any = None) -> Array:
        """The cost at `params`, from initial states `(m,)` or `(N, m)`."""
        x0 = self.x0 if x0 is None else jnp.asarray(x0, self.x0.dtype)
        if x0.shape not in (self.x0.shape, self.x0.shape[1:]):
            raise ValueError(f"x0 must have shape {self.x0.shape}, but its shape is {x0.shape}.")
        return _cost(self, self._residuals.dynamics.with_params(params), x0)


@compiled
def _cost(self: Objective, dynamics: Any, x0: Array) -> Array:
    outcome = self._residuals.of(dynamics, jnp.broadcast_to(x0, self.x0.shape))
    shrunk = self._loss.shrink(outcome.residuals, self._noise[None, None], jnp)
    return nan_unless((outcome.leg_error <= self._limit).all(), (shrunk**2).sum())


def plan_objective(problem: Problem, point: Point, noise: np.ndarray) -> Objective:
    """The objective, planned at `point` as accurately as any fit would."""
    with planning() as effort:
        engine = Engine(problem, effort, condense=False)
        try:
            engine.start(point, problem.span, 0.0)
        except Unsolvable:
            raise ValueError(
                "the model blows up, or cannot be solved, over the record at these params and x0. "
                "Start from other values, or use fit, which begins on a part of the record."
            ) from None
    limit = max(1e-4, 100 * engine.precision) * engine.scale
    x0, bend, most = (jnp.asarray(a, engine.dtype) for a in (point.x0, noise, limit))
    return Objective(x0, jax.device_put(engine.residuals), bend, most, problem.loss)


def objective(
    f: Callable[..., Any],
    ts: Any,
    ys: Any,
    params: Any,
    *,
    x0: Any = None,
    t0: Any = None,
    observe: Callable[[Array], Any] | None = None,
    sigma: Any = None,
    inputs: Any = None,
    loss: str | None = None,
) -> Objective:
    """The cost that `fit` minimises, as a pure function `cost(params)` or `cost(params, x0)`.

    The arguments are those of `fit`. Planning runs on the host, at `params`, so call this outside
    `jit`. A robust `loss` needs `sigma`, which says where it bends.

    Example:
        >>> ts = np.linspace(0, 2, 9)
        >>> cost = objective(lambda x, k: -k * x, ts, np.exp(-ts)[:, None], 0.5)
        >>> bool(jax.grad(cost)(0.5) < 0)
        True
    """
    if loss is not None and sigma is None:
        raise ValueError("a robust loss needs the noise level: pass sigma, or use fit.")
    problem = state(
        f,
        ts,
        ys,
        params,
        x0=x0,
        fit_x0=True,
        t0=t0,
        observe=observe,
        sigma=sigma,
        inputs=inputs,
        loss=loss,
    )
    return plan_objective(problem, problem.guess, np.ones(problem.data.values.shape[2]))
