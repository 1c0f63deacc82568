"""Fields from the Test Set for IVP Solvers (Mazzia and Magherini), and a re-entry."""

import jax.numpy as jnp
import numpy as np

_Z = np.arange(1, 201) / 200 - 1
PENETRATION_START = np.r_[np.zeros(200), np.ones(200)]


def penetration(x, params, t):
    """Medical Akzo Nobel: antibodies `u` diffuse into a tumour, and bind to its tissue `v`."""
    u, v = x[:200], x[200:]
    below = jnp.concatenate([jnp.where(t <= 5, 2.0, 0.0)[None], u[:-1]])
    above, binding = jnp.concatenate([u[1:], u[-1:]]), -100 * u * v
    spread = 12.5 * _Z**3 * (above - below) + 2500 * _Z**4 * (above - 2 * u + below)
    return jnp.concatenate([spread + binding, binding])


def beam(x, params, t):
    """An elastic beam of 40 segments, pushed at its free end until t = pi."""
    n, (a, w) = 40, x.reshape(2, 40)
    force = jnp.where(t <= np.pi, 1.5 * jnp.sin(t) ** 2, 0)
    padded = jnp.concatenate([-a[:1], a, a[-1:]])
    v = n**4 * jnp.diff(padded, 2) + n**2 * force * (jnp.cos(a) + jnp.sin(a))
    cosines, sines = jnp.cos(jnp.diff(a)), jnp.sin(jnp.diff(a))
    c = np.diag(np.r_[1.0, [2.0] * (n - 2), 3.0]) - jnp.diag(cosines, 1) - jnp.diag(cosines, -1)
    d = jnp.diag(sines, 1) - jnp.diag(sines, -1)
    return jnp.concatenate([w, c @ v + d @ jnp.linalg.solve(c, d @ v + w**2)])


_HEIGHTS = np.linspace(0, 120e3, 121)
_DENSITIES = 1.225 * np.exp(-_HEIGHTS / 7200 + 0.1 * np.sin(_HEIGHTS / 9000))


def reentry(x, params):
    """Range, height and their rates, in metres and seconds, through a table of the air."""
    drag = jnp.interp(x[1], _HEIGHTS, _DENSITIES) * jnp.sqrt(x[2] ** 2 + x[3] ** 2) / 800
    return jnp.array([x[2], x[3], -drag * x[2], -drag * x[3] - 9.81])
