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
    box: np.ndarray  # (2, D)
    indices: np.ndarray  # (n, D)
    table: np.ndarray  # (n, Q) Its outputs, time by time.
    link: np.ndarray  # (n, D) The state at its end. It has no columns if no stage follows.
    outputs: np.ndarray  # Which of the times are its own.
    fresh: bool  # Whether it starts from the initial state.
    series: TimeSeries | None = None  # In a dense map, its outputs at any time.

    def through_time(self, grid: TimeGrid, ts: np.ndarray) -> "Stage":
        """Return this stage, whose outputs are at the nodes of `grid`, with its outputs at `ts`."""
        terms, shape = len(self.indices), (len(grid.starts), grid.degree + 1)
        series = grid.series(self.table.T.reshape(*shape, -1))
        table = grid.evaluate(series, ts).reshape(-1, terms).T
        return self._replace(
            table=table, series=TimeSeries(grid, series.reshape(*shape, -1, terms))
        )

    def lifted(self, y: np.ndarray) -> np.ndarray:
        """Its terms `(N, n)` at states `(N, D)`."""
        return host_lift(
            ((2 * y - self.box.sum(0)) / (self.box[1] - self.box[0])).T, self.indices
        ).T

    def __call__(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and the end states, for states `(N, D)`. NaN if they have left its box."""
        rows, limits = np.hstack([self.table, self.link]), None if self.fresh else self.box
        values = host_series(self.indices, rows, y, self.box, limits)
        return values[:, : self.table.shape[1]], values[:, self.table.shape[1] :]


def evaluate(stages: Sequence[Stage], y: np.ndarray) -> np.ndarray:
    """The values `(N, Q)` from initial states `(N, D)`, in the first stage's coordinates."""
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
    """The stages on one set of terms, for traced code. It includes any `terms` that are given."""
    every = np.unique(np.vstack([*(stage.indices for stage in stages), *terms]), axis=0)
    terms = as_terms(with_lowest(every[np.argsort(every.sum(1), kind="stable")]))
    place, times = {term: i for i, term in enumerate(terms)}, sum(len(s.outputs) for s in stages)
    k = sum(stage.table.shape[1] for stage in stages) // times
    table, owner = np.zeros((times, k, len(terms)), dtype), np.zeros(times, np.int32)
    links = np.zeros((len(stages), limits.shape[1], len(terms)), dtype)
    for i, stage in enumerate(stages):
        columns = [place[term] for term in as_terms(stage.indices)]
        rows = stage.table.T.reshape(len(stage.outputs), k, len(columns))
        table[np.ix_(stage.outputs, np.arange(k), np.array(columns))], owner[stage.outputs] = (
            rows,
            i,
        )
        links[i, : stage.link.shape[1]][:, columns] = stage.link.T
    boxes, fresh = np.array([s.box for s in stages], dtype), np.array([s.fresh for s in stages])
    return Chain(
        terms, limits.astype(dtype), boxes, fresh, links, table, owner, *group_outputs(owner)
    )


def as_dense_chain(stages: Sequence[Stage], limits: np.ndarray, dtype: np.dtype) -> DenseChain:
    """Return the series in time of a dense map's stages, for traced code."""
    grids = [stage.series.grid for stage in stages if stage.series is not None]
    starts, ends = (np.concatenate([grid[side] for grid in grids]) for side in (0, 1))
    order = np.lexsort((ends, starts))
    places, by_piece = np.argsort(order), []
    for stage in stages:
        series = stage.table[:, :0].T if stage.series is None else stage.series.coefficients
        mine, places = np.split(places, [len(series)])
        by_piece.append(
            stage._replace(table=series.reshape(-1, len(stage.indices)).T, outputs=mine)
        )
    edges = np.r_[starts[order], ends.max()]
    remainders = (edges - edges.astype(dtype)).astype(dtype)
    chain = as_chain(by_piece, limits, dtype)
    return DenseChain(edges.astype(dtype), remainders, chain, grids[0].degree)
