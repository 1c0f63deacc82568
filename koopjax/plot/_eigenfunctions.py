"""The figure of one eigenfunction: of an attractor over its basin, or of a matrix over its box.

An *isochron* is a set of states with the same phase on a limit cycle. An *isostable* is a level set
of a decaying eigenfunction's magnitude: its states approach the attractor in step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from koopjax._eigenfunctions.eigenfunctions import Eigenfunctions, eigenvalue_text, outline_of
from koopjax._galerkin.spectrum import Spectrum
from koopjax._types import ArrayLike
from koopjax.plot._common import Components, Names, Style, axes_or_new, legend, names_for, plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each `part` has a function that takes it from complex values, and a label.
_PARTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "real": (np.real, "Re φ"),
    "imag": (np.imag, "Im φ"),
    "abs": (np.abs, "|φ|"),
    "phase": (np.angle, "arg φ"),
}
# This many contour lines show the shape without hiding the colours.
_ISOCHRONS, _ISOSTABLES = 12, 9
# States outside the basin are light grey, and other states that have no value are darker.
_OUTSIDE_GREY, _UNKNOWN_GREY = "0.88", "0.6"
_CONTOUR_STYLE: Style = {"colors": "k", "linewidths": 0.5, "alpha": 0.6}


class _Slice(NamedTuple):
    """An eigenfunction on a grid over one or two components."""

    grid: list[np.ndarray]  # Each varied component has its coordinates, as from `meshgrid`.
    values: np.ndarray
    is_outside: np.ndarray  # This is true where every eigenfunction is NaN.


def eigenfunction(
    spec: Eigenfunctions | Spectrum,
    index: int = 0,
    *,
    ax: Axes | None = None,
    names: Names = None,
    components: Components = None,
    part: str | None = None,
    at: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Axes:
    """Draw an eigenfunction: as a map over two components, or as a curve over one.

    For the result of `koopjax.eigenfunctions`, the lines are the isochrons of a cycle's phase, or
    the isostables of a decaying eigenfunction. The attractor is drawn too, and what lies outside
    its basin is grey.

    Args:
        spec: The result of `koopjax.eigenfunctions`, or of `koopjax.spectrum`.
        index: The eigenfunction's position in `spec.eigenvalues`.
        components: The two components to vary, by default the first two.
        part: `"real"`, `"imag"`, `"abs"` or `"phase"`. The default is `"phase"` for a cycle's
            phase, `"abs"` for an attractor's other eigenfunctions, and `"real"` for a spectrum.
        at: `(m,)` a state that gives the other components. The default is the attractor's `point`,
            or the centre of the spectrum's box.
        lower, upper: `(m,)` the corners of the region that is drawn. The default is a region around
            the attractor, or the spectrum's box.
    """
    if not isinstance(spec, Eigenfunctions | Spectrum):
        raise TypeError(
            "spec must be the result of koopjax.eigenfunctions or koopjax.spectrum, but it is a "
            f"{type(spec).__name__}."
        )
    if part is not None and part not in _PARTS:
        raise ValueError(f"part must be one of {list(_PARTS)}, not {part!r}.")
    if not -(count := len(spec.eigenvalues)) <= index < count:
        raise ValueError(f"index must be below {count}, the number of eigenvalues, not {index}.")
    eigenvalue, outline = complex(spec.eigenvalues[index]), None
    if isinstance(spec, Eigenfunctions):
        outline, sizes = outline_of(spec)
        margin = 1.5 * sizes if spec.period is None else np.maximum(np.ptp(outline, 0), sizes) / 3
        defaults = [np.asarray(spec.point), outline.min(0) - margin, outline.max(0) + margin]
        part = part or ("phase" if eigenvalue.real == 0 else "abs")
    else:
        corners = np.array([spec.model.basis.lower, spec.model.basis.upper])
        defaults, part = [corners.mean(0), *corners], part or "real"
    options = {"at": at, "lower": lower, "upper": upper}
    # `through` is the state that gives the fixed components, and `box` holds the lower and the
    # upper corner.
    through, *box = map(_as_state, options, options.values(), defaults)
    names = names_for(names, len(through))
    chosen = plane(components, names, or_one=True)
    if not (box[0] < box[1])[chosen].all():
        raise ValueError(f"lower must be below upper, but they are {box[0]} and {box[1]}.")
    sampled = _slice_of(spec, index, through, box, chosen)

    ax, (take_part, label) = axes_or_new(ax), _PARTS[part]
    if len(chosen) == 1:
        ax.plot(sampled.grid[0], take_part(sampled.values))
        ax.set(xlabel=names[chosen[0]], ylabel=label)
    else:
        _draw_map(ax, sampled, part, has_attractor=outline is not None)
        if outline is not None:
            _draw_attractor(ax, sampled, outline[:, chosen])
        ax.set(xlabel=names[chosen[0]], ylabel=names[chosen[1]])
    title = _title(spec, index, part)
    if fixed := [f"{name} = {through[k]:g}" for k, name in enumerate(names) if k not in chosen]:
        title += "\nat " + ", ".join(fixed)
    ax.set_title(title, fontsize="medium")
    return ax


def _as_state(name: str, value: ArrayLike | None, default: np.ndarray) -> np.ndarray:
    """Return the option `name` as one state, or `default` if the user left it out."""
    state = default if value is None else np.asarray(value, default.dtype)
    if state.shape != default.shape:
        raise ValueError(f"{name} must be one state, of shape {default.shape}, not {state.shape}.")
    return state


def _slice_of(
    spec: Eigenfunctions | Spectrum,
    index: int,
    through: np.ndarray,
    box: list[np.ndarray],
    chosen: list[int],
) -> _Slice:
    """Evaluate eigenfunction `index` on a grid over the `chosen` components.

    The grid spans the two corners in `box`, and the state `through` gives the other components.
    """
    # This is the number of grid points along each chosen component.
    count = 121 if isinstance(spec, Spectrum) else 180
    grid = list(np.meshgrid(*(np.linspace(box[0][k], box[1][k], count) for k in chosen)))
    x = np.tile(through, (*grid[0].shape, 1))
    x[..., chosen] = np.stack(grid, axis=-1)
    if isinstance(spec, Spectrum):
        values = np.asarray(spec.model.basis(x)) @ np.asarray(spec.eigenvectors)[index]
        return _Slice(grid, values, np.zeros(values.shape, bool))
    values = np.asarray(spec(x))
    return _Slice(grid, values[..., index], np.isnan(values).all(-1))


def _draw_map(ax: Axes, sampled: _Slice, part: str, *, has_attractor: bool) -> None:
    """Draw one `part` of the values in colour, with its contour lines and a colour bar."""
    from matplotlib.colors import LogNorm, Normalize

    (take_part, label), grid = _PARTS[part], sampled.grid
    values = take_part(sampled.values)
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    sizes = sizes if len(sizes) else np.ones(1)
    # An attractor's eigenfunction is infinite at the basin's edge, which must not set the scale.
    low, top = np.quantile(sizes, [0.01, 0.98 if has_attractor else 1])
    top, varies = np.pi if part == "phase" else top, top - low > 1e-4 * top
    norm, levels = Normalize(0 if part == "abs" else -top, top), None
    if part == "abs" and has_attractor and varies:
        # The motion takes equal times between isostables whose levels are in equal ratios.
        norm, levels = LogNorm(low, top, clip=True), np.geomspace(low, top, _ISOSTABLES + 2)[1:-1]
    cmap = {"abs": "viridis", "phase": "twilight"}.get(part, "RdBu_r")
    mesh = ax.pcolormesh(*grid, values, cmap=cmap, norm=norm, rasterized=True)
    if part != "phase" and varies:
        levels = np.linspace(norm.vmin or 0, top, 12)[1:-1] if levels is None else levels
        ax.contour(*grid, values, levels, **_CONTOUR_STYLE)
    if part == "phase" and has_attractor and sampled.values.imag[~np.isnan(values)].any():
        # The phase jumps from pi to -pi, where its contours would pile up. So each opposite pair of
        # isochrons is drawn as the zeros of the imaginary part of a rotated copy, which is smooth.
        for angle in np.arange(_ISOCHRONS // 2) * 2 * np.pi / _ISOCHRONS:
            ax.contour(*grid, (sampled.values * np.exp(-1j * angle)).imag, [0], **_CONTOUR_STYLE)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def _draw_attractor(ax: Axes, sampled: _Slice, outline: np.ndarray) -> None:
    """Draw the attractor, and grey out the states that have no value."""
    from matplotlib.colors import ListedColormap

    is_unknown = np.isnan(sampled.values) & ~sampled.is_outside
    entries = []
    kinds = {
        "outside the basin": (sampled.is_outside, _OUTSIDE_GREY),
        "not to tol": (is_unknown, _UNKNOWN_GREY),
    }
    for name, (where, grey) in kinds.items():
        if where.any():
            cells = np.where(where, 0, np.nan)
            ax.pcolormesh(*sampled.grid, cells, cmap=ListedColormap([grey]), rasterized=True)
            entries.append((name, {"color": grey, "marker": "s", "linestyle": ""}))
    marker = "o" if len(outline) == 1 else ""
    ax.plot(*outline.T, color="orangered", marker=marker, scalex=False, scaley=False)
    if entries:
        legend(ax, entries)


def _title(spec: Eigenfunctions | Spectrum, index: int, part: str) -> str:
    """Return a title that gives the eigenvalue, with the kind of contours or the residual."""
    value = complex(spec.eigenvalues[index])
    if isinstance(spec, Eigenfunctions):
        lines = {
            "phase": "isochrons, " * bool(value.imag),
            "abs": "isostables, " * bool(value.real),
        }
        return f"{lines.get(part, '')}λ = {eigenvalue_text(value, 4).replace('-', '−')}"
    real, imag = (v if abs(v) > 1e-9 * abs(value) else 0.0 for v in (value.real, value.imag))
    title = f"λ = {real:.4g} {'−' if imag < 0 else '+'} {abs(imag):.4g}i"
    return f"{title}, residual {float(spec.residuals[index]):.1e}"
