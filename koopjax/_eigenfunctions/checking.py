"""The last check of a ladder against the true motion, and the verdict on each eigenfunction.

The *ladder* is a list of nested boxes with their polynomials, and each size of box is a *rung*: see
`boxes/ladder.py`.
"""

import dataclasses

import jax
import numpy as np

from koopjax._eigenfunctions.atlas import Atlas
from koopjax._eigenfunctions.attractor import Attractor
from koopjax._eigenfunctions.boxes.basis import LocalBasis
from koopjax._eigenfunctions.boxes.coefficients import resonances
from koopjax._eigenfunctions.boxes.ladder import Rung, log_far_errors
from koopjax._eigenfunctions.extension import extend_on_host

_REFUTING_ERROR_RATIO = 10.0
"""A rung whose error proves to be this many times its estimate has missed something in the
field."""

_FAR_DISTANCE = 3.0
"""Whether an eigenfunction reaches far is judged at this multiple of the motion's own size."""


def with_verdicts(
    attractor: Attractor, basis: LocalBasis, rungs: list[Rung], tol: float
) -> tuple[Attractor, tuple[str, ...]]:
    """Return the attractor with a reason for each eigenfunction that the ladder does not give.

    Also returns a remark on each: that reason, or a caveat if it can be computed, or "".
    """
    m = len(attractor.eigenvalues)
    # For each eigenfunction, `near` is the least error on any rung, and `far` is the logarithm of
    # the least error for a state that comes from a distance of one.
    near = np.min([rung.errors.max(0) for rung in rungs] + [np.full(m, np.inf)], axis=0)
    far = np.min([log_far_errors(attractor, rung) for rung in rungs] + [near + np.inf], axis=0)
    powers = attractor.decay_rates / attractor.slowest_rate
    reasons, remarks = list(attractor.reasons), []
    for j in range(m):
        sums, remark = resonances(attractor, basis, j), ""
        if not reasons[j] and len(sums):
            resonance = f"resonance, {_as_equation(attractor, j, sums[0])}"
            remark = f"it is one of many, because of the {resonance}"
            # The residual that a resonance leaves shrinks with the box only as fast as the
            # eigenfunction does, so no smaller box lowers `far`.
            if not far[j] <= np.log(tol / _REFUTING_ERROR_RATIO):
                reasons[j] = f"none was found, and none need exist, because of the {resonance}"
        if not reasons[j] and not near[j] <= tol:
            reasons[j] = (
                "no polynomial near the attractor meets tol: the field is not smooth there, or "
                "rounding is too large"
            )
        if (
            not remark
            and powers[j] > 1
            and not far[j] + powers[j] * np.log(_FAR_DISTANCE) <= np.log(tol)
        ):
            remark = (
                f"it may be NaN far from the attractor: it decays {powers[j]:.3g} times as fast as "
                "the slowest, and that amplifies errors"
            )
        remarks.append(f"NaN: {reasons[j]}" if reasons[j] else remark)
    return attractor._replace(reasons=tuple(reasons)), tuple(remarks)


def _as_equation(attractor: Attractor, index: int, powers: np.ndarray) -> str:
    """Write the resonance of eigenvalue `index` as text, such as `lambda[1] = 2 lambda[0]`."""
    # `powers` covers only the decaying eigenvalues, so on a cycle it starts at `lambda[1]`.
    first = len(attractor.eigenvalues) - len(powers)
    terms = (f"{f'{n} ' * int(n > 1)}lambda[{k}]" for k, n in enumerate(powers, first) if n)
    return f"lambda[{index}] = {' + '.join(terms)}"


def checked_by_motion(
    atlas: Atlas, attractor: Attractor, basis: LocalBasis, rungs: list[Rung]
) -> Atlas:
    """Return the atlas without the rungs that the true motion from their corners refutes.

    A polynomial knows the field only on its own box. The motion from a corner may leave the box,
    and meet a switch or another basin there. So from the smallest rung up, the corners are
    propagated into the rungs below, and the values that those give must agree with the rung's own.
    """
    radii, errors = np.array(atlas.radii), np.array(atlas.errors)
    # A negative radius marks a rung as unused. At first only the last and smallest is in use.
    in_use, corners = np.full_like(radii, -1), basis.corners
    in_use[-1] = radii[-1]
    centres = np.linspace(0, len(attractor.centres) - 1, len(corners)).round().astype(int)
    # Rungs are indexed from the end, since the atlas's arrays are padded at the front.
    for place, rung in zip(range(-2, -len(rungs) - 1, -1), rungs[-2::-1], strict=True):
        offsets = attractor.frames[centres] @ (corners * rung.radii[centres])[..., None]
        # With a copy, since JAX may go on sharing the memory of an array that it was given.
        below = dataclasses.replace(atlas, radii=jax.device_put(in_use.copy()))
        truth = extend_on_host(below, attractor.centres[centres] + offsets[..., 0])
        polynomial = (basis.at(corners)[..., None] * rung.coefficients[centres]).sum(1)
        error_ratios = np.nan_to_num(
            (abs(polynomial - truth.values) - truth.errors) / rung.errors[centres]
        )
        if error_ratios.max() > _REFUTING_ERROR_RATIO or not truth.is_in_basin.all():
            break
        in_use[place] = radii[place]
        errors[place] *= np.maximum(2 * error_ratios.max(0).clip(0), 1)
    return dataclasses.replace(atlas, radii=jax.device_put(in_use), errors=jax.device_put(errors))
