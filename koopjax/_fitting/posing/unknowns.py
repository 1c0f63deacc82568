"""What a fit estimates, as one array.

A *point* is `(R, D)`. Its columns are the parameters that all runs share, then those that are
estimated for each run, then the fitted components of the initial state. It has a row for each run,
all alike in the shared columns, or a single row if all its columns are shared. It holds the
logarithm of a parameter that is searched in logarithms.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
import functools

import jax
import numpy as np

from koopjax._fitting.posing.arguments import Selection
from koopjax._problem.parameters import Layout
from koopjax._types import PyTree


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The guess and the bounds of every entry of a point. An entry with equal bounds is known."""

    shared: int  # The number of shared columns.
    parameters: int  # The number of columns before those of the initial state.
    logs: np.ndarray  # (D,) Which columns are searched in logarithms.
    limits: np.ndarray  # (2, R, D) The bounds, in the user's units.
    first_values: np.ndarray  # (R, D) The guess, in the user's units.

    @functools.cached_property
    def guess(self) -> np.ndarray:
        """The first guess, as a point."""
        return self.point(self.first_values)

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper bounds `(2, R, D)`, as points."""
        return self.point(self.limits)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """Which entries `(R, D)` are estimated."""
        return self.limits[0] < self.limits[1]

    @property
    def count(self) -> int:
        """The number of unknowns that are estimated."""
        return self.count_of(self.free)

    def count_of(self, flags: np.ndarray) -> int:
        """Count the unknowns that the `flags` `(R, D)` mark. A shared one counts once."""
        return int(flags[0, : self.shared].sum() + flags[:, self.shared :].sum())

    def point(self, values: np.ndarray) -> np.ndarray:
        """Convert values in the user's units to a point, by taking logarithms where `logs` says."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0), out=values.copy(), where=self.logs)

    def values(self, point: np.ndarray) -> np.ndarray:
        """Convert a point to the user's units. An entry that is on a bound stays exactly on it."""
        if not self.logs.any():
            return point
        values = np.clip(np.exp(point, out=point.copy(), where=self.logs), *self.limits)
        values = np.where(point == self.bounds[0], self.limits[0], values)
        return np.where(point == self.bounds[1], self.limits[1], values)

    def of_runs(self, runs: np.ndarray) -> "Unknowns":
        """Return the unknowns of the runs at these indices."""
        if len(self.first_values) == 1:
            return self
        return dataclasses.replace(
            self, limits=self.limits[:, runs], first_values=self.first_values[runs]
        )

    def held(self, where: tuple[slice, int], value: float) -> "Unknowns":
        """Return the unknowns with the entries at `where` fixed at `value`, in the user's units."""
        limits = self.limits.copy()
        limits[0][where] = limits[1][where] = value
        return dataclasses.replace(self, limits=limits)


def chosen_entries(layout: Layout, selection: Selection, option: str) -> np.ndarray:
    """Return flags `(E,)` for the entries of the parameters that the user selected.

    The `layout` names those entries and puts them in order. The `selection` is a name, several
    names, a pytree of flags shaped like the parameters, or None to select nothing. `option` is the
    name of the argument that held it, for error messages.
    """
    flags = np.zeros(len(layout.names), bool)
    selection = (
        [selection] if isinstance(selection, str) else () if selection is None else selection
    )
    if isinstance(selection, list | tuple | set) and all(
        isinstance(name, str) for name in selection
    ):
        for name in selection:
            flags[layout.named(name, option)] = True
        return flags
    mistake = ValueError(
        f"{option} must be a list of names from {layout.names[:12]}, or a pytree of flags shaped "
        f"like params, but got {selection!r}."
    )
    if not all(np.asarray(flag).dtype == bool for flag in jax.tree.leaves(selection)):
        raise mistake
    try:
        return layout.flatten(selection) != 0
    except (TypeError, ValueError) as error:
        raise mistake from error


def checked_limits(
    layout: Layout, guesses: np.ndarray, bounds: PyTree, logs: np.ndarray, estimated: np.ndarray
) -> np.ndarray:
    """Return the bounds `(2, E)` of the layout's entries, and check the guesses against them.

    `guesses` is `(N or 1, E)`. Only those of the `estimated` entries are checked. Where `logs` is
    set, the guess must be positive, and the lower bound is raised to at least zero.
    """
    limits = layout.ranges({} if bounds is None else bounds, "bounds")
    limits = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
    inside = np.isfinite(guesses) & (limits[0] <= guesses) & (guesses <= limits[1])
    has_no_logarithm = logs & (guesses <= 0) & (limits[0] < limits[1])
    for run, entry in np.argwhere((~inside | has_no_logarithm) & estimated)[:1]:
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
