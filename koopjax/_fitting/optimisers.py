"""One round of an optimiser, in coordinates that were scaled at its start.

The caller judges convergence from the linearisation, the same way for every optimiser.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from scipy.sparse.linalg import LinearOperator

from koopjax._checks import nan_unless
from koopjax._compiling import compiled
from koopjax._fitting.engine import Engine
from koopjax._fitting.linear import Coordinates, Linearised
from koopjax._fitting.losses import Loss
from koopjax._fitting.problem import Point
from koopjax._fitting.residuals import Residuals

Visit = Callable[[Point], Linearised | None]
"""Told of each better point. Gives the linearisation there, or None to end the round."""

_DENSE = 40  # Up to this many unknowns, the Jacobian is factorised whole.


class _EndOfRound(Exception):
    pass


def trust_region(engine: Engine, start: Linearised, reach: float, visit: Visit) -> None:
    """SciPy's trust-region Gauss-Newton method. Its first step is at most `reach`."""
    loose, unit = engine.problem.loose, np.sqrt(start.cost)
    frame = start.coordinates(reach * unit, loose, whiten=False)
    scales, p = np.diag(frame.for_theta), len(frame.for_theta)
    room = np.full((2, frame.size), [[-np.inf], [np.inf]])
    room[:, :p] = (frame.bounds - frame.origin.theta) / scales
    # SciPy takes the size of the first point for the first radius.
    offset = np.full(frame.size, frame.size**-0.5)
    first = [start]

    def terms(z: np.ndarray) -> np.ndarray:
        # SciPy moves a first point off its bound. Keep the values that go with `start`.
        return engine.trial(start.point if first else frame.point(z - offset)) / unit

    def jacobian(z: np.ndarray) -> Any:
        here = first.pop() if first else visit(frame.point(z - offset))
        if here is None:
            raise _EndOfRound
        A = (here.A + here.B @ frame.coupling[: len(here.B), loose]) if loose else here.A
        A = np.vstack([A.reshape(here.r.size, p), np.diag(here.prior[0]), np.zeros((1, p))])
        B = here.B @ frame.for_x0[:, loose] if loose else here.B
        operator = _blocks(A * (scales / unit), B / unit)
        return operator @ np.eye(frame.size) if frame.size <= max(_DENSE, p) else operator

    with contextlib.suppress(_EndOfRound):
        scipy.optimize.least_squares(
            terms,
            offset,
            jacobian,
            room + offset,
            x_scale=1.0,
            ftol=1e-15,
            xtol=1e-13,
            gtol=None,
            max_nfev=30,
            tr_options={}
            if frame.size <= max(_DENSE, p)
            else {"atol": 1e-10, "btol": 1e-10, "maxiter": 50 + 4 * p},
        )


def _blocks(A: np.ndarray, B: np.ndarray) -> LinearOperator:
    """The matrix with dense columns `A`, then a block of `B`, `(N, S, q)`, for each run."""
    (runs, samples, q), p = B.shape, A.shape[1]

    def times(z: np.ndarray) -> np.ndarray:
        z = z.reshape(len(z), -1)
        product = A @ z[:p]
        if q:
            product[: runs * samples] += (B @ z[p:].reshape(runs, q, -1)).reshape(
                runs * samples, -1
            )
        return product

    def transposed(r: np.ndarray) -> np.ndarray:
        r = r.ravel()
        return np.r_[r @ A, (r[: runs * samples].reshape(runs, 1, samples) @ B).ravel()]

    shape = (len(A), p + runs * q)
    return LinearOperator(shape, matvec=times, matmat=times, rmatvec=transposed, dtype=float)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Cost:
    """The cost as a function of the coordinates, scaled to a Hessian near the identity."""

    loss: Loss = dataclasses.field(metadata={"static": True})
    residuals: Residuals
    frame: Coordinates
    noise: Any
    prior: Any
    guess: Any
    usable: Any  # The largest errors of the legs and of condensing.
    unit: Any

    def __call__(self, z: Array) -> Array:
        point = self.frame.point(z, jnp)
        outcome = self.residuals(point)
        shrunk = self.loss.shrink(outcome.residuals, self.noise[None, None], jnp)
        cost = (shrunk**2).sum() + ((self.prior * (point.theta - self.guess)) ** 2).sum()
        held = (outcome.leg_error <= self.usable[0]).all() & (
            outcome.misfit <= self.usable[1]
        ).all()
        return nan_unless(held, cost / (2 * self.unit**2))


@functools.partial(compiled, static_argnums=0)
def _step(optimizer: Any, cost: _Cost, z: Array, state: Any) -> tuple[Array, Array, Any]:
    import optax

    value, gradient = jax.value_and_grad(cost)(z)
    extra = {"value": value, "grad": gradient, "value_fn": lambda z: cost(z)}
    updates, state = optax.with_extra_args_support(optimizer).update(gradient, state, z, **extra)
    return value, z + updates, state


def first_order(
    optimizer: Any, engine: Engine, start: Linearised, reach: float, visit: Visit
) -> None:
    """Steps of an optax transformation, until they stop paying or have got what there was to get.

    The optimum is expected about `reach` away in each coordinate, whatever the parameters' units,
    and however close it already is. So a fixed learning rate goes on converging, round after round.
    """
    problem = engine.problem
    unit = np.sqrt(start.gain / problem.unknowns) * min(reach, 1.0)
    frame = start.coordinates(unit, problem.loose, whiten=True)
    usable = engine.usable * engine.scale, 30 * engine.usable * problem.data.spread
    arrays = frame, engine.noise, engine.prior, problem.guess.theta, usable, np.asarray(unit)
    narrowed = jax.tree.map(lambda a: a.astype(engine.dtype), arrays)
    cost = jax.device_put(_Cost(problem.loss, engine.residuals, *narrowed))
    z = jnp.zeros(frame.size, engine.dtype)
    state, best, lowest, waited = optimizer.init(z), z, start.cost, 0
    for _ in range(2000):
        value, following, state = _step(optimizer, cost, z, state)
        value = float(value) * 2 * unit**2
        left = lowest - (start.cost - start.gain)
        waited = 0 if value < lowest - 1e-3 * max(left, 1e-3 * start.gain) else waited + 1
        if value < lowest:
            best, lowest = z, value
        engine.effort.spend(0)
        if not np.isfinite(value) or waited > 30 or abs(left) < 1e-3 * start.gain:
            break
        z = following
    if lowest < start.cost:
        visit(frame.point(np.asarray(best, float)))
