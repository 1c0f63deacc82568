"""The polynomials near an attractor, as arrays for compiled code, and what they say of a state.

A *centre* is the equilibrium, or the point where a cycle crosses one of its sections (see
`attractor.py`). A *rung* is a box of one size about every centre, with its polynomials (see
`boxes/ladder.py`). In shapes, `d` counts the local coordinates of a box.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._eigenfunctions.attractor import Attractor, Sections, land
from koopjax._eigenfunctions.boxes.basis import LocalBasis
from koopjax._eigenfunctions.boxes.ladder import Rung, log_far_errors
from koopjax._eigenfunctions.field import ScaledField, rounding
from koopjax._ode.job import uneven
from koopjax._polynomials.indices import Terms, as_terms
from koopjax._polynomials.legendre import lift
from koopjax._types import AnyArray, Mask, Scalar, StateBatch

# The counts of rungs and sections are padded to multiples of these, so that a field with other
# parameters can mostly use the same compiled program.
_RUNG_PADDING, _SECTION_PADDING = 16, 64

_HORIZON = 200.0
"""A state that comes no nearer in this many time constants is taken to be outside the basin."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Atlas:
    """`R` rungs of boxes about `K` centres, with `n` terms for each of `m` eigenfunctions.

    Fields without a comment are described in `Attractor` or `Rung`. The smallest rung is last.
    """

    field: ScaledField
    centres: AnyArray  # (K, m)
    axes: AnyArray  # (K, d, m)
    sections: Sections | None
    radii: AnyArray  # (R, K, d) Negative for a rung that is not in use.
    coefficients: AnyArray  # (R, K, n, m)
    errors: AnyArray  # (R, K, m)
    steepness: AnyArray  # (R, K, m) The change of an eigenfunction for a unit change of the state.
    is_in_basin: AnyArray  # (R,)
    improves: AnyArray  # (R, m) Whether the next rung would give a far state a better value.
    floors: AnyArray  # (K, m) The typical size of an eigenfunction near a centre, up to one.
    eigenvalues: AnyArray  # (m,) Zero for an eigenfunction that cannot be had.
    eigenvalue_errors: AnyArray  # (m,)
    exists: AnyArray  # (m,) Whether each eigenfunction can be computed.
    time_constant: Scalar  # The time in which the slowest mode decays by a factor e.
    horizon: Scalar  # The time for which a state may come no nearer before it is given up.
    tol: Scalar
    terms: Terms = dataclasses.field(metadata={"static": True})


def atlas_of(
    attractor: Attractor, basis: LocalBasis, rungs: list[Rung], arrival: float, tol: float
) -> Atlas:
    """Lay out a ladder for compiled code. The motion from the start took the time `arrival`."""
    count, sections = len(attractor.centres), attractor.sections
    exists = np.array([not reason for reason in attractor.reasons])
    time_constant, tenth_of_period = 1 / attractor.slowest_rate, 0.0
    places = np.arange(count)
    if sections is not None:
        time_constant = time_constant or float(sections.period) / 100
        tenth_of_period = float(sections.period) / 10
        places = np.pad(places, (0, -count % _SECTION_PADDING))
        normals, times, gaps, fastest, period = sections
        times = np.pad(times, (0, len(places) - count), "edge")
        sections = Sections(normals[places], times, gaps[places], fastest[places], period)

    def stacked(rows: list[np.ndarray], filler: float) -> np.ndarray:
        """Stack one array from each rung, after enough unused rungs of `filler` to pad them."""
        spare = [np.full_like(rows[0], filler)] * (-len(rows) % _RUNG_PADDING)
        return np.array(spare + rows)

    far = [log_far_errors(attractor, rung) for rung in rungs]
    # The next rung counts as better if it more than halves the error for a far state.
    improves = [b < a - np.log(2) for a, b in zip(far, [*far[1:], np.inf], strict=True)]
    typical_sizes = np.linalg.norm(attractor.gradients, axis=2) + abs(attractor.values)
    eigenvalues = np.where(exists, attractor.eigenvalues, 0)
    eigenvalue_errors = np.where(exists, attractor.eigenvalue_errors, 0)
    atlas = Atlas(
        field=attractor.field,
        centres=attractor.centres[places],
        axes=attractor.axes[places],
        sections=sections,
        radii=stacked([rung.radii[places] for rung in rungs], -1),
        coefficients=stacked([rung.coefficients[places] for rung in rungs], 0),
        errors=stacked([rung.errors[places] for rung in rungs], np.inf),
        steepness=stacked([_steepness(attractor, basis, rung)[places] for rung in rungs], 0),
        is_in_basin=stacked([np.asarray(rung.is_in_basin) for rung in rungs], False),
        improves=stacked(improves, False),
        floors=np.minimum(typical_sizes, 1)[places],
        eigenvalues=eigenvalues,
        eigenvalue_errors=eigenvalue_errors + rounding() * abs(eigenvalues),
        exists=exists,
        time_constant=time_constant,
        horizon=max(_HORIZON * max(time_constant, tenth_of_period), arrival),
        tol=tol,
        terms=as_terms(basis.terms),
    )
    dtype_of_kind = {"f": working_dtype(), "c": np.result_type(working_dtype(), np.complex64)}
    atlas = jax.tree.map(np.asarray, atlas)
    return jax.device_put(
        jax.tree.map(lambda a: a.astype(dtype_of_kind.get(a.dtype.kind, a.dtype)), atlas)
    )


def _steepness(attractor: Attractor, basis: LocalBasis, rung: Rung) -> np.ndarray:
    """Estimate the largest change `(K, m)` on a box, if each component of the state moves by 1."""
    # A term's slope along an axis is estimated as its largest value times its degree there.
    heights = basis.at(np.ones(basis.terms.shape[1]))[:, None] * basis.terms
    gradients = abs(rung.coefficients).mT @ heights / rung.radii[:, None]
    steepness = (gradients @ abs(attractor.axes)).sum(-1)
    if attractor.sections is not None:
        # On a cycle, moving the state also changes its time to the section.
        shifts = np.abs(attractor.sections.normals).sum(1, keepdims=True)
        steepness += shifts * abs(attractor.eigenvalues) * rung.magnitudes
    return np.nan_to_num(steepness)


class AtlasReading(NamedTuple):
    """What the smallest box that holds each of `N` states says of it."""

    centre: Array  # The number of the nearest centre.
    distance: Array  # The distance from that centre.
    delay: Array  # The signed time to that centre's section, or zero at an equilibrium.
    has_landed: Mask  # Whether that time is short enough for the values to hold. See `land`.
    is_inside: Mask  # Whether any box holds the state. If none does, later fields mean nothing.
    is_in_basin: Mask
    is_in_last: Mask  # Whether the box of the smallest rung holds the state.
    values: Array  # (m,) The eigenfunctions, after the delay.
    errors: Array  # (m,)
    steepness: Array  # (m,)
    improves: Mask  # (m,)
    # A weighted sum of the state's unit coordinates in the box. Only its derivative is used, to
    # show how fast those coordinates change with the start.
    position: Array


def read(atlas: Atlas, y: StateBatch) -> AtlasReading:
    """Look up states `(N, m)` in the atlas."""
    squares = ((lax.stop_gradient(y)[:, None] - atlas.centres[None]) ** 2).sum(-1)
    centre, distance = squares.argmin(1), jnp.sqrt(squares.min(1))
    delay, has_landed = jnp.zeros_like(distance), jnp.ones(len(y), bool)
    is_near, sections = has_landed, atlas.sections
    if sections is not None:
        planes = (a[centre] for a in (atlas.centres, sections.normals, sections.fastest))
        y, delay, has_landed = jax.vmap(land, (None, 0, 0, 0, 0))(atlas.field, y, *planes)
        is_near = abs(delay) <= sections.gaps[centre]
    z = (atlas.axes[centre] * (y - atlas.centres[centre])[:, None]).sum(-1)
    holds = (abs(z)[None] <= atlas.radii[:, centre]).all(-1) & is_near[None]
    # Take the last rung that holds each state, which is the smallest.
    rung, is_inside = len(holds) - 1 - holds[::-1].argmax(0), holds.any(0)
    radii = atlas.radii[rung, centre]
    in_cube = jnp.where(is_inside[:, None], z / radii, 0)
    lifted = lift(in_cube.T, np.array(atlas.terms)).T
    # Far along the motion from a section, the coordinates that a state will have there are a guess.
    is_close = distance <= 2 * jnp.sqrt((atlas.radii[:, centre] ** 2).sum(-1))
    return AtlasReading(
        centre=centre,
        distance=distance,
        delay=delay,
        has_landed=has_landed,
        is_inside=is_inside,
        is_in_basin=(holds & is_close & atlas.is_in_basin[:, None]).any(0),
        is_in_last=holds[-1] & is_close[-1],
        values=(lifted[..., None] * atlas.coefficients[rung, centre]).sum(1),
        errors=atlas.errors[rung, centre],
        steepness=atlas.steepness[rung, centre],
        improves=atlas.improves[rung],
        position=(in_cube * uneven(z.shape[1], z.dtype).T).sum(1),
    )
