"""What the names in a model mean under some conditions, one for each run."""

import collections
import difflib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

from koopjax.petab._files import Row, number_or_name
from koopjax.petab._formulas import (
    COMPARISONS,
    TIME,
    ZERO,
    Formula,
    call,
    choice,
    name,
    node,
    rewriter,
    states_in,
)
from koopjax.petab._sbml import Network

Among = tuple[int, ...]
"""The positions of some of the conditions."""


class Meanings:
    """Rewrites formulas in terms of the state, the time, the run and the estimated parameters.

    A name needs a value only under the conditions that make use of it. So a formula is rewritten
    *among* some conditions, and the result says nothing about the others.
    """

    def __init__(
        self, network: Network, parameters: Mapping[str, Formula], conditions: Sequence[Row]
    ) -> None:
        self._network, self._parameters, self._conditions = network, parameters, conditions
        self._states = {key: node("state", value=i) for i, key in enumerate(network.states)}
        self._open: list[tuple[str, Among]] = []  # The names whose meaning is being worked out.
        self._rewriter = functools.cache(
            lambda meaning, among: rewriter(functools.partial(meaning, among))
        )
        self.count = len(conditions)

    def during(self, formula: Formula, among: Iterable[int] | None = None) -> Formula:
        """A formula that holds in the course of a run, by default under all the conditions."""
        positions = tuple(range(self.count) if among is None else among)
        return self._rewriter(self._during, positions)(formula)

    def initial(self, key: str, among: Iterable[int] | None = None) -> Formula:
        """The value of a name at the start, by default under all the conditions."""
        positions = tuple(range(self.count) if among is None else among)
        return self._rewriter(self._at_start, positions)(name(key))

    def is_set(self, key: str) -> list[bool]:
        """Whether each condition gives a value to `key`."""
        return [key in row.cells for row in self._conditions]

    def defines(self, key: str) -> bool:
        tables = self._network.initial, self._network.rules, self._parameters
        return any(key in table for table in tables) or any(self.is_set(key))

    def stays(self, formula: Formula) -> bool:
        """Whether a rewritten formula keeps its value from one event to the next."""
        changes = self._network.stoichiometry[list(states_in(formula))]
        return "time" not in formula.kinds and not changes.any()

    def _during(self, among: Among, part: Formula) -> Formula | None:
        if part.kind in COMPARISONS and self._network.events:
            left, right = (self.during(each, among) for each in part.arguments)
            if (exact := call(part.kind, left, right)).moves and self.stays(exact):
                return _despite_rounding(part.kind, left, right)
        if part.kind != "name":
            return None
        if (key := part.value) in self._states:
            return self._states[key]
        if key in self._network.rules:
            return self._defined(key, self._during, among, self._network.rules[key])
        # The tables have no symbol for the time, but a name that means nothing else.
        return TIME if key in ("time", "t") and not self.defines(key) else self.initial(key, among)

    def _at_start(self, among: Among, part: Formula) -> Formula | None:
        if part.kind != "name":
            return ZERO if part is TIME else None
        if (key := part.value) in self._parameters:
            return self._parameters[key]
        if key in self._network.rules:
            return self._defined(key, self._at_start, among, self._network.rules[key])
        sharing: dict[Formula | None, list[int]] = collections.defaultdict(list)
        for i in among:
            cell = self._conditions[i].cells.get(key)
            sharing[number_or_name(cell) if cell else self._network.initial.get(key)].append(i)
        values: dict[int, Formula] = {}
        for formula, some in sharing.items():
            values |= dict.fromkeys(some, self._defined(key, self._at_start, tuple(some), formula))
        return choice([values.get(i, values[among[0]]) for i in range(self.count)])

    def _defined(
        self,
        key: str,
        meaning: Callable[[Among, Formula], Formula | None],
        among: Among,
        formula: Formula | None,
    ) -> Formula:
        if formula is None:
            known = [*self._network.initial, *self._network.rules, *self._parameters]
            near = [] if key in known else difflib.get_close_matches(key, known, n=1)
            hint = f"Did you mean {near[0]}?" if near else "Give it one in the table of parameters."
            if any(self.is_set(key)):
                hint = f"Give it one in {self._conditions[among[0]].place}, as other conditions do."
            raise ValueError(f"{key} has no value. {hint}")
        if (key, among) in self._open:
            circle = [each for each, _ in self._open[self._open.index((key, among)) :]]
            raise ValueError(f"{key} is defined in terms of itself: {' -> '.join([*circle, key])}.")
        self._open.append((key, among))
        try:
            return self._rewriter(meaning, among)(formula)
        finally:
            self._open.pop()


def _despite_rounding(comparison: str, left: Formula, right: Formula) -> Formula:
    """A comparison of flags or counters, such as `n < 2`, whose sides are often equal."""
    slack = node("rounding", call("plus", left, right))
    below = call("lt", call("plus", left, slack), right)
    above = call("gt", call("minus", left, slack), right)
    truths = {"lt": below, "gt": above, "neq": call("or", below, above)}
    opposites = {"geq": "lt", "leq": "gt", "eq": "neq"}
    return truths.get(comparison) or call("not", truths[opposites[comparison]])
