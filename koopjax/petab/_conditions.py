"""What the names in a model mean under some conditions, one for each run."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence

from koopjax.petab._files import Files, Row, number_or_name
from koopjax.petab._formulas import TIME, ZERO, Formula, choice, node, rewriter
from koopjax.petab._sbml import Network

_DESCRIPTIONS = ("conditionId", "conditionName")


def check(network: Network, files: Files) -> None:
    """Refuse a value that would have no effect."""
    parameters, rows = files.parameters, (*files.observables.values(), *files.measurements)
    cells = {cell for row in rows for cell in row.cells.values()}
    elsewhere = set(re.findall(r"\w+", " ".join(cells)))
    for key in parameters.keys() & network.rules.keys():
        raise ValueError(f"{key} is in the table of parameters, but has a rule. Remove one.")
    for row in files.conditions.values():
        for key in row.cells.keys() - _DESCRIPTIONS:
            if key in network.rules or key in parameters:
                other = "a rule" if key in network.rules else "the table of parameters"
                raise ValueError(f"{row.place}: {key} is also set by {other}. Remove one.")
            if key not in network.initial and key not in elsewhere:
                raise ValueError(f"{row.place}: {key} is not in the model. Check its spelling.")


class Meanings:
    """Rewrites formulas in terms of the state, the time, the run and the estimated parameters.

    Attributes:
        during: For a formula that holds in the course of a run.
        at_start: For one at the start, where the model's initial values stand for the state.
    """

    def __init__(
        self, network: Network, parameters: Mapping[str, Formula], conditions: Sequence[Row]
    ) -> None:
        self._network, self._parameters, self._conditions = network, parameters, conditions
        self._states = {key: node("state", value=i) for i, key in enumerate(network.states)}
        self._open: list[str] = []  # The names whose meaning is being worked out.
        self.during: Callable[[Formula], Formula] = rewriter(self._during)
        self.at_start: Callable[[Formula], Formula] = rewriter(self._at_start)

    def is_set(self, key: str) -> list[bool]:
        """Whether each condition gives a value to `key`."""
        return [key in row.cells for row in self._conditions]

    def defines(self, key: str) -> bool:
        tables = self._network.initial, self._network.rules, self._parameters
        return any(key in table for table in tables) or any(self.is_set(key))

    def _during(self, part: Formula) -> Formula | None:
        if part.kind != "name":
            return None
        if (key := part.value) in self._states:
            return self._states[key]
        if key in self._network.rules:
            return self._defined(key, self.during, self._network.rules[key])
        # The tables have no symbol for the time, but a name that means nothing else.
        return TIME if key in ("time", "t") and not self.defines(key) else self.at_start(part)

    def _at_start(self, part: Formula) -> Formula | None:
        if part.kind != "name":
            return ZERO if part is TIME else None
        if (key := part.value) in self._parameters:
            return self._parameters[key]
        if key in self._network.rules:
            return self._defined(key, self.at_start, self._network.rules[key])
        default = self._network.initial.get(key)
        given = [
            number_or_name(row.cells[key]) if key in row.cells else default
            for row in self._conditions
        ]
        return choice([self._defined(key, self.at_start, formula) for formula in given])

    def _defined(
        self, key: str, rewrite: Callable[[Formula], Formula], formula: Formula | None
    ) -> Formula:
        if formula is None:
            known = [*self._network.initial, *self._network.rules, *self._parameters]
            near = [] if key in known else difflib.get_close_matches(key, known, n=1)
            hint = f"Did you mean {near[0]}?" if near else "Give it one in the table of parameters."
            raise ValueError(f"{key} has no value. {hint}")
        if key in self._open:
            circle = " -> ".join([*self._open[self._open.index(key) :], key])
            raise ValueError(f"{key} is defined in terms of itself: {circle}.")
        self._open.append(key)
        try:
            return rewrite(formula)
        finally:
            self._open.pop()
