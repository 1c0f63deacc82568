"""A flow map while it is being planned: polynomials in NumPy, each on its own box.

If no one polynomial covers the horizon, several *stages* follow one another. Each maps the state at
its start to its own outputs, and to the state at its end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from koopjax._maps.chain import Chain, group_outputs
from koopjax._maps.dense import DenseChain
from koopjax._maps.terms import with_lowest
from koopjax._maps.timegrid import TimeGrid, TimeSeries
from koopjax._polynomials.indices import Terms, as_terms
from koopjax._polynomials.legendre import host_lift, host_series


class Stage(NamedTuple):
    """One polynomial with `n` terms, in the `D` coordinates of the state at the stage's start."""

    box: np.ndarray  # (2, D) The box on which the terms are defined.
    indices: np.ndarray  # (n, D) Each term's degree along each axis.
    table: np.ndarray  # (n, Q) The coefficients of the stage's outputs, time by time.
    # (n, D) The coefficients of the state at its end. There are no columns if no stage follows.
    link: np.ndarray
    outputs: np.ndarray  # The indices of the output times that this stage serves.
    fresh: bool  # Whether it starts from the initial state.
    series: TimeSeries | None = None  # In a dense map, its outputs at any time.

    def through_time(self, grid: TimeGrid, ts: np.ndarray) -> "Stage":
        """Return this stage with its outputs at the times `ts`, and with its series in time.

        The stage's present outputs must be at the nodes of `grid`.
        """
        terms, shape = len(self.indices), (len(grid.starts), grid.degree + 1)
        series = grid.series(self.table.T.reshape(*shape, -1))
        table = grid.evaluate(series, ts).reshape(-1, terms).T
        return self._replace(
            table=table, series=TimeSeries(grid, series.reshape(*shape, -1, terms))
        )

    def lifted(self, y: np.ndarray) -> np.ndarray:
        """Return the value `(N, n)` of each term at states `(N, D)`."""
        return host_lift(
            ((2 * y - self.box.sum(0)) / (self.box[1] - self.box[0])).T, self.indices
        ).T

    def __call__(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs and the end states, for states `(N, D)` at the stage's start.

        A state outside the box gives NaN, except in a stage that starts from the initial state.
        """
        rows, limits = np.hstack([self.table, self.link]), None if self.fresh else self.box
        values = host_series(self.indices, rows, y, self.box, limits)
        return values[:, : self.table.shape[1]], values[:, self.table.shape[1] :]


def evaluate(stages: Sequence[Stage], y: np.ndarray) -> np.ndarray:
    """Return the outputs `(N, Q)` for initial states `(N, D)` in the first stage's coordinates."""
    if len(stages) == 1:
        return stages[0](y)[0]
    parts, state = [], y
    for stage in stages:
        values, state = stage(y if stage.fresh else state)
        parts.append(values)
    places = np.argsort(np.concatenate([stage.outputs for stage in stages]))
    return np.hstack(parts).reshape(len(y), len(places), -1)[:, places].reshape(len(y), -1)


def as_chain(
    stages: Sequence[Stage], limits: np.ndarray, dtype: np.dtype, terms: Terms = ()
) -> Chain:
    """Return the stages as a `Chain` for traced code, in which they share one set of terms.

    `limits`, `(2, D)`, bound the initial states that are accepted. Any `terms` that are given are
    included too, so that a program which was compiled for them can be reused.
    """
    all_indices = np.unique(np.vstack([*(stage.indices for stage in stages), *terms]), axis=0)
    terms = as_terms(with_lowest(all_indices[np.argsort(all_indices.sum(1), kind="stable")]))
    column_of = {term: i for i, term in enumerate(terms)}
    times = sum(len(s.outputs) for s in stages)
    k = sum(stage.table.shape[1] for stage in stages) // times
    table, owner = np.zeros((times, k, len(terms)), dtype), np.zeros(times, np.int32)
    links = np.zeros((len(stages), limits.shape[1], len(terms)), dtype)
    for i, stage in enumerate(stages):
        columns = [column_of[term] for term in as_terms(stage.indices)]
        rows = stage.table.T.reshape(len(stage.outputs), k, len(columns))
        table[np.ix_(stage.outputs, np.arange(k), np.array(columns))] = rows
        owner[stage.outputs] = i
        links[i, : stage.link.shape[1]][:, columns] = stage.link.T
    boxes, fresh = np.array([s.box for s in stages], dtype), np.array([s.fresh for s in stages])
    return Chain(
        terms, limits.astype(dtype), boxes, fresh, links, table, owner, *group_outputs(owner)
    )


def as_dense_chain(stages: Sequence[Stage], limits: np.ndarray, dtype: np.dtype) -> DenseChain:
    """Return the series in time of a dense map's stages, for traced code."""
    grids = [stage.series.grid for stage in stages if stage.series is not None]
    # The first two fields of a `TimeGrid` are its `starts` and its `ends`.
    starts, ends = (np.concatenate([grid[side] for grid in grids]) for side in (0, 1))
    order = np.lexsort((ends, starts))
    # `places` holds each piece's position in the order of time. Each stage takes its own from the
    # front, and its pieces then stand in for its output times.
    places, by_piece = np.argsort(order), []
    for stage in stages:
        series = stage.table[:, :0].T if stage.series is None else stage.series.coefficients
        stage_pieces, places = np.split(places, [len(series)])
        by_piece.append(
            stage._replace(table=series.reshape(-1, len(stage.indices)).T, outputs=stage_pieces)
        )
    edges = np.r_[starts[order], ends.max()]
    remainders = (edges - edges.astype(dtype)).astype(dtype)
    chain = as_chain(by_piece, limits, dtype)
    return DenseChain(edges.astype(dtype), remainders, chain, grids[0].degree)
