"""Parameter estimation problems in the PEtab format, version 1, with SBML models."""

from koopjax.petab._problem import Problem, load

__all__ = ["Problem", "load"]
