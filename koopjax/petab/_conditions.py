"""Resolving the names in a model's formulas, under each of the experimental conditions.

A *condition* is a row of the table of conditions, which gives its own values to some parameters and
initial states. A name whose value differs between conditions becomes a `choice`, so that one
formula serves every run.
"""

import collections
import difflib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

from koopjax.petab._files import PetabRow, number_or_name
from koopjax.petab._formulas import (
    COMPARISONS,
    TIME,
    ZERO,
    FormulaTree,
    call,
    choice,
    name,
    node,
    rewriter,
    states_in,
)
from koopjax.petab._sbml import Network

ConditionIndices = tuple[int, ...]
"""The indices of some of the conditions."""


class Meanings:
    """A rewriter of formulas in terms of the state, the time, the run and the estimated parameters.

    A name needs a value only under the conditions that make use of it. So a formula is rewritten
    *among* some conditions, and the result says nothing about the others.

    Args:
        network: The model.
        parameters: What each name in the table of parameters stands for.
        conditions: One condition for each value that the run's index can take.
    """

    def __init__(
        self,
        network: Network,
        parameters: Mapping[str, FormulaTree],
        conditions: Sequence[PetabRow],
    ) -> None:
        self._network, self._parameters, self._conditions = network, parameters, conditions
        self._states = {key: node("state", value=i) for i, key in enumerate(network.states)}
        # These names are being expanded. To meet one of them again is to find a circular
        # definition.
        self._resolving: list[tuple[str, ConditionIndices]] = []
        # This keeps one rewriter, with its cache, for each `_replace_` method and set of
        # conditions.
        self._rewriter = functools.cache(
            lambda replace, among: rewriter(functools.partial(replace, among))
        )
        self.count = len(conditions)

    def during(self, formula: FormulaTree, among: Iterable[int] | None = None) -> FormulaTree:
        """Rewrite a formula for use in the course of a run, by default under all the conditions."""
        indices = tuple(range(self.count) if among is None else among)
        return self._rewriter(self._replace_during, indices)(formula)

    def initial(self, key: str, among: Iterable[int] | None = None) -> FormulaTree:
        """Return the formula for a name's initial value, by default under all the conditions."""
        indices = tuple(range(self.count) if among is None else among)
        return self._rewriter(self._replace_at_start, indices)(name(key))

    def is_set(self, key: str) -> list[bool]:
        """Return whether each condition gives a value to `key`."""
        return [key in row.cells for row in self._conditions]

    def defines(self, key: str) -> bool:
        """Return whether the model, the table of parameters or any condition has the name `key`."""
        tables = self._network.initial, self._network.rules, self._parameters
        return any(key in table for table in tables) or any(self.is_set(key))

    def stays(self, formula: FormulaTree) -> bool:
        """Return whether a rewritten formula keeps its value from one event to the next.

        It does if it reads neither the time nor a state that a reaction or a rate rule changes.
        """
        changes = self._network.stoichiometry[list(states_in(formula))]
        return "time" not in formula.kinds and not changes.any()

    def _replace_during(self, among: ConditionIndices, part: FormulaTree) -> FormulaTree | None:
        """Return what one node stands for in the course of a run, or None to keep it."""
        if part.kind in COMPARISONS and self._network.events:
            left, right = (self.during(side, among) for side in part.arguments)
            if (exact := call(part.kind, left, right)).moves and self.stays(exact):
                return _despite_rounding(part.kind, left, right)
        if part.kind != "name":
            return None
        if (key := part.value) in self._states:
            return self._states[key]
        if key in self._network.rules:
            return self._expand(key, self._replace_during, among, self._network.rules[key])
        # The tables have no symbol for the time, so these names stand for it unless they are
        # defined.
        return TIME if key in ("time", "t") and not self.defines(key) else self.initial(key, among)

    def _replace_at_start(self, among: ConditionIndices, part: FormulaTree) -> FormulaTree | None:
        """Return what one node stands for at time 0, or None to keep it."""
        if part.kind != "name":
            return ZERO if part is TIME else None
        if (key := part.value) in self._parameters:
            return self._parameters[key]
        if key in self._network.rules:
            return self._expand(key, self._replace_at_start, among, self._network.rules[key])
        conditions_by_formula: dict[FormulaTree | None, list[int]] = collections.defaultdict(list)
        for i in among:
            cell = self._conditions[i].cells.get(key)
            conditions_by_formula[
                number_or_name(cell) if cell else self._network.initial.get(key)
            ].append(i)
        values: dict[int, FormulaTree] = {}
        for formula, indices in conditions_by_formula.items():
            values |= dict.fromkeys(
                indices, self._expand(key, self._replace_at_start, tuple(indices), formula)
            )
        # A choice needs an option for every condition. Those outside `among` are never read, and
        # repeat the value of `among[0]`.
        return choice([values.get(i, values[among[0]]) for i in range(self.count)])

    def _expand(
        self,
        key: str,
        replace: Callable[[ConditionIndices, FormulaTree], FormulaTree | None],
        among: ConditionIndices,
        formula: FormulaTree | None,
    ) -> FormulaTree:
        """Rewrite the `formula` that defines the name `key`, and refuse a missing or circular one.

        `replace` is `_replace_during` or `_replace_at_start`.
        """
        if formula is None:
            known = [*self._network.initial, *self._network.rules, *self._parameters]
            near = [] if key in known else difflib.get_close_matches(key, known, n=1)
            hint = f"Did you mean {near[0]}?" if near else "Give it one in the table of parameters."
            if any(self.is_set(key)):
                hint = f"Give it one in {self._conditions[among[0]].place}, as other conditions do."
            raise ValueError(f"{key} has no value. {hint}")
        if (key, among) in self._resolving:
            circle = [
                open_key for open_key, _ in self._resolving[self._resolving.index((key, among)) :]
            ]
            raise ValueError(f"{key} is defined in terms of itself: {' -> '.join([*circle, key])}.")
        self._resolving.append((key, among))
        try:
            return self._rewriter(replace, among)(formula)
        finally:
            self._resolving.pop()


def _despite_rounding(comparison: str, left: FormulaTree, right: FormulaTree) -> FormulaTree:
    """Return a comparison in which sides that differ only by rounding count as equal.

    It is for flags and counters, as in `n < 2`, whose sides are often meant to be exactly equal.
    """
    margin = node("rounding", call("plus", left, right))
    below = call("lt", call("plus", left, margin), right)
    above = call("gt", call("minus", left, margin), right)
    truths = {"lt": below, "gt": above, "neq": call("or", below, above)}
    opposites = {"geq": "lt", "leq": "gt", "eq": "neq"}
    return truths.get(comparison) or call("not", truths[opposites[comparison]])
