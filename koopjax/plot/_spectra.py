"""Figures of the Koopman matrix's eigenvalues and eigenfunctions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from koopjax.plot._common import Components, Names, axes_or_new, names_for, plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from koopjax._galerkin.spectrum import Spectrum

_PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "abs": np.abs, "phase": np.angle}


def spectrum(spec: Spectrum, *, ax: Axes | None = None, names: Names = None) -> Axes:
    """The eigenvalues in the complex plane, coloured by residual. The dark ones can be trusted.

    Args:
        spec: The result of `koopjax.spectrum`.
        names: Those of the states, for the title, which gives the box.
    """
    from matplotlib.colors import LogNorm

    basis = spec.model.basis
    names = names_for(names, basis.dimension)
    values, residuals = np.asarray(spec.eigenvalues), np.asarray(spec.residuals)
    # Exact eigenpairs, such as the constant's, would take up most of a logarithmic scale.
    size = abs(values).max() or 1.0
    inexact = residuals[residuals > np.finfo(residuals.dtype).eps ** 0.75 * size]
    low, high = (inexact.min(), inexact.max()) if len(inexact) else (1e-12 * size, size)
    norm = LogNorm(min(low, high / 100), high)
    order = np.argsort(-residuals)
    ax = axes_or_new(ax)
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.85", linewidth=0.8, zorder=0)
    colours = np.maximum(residuals[order], low / 1e3)
    dots = ax.scatter(
        values.real[order], values.imag[order], c=colours, norm=norm, edgecolors="0.3", lw=0.4
    )
    ax.figure.colorbar(dots, ax=ax, label="residual", extend="min")
    # Left to itself, an axis would magnify the rounding error in a part that is zero.
    for part, limits in ((values.real, ax.set_xlim), (values.imag, ax.set_ylim)):
        if abs(part).max() < 1e-4 * size:
            limits(-size / 10, size / 10)
    ends = zip(names, np.asarray(basis.lower), np.asarray(basis.upper), strict=True)
    ranges = [f"{name} in [{lower:g}, {upper:g}]" for name, lower, upper in ends]
    lines = [", ".join(ranges[at : at + 3]) for at in range(0, len(ranges), 3)]
    ax.set_title(f"order {basis.order}, " + ",\n".join(lines), fontsize="medium")
    ax.set(xlabel="Re λ", ylabel="Im λ")
    return ax


def eigenfunction(
    spec: Spectrum,
    index: int,
    *,
    ax: Axes | None = None,
    names: Names = None,
    components: Components = None,
    part: str = "real",
    at: Any = None,
) -> Axes:
    """An eigenfunction over the box: a map over two components, or a curve over one.

    Args:
        spec: The result of `koopjax.spectrum`.
        index: Its position in `spec.eigenvalues`.
        components: The two to vary, by default the first two.
        part: `"real"`, `"imag"`, `"abs"` or `"phase"`.
        at: `(m,)` a state that gives the other components. The default is the box's centre.
    """
    basis, count = spec.model.basis, len(spec.eigenvalues)
    if part not in _PARTS:
        raise ValueError(f"part must be one of {list(_PARTS)}, not {part!r}.")
    if not -count <= index < count:
        raise ValueError(f"index must be below {count}, the number of eigenvalues, not {index}.")
    names = names_for(names, basis.dimension)
    chosen = plane(components, names, or_one=True)
    lower, upper = np.asarray(basis.lower), np.asarray(basis.upper)
    at = (lower + upper) / 2 if at is None else np.asarray(at, lower.dtype)
    if at.shape != lower.shape:
        raise ValueError(f"at must be one state, of shape {lower.shape}, not {at.shape}.")
    grid = np.meshgrid(*(np.linspace(lower[k], upper[k], 121) for k in chosen))
    x = np.tile(at, (*grid[0].shape, 1))
    x[..., chosen] = np.stack(grid, axis=-1)
    values = _PARTS[part](np.asarray(basis(x)) @ np.asarray(spec.eigenvectors)[index])
    label = {"real": "Re φ", "imag": "Im φ", "abs": "|φ|", "phase": "arg φ"}[part]
    ax = axes_or_new(ax)
    if len(chosen) == 1:
        ax.plot(grid[0], values)
        ax.set(xlabel=names[chosen[0]], ylabel=label)
    else:
        top = np.pi if part == "phase" else abs(values).max() or 1.0
        cmap = {"abs": "viridis", "phase": "twilight"}.get(part, "RdBu_r")
        bottom = 0 if part == "abs" else -top
        mesh = ax.pcolormesh(*grid, values, cmap=cmap, vmin=bottom, vmax=top, rasterized=True)
        if part != "phase" and np.ptp(values) > 1e-6 * top:
            ax.contour(*grid, values, 10, colors="k", linewidths=0.4, alpha=0.5)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(xlabel=names[chosen[0]], ylabel=names[chosen[1]])
    value = complex(spec.eigenvalues[index])
    real, imag = (v if abs(v) > 1e-9 * abs(value) else 0.0 for v in (value.real, value.imag))
    title = f"λ = {real:.4g} {'−' if imag < 0 else '+'} {abs(imag):.4g}i"
    title += f", residual {float(spec.residuals[index]):.1e}"
    if rest := [f"{name} = {at[k]:g}" for k, name in enumerate(names) if k not in chosen]:
        title += "\nat " + ", ".join(rest)
    ax.set_title(title, fontsize="medium")
    return ax
