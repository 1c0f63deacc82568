"""Saying why the motion from `start` has no attractor with principal eigenfunctions."""

import numpy as np

from koopjax._solving.refusals import AccuracyError

_EXPLANATIONS = {
    "centre": (
        "it goes round a centre: neighbouring orbits neither approach it nor leave it, as where "
        "energy or some other total is conserved",
        "Add damping, or use the conserved total to eliminate one state.",
    ),
    "chaos": (
        "it shows chaos: after {turns:,.0f} oscillations it still does not repeat, and "
        "neighbouring states part exponentially",
        "Choose other parameters, or a start in the basin of an equilibrium or a cycle.",
    ),
    "escape": (
        "it escapes to infinity, by way of x = {where} at t = {when:.3g}",
        "Choose a start in the basin of an attractor. If an angle grows for ever, make its sine "
        "and cosine the states.",
    ),
    "unstable": (
        "it stays at the unstable equilibrium x = {where}",
        "Move the start a little, off that equilibrium and off its stable manifold.",
    ),
    "neutral": (
        "it comes to rest near x = {where}, but not exponentially: an eigenvalue of the Jacobian "
        "is zero there, or the field is not smooth",
        "If a total is conserved, use it to eliminate one state.",
    ),
    "unsettled": (
        "after {turns:,.0f} oscillations it has neither come to rest nor begun to repeat, so it is "
        "quasi-periodic or settles very slowly",
        "If there is an attractor, start nearer to it.",
    ),
    "singularity": (
        "it cannot be followed beyond x = {where} at t = {when:.3g}, where the field is singular, "
        "is not finite, or slides along a switch",
        "Choose another start, or smooth the field.",
    ),
}


def no_attractor(
    cause: str, where: np.ndarray, when: float = np.nan, turns: float = 0.0
) -> AccuracyError:
    """Return the error for a motion that had reached the state `where` at the time `when`."""
    reason, remedy = _EXPLANATIONS[cause]
    state = np.array2string(where, 200, formatter={"all": "{:.4g}".format}, threshold=8)
    return AccuracyError(
        "The motion from start reaches no stable equilibrium or limit cycle, so it has no "
        f"principal eigenfunctions: {reason.format(where=state, when=when, turns=turns)}. {remedy}",
        time=when,
        cause=cause,
    )
