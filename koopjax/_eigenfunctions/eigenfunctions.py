"""`eigenfunctions`: the functions that make a system linear, over the basin of an attractor."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import as_states, is_traced, is_transformed, working_dtype
from koopjax._compiling import on_cpu
from koopjax._eigenfunctions.atlas import Atlas, atlas_of
from koopjax._eigenfunctions.attractor import Attractor, units_of
from koopjax._eigenfunctions.boxes.ladder import basis_for, ladder_for
from koopjax._eigenfunctions.checking import checked_by_motion, with_verdicts
from koopjax._eigenfunctions.derivatives import differentiably
from koopjax._eigenfunctions.extension import extend_on_host
from koopjax._eigenfunctions.field import ScaledField, rounding
from koopjax._eigenfunctions.finding.following import find_attractor
from koopjax._host import planning
from koopjax._polynomials import batching
from koopjax._problem import arguments
from koopjax._problem.inputs import Inputs
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_system
from koopjax._solving.refusals import AccuracyError
from koopjax._types import ArrayLike, Field, Params, StateBatch

_LEAST_TOLERANCE = 300.0
"""A `tol` below this many roundings could be met for hardly any state, so it is refused."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Eigenfunctions:
    """The principal Koopman eigenfunctions of an attractor: `phi(x(t)) = exp(lambda t) phi(x)`.

    Make them with `eigenfunctions`. It is a pytree, and calling it is pure. Print it to see the
    eigenvalues, and the reason for any eigenfunction that is NaN.

    A cycle's first eigenfunction is `exp(i phase)`, with the phase zero at `point`. Each of the
    others is zero on the attractor, and is scaled so that its gradient there has length one: on a
    cycle, where it is steepest. That length is in the user's units, unless a component's size is
    far from one. The printed result then names the power of 1,000 that serves as its unit.

    Attributes:
        eigenvalues: Complex, `(m,)`, the slowest to decay first. At an equilibrium they are those
            of the Jacobian. A cycle has `2 pi i / period`, and then its Floquet exponents.
        point: `(m,)` the equilibrium, or the point of the cycle where its first component peaks.
        period: The period of the cycle, or None for an equilibrium.
        tol: The error allowed, as a share of an eigenfunction's size, or absolute below one.
    """

    eigenvalues: Array
    point: Array
    period: Array | None
    tol: Array
    _atlas: Atlas
    _remarks: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, x: ArrayLike) -> Array:
        """Return the complex eigenfunctions `(..., m)` at the states `(..., m)`.

        All are NaN outside the basin, and one is NaN wherever it cannot be held to `tol`. They have
        first and second derivatives in `x`, which are checked too.
        """
        atlas, m = self._atlas, self.point.shape[-1]
        if atlas.centres.dtype != working_dtype():
            raise ValueError(
                f"these eigenfunctions were made in {atlas.centres.dtype}, but JAX now computes in "
                f"{working_dtype()}. Set jax_enable_x64 as it was, or make them again."
            )
        x = as_states("x", x, m, self.point.dtype)
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(x.dtype, self.eigenvalues.dtype))
        if not x.size:
            return jnp.zeros(x.shape, dtype)
        if is_transformed(self, x) or not on_cpu():
            return batching.keep_sharding(_traced_values, atlas, jnp.asarray(x)).astype(dtype)
        with np.errstate(all="ignore"):
            extended = extend_on_host(atlas, np.reshape(x, (-1, m)) / np.asarray(atlas.field.sizes))
        values = np.where(np.isfinite(extended.errors), extended.values, complex(np.nan, np.nan))
        return jax.device_put(values.reshape(x.shape).astype(dtype))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.point, Array):
            return "Eigenfunctions(traced)"
        kind = "a stable equilibrium"
        if self.period is not None:
            kind = f"a limit cycle with period {float(self.period):.7g}"
        lines = [f"Eigenfunctions of {kind} ({self.point.dtype})"]
        lines.append(
            f"  point   {_listed(printed_point(np.asarray(self.point), self._atlas.field))}"
        )
        if ((units := units_of(self._atlas.field)) != 1).any():
            lines.append(f"  units   {_listed(units)}, in which the gradients have length 1")
        lines.append(f"  tol     {float(self.tol):.1e}. NaN outside the basin, or if it is missed")
        for j, (value, remark) in enumerate(
            zip(self.eigenvalues.tolist(), self._remarks, strict=True)
        ):
            line = f"  phi[{j}]  lambda = {eigenvalue_text(value)}"
            lines.append(f"{line}; {remark}" if remark else line)
        return "\n".join(lines)


def eigenvalue_text(value: complex, digits: int = 7) -> str:
    """Format a complex number, as in `-0.5 + 0.866i`, leaving out a part that is zero."""
    real, imag = f"{value.real:.{digits}g}", f"{abs(value.imag):.{digits}g}i"
    if not value.imag or np.isnan(value):
        return real
    sign = "-" if value.imag < 0 else "+"
    return f"{real} {sign} {imag}" if value.real else sign.strip("+") + imag


def printed_point(point: np.ndarray, field: ScaledField) -> np.ndarray:
    """Return the point with zero for each component that is only rounding, for printing."""
    return np.where(abs(point) > rounding() ** 0.7 * np.asarray(field.sizes), point, 0.0)


def _listed(values: np.ndarray) -> str:
    """Format a vector on one line, for a message."""
    return np.array2string(
        values, 200, separator=", ", formatter={"all": "{:.7g}".format}, threshold=8
    )


def _traced_values(atlas: Atlas, x: StateBatch) -> Array:
    """Return the eigenfunctions at states `(..., m)` in the user's units, in pure JAX."""
    y = x.reshape(-1, x.shape[-1]).astype(working_dtype()) / atlas.field.sizes[None]
    return differentiably(atlas, y).reshape(x.shape)


def attractor_from(f: Field, start: ArrayLike, params: Params) -> tuple[Attractor, float]:
    """Check the arguments, and find the attractor and a time by which the motion is near it."""
    message = (
        "eigenfunctions cannot run under jit, vmap or grad, since it searches for the attractor on "
        "the host. Call it outside: its result can be called anywhere."
    )
    arguments.require_concrete(message, start, params)
    start = arguments.as_host("start", start)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise ValueError(
            f"start must be one finite state, of shape (m,), but it is {_listed(start)} with shape "
            f"{start.shape}. Evaluate many states by calling the result."
        )
    system = capture_system(f, Layout(params, None), len(start), Inputs([None]))
    arguments.require_concrete(message, system)
    with planning():
        return find_attractor(ScaledField(system, np.ones(len(start))), start)


def eigenfunctions(
    f: Field, start: ArrayLike, params: Params = None, *, tol: float | None = None
) -> Eigenfunctions:
    """Return the principal eigenvalues and eigenfunctions of the attractor that is reached.

    They make the system linear over the attractor's whole basin. The level sets of the slowest
    decaying one's magnitude are the isostables, and those of a cycle's phase are the isochrons.
    It runs on the host, so call it outside `jit`.

    Args:
        f: The field `f(x, params)` for one state, in `jax.numpy`.
        start: `(m,)` any state in the basin of a stable equilibrium or a limit cycle.
        params: Any pytree, or `None`.
        tol: The error allowed in an eigenfunction, as a share of its size, or absolute where that
            is below one. The default is 1e-6, or 1e-3 if x64 is off.

    Raises:
        AccuracyError: If the motion has no such attractor. Its `cause` is then `"centre"`,
            `"chaos"`, `"escape"`, `"unstable"`, `"neutral"`, `"unsettled"` or `"singularity"`.

    Example:
        >>> phi = eigenfunctions(lambda x, _: x * (1 - x), [0.5])
        >>> [round(value.real, 3) for value in (phi.eigenvalues.item(), phi([0.2]).item())]
        [-1.0, -4.0]
    """
    dtype, tol = arguments.result_dtype(start), _as_tolerance(tol, start)
    attractor, arrival = attractor_from(f, start, params)
    with planning():
        basis = basis_for(attractor)
        rungs = ladder_for(attractor, basis, tol)
        if not rungs:
            raise AccuracyError(
                f"The field is not smooth at the attractor near x = {_listed(attractor.point)}, or "
                f"rounding in {working_dtype()} hides its shape, so no eigenfunction can be had. "
                "Smooth the field, or turn on x64.",
                cause="kink",
            )
        attractor, remarks = with_verdicts(attractor, basis, rungs, tol)
        atlas = atlas_of(attractor, basis, rungs, arrival, tol)
        atlas = checked_by_motion(atlas, attractor, basis, rungs)
    eigenvalues = attractor.eigenvalues.astype(np.result_type(dtype, np.complex64))
    facts = attractor.point, attractor.sections and attractor.sections.period, tol
    point, period, tol_array = jax.tree.map(lambda a: jax.device_put(np.asarray(a, dtype)), facts)
    return Eigenfunctions(jax.device_put(eigenvalues), point, period, tol_array, atlas, remarks)


def outline_of(phi: Eigenfunctions) -> tuple[np.ndarray, np.ndarray]:
    """Return states `(N, m)` along the attractor and the components' sizes `(m,)`, for a figure."""
    atlas = jax.device_get(phi._atlas)
    points, sizes = np.asarray(atlas.centres, float), np.asarray(atlas.field.sizes, float)
    if atlas.sections is not None:
        # Take eight states on the way from each section to the next.
        times = np.outer(np.diff(atlas.sections.times), np.linspace(0, 1, 8))
        points = atlas.field.solved(np.repeat(points, 8, 0), times.ravel()).states
    return points * sizes, sizes


def _as_tolerance(tol: float | None, start: ArrayLike) -> float:
    """Return `tol` or its default, after checking that the precision of `start` allows it."""
    if tol is None:
        return 1e-6 if working_dtype() == np.float64 else 1e-3
    arguments.require_concrete("tol cannot be traced: call eigenfunctions outside jit.", tol)
    value = arguments.as_host("tol", tol)
    if value.ndim or not 0 < value < 1:
        raise ValueError(f"tol must be one number between 0 and 1, but it is {tol}.")
    dtype = arguments.result_dtype(start)
    if value < (least := max(_LEAST_TOLERANCE * rounding(), 4 * float(np.finfo(dtype).eps))):
        remedy = ", or turn on x64 and pass a float64 start" * (dtype == np.float32)
        raise AccuracyError(
            f"tol={tol:g} is too close to the rounding of {dtype}. Ask for {2 * least:.0e} or more"
            f"{remedy}.",
            error=least,
            cause="float32" if dtype == np.float32 else "rounding",
        )
    return float(value)
