"""The figures of a fit, as plain data."""

import dataclasses
from typing import Any

import numpy as np

from koopjax._types import Params


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimates:
    """The public fields of a `FitResult`, whose docstring describes them.

    Pickles refer to these fields by name, so they must not be renamed.
    """

    params: Params
    stderr: Params
    names: tuple[str, ...]
    x0: np.ndarray
    x0_stderr: np.ndarray
    sse: float
    nll: float
    converged: bool
    message: str
    method: str
    starts: np.ndarray
    reached_best: int
    on_bound: tuple[str, ...]
    inseparable: tuple[str, ...]
    # Each of these three is an array, or a list of arrays if the data were a list of runs.
    ts: Any
    data: Any
    ys: Any
    history: np.ndarray
    error: float
    relative_residual: float
