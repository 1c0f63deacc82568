"""The figure of the Koopman matrix's eigenvalues."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from koopjax.plot._common import Names, axes_or_new, names_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from koopjax._galerkin.spectrum import Spectrum


def spectrum(spec: Spectrum, *, ax: Axes | None = None, names: Names = None) -> Axes:
    """Draw the eigenvalues in the complex plane, coloured by residual.

    A large residual marks an artefact of the truncation, but a small one does not show that an
    eigenvalue is the system's own. `koopjax.eigenfunctions` gives those that are.

    Args:
        spec: The result of `koopjax.spectrum`.
        names: The names of the state's components, for the title, which gives the box.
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
    # The smallest residuals are drawn last, and so on top.
    order = np.argsort(-residuals)
    ax = axes_or_new(ax)
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.85", linewidth=0.8, zorder=0)
    colours = np.maximum(residuals[order], low / 1e3)
    dots = ax.scatter(
        values.real[order], values.imag[order], c=colours, norm=norm, edgecolors="0.3", lw=0.4
    )
    ax.figure.colorbar(
        dots, ax=ax, label="residual on the box (small does not mean true)", extend="min"
    )
    # Left to itself, an axis would magnify the rounding error in a part that is zero.
    for part, set_limits in ((values.real, ax.set_xlim), (values.imag, ax.set_ylim)):
        if abs(part).max() < 1e-4 * size:
            set_limits(-size / 10, size / 10)
    ends = zip(names, np.asarray(basis.lower), np.asarray(basis.upper), strict=True)
    ranges = [f"{name} in [{lower:g}, {upper:g}]" for name, lower, upper in ends]
    lines = [", ".join(ranges[first : first + 3]) for first in range(0, len(ranges), 3)]
    ax.set_title(f"order {basis.order}, " + ",\n".join(lines), fontsize="medium")
    ax.set(xlabel="Re λ", ylabel="Im λ")
    return ax
