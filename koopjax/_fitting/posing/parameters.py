"""The roles of a fit's parameters: fixed, shared, known for each run, or estimated for each.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from koopjax._checks import working_dtype
from koopjax._fitting.posing.arguments import Selection
from koopjax._fitting.posing.unknowns import checked_limits, chosen_entries
from koopjax._problem.arguments import as_varying
from koopjax._problem.parameters import Layout, is_python_int
from koopjax._types import AnyArray, ArrayLike, Params, PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterRoles:
    """The guess, the bounds and the role of each of the `E` entries of one run's parameters."""

    # The layout of one run's parameters, which is what the user's functions see.
    layout: Layout
    count: int  # The number of runs.
    values: np.ndarray  # (N or 1, E) The guesses, and the known values.
    limits: np.ndarray  # (2, E) The lower and the upper bounds.
    free: np.ndarray  # (E,) Which entries are estimated.
    logs: np.ndarray  # (E,) Which entries are searched in logarithms.
    per_run: np.ndarray  # (E,) Which entries the user named in `per_run`.
    varying: np.ndarray  # (E,) Which entries have a known value for each run.

    @property
    def per_run_entries(self) -> tuple[int, ...]:
        """The entries that differ between runs, whether they are `per_run` or `varying`."""
        return tuple(np.flatnonzero(self.per_run | self.varying).tolist())

    @property
    def columns(self) -> np.ndarray:
        """The entries that are estimated, in the order of a point's columns."""
        shared, per_run = self.free & ~self.per_run, self.free & self.per_run
        return np.r_[np.flatnonzero(shared), np.flatnonzero(per_run)]

    @functools.cached_property
    def stacked(self) -> list[bool]:
        """Which numeric leaves have a first axis of runs in the result."""
        return [bool(flags.any()) for flags in self.layout.split(self.per_run)]

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The row and the column in a point of each entry of the result's `params`.

        It has the shape `(2, entries)`. The column of an entry that is not estimated is -1.
        """
        columns = np.full((1, len(self.free)), -1)
        columns[0, self.columns] = np.arange(len(self.columns))
        rows = np.arange(self.count)[:, None] * (self.per_run & self.free)
        tables = (map(np.ravel, self.leaves(table)) for table in (rows, columns))
        return np.array([np.concatenate([[], *parts]) for parts in tables], int)

    def leaves(self, table: np.ndarray) -> list[np.ndarray]:
        """Split a table `(N or 1, E)` into arrays shaped like the result's numeric leaves."""
        entries = self.layout.split(np.arange(table.shape[1]))
        by_run = np.broadcast_to(table, (self.count, table.shape[1]))
        pairs = zip(entries, self.stacked, strict=True)
        return [
            np.array(by_run[:, indices] if stacked else table[0, indices])
            for indices, stacked in pairs
        ]

    def table(self, values: np.ndarray) -> np.ndarray:
        """Return the parameters `(N or 1, E)` of the runs at the unknowns `values`.

        A `varying` entry keeps the value that it has in the user's `params`.
        """
        defaults = np.where(self.varying, self._placeholders, self.values)
        table = np.array(
            np.broadcast_to(defaults if self.per_run.any() else defaults[:1], self._shape)
        )
        table[:, self.columns] = values[: len(table), : len(self.columns)]
        return table

    @property
    def _shape(self) -> tuple[int, int]:
        """The shape of `table`, which has a row for each run only if some entry is `per_run`."""
        return self.count if self.per_run.any() else 1, len(self.free)

    @property
    def _placeholders(self) -> np.ndarray:
        """The values `(E,)` in the user's `params`, which stand in for the `varying` entries."""
        return flat_values(self.layout)

    def tree(self, values: np.ndarray | None = None) -> Params:
        """Return the parameters as in the result, at the unknowns `values` or at the guess."""
        layout = self.layout
        values = self.values[:, self.columns] if values is None else values
        leaves = zip(self.leaves(self.table(values)), layout.arrays(), layout.numbers, strict=False)
        return layout.rebuilt(
            [
                original if is_python_int(original) else leaf.astype(like.dtype)[()]
                for leaf, like, original in leaves
            ]
        )

    def of_one_run(
        self, arrays: tuple[AnyArray, ...], per_run: AnyArray
    ) -> tuple[tuple[AnyArray, ...], AnyArray]:
        """Separate parameters that are shaped as in the result into shared and per-run ones.

        `arrays` holds their numeric leaves, and `per_run` the runs' per-run parameters so far.

        Returns:
            The system's numbers, which are shaped as for one run, and the table `per_run`,
            `(N or 1, v)`, with the values of the estimated per-run parameters put in.
        """
        numbers, offset = list(arrays), 0
        for i, shape in enumerate(self.layout.shapes):
            size = math.prod(shape)
            if self.stacked[i]:
                (entries,) = np.nonzero(self.per_run[offset : offset + size])
                per_run = jnp.broadcast_to(per_run, (self.count, per_run.shape[1]))
                slots = np.searchsorted(self.per_run_entries, offset + entries)
                per_run = per_run.at[:, slots].set(arrays[i].reshape(self.count, size)[:, entries])
                # The system reads only the shared entries of this leaf, so zeros do if it has none.
                has_shared_entries = len(entries) < size
                numbers[i] = (
                    arrays[i][0] if has_shared_entries else np.zeros(shape, working_dtype())
                )
            offset += size
        return tuple(numbers), per_run


def flat_values(layout: Layout) -> np.ndarray:
    """Return the values of the parameters that the layout was made from, as one vector."""
    return np.concatenate([np.empty(0), *(np.ravel(leaf).astype(float) for leaf in layout.numbers)])


def real_layout(params: Params, varying: Mapping[str, ArrayLike] | None) -> Layout:
    """Return the layout of `params`, and refuse any complex parameter."""
    layout = Layout(params, varying)
    for leaf, entries in zip(layout.numbers, layout.split(np.array(layout.names)), strict=True):
        if np.iscomplexobj(leaf) and entries.size:
            raise TypeError(
                f"{entries.flat[0]} is complex, and only real parameters can be fitted. Give its "
                "real and imaginary parts as two parameters, and join them in the field."
            )
    return layout


def without_runs_axis(
    params: Params, per_run: Selection, varying: Mapping[str, ArrayLike] | None, count: int
) -> Layout | None:
    """Return the layout of one run's parameters, supposing that `params` has a guess for each run.

    Each leaf that `per_run` names, and whose first axis has the length `count` of the runs, loses
    that axis. The result is None if there is no such leaf.
    """
    layout = Layout(params)
    flags = layout.split(chosen_entries(layout, per_run, "per_run"))
    stacked = [mask.all() and mask.shape[:1] == (count,) for mask in flags]
    if not any(stacked):
        return None
    pairs = zip(layout.numbers, stacked, strict=True)
    return Layout(
        layout.rebuilt([np.asarray(leaf)[0] if is_stacked else leaf for leaf, is_stacked in pairs]),
        varying,
    )


def read(
    layout: Layout,
    params: Params,
    count: int,
    integer_leaves: set[int],
    *,
    bounds: PyTree,
    fixed: Selection,
    log: Selection,
    per_run: Selection,
    varying: Mapping[str, ArrayLike] | None,
) -> ParameterRoles:
    """Check the options of `fit` that concern the parameters, and return each entry's role.

    `layout` is that of one run's parameters. `params` holds the guesses, perhaps one for each of
    the `count` runs. `integer_leaves` are the positions of the leaves that must stay integers, and
    so cannot be fitted.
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
    is_per_run = chosen_entries(layout, per_run, "per_run")
    for entry in np.flatnonzero(is_known & (is_per_run | ~np.isfinite(values).all(0)))[:1]:
        raise ValueError(
            f"{layout.names[entry]} is in both varying and per_run. Keep it in varying if it is "
            "known, and in per_run if it is to be estimated."
            if is_per_run[entry]
            else f"varying holds a value of {layout.names[entry]} that is not finite. Give every "
            "run a value, or estimate them with per_run."
        )
    free = ~is_known & ~chosen_entries(layout, fixed, "fixed")
    for leaf in integer_leaves:
        # The parts that `split` returns are views, so this changes `free`.
        layout.split(free)[leaf][...] = False
    logs = chosen_entries(layout, log, "log") & free
    limits = checked_limits(layout, values, bounds, logs, ~is_known)
    free &= limits[0] < limits[1]
    # A leaf that is fitted, or that differs between runs, must hold floats.
    needs_floats = [flags.any() for flags in layout.split(free | is_per_run | is_known)]
    numbers = [
        np.asarray(leaf, float) if as_float else leaf
        for leaf, as_float in zip(layout.numbers, needs_floats, strict=True)
    ]
    layout = Layout(layout.rebuilt(numbers), varying)
    return ParameterRoles(layout, count, values, limits, free, logs & free, is_per_run, is_known)
