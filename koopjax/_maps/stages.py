"""A flow map while it is being planned: polynomials in NumPy, each on its own box.

If no one polynomial covers the horizon, several *stages* follow one another. Each maps the state at
its start to its own outputs, and to the state at its end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from koopjax._maps.chain import Chain, group_outputs
from koopjax._maps.terms import with_lowest
from koopjax._polynomials.indices import Terms, as_terms
from koopjax._polynomials.legendre import host_lift, host_series


class Stage(NamedTuple):
    box: np.ndarray  # (2, D)
    indices: np.ndarray  # (n, D)
    table: np.ndarray  # (n, Q) Its outputs, time by time.
    link: np.ndarray  # (n, D) The state at its end. It has no columns if no stage follows.
    outputs: np.ndarray  # Which of the times are its own.
    fresh: bool  # Whether it starts from the initial state.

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
