"""Saying why a tolerance was not met, and what to do about it.

Each function without an underscore returns an exception for its caller to raise. It works out the
likely cause, and takes the words for that cause and its remedy from `_EXPLANATIONS`.
"""

import dataclasses

import numpy as np

from koopjax._maps.projection import LARGEST_BASIS
from koopjax._ode.status import PILING_UP, SLIDING, Status
from koopjax._polynomials.indices import highest_order
from koopjax._solving.flows import defects
from koopjax._solving.integrating import calls, direct
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.integrating.tolerance import default_tolerance
from koopjax._solving.problem import OdeProblem

_KEEP_GOING = "use solve(..., throw=False) to keep the other states"
_USE_SOLVE = "Use solve, which integrates the states that no polynomial fits."

# Each explanation has a reason, whose braces are filled with the facts of the case, and a remedy.
_EXPLANATIONS = {
    "blow-up": (
        "the solution blows up near t = {when:.6g}",
        f"End the times before that, or {_KEEP_GOING}.",
    ),
    "singularity": (
        "the field or an observable has a singularity, or is not finite, near x = {where} at "
        "t = {when:.6g}",
        f"Keep the states away from it, change to coordinates that remove it, or {_KEEP_GOING}.",
    ),
    "kink": (
        "the field is not smooth near x = {where} (abs, sign, where, clip), which no "
        "polynomial can follow",
        "Smooth it, for example with tanh or softplus.",
    ),
    "sliding": (
        "at t = {when:.6g} the state is sliding along a switch near x = {where}: the field is not "
        "smooth there (sign, where), and points at the switch from both sides",
        "Smooth the jump, for example with tanh, or give the field a branch of its own for a "
        "state that sticks.",
    ),
    "piling up": (
        "near t = {when:.6g} an event comes ever sooner after its own reset, so that infinitely "
        "many pile up in a finite time (endless bouncing, or Zeno's paradox)",
        "End the times before that, or add an event that stops the state at a small bounce.",
    ),
    "vanishing": (
        "component {vanishing} all but vanishes, falling below what the precision can follow, and "
        "what happens later depends on how small it got",
        "Use logarithms: make the logarithm of that component the state.",
    ),
    "clock": (
        "rounding of the time itself, which near t0 = {t0:g} is known only to {tick:.1e}",
        "Count the time from t0, so that it starts at 0. Or loosen tol, or use float64 (x64).",
    ),
    "stiffness": (
        "the system is stiff, which the Koopman matrix on one box cannot follow",
        "Leave method out.",
    ),
    "explicit": (
        "near t = {when:.6g} the system turns stiff, or moves so fast that it would take over ten "
        "million steps, and stiff=False allows the explicit method alone",
        "Leave out stiff=False, so that the implicit method may take over. Or shorten the horizon.",
    ),
    "chaos": (
        "the solution is too sensitive to its initial state (chaos, an instability, or an event "
        "that is only grazed) for so long a horizon",
        "Shorten the horizon, loosen tol, or keep the states away from unstable equilibria. In "
        "chaos, only statistics of the motion have meaning beyond that time.",
    ),
    "dimension": (
        "too many dimensions: {dimension} of them allow order {order} at most, which does not "
        "resolve the motion",
        "Loosen tol, or shrink the box or make more of its sides flat.",
    ),
    "float32": (
        "rounding in float32, which holds about 7 digits",
        'Turn on x64 with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1, and pass '
        "float64 arrays. Or loosen tol.",
    ),
    "rounding": (
        "rounding: tol is too close to the precision of float64 for values of size {size:.1e}",
        "Loosen tol, or give one for each component.",
    ),
    "steps": (
        "near t = {when:.6g} the motion is so fast that it would take over ten million steps",
        "Shorten the horizon, or average out the fastest oscillation.",
    ),
    "spread": (
        "the states spread too widely, or the horizon is too long, for polynomials within the "
        "planning budget",
        "Split or shrink the box, shorten the horizon, or loosen tol.",
    ),
}

_KINDS = {
    "sliding": "kink",
    "piling up": "steps",
    "vanishing": "chaos",
    "clock": "rounding",
    "explicit": "stiffness",
}
"""The `AccuracyError.cause` of each explanation that is a special kind of a public cause."""

_CAUSES = {Status.BLOW_UP: "blow-up", Status.SINGULARITY: "singularity", Status.CHAOS: "chaos"}
# With the explicit method alone, stiffness may show itself as any of these causes.
_LIKE_STIFFNESS = "singularity", "blow-up", "chaos", "float32", "rounding"
# If t0 is more than this many time spans from zero, the time has lost digits that values may need.
_LATE_START_SPANS = 100
_TIMES_EXAMINED = 200  # A failed state is examined at this many times, to see how long it was good.
# The tolerance is said to have held where it was met this many times over, so that a second try up
# to that time succeeds.
_HELD_MARGIN = 20


class AccuracyError(RuntimeError):
    """The tolerance cannot be met. The message gives the likely cause and the remedy.

    Attributes:
        error: The error that was reached, or that rounding alone would cause. Infinite where
            there was no value to compare.
        time: The time up to which the tolerance held.
        cause: One of `"blow-up"`, `"singularity"`, `"kink"`, `"stiffness"`, `"chaos"`, `"steps"`,
            `"dimension"`, `"float32"`, `"rounding"`, `"spread"` and `"unsettled"`.
            `eigenfunctions` has further causes of its own.
    """

    def __init__(
        self, message: str, error: float = np.inf, time: float = np.nan, cause: str = "spread"
    ) -> None:
        super().__init__(message)
        self.error, self.time, self.cause = error, time, cause


def _refusal(
    problem: OdeProblem,
    settings: Settings,
    cause: str,
    error: np.ndarray,
    held: float,
    advice: str = "",
    **facts: object,
) -> AccuracyError:
    """Write the `AccuracyError` for a cause.

    Args:
        problem: The problem that was refused.
        settings: The integrator's settings, whose target is the tolerance that was not met.
        cause: A key of `_EXPLANATIONS`.
        error: `(Q,)` the error that each value reached.
        held: How long after t0 the tolerance held.
        advice: Words to put before the cause's own remedy.
        facts: The values that the cause's reason mentions.
    """
    (times, k), tol, timeline = problem.shape, settings.target.tol[0], problem.timeline
    error = np.nan_to_num(error[: times * k], nan=np.inf, posinf=np.inf).reshape(times, k).max(0)
    error = error if (error > tol).any() else np.full(k, np.inf)
    worst, (reason, remedy) = int(np.argmax(error / tol)), _EXPLANATIONS[cause]
    reached = (
        f"{error[worst]:.1e}" if np.isfinite(error[worst]) else "inf (no usable value at the end)"
    )
    asked = f"the tolerance {tol[worst]:.1e}" + (f" in component {worst}" if np.ptp(tol) else "")
    if settings.is_default:
        share = f"the default tolerance, {default_tolerance(problem.dtype):.0e} of each size"
        asked = (
            f"{share} ({tol[worst]:.1e} in component {worst})"
            if np.isfinite(error[worst])
            else share
        )
    end = timeline.ts[abs(timeline.ts - timeline.t0).argmax()]
    return AccuracyError(
        f"cannot meet {asked}: the error reached {reached}. "
        f"The tolerance held up to t = {timeline.t0 + held:.6g}, of {end:.6g}."
        f"\nLikely cause: {reason.format(**facts)}.\nRemedy: {advice}{remedy}",
        float(error[worst]),
        float(timeline.t0 + held),
        "float32" if cause == "clock" and problem.dtype == np.float32 else _KINDS.get(cause, cause),
    )


def _formatted(x: np.ndarray) -> str:
    """Return a point as text, with its first eight components at most."""
    return "[" + ", ".join(f"{value:.4g}" for value in x[:8]) + (", ...]" if len(x) > 8 else "]")


def not_finite(points: np.ndarray, m: int) -> ValueError:
    """Return the error for `points` of which some are not finite. A state has `m` components."""
    bad = ~np.isfinite(points).all(1)
    name = "varying" if np.isfinite(points[bad.argmax(), :m]).all() else "x0"
    return ValueError(
        f"{name} is not finite in {np.count_nonzero(bad)} states, the first being number "
        f"{bad.argmax()}. Remove them, or pass throw=False to get NaN for those alone."
    )


def of_states(
    problem: OdeProblem, points: np.ndarray, settings: Settings, attempt: Attempt
) -> AccuracyError:
    """Return the error for points of which some failed in the direct method.

    It explains the one that failed at the earliest time. `attempt` is the result for the `points`.
    """
    first = int(np.argmin(np.where(attempt.status != Status.OK, abs(attempt.run.reached), np.inf)))
    status, run = Status(int(attempt.status[first])), direct.select(attempt, np.array([first])).run
    cause, error, t0 = _CAUSES.get(status, "steps"), attempt.error[first], problem.timeline.t0
    span, eps = abs(problem.timeline.ts - t0).max(), np.finfo(problem.dtype).eps
    vanished = (points[first, : problem.m] > 0) & (
        abs(run.low[0]) < eps * points[first, : problem.m]
    )
    if (
        status == Status.ROUNDING
        and problem.system.needs_clock
        and abs(t0) > _LATE_START_SPANS * span
    ):
        cause = "clock"
    elif status == Status.CHAOS and vanished.any():
        cause = "vanishing"
    elif status in (Status.ROUNDING, Status.CHAOS) and problem.dtype == np.float32:
        cause = "float32"
    elif status == Status.ROUNDING:
        cause = "rounding"
    elif run.status[0] in (SLIDING, PILING_UP):
        cause = "sliding" if run.status[0] == SLIDING else "piling up"
    elif status == Status.TOO_MANY_STEPS and problem.options.stiff is False:
        cause = "explicit"
    # Stiffness can also shorten explicit steps until the time no longer advances, or until their
    # roundings add up.
    may_be_stiff = problem.options.stiff is False and cause in _LIKE_STIFFNESS
    elapsed, finished = problem.timeline.ts - problem.timeline.t0, run.status[0] == Status.OK
    reached = elapsed[abs(elapsed).argmax()] if finished else float(run.reached[0])
    return _refusal(
        problem,
        settings,
        cause,
        np.asarray(error) if finished else np.full_like(error, np.inf),
        reached
        if cause in ("sliding", "piling up")
        else _time_held(problem, points[first], settings, reached, finished=finished),
        "If the system is stiff, leave out stiff=False. Or: " if may_be_stiff else "",
        when=problem.timeline.t0 + reached,
        where=f"{_formatted(run.last[0])}, from {_formatted(points[first])},",
        size=np.nanmax(run.size),
        vanishing=vanished.argmax(),
        t0=t0,
        tick=eps * abs(t0),
    )


def _time_held(
    problem: OdeProblem, point: np.ndarray, settings: Settings, end: float, *, finished: bool
) -> float:
    """Return how long after t0 the tolerance could be met for one point, on the way to `end`.

    `end` is counted from t0. Unless the point's run `finished`, it broke down there.
    """
    elapsed = np.linspace(0, end, _TIMES_EXAMINED + 1)[: None if finished else -1]
    if not finished and end == 0:
        return 0.0
    timeline = dataclasses.replace(problem.timeline, ts=problem.timeline.t0 + elapsed)
    options = dataclasses.replace(problem.options, check=True)
    examined = dataclasses.replace(problem, timeline=timeline, options=options)
    # Only the errors are wanted from this round, and not its verdict. Its local tolerance is as
    # tight as the rounding allows.
    target = settings.target._replace(columns=np.ones((1, examined.width)))
    settings = Settings(target, float(np.finfo(problem.dtype).eps), settings.stiff, np.inf, 1)
    attempt = direct.one_round(examined, point[None], calls.untried(1, settings), settings)
    if attempt.run.status[0] < 0:  # The run was cut short, so try the implicit method.
        attempt = direct.one_round(examined, point[None], attempt, settings._replace(stiff=True))
    error = attempt.error[:, examined.columns.outputs].reshape(examined.shape)
    good = (error <= target.tol / _HELD_MARGIN).all(1)
    good &= abs(elapsed) <= abs(attempt.run.reached[0]) * (1 + 1e-9)
    # Return the last time before the first one at which the tolerance was missed.
    return float(elapsed[max(int(np.argmin(np.r_[good, False])) - 1, 0)])


def of_switch(
    problem: OdeProblem, settings: Settings, point: np.ndarray, error: np.ndarray
) -> AccuracyError:
    """Return the error for a map that passed its check, but has this `error` beside a switch."""
    return _refusal(
        problem, settings, "kink", error, 0.0, f"{_USE_SOLVE} Or: ", where=_formatted(point)
    )


def of_polynomial(
    problem: OdeProblem,
    points: np.ndarray,
    settings: Settings,
    sample: Attempt,
    method: str,
    error: np.ndarray | None = None,
    held: float = 0.0,
    amplified: bool = False,
) -> AccuracyError:
    """Return the error for points that can be integrated, but that no polynomial fitted.

    Args:
        problem: The problem that was refused.
        points: A sample of the points.
        settings: The settings with which the sample was solved.
        sample: Its solution.
        method: The method that the user asked for.
        error: `(Q,)` the error that the best polynomial reached, if it is known.
        held: How long after t0 a polynomial met the tolerance.
        amplified: Whether every stage of a chain was accurate, and the result still was not.
    """
    run, m = sample.run, problem.m
    low, high = (np.hstack([a, points[:, m:]]) for a in (run.low, run.high))
    cause, where = defects.search(problem, np.stack([low.min(0), high.max(0)]))
    dimension, sizes = int((np.ptp(points, axis=0) > 0).sum()), run.size.max(0)
    if cause is None and method == "galerkin" and settings.stiff:
        cause = "stiffness"
    if cause is None and (settings.target.tol < 300 * np.finfo(problem.dtype).eps * sizes).any():
        cause = "float32" if problem.dtype == np.float32 else "rounding"
    return _refusal(
        problem,
        settings,
        cause or ("chaos" if amplified else "dimension" if dimension > 6 else "spread"),
        np.full(problem.width, np.inf) if error is None else error,
        held,
        f"{_USE_SOLVE if method == 'auto' else 'Leave method out, so that solve may choose.'} Or: ",
        when=problem.timeline.t0 + held,
        where=_formatted(where[:m]),
        size=sizes.max(),
        dimension=dimension,
        order=highest_order(max(dimension, 1), LARGEST_BASIS),
    )
