"""The roles of a fit's parameters: fixed, shared, known for each run, or estimated for each."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from koopjax._checks import working_dtype
from koopjax._fitting.posing.unknowns import checked_limits, chosen
from koopjax._problem.arguments import as_varying
from koopjax._problem.parameters import Layout, is_python_int


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """Arrays are over the `E` entries of one run's parameters."""

    layout: Layout  # Of one run's parameters, which is what the user's functions see.
    count: int  # Of the runs.
    values: np.ndarray  # (N or 1, E) Guesses, and known values.
    limits: np.ndarray  # (2, E)
    free: np.ndarray
    logs: np.ndarray
    per_run: np.ndarray
    varying: np.ndarray

    @property
    def own(self) -> tuple[int, ...]:
        """The entries that differ between runs."""
        return tuple(np.flatnonzero(self.per_run | self.varying).tolist())

    @property
    def columns(self) -> np.ndarray:
        """The entries that are estimated, in the order of a point's columns."""
        shared, own = self.free & ~self.per_run, self.free & self.per_run
        return np.r_[np.flatnonzero(shared), np.flatnonzero(own)]

    @functools.cached_property
    def stacked(self) -> list[bool]:
        """Which numeric leaves have a first axis of runs in the result."""
        return [bool(flags.any()) for flags in self.layout.split(self.per_run)]

    @functools.cached_property
    def places(self) -> np.ndarray:
        """`(2, names)` the row and column in a point of each entry of the result's parameters.

        The column of one that is known is -1.
        """
        columns = np.full((1, len(self.free)), -1)
        columns[0, self.columns] = np.arange(len(self.columns))
        rows = np.arange(self.count)[:, None] * (self.per_run & self.free)
        tables = (map(np.ravel, self.leaves(each)) for each in (rows, columns))
        return np.array([np.concatenate([[], *parts]) for parts in tables], int)

    def leaves(self, table: np.ndarray) -> list[np.ndarray]:
        """The result's numeric leaves, from a table `(N or 1, E)`."""
        entries = self.layout.split(np.arange(table.shape[1]))
        whole = np.broadcast_to(table, (self.count, table.shape[1]))
        pairs = zip(entries, self.stacked, strict=True)
        return [np.array(whole[:, at] if stacked else table[0, at]) for at, stacked in pairs]

    def table(self, values: np.ndarray) -> np.ndarray:
        """Every run's parameters `(R, E)` at the unknowns `values`, without the `varying` ones."""
        plain = np.where(self.varying, self._placeholders, self.values)
        table = np.array(np.broadcast_to(plain if self.per_run.any() else plain[:1], self._shape))
        table[:, self.columns] = values[: len(table), : len(self.columns)]
        return table

    @property
    def _shape(self) -> tuple[int, int]:
        return self.count if self.per_run.any() else 1, len(self.free)

    @property
    def _placeholders(self) -> np.ndarray:
        return flat(self.layout)

    def tree(self, values: np.ndarray | None = None) -> Any:
        """The parameters as the result gives them, at the unknowns `values` or at the guess."""
        layout = self.layout
        values = self.values[:, self.columns] if values is None else values
        leaves = zip(self.leaves(self.table(values)), layout.arrays(), layout.numbers, strict=False)
        return layout.rebuilt(
            [
                given if is_python_int(given) else a.astype(like.dtype)[()]
                for a, like, given in leaves
            ]
        )

    def of_one_run(self, arrays: tuple[Any, ...], own: Any) -> tuple[tuple[Any, ...], Any]:
        """The system's numbers and each run's own, from arrays shaped as in the result."""
        numbers, first = list(arrays), 0
        for i, shape in enumerate(self.layout.shapes):
            size = math.prod(shape)
            if self.stacked[i]:
                (mine,) = np.nonzero(self.per_run[first : first + size])
                own = jnp.broadcast_to(own, (self.count, own.shape[1]))
                slots = np.searchsorted(self.own, first + mine)
                own = own.at[:, slots].set(arrays[i].reshape(self.count, size)[:, mine])
                shares = len(mine) < size
                numbers[i] = arrays[i][0] if shares else np.zeros(shape, working_dtype())
            first += size
        return tuple(numbers), own


def flat(layout: Layout) -> np.ndarray:
    """The layout's own numbers, as a vector."""
    return np.concatenate([np.empty(0), *(np.ravel(leaf).astype(float) for leaf in layout.numbers)])


def real_layout(params: Any, varying: Any) -> Layout:
    """That of `params`, which must hold no complex number."""
    layout = Layout(params, varying)
    for leaf, entries in zip(layout.numbers, layout.split(np.array(layout.names)), strict=True):
        if np.iscomplexobj(leaf) and entries.size:
            raise TypeError(
                f"{entries.flat[0]} is complex, and only real parameters can be fitted. Give its "
                "real and imaginary parts as two parameters, and join them in the field."
            )
    return layout


def without_runs_axis(params: Any, per_run: Any, varying: Any, count: int) -> Layout | None:
    """One run's parameters, if every leaf that `per_run` names may hold a guess for each run."""
    layout = Layout(params)
    flags = layout.split(chosen(layout, per_run, "per_run"))
    stacked = [mask.all() and mask.shape[:1] == (count,) for mask in flags]
    if not any(stacked):
        return None
    pairs = zip(layout.numbers, stacked, strict=True)
    return Layout(layout.rebuilt([np.asarray(a)[0] if each else a for a, each in pairs]), varying)


def read(
    layout: Layout,
    params: Any,
    count: int,
    counts: set[int],
    *,
    bounds: Any,
    fixed: Any,
    log: Any,
    per_run: Any,
    varying: Any,
) -> Parameters:
    """Check the options. `params` holds the guesses, perhaps one for each of `count` runs.

    The numeric leaves at `counts` are integers that cannot be fitted.
    """
    leaves = [np.asarray(leaf, float) for leaf in Layout(params).numbers]
    parts = [
        leaf.reshape(count if leaf.shape != shape else 1, math.prod(shape))
        for leaf, shape in zip(leaves, layout.shapes, strict=True)
    ]
    entries, known, batch = as_varying(layout, varying, (count,))
    if batch != (count,):
        raise ValueError(
            f"varying must give one value for each of the {count} runs, but its values have the "
            f"axes {batch} before the parameters' own."
        )
    rows = count if entries or any(len(part) > 1 for part in parts) else 1
    values = np.hstack([np.empty((rows, 0)), *(np.repeat(a, rows // len(a), 0) for a in parts)])
    is_known = np.isin(np.arange(values.shape[1]), entries)
    if entries:
        values[:, entries] = np.hstack([np.broadcast_to(a, (count, a.shape[-1])) for a in known])
    each = chosen(layout, per_run, "per_run")
    for entry in np.flatnonzero(is_known & (each | ~np.isfinite(values).all(0)))[:1]:
        raise ValueError(
            f"{layout.names[entry]} is in both varying and per_run. Keep it in varying if it is "
            "known, and in per_run if it is to be estimated."
            if each[entry]
            else f"varying holds a value of {layout.names[entry]} that is not finite. Give every "
            "run a value, or estimate them with per_run."
        )
    free = ~is_known & ~chosen(layout, fixed, "fixed")
    for leaf in counts:
        layout.split(free)[leaf][...] = False
    logs = chosen(layout, log, "log") & free
    limits = checked_limits(layout, values, bounds, logs, ~is_known)
    free &= limits[0] < limits[1]
    floats = [flags.any() for flags in layout.split(free | each | is_known)]
    numbers = [
        np.asarray(leaf, float) if loosen else leaf
        for leaf, loosen in zip(layout.numbers, floats, strict=True)
    ]
    layout = Layout(layout.rebuilt(numbers), varying)
    return Parameters(layout, count, values, limits, free, logs & free, each, is_known)
