"""A system of equations as a model file states it."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from koopjax._cli.models.formulas import NAME, Formula, Values
from koopjax._types import Scalar

TIME = ("t", "time")
"""The names of time in a formula, unless the model gives them another meaning."""


class Quantity(NamedTuple):
    """A parameter or an initial state, with the settings of its entry in the model file.

    Attributes:
        value: The value for `propagate`, and the first guess for `fit`.
        fixed: Whether `fit` holds it at that value.
        min, max: Its bounds.
        log: Whether `fit` searches in its logarithm.
        per_run: Whether `fit` estimates it for each run separately.
        range: The ends between which `propagate` draws it evenly, if any.
        sd: The standard deviation with which `propagate` draws it about its value, if any.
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
        """Whether `propagate` draws it at random."""
        return self.range is not None or self.sd is not None


class Dose(NamedTuple):
    """An amount that is added to a state at once. Its amount and time may depend on parameters.

    It is given at `time`, plus `count * formula` for each pair `(count, formula)` in `delays`.
    """

    time: float
    amount: Formula
    delays: tuple[tuple[int, Formula], ...] = ()

    @property
    def formulas(self) -> list[Formula]:
        """The formulas of its amount and its delays."""
        return [self.amount, *(formula for _, formula in self.delays)]


@dataclasses.dataclass(frozen=True, eq=False)
class ModelSpec:
    """The sections of a model file.

    Attributes:
        path: The file's name, for messages.
        equations: The rate of change of each state.
        definitions: The named formulas, including the observations. Each follows those that it
            uses.
        observations: The names of the definitions that a table may have measurements of.
        initial: The initial values that the file gives, by state. Each may be a formula of
            parameters.
        doses: The doses that the file gives, by the state that they enter.
        box: The ranges that the file gives, by state, for `spectrum`.
        sigma: The noise of a measured quantity: a number, a column's heading, or a formula's text.
        inputs: The names of the quantities whose values over time come from a table.
        interpolation: How the inputs are read between their samples.
        start: The time of the initial state, if the file gives it.
        unit: The unit of time in the equations, if the file gives it.
    """

    path: str
    equations: dict[str, Formula]
    definitions: dict[str, Formula]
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
        """The names of the states, in the order of their equations."""
        return list(self.equations)

    @property
    def params(self) -> dict[str, float]:
        """The value of each parameter, as the `params` of the model's field."""
        return {name: quantity.value for name, quantity in self.parameters.items()}

    @property
    def names(self) -> list[str]:
        """Every name that the model defines: states, parameters, definitions and inputs."""
        return [*self.equations, *self.parameters, *self.definitions, *self.inputs]

    @property
    def derived(self) -> dict[str, Formula]:
        """The initial states that are formulas of parameters."""
        return {name: entry for name, entry in self.initial.items() if isinstance(entry, Formula)}

    @property
    def known_initial(self) -> list[str]:
        """The states whose initial values are not for `fit` to choose."""
        return [
            name
            for name, entry in self.initial.items()
            if isinstance(entry, Formula) or entry.fixed
        ]

    @functools.cached_property
    def used(self) -> set[str]:
        """The names on which anything in the model depends."""
        observed = [self.definitions[name] for name in self.observations]
        texts = [entry for entry in self.sigma.values() if isinstance(entry, str)]
        # This stand-in only lists the names in the texts under `[sigma]`, and is never evaluated.
        noise = Formula(tuple(NAME.findall(" ".join(texts))))
        formulas = [*self.equations.values(), *observed, *self.derived.values(), noise]
        return self.needs([*formulas, *self.dose_formulas])

    @functools.cached_property
    def dose_formulas(self) -> list[Formula]:
        """The distinct formulas in the amounts and the times of all the doses."""
        doses = (dose for schedule in self.doses.values() for dose in schedule)
        return list(dict.fromkeys(formula for dose in doses for formula in dose.formulas))

    @functools.cached_property
    def uses_time(self) -> bool:
        """Whether the equations depend on the time, directly or through definitions."""
        return self.needs_time(self.equations.values())

    @property
    def is_anchored(self) -> bool:
        """Whether it matters where time is counted from."""
        timed = self.needs_time([*self.equations.values(), *self.definitions.values()])
        return bool(self.start is not None or self.doses or self.known_initial or timed)

    def needs(self, formulas: Iterable[Formula]) -> set[str]:
        """Return the names on which these formulas depend, directly or through definitions."""
        needed = set().union(*(formula.names for formula in formulas))
        # Each definition follows those that it uses, so one pass backwards finds them all.
        for name, formula in reversed(self.definitions.items()):
            if name in needed:
                needed |= formula.names
        return needed

    def needs_time(self, formulas: Iterable[Formula]) -> bool:
        """Return whether these formulas depend on the time, directly or through definitions."""
        return bool(self.needs(formulas).intersection(TIME).difference(self.names))

    def evaluate(self, formulas: Iterable[Formula], values: Values) -> list[Scalar]:
        """Evaluate formulas, given the `values` of the states, parameters and inputs they need."""
        formulas, known = list(formulas), dict(values)
        needed = self.needs(formulas)
        for name, formula in self.definitions.items():
            if name in needed:
                known[name] = formula(known)
        return [formula(known) for formula in formulas]
