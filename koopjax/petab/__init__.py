"""Parameter estimation problems in the PEtab format, version 1, with SBML models.

PEtab (Schmiester et al., 2021) describes a problem by a model and four tables: parameters,
conditions, observables and measurements. `_problem.py` takes them through these steps:

1. `_files.py` reads the tables, and `_sbml.py` reads the model as a reaction network.
2. Every formula in them becomes a tree (`_formulas.py`), and `_conditions.py` resolves its names.
3. `_runs.py` builds the field, the events and the initial state of each run.
4. `_measurements.py` arranges the data, and builds the functions that predict it and its noise.

Those functions evaluate their trees in JAX by `_evaluation.py`.
"""

from koopjax.petab._problem import Problem, load

__all__ = ["Problem", "load"]
