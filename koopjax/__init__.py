"""Propagate and identify ODEs through their Koopman operator, in JAX."""

from koopjax import systems
from koopjax._galerkin.assembly import Model, assemble, koopman_matrix, observable_matrix
from koopjax._galerkin.basis import Basis
from koopjax._galerkin.polynomial import PolynomialField
from koopjax._galerkin.propagation import propagate
from koopjax._galerkin.spectrum import Spectrum, spectrum

__all__ = [
    "Basis",
    "Model",
    "PolynomialField",
    "Spectrum",
    "assemble",
    "koopman_matrix",
    "observable_matrix",
    "propagate",
    "spectrum",
    "systems",
]
