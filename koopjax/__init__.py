"""Propagate and identify ODEs through their Koopman operator, in JAX."""

from koopjax import petab, plot, systems
from koopjax._eigenfunctions.eigenfunctions import Eigenfunctions, eigenfunctions
from koopjax._fitting.costs.objective import Objective, objective
from koopjax._fitting.fit import fit
from koopjax._fitting.reporting.profile import Profile
from koopjax._fitting.reporting.result import FitResult
from koopjax._galerkin.assembly import Model, assemble, koopman_matrix, observable_matrix
from koopjax._galerkin.basis import Basis
from koopjax._galerkin.polynomial import PolynomialField
from koopjax._galerkin.propagation import propagate
from koopjax._galerkin.spectrum import Spectrum, spectrum
from koopjax._maps.moments import Moments
from koopjax._maps.rare.probability import Probability
from koopjax._maps.sensitivity import Sensitivity
from koopjax._ode.status import Status
from koopjax._problem.events import Event
from koopjax._problem.jumps import Jumps
from koopjax._problem.signal import Signal
from koopjax._solving.flows.flow import FlowMap, load
from koopjax._solving.flows.flow_map import flow_map, gaussian_map
from koopjax._solving.refusals import AccuracyError
from koopjax._solving.solution import Solution
from koopjax._solving.solve import solve

__all__ = [
    "AccuracyError",
    "Basis",
    "Eigenfunctions",
    "Event",
    "FitResult",
    "FlowMap",
    "Jumps",
    "Model",
    "Moments",
    "Objective",
    "PolynomialField",
    "Probability",
    "Profile",
    "Sensitivity",
    "Signal",
    "Solution",
    "Spectrum",
    "Status",
    "assemble",
    "eigenfunctions",
    "fit",
    "flow_map",
    "gaussian_map",
    "koopman_matrix",
    "load",
    "objective",
    "observable_matrix",
    "petab",
    "plot",
    "propagate",
    "solve",
    "spectrum",
    "systems",
]
