"""What a fit estimates, as one array.

A *point* is `(R, D)`. Its columns are the parameters that all runs share, then those that each run
has its own of, then the fitted components of the initial state. It has a row for each run, all
alike in the shared columns, or a single row if all its columns are shared. It holds the logarithm
of a parameter that is searched in logarithms.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from koopjax._problem.parameters import Layout


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """An entry whose two bounds are equal is known."""

    shared: int  # The number of shared columns.
    parameters: int  # The number of columns before those of the initial state.
    logs: np.ndarray  # (D,)
    limits: np.ndarray  # (2, R, D) The bounds, in the user's units.
    first: np.ndarray  # (R, D) The guess, in the user's units.

    @functools.cached_property
    def guess(self) -> np.ndarray:
        return self.point(self.first)

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        return self.point(self.limits)

    @functools.cached_property
    def free(self) -> np.ndarray:
        return self.limits[0] < self.limits[1]

    @property
    def count(self) -> int:
        return self.number(self.free)

    def number(self, chosen: np.ndarray) -> int:
        """How many unknowns are `chosen`, `(R, D)`."""
        return int(chosen[0, : self.shared].sum() + chosen[:, self.shared :].sum())

    def point(self, values: np.ndarray) -> np.ndarray:
        """From the user's units."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0), out=values.copy(), where=self.logs)

    def values(self, point: np.ndarray) -> np.ndarray:
        """In the user's units. What is on a bound is exactly on it."""
        if not self.logs.any():
            return point
        values = np.clip(np.exp(point, out=point.copy(), where=self.logs), *self.limits)
        values = np.where(point == self.bounds[0], self.limits[0], values)
        return np.where(point == self.bounds[1], self.limits[1], values)

    def of_runs(self, runs: np.ndarray) -> "Unknowns":
        if len(self.first) == 1:
            return self
        return dataclasses.replace(self, limits=self.limits[:, runs], first=self.first[runs])

    def held(self, where: Any, value: float) -> "Unknowns":
        """With the entries at the index `where` known to have this value, in the user's units."""
        limits = self.limits.copy()
        limits[0][where] = limits[1][where] = value
        return dataclasses.replace(self, limits=limits)


def chosen(layout: Layout, given: Any, option: str) -> np.ndarray:
    """Flags for the layout's entries, from a name, a list of names or a pytree of flags."""
    flags = np.zeros(len(layout.names), bool)
    given = [given] if isinstance(given, str) else () if given is None else given
    if isinstance(given, list | tuple | set) and all(isinstance(name, str) for name in given):
        for name in given:
            flags[layout.named(name, option)] = True
        return flags
    mistake = ValueError(
        f"{option} must be a list of names from {layout.names[:12]}, or a pytree of flags shaped "
        f"like params, but got {given!r}."
    )
    if not all(np.asarray(flag).dtype == bool for flag in jax.tree.leaves(given)):
        raise mistake
    try:
        return layout.flatten(given) != 0
    except (TypeError, ValueError) as error:
        raise mistake from error


def checked_limits(
    layout: Layout, guesses: np.ndarray, bounds: Any, logs: np.ndarray, estimated: np.ndarray
) -> np.ndarray:
    """Each entry's bounds, `(2, entries)`. The `estimated` ones must hold their `guesses`."""
    limits = layout.ranges({} if bounds is None else bounds, "bounds")
    limits = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
    inside = np.isfinite(guesses) & (limits[0] <= guesses) & (guesses <= limits[1])
    signed = logs & (guesses <= 0) & (limits[0] < limits[1])
    for run, entry in np.argwhere((~inside | signed) & estimated)[:1]:
        name, value, (low, high) = layout.names[entry], guesses[run, entry], limits[:, entry]
        if not np.isfinite(value):
            raise ValueError(f"the guess for {name} is {value}. Give a finite one.")
        if not inside[run, entry]:
            raise ValueError(
                f"the guess for {name}, {value:g}, is outside its bounds [{low:g}, {high:g}]. Move "
                "the guess inside, or widen the bounds."
            )
        raise ValueError(
            f"{name} is searched in logarithms, so its guess must be positive, but it is "
            f"{value:g}. Give a positive guess, or leave {name} out of log."
        )
    limits[0] = np.where(logs & (limits[0] < limits[1]), np.maximum(limits[0], 0), limits[0])
    return limits
