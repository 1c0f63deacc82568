"""Finding out why a tolerance was not met, and saying what to do about it."""

import jax
import numpy as np

from koopjax._flow.course import Course
from koopjax._flow.dynamics import Dynamics
from koopjax._flow.effort import LARGEST_BASIS, Effort
from koopjax._flow.reference import Run
from koopjax._flow.sampling import cube_points, in_box
from koopjax._flow.target import Target
from koopjax._polynomials.indices import highest_order

_INTEGRATOR = "an ordinary integrator (diffrax, SciPy)"

_EXPLANATIONS = {
    "blow-up": (
        "the solution blows up near t = {when:.6g}",
        "End the times before that, or use solve(..., throw=False) to keep the other states.",
    ),
    "singularity": (
        "the field has a singularity, or is not finite, near x = {where} at t = {when:.6g}",
        "Keep the box and the states away from it, change to coordinates that remove it, or use "
        "solve(..., throw=False) to keep the other states.",
    ),
    "kink": (
        "the field is not smooth near x = {where}: polynomials cannot follow a kink or a jump "
        "(abs, sign, where, clip)",
        f"Smooth it, for example with tanh or softplus, or use {_INTEGRATOR}.",
    ),
    "stiffness": (
        "the system is stiff: near t = {when:.6g} it has a mode far faster than the motion",
        "Use an implicit integrator (SciPy's Radau, diffrax's Kvaerno5), or eliminate that mode.",
    ),
    "chaos": (
        "the solution is too sensitive to its initial state (chaos, or an instability) for so long "
        "a horizon",
        "Shorten the horizon, loosen tol, or keep the states away from unstable equilibria. In "
        "chaos, only statistics of the motion have meaning beyond that time.",
    ),
    "dimension": (
        "too many dimensions: {dimension} of them allow order {order} at most, which does not "
        "resolve the motion within the planning budget",
        f"Loosen tol, shrink the box, reduce the model, or use {_INTEGRATOR}.",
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
    "spread": (
        "the states spread too widely, or the horizon is too long, for polynomials within the "
        "planning budget",
        f"Split or shrink the box, shorten the horizon, loosen tol, or use {_INTEGRATOR}.",
    ),
}


class AccuracyError(RuntimeError):
    """The tolerance cannot be met. The message gives the likely cause and the remedy.

    Attributes:
        error: The error that was reached, or that rounding alone would cause. Infinite where
            there was no value to compare.
        time: The time up to which the tolerance held.
        cause: One of `"blow-up"`, `"singularity"`, `"kink"`, `"stiffness"`, `"chaos"`,
            `"dimension"`, `"float32"`, `"rounding"` and `"spread"`.
    """

    def __init__(
        self, message: str, error: float = np.inf, time: float = np.nan, cause: str = "spread"
    ) -> None:
        super().__init__(message)
        self.error, self.time, self.cause = error, time, cause


def _refusal(
    cause: str, course: Course, target: Target, error: np.ndarray, held: float, **facts: object
) -> AccuracyError:
    error = np.nan_to_num(np.broadcast_to(error, target.tol.shape), nan=np.inf, posinf=np.inf)
    if (error <= target.tol).all():  # The budget ran out first.
        error = np.full_like(error, np.inf)
    worst = int(np.argmax(error / target.tol))
    reason, remedy = _EXPLANATIONS[cause]
    reached = (
        f"{error[worst]:.1e}" if np.isfinite(error[worst]) else "inf (no usable value at the end)"
    )
    which = f" in component {worst}" if np.ptp(target.tol) else ""
    return AccuracyError(
        f"cannot meet the tolerance {target.tol[worst]:.1e}{which}: the error reached {reached}. "
        f"The tolerance held up to t = {course.clock(held):.6g}, "
        f"of {course.clock(course.span):.6g}."
        f"\nLikely cause: {reason.format(**facts)}.\nRemedy: {remedy}",
        float(error[worst]),
        course.clock(held),
        cause,
    )


def require_basis(course: Course, m: int) -> None:
    """Refuse at once a state with too many components for even a linear basis."""
    dimension = m + (course.forcing.reader is not None)
    if dimension >= LARGEST_BASIS:
        raise AccuracyError(
            f"cannot meet any tolerance: the error reached inf (nothing was solved). The tolerance "
            f"held up to t = {course.start:.6g}.\nLikely cause: too many dimensions: there are "
            f"{dimension}, and a basis has at most {LARGEST_BASIS} functions.\nRemedy: Reduce the "
            f"model, or use {_INTEGRATOR}.",
            time=course.start,
            cause="dimension",
        )


def unattainable(course: Course, target: Target, x: np.ndarray, effort: Effort) -> AccuracyError:
    """The refusal for states `x`, whose reference solution fails or cannot be trusted."""
    run = target.integrate(course, x, course.times[-1:], effort)
    dead = ~np.isfinite(run.states).all((1, 2))
    first = int(np.argmin(np.where(dead, run.reached, np.inf)))
    end = run.reached[first] if dead.any() else course.span
    times = np.linspace(0, end, 201)[: 200 if dead.any() else None]
    certified = target.certify(course, x, times, effort)
    # The margin makes it likely that a second try, up to the time reported, succeeds.
    trusted = (certified.doubt <= target.tol / 20).all((0, 2))
    held = times[max(int(np.argmin(np.r_[trusted, False])) - 1, 0)]
    lost = (target.hopeless(certified) & np.isfinite(certified.doubt).all(-1)).any(0)
    if dead.any() and not (run.exhausted[first] and lost[:100].any()):
        cause, facts = _breakdown(course, target, run, first)
        return _refusal(cause, course, target, np.array(np.inf), held, **facts)
    size = np.nanmax(abs(certified.values), (0, 1))
    error = certified.doubt.max((0, 1))
    return _refusal(_noise(target, size, error), course, target, error, held, size=size.max())


def _noise(target: Target, size: np.ndarray, error: np.ndarray) -> str:
    """Whether an error that starts at rounding level is rounding still, or has been amplified."""
    eps = np.finfo(target.dtype).eps
    if target.dtype == np.float32:
        return "float32"
    near = (target.tol < 1e3 * eps * size) & (error > target.tol / 2)
    return "rounding" if near.any() else "chaos"


def _breakdown(course: Course, target: Target, run: Run, i: int) -> tuple[str, dict[str, object]]:
    """Why the reference integrator stopped on state `i`."""
    x, time = run.last[i], float(run.reached[i])
    facts: dict[str, object] = {"when": course.clock(time), "where": _point(x)}
    huge = abs(x) > 1e4 * target.scale
    if huge.all() and not run.exhausted[i]:
        return "blow-up", facts
    field = _Field(course, time)
    if run.exhausted[i] and field.is_stiff(x, target.scale):
        return "stiffness", facts
    reach = 1e-3 * target.scale
    cause, _ = field.defect(x - reach, x + reach, target.scale)
    if not run.exhausted[i] and (cause is None or (cause == "kink" and huge.any())):
        cause = "blow-up" if (abs(x) >= run.peak[i]).any() else "singularity"
    return cause or "spread", facts


def unresolved(
    course: Course,
    target: Target,
    states: np.ndarray,
    time: float,
    error: np.ndarray,
    amplified: bool = False,
) -> AccuracyError:
    """The refusal for a cloud, at `states`, on which the polynomials fell short at `time`.

    `amplified` says that every leg was accurate, and the result still was not.
    """
    if np.shape(error) != target.tol.shape:
        error = target.tol * np.max(error / target.state_tol)
    field, dimension = _Field(course, time), states.shape[1]
    lower, upper = np.nanmin(states, 0), np.nanmax(states, 0)
    reach = 0.1 * (upper - lower) + 1e-3 * target.scale
    cause, where = field.defect(lower - reach, upper + reach, target.scale)
    eps = np.finfo(target.dtype).eps
    if cause is None and dimension <= 300 and field.is_stiff(states[0], target.scale):
        cause = "stiffness"
    if cause is None and (target.state_tol < 300 * eps * target.scale).all():
        cause = "float32" if target.dtype == np.float32 else "rounding"
    if cause is None and amplified:
        cause = "chaos"
    return _refusal(
        cause or ("dimension" if dimension > 6 else "spread"),
        course,
        target,
        error,
        time,
        when=course.clock(time),
        where=_point(where),
        size=target.scale.max(),
        dimension=dimension,
        order=highest_order(dimension, LARGEST_BASIS),
    )


def is_singular(course: Course, target: Target, box: np.ndarray, time: float) -> bool:
    """Whether the field has a singularity in a box, `(2, m)`. No order is worth trying then."""
    return _Field(course, time).defect(box[0], box[1], target.scale)[0] == "singularity"


def _point(x: np.ndarray) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in x[:8]) + (", ...]" if len(x) > 8 else "]")


@jax.jit
def _rates(dynamics: Dynamics, x: jax.Array, context: jax.Array) -> jax.Array:
    return dynamics.rates(x.T, context, 0 * x[:, 0]).T


class _Field:
    """The field at one time, under examination."""

    POINTS = 1024

    def __init__(self, course: Course, time: float) -> None:
        self.course = course
        self.context = course.contexts(np.array([time, time]))[0]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        padded = np.resize(x, (max(len(x), self.POINTS), x.shape[1])).astype(self.course.dtype)
        return np.asarray(_rates(self.course.dynamics, padded, self.context), float)[: len(x)]

    def _eigenvalues(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        step = np.finfo(self.course.dtype).eps ** (1 / 3) * scale
        jacobian = (self(x + np.diag(step)) - self(x - np.diag(step))) / (2 * step[:, None])
        return np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))

    def is_stiff(self, x: np.ndarray, scale: np.ndarray) -> bool:
        decay = -self._eigenvalues(x, scale).real.min()
        smooth = decay < -2 * self._eigenvalues(x, 10 * scale).real.min()  # A jump looks stiff too.
        speed = np.max(abs(self(x[None])[0]) / scale)
        return bool(smooth and decay * self.course.span > 1e4 and decay > 100 * speed)

    def defect(
        self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray
    ) -> tuple[str | None, np.ndarray]:
        """Search a box for a singularity, then for a kink. Returns the finding and its place."""
        points, eps = cube_points(len(lower), self.POINTS, 3), np.finfo(self.course.dtype).eps
        centre, half, sizes = (lower + upper) / 2, (upper - lower) / 2, []
        for _ in range(
            24 if eps < 1e-10 else 14
        ):  # Close in on the largest value: a pole keeps on growing.
            x = np.clip(centre + half * points, lower, upper)
            size = (abs(self(x)) / scale).max(1)
            if not np.isfinite(size).all():
                return "singularity", x[np.isfinite(size).argmin()]
            centre, half = x[size.argmax()], half / 2
            sizes.append(size.max())
        if sizes[-1] > max(10 * sizes[0], 2 * sizes[-10]):
            return "singularity", centre
        for start, end in in_box(points[-32:], lower, upper).reshape(16, 2, -1):
            for _ in range(2):  # Along a chord, close in on the largest sixth difference.
                x = np.linspace(start, end, 256 if eps < 1e-10 else 48)
                values = self(x) / scale
                roughness = abs(np.diff(values, 6, axis=0)).max(1)
                start, end = x[roughness.argmax()], x[roughness.argmax() + 6]
            if roughness.max() > max(300 * eps * sizes[0], 50 * np.median(roughness)):
                return "kink", (start + end) / 2
        return None, centre
