"""Propagate and identify ODEs through their Koopman operator, in JAX."""

from koopjax import plot, systems
from koopjax._fitting.fit import fit
from koopjax._fitting.objective import Objective, objective
from koopjax._fitting.result import FitResult
from koopjax._flow.diagnosis import AccuracyError
from koopjax._flow.flow_map import FlowMap, flow_map, load
from koopjax._flow.inputs import Signal
from koopjax._flow.moments import Moments
from koopjax._flow.solve import Solution, solve
from koopjax._galerkin.assembly import Model, assemble, koopman_matrix, observable_matrix
from koopjax._galerkin.basis import Basis
from koopjax._galerkin.polynomial import PolynomialField
from koopjax._galerkin.propagation import propagate
from koopjax._galerkin.spectrum import Spectrum, spectrum

__all__ = [
    "AccuracyError",
    "Basis",
    "FitResult",
    "FlowMap",
    "Model",
    "Moments",
    "Objective",
    "PolynomialField",
    "Signal",
    "Solution",
    "Spectrum",
    "assemble",
    "fit",
    "flow_map",
    "koopman_matrix",
    "load",
    "objective",
    "observable_matrix",
    "plot",
    "propagate",
    "solve",
    "spectrum",
    "systems",
]
