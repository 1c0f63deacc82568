"""The figures of a fit, as plain data."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimates:
    """The fields of a `FitResult`, which describes them."""

    params: Any
    stderr: Any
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
    ts: Any
    data: Any
    ys: Any
    history: np.ndarray
    error: float
    relative_residual: float
