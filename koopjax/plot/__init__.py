"""Figures of trajectories, clouds of states, spectra, eigenfunctions, sensitivities and fits.

Each function draws on `ax`, or on a new figure, and returns the axes. `names` gives a name to each
component, and defaults to `x[0]`, `x[1]` and so on. `components` chooses some of the components, by
position or by name. Matplotlib is imported only when something is drawn.
"""

from koopjax.plot._eigenfunctions import eigenfunction
from koopjax.plot._fits import fit
from koopjax.plot._indices import sensitivity
from koopjax.plot._motion import cloud, trajectories
from koopjax.plot._optima import profile, starts
from koopjax.plot._spectra import spectrum

__all__ = [
    "cloud",
    "eigenfunction",
    "fit",
    "profile",
    "sensitivity",
    "spectrum",
    "starts",
    "trajectories",
]
