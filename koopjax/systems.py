"""Ready-made vector fields.

Each is a plain function `f(x, params=None)` of one state. `params` is `None`, or a dict that
overrides some of the defaults named in the function's docstring: `duffing(x, {"eps": 0.1})`.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from koopjax._types import Scalar

__all__ = [
    "cr3bp",
    "duffing",
    "henon_heiles",
    "lorenz",
    "lotka_volterra",
    "pendulum",
    "van_der_pol",
]

_Params = Mapping[str, Scalar] | None


def _checked_state(system: str, x: ArrayLike, size: int) -> Array:
    """Return `x` as an array, or raise an error that names the `system` unless it is `(size,)`."""
    x = jnp.asarray(x)
    if x.shape != (size,):
        raise ValueError(
            f"{system} takes one state of shape ({size},), but got shape {x.shape}. Give the "
            f"box and the states {size} components, and use jax.vmap for a batch."
        )
    return x


def _parameter_values(system: str, params: _Params, **defaults: float) -> list[Scalar]:
    """Return the parameters in the order of `defaults`, with the user's overrides applied."""
    params = {} if params is None else params
    if not isinstance(params, Mapping):
        raise TypeError(
            f"{system} takes its parameters as None or a dict with keys among "
            f"{list(defaults)}, but got {type(params).__name__}."
        )
    if unknown := [name for name in params if name not in defaults]:
        raise ValueError(
            f"{system} has no parameter {', '.join(map(repr, unknown))}. "
            f"Choose among {list(defaults)}."
        )
    return [params.get(name, default) for name, default in defaults.items()]


def duffing(x: ArrayLike, params: _Params = None) -> Array:
    """A mass on a cubic spring, with state `(q, p)`: position and momentum.

        q' = p / mass
        p' = -stiffness (q + scale^2 eps q^3) - damping q'

    Defaults: `mass=1`, `stiffness=1`, `scale=1`, `eps=0.001`, `damping=0`.
    """
    q, p = _checked_state("duffing", x, 2)
    mass, stiffness, scale, eps, damping = _parameter_values(
        "duffing", params, mass=1.0, stiffness=1.0, scale=1.0, eps=0.001, damping=0.0
    )
    velocity = p / mass
    return jnp.stack([velocity, -stiffness * (q + scale**2 * eps * q**3) - damping * velocity])


def pendulum(x: ArrayLike, params: _Params = None) -> Array:
    """A pendulum, with state `(q, p)`: the angle from straight down and its rate.

        q' = p
        p' = -w2 sin q - damping p

    Defaults: `w2=1` (the squared frequency of small swings), `damping=0`.
    """
    q, p = _checked_state("pendulum", x, 2)
    w2, damping = _parameter_values("pendulum", params, w2=1.0, damping=0.0)
    return jnp.stack([p, -w2 * jnp.sin(q) - damping * p])


def van_der_pol(x: ArrayLike, params: _Params = None) -> Array:
    """The Van der Pol oscillator, with state `(q, p)`.

        q' = p
        p' = mu (1 - q^2) p - q

    Default: `mu=1`.
    """
    q, p = _checked_state("van_der_pol", x, 2)
    (mu,) = _parameter_values("van_der_pol", params, mu=1.0)
    return jnp.stack([p, mu * (1 - q**2) * p - q])


def lotka_volterra(x: ArrayLike, params: _Params = None) -> Array:
    """Prey and predators, with state `(u, v)` in that order.

        u' = (alpha - beta v) u
        v' = (delta u - gamma) v

    Defaults: `alpha=0.55`, `beta=0.028`, `gamma=0.8`, `delta=0.024`.
    """
    u, v = _checked_state("lotka_volterra", x, 2)
    alpha, beta, gamma, delta = _parameter_values(
        "lotka_volterra", params, alpha=0.55, beta=0.028, gamma=0.8, delta=0.024
    )
    return jnp.stack([(alpha - beta * v) * u, (delta * u - gamma) * v])


def lorenz(x: ArrayLike, params: _Params = None) -> Array:
    """The Lorenz system, with state `(x, y, z)`.

        x' = sigma (y - x)
        y' = x (rho - z) - y
        z' = x y - beta z

    Defaults: `sigma=10`, `rho=28`, `beta=8/3`.
    """
    x, y, z = _checked_state("lorenz", x, 3)
    sigma, rho, beta = _parameter_values("lorenz", params, sigma=10.0, rho=28.0, beta=8 / 3)
    return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


def henon_heiles(x: ArrayLike, params: _Params = None) -> Array:
    """The Hénon-Heiles system, with state `(x, y, x', y')`.

        x'' = -x - 2 coupling x y
        y'' = -y - coupling (x^2 - y^2)

    Default: `coupling=1`.
    """
    x, y, vx, vy = _checked_state("henon_heiles", x, 4)
    (coupling,) = _parameter_values("henon_heiles", params, coupling=1.0)
    return jnp.stack([vx, vy, -x - 2 * coupling * x * y, -y - coupling * (x**2 - y**2)])


def cr3bp(x: ArrayLike, params: _Params = None) -> Array:
    """The circular restricted three-body problem, with state `(x, y, z, x', y', z')`.

    The frame rotates with the two bodies, which sit at `x = -mu` and `x = 1 - mu`. With `r1`
    and `r2` the distances to them, `a = (1 - mu) / r1^3` and `b = mu / r2^3`:

        x'' = 2 y' + x - a (x + mu) - b (x - 1 + mu)
        y'' = -2 x' + y - (a + b) y
        z'' = -(a + b) z

    Default: `mu=1.215058560962404e-2`, the Earth and the Moon.
    """
    x, y, z, vx, vy, vz = _checked_state("cr3bp", x, 6)
    (mu,) = _parameter_values("cr3bp", params, mu=1.215058560962404e-2)
    from_first, from_second, off_axis = x + mu, x - 1 + mu, y**2 + z**2
    square_first, square_second = from_first**2 + off_axis, from_second**2 + off_axis
    a = (1 - mu) / (square_first * jnp.sqrt(square_first))
    b = mu / (square_second * jnp.sqrt(square_second))
    ax = 2 * vy + x - a * from_first - b * from_second
    return jnp.stack([vx, vy, vz, ax, -2 * vx + y - (a + b) * y, -(a + b) * z])
