"""A system of equations as a model file states it."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from koopjax._cli.models.formulas import NAME, Formula

TIME = ("t", "time")
"""The names of time in a formula, unless the model gives them another meaning."""


class Quantity(NamedTuple):
    """A parameter or an initial state: a first guess for `fit`, unless it is fixed.

    `propagate` draws it evenly from its `range`, or normally about its value with its `sd`.
    """

    value: float
    fixed: bool = False
    min: float = -math.inf
    max: float = math.inf
    log: bool = False
    per_run: bool = False
    range: tuple[float, float] | None = None
    sd: float | None = None

    @property
    def is_spread(self) -> bool:
        return self.range is not None or self.sd is not None


class Dose(NamedTuple):
    """An amount that is added to a state at once. It may depend on parameters."""

    time: float
    amount: Formula
    delays: tuple[tuple[int, Formula], ...] = ()  # So many times each formula is added to the time.

    @property
    def formulas(self) -> list[Formula]:
        return [self.amount, *(formula for _, formula in self.delays)]


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """The sections of a model file."""

    path: str
    equations: dict[str, Formula]
    definitions: dict[str, Formula]  # With the observations, each after those that it uses.
    observations: tuple[str, ...]
    parameters: dict[str, Quantity]
    initial: dict[str, Quantity | Formula]
    doses: dict[str, list[Dose]]
    box: dict[str, tuple[float, float]]
    sigma: dict[str, float | str]
    inputs: tuple[str, ...]
    interpolation: str
    start: float | None
    unit: str | None

    @property
    def states(self) -> list[str]:
        return list(self.equations)

    @property
    def params(self) -> dict[str, float]:
        return {name: quantity.value for name, quantity in self.parameters.items()}

    @property
    def names(self) -> list[str]:
        """All that the model gives a meaning."""
        return [*self.equations, *self.parameters, *self.definitions, *self.inputs]

    @property
    def derived(self) -> dict[str, Formula]:
        """The initial states that are formulas of parameters."""
        return {name: each for name, each in self.initial.items() if isinstance(each, Formula)}

    @property
    def known_initial(self) -> list[str]:
        """The states whose initial values are not for `fit` to choose."""
        return [name for name, q in self.initial.items() if isinstance(q, Formula) or q.fixed]

    @functools.cached_property
    def used(self) -> set[str]:
        """The names on which anything in the model depends."""
        observed = [self.definitions[name] for name in self.observations]
        texts = [each for each in self.sigma.values() if isinstance(each, str)]
        noise = Formula(tuple(NAME.findall(" ".join(texts))))
        formulas = [*self.equations.values(), *observed, *self.derived.values(), noise]
        return self.needs([*formulas, *self.dose_formulas])

    @functools.cached_property
    def dose_formulas(self) -> list[Formula]:
        """Each one once."""
        doses = (dose for each in self.doses.values() for dose in each)
        return list(dict.fromkeys(formula for dose in doses for formula in dose.formulas))

    @functools.cached_property
    def uses_time(self) -> bool:
        """Whether the equations do."""
        return self.needs_time(self.equations.values())

    @property
    def is_anchored(self) -> bool:
        """Whether it matters where time is counted from."""
        timed = self.needs_time([*self.equations.values(), *self.definitions.values()])
        return bool(self.start is not None or self.doses or self.known_initial or timed)

    def needs(self, formulas: Iterable[Formula]) -> set[str]:
        """The names on which these formulas depend, directly or through definitions."""
        needed = set().union(*(formula.names for formula in formulas))
        for name, formula in reversed(self.definitions.items()):
            if name in needed:
                needed |= formula.names
        return needed

    def needs_time(self, formulas: Iterable[Formula]) -> bool:
        return bool(self.needs(formulas).intersection(TIME).difference(self.names))

    def evaluate(self, formulas: Iterable[Formula], values: Mapping[str, Any]) -> list[Any]:
        """The values of formulas, given those of the states, parameters and inputs they need."""
        formulas, known = list(formulas), dict(values)
        needed = self.needs(formulas)
        for name, formula in self.definitions.items():
            if name in needed:
                known[name] = formula(known)
        return [formula(known) for formula in formulas]
