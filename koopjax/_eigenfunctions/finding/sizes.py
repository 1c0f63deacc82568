"""A size for each component of the state, whatever units the user has chosen.

The motion shows how large a component gets, but it may start at rest, or hardly stir some of them.
So each size is the largest displacement under which the field stays *tame*: it drives no component
much faster than the system's own fastest rate. These sizes shape the boxes, and so affect where an
eigenfunction can be had. They do not affect whether its values are right.
"""

import numpy as np

from koopjax._eigenfunctions.field import ScaledField, rounding

# The displacements that are tried, as shares of the largest.
_DISPLACEMENT_SHARES = 2.0 ** -np.arange(64)
# A tame field drives no component at more than this many times the fastest rate. Above 2, rounding
# to powers of two cannot shrink all the sizes to zero.
_MAX_RATE_FACTOR = 4.0
# This many directions are tried in which all components move at once, to reveal terms that are
# products of components.
_DIAGONALS = 4


def fastest_rate(jacobian: np.ndarray) -> float:
    """Return the least norm that a scaling of the components can give to the Jacobian."""
    finite = np.nan_to_num(abs(jacobian), nan=0, posinf=0)
    return float(abs(np.linalg.eigvals(finite)).max())


def natural_sizes(
    field: ScaledField, point: np.ndarray, extents: np.ndarray, least_rate: float
) -> np.ndarray:
    """Return sizes `(m,)` about a `point`, which are at least the `extents` of the motion.

    `least_rate` stands in for the fastest rate where the Jacobian shows none.
    """
    m, jacobian = len(point), np.nan_to_num(field.jacobians(point[None])[0], posinf=0, neginf=0)
    limit = _MAX_RATE_FACTOR * max(fastest_rate(jacobian), least_rate)
    here = field.rates(point[None])[0]

    def beyond_linear(shifts: np.ndarray) -> np.ndarray:
        """Return how far the field is from linear after `shifts` `(..., m)`, either way."""
        both = np.stack([shifts, -shifts])
        rates = field.rates((point + both).reshape(-1, m)).reshape(both.shape)
        noise = 16 * rounding() * (abs(here) + (abs(point) + abs(both)) @ abs(jacobian).T)
        departure = abs(rates - here - both @ jacobian.T) - noise
        return np.nan_to_num(departure, nan=np.inf, posinf=np.inf).max(0).clip(0)

    # First displace one component at a time. What counts as tame depends on the other sizes, so
    # repeat until no size changes.
    sizes = np.maximum(np.maximum(extents, abs(point)), 1.0)
    lengths = sizes[:, None] * _DISPLACEMENT_SHARES
    shifts = lengths[..., None] * np.eye(m)[:, None]
    drives = np.maximum(beyond_linear(shifts), abs(shifts @ jacobian.T))
    for _ in _DISPLACEMENT_SHARES:
        allowed = limit * np.where(shifts > 0, shifts, sizes)
        tame = _largest_tame(lengths, (drives <= allowed).all(-1))
        sizes, before = np.maximum(np.minimum(tame, sizes), extents), sizes
        if (sizes == before).all():
            break

    # Then displace all the components at once, and shrink all the sizes by a common factor.
    signs = np.random.default_rng(0).choice([-1, -0.6, 0.6, 1], (_DIAGONALS, 1, m))
    shifts = _DISPLACEMENT_SHARES[:, None] * sizes
    drives = beyond_linear(signs * shifts).max(0)
    factor = _largest_tame(_DISPLACEMENT_SHARES, (drives <= limit * shifts).all(-1))
    if not drives.any():  # A linear field has no size of its own.
        share = (np.maximum(extents, abs(point)) / sizes).max()
        factor = np.where(0 < share < 1, share, 1.0)
    return np.maximum(factor * sizes, extents)


def _largest_tame(lengths: np.ndarray, is_tame: np.ndarray) -> np.ndarray:
    """Return the first of the falling `lengths` that is tame, and whose next two are too."""
    is_tame = is_tame & np.roll(is_tame, -1, -1) & np.roll(is_tame, -2, -1)
    return np.take_along_axis(lengths, is_tame.argmax(-1)[..., None], -1)[..., 0]
