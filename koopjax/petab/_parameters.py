"""Reading the table of parameters: which are estimated, and their scales, bounds and priors."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from koopjax._types import Scalar
from koopjax.petab._files import PetabRow
from koopjax.petab._formulas import FormulaTree, name, number

BASES = {"lin": None, "log": math.e, "log10": 10.0}
"""The base of the logarithm for each of PEtab's scales, or None for the linear one."""

_PRIOR_TYPES = (
    "parameterScaleUniform parameterScaleNormal parameterScaleLaplace uniform normal laplace "
    "logNormal logLaplace"
).split()


class _Prior(NamedTuple):
    """A normal or Laplace prior on one parameter, or on its logarithm.

    Attributes:
        base: The base of the logarithm that has this distribution, or None if the value has it.
        is_of_value: Whether the density of a logarithm is converted to one per unit of the value,
            as for a log-normal prior.
    """

    parameter: str
    base: float | None
    is_laplace: bool
    centre: float
    width: float
    is_of_value: bool

    def minus_log_density(self, value: Scalar) -> Scalar:
        """Return minus the log density at `value`, which is not a logarithm."""
        scaled = value if self.base is None else jnp.log(value) / math.log(self.base)
        z: Any = (scaled - self.centre) / self.width
        penalty = abs(z) + math.log(2) if self.is_laplace else (z**2 + math.log(2 * math.pi)) / 2
        return penalty + math.log(self.width) + (scaled if self.is_of_value else 0)


@dataclasses.dataclass
class ParameterTable:
    """The table of parameters. All values are in the parameters' own units, not in logarithms.

    Attributes:
        meanings: What each name stands for: itself if it is estimated, and otherwise its value.
        nominal: The nominal value of each estimated parameter.
        bounds: The bounds of each estimated parameter, narrowed by any uniform prior.
        logs: The estimated parameters that have a logarithmic scale.
        priors: The priors that are not uniform.
    """

    meanings: dict[str, FormulaTree] = dataclasses.field(default_factory=dict)
    nominal: dict[str, float] = dataclasses.field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    logs: list[str] = dataclasses.field(default_factory=list)
    priors: list[_Prior] = dataclasses.field(default_factory=list)

    def prior(self, params: Mapping[str, Scalar]) -> Scalar:
        """Return minus the log density of all the priors. Uniform ones act through the `bounds`."""
        return sum(prior.minus_log_density(params[prior.parameter]) for prior in self.priors)


def read(rows: Mapping[str, PetabRow]) -> ParameterTable:
    """Check the rows of the table of parameters, and collect what they say."""
    table = ParameterTable()
    for key, row in rows.items():
        if not (key.isascii() and key.isidentifier()):
            raise ValueError(f"{row.place}: {key!r} is no name. Use letters, digits and _.")
        if (estimate := row.number("estimate")) not in (0, 1):
            raise ValueError(f"{row.place}: estimate must be 0 or 1, not {estimate:g}.")
        table.meanings[key] = name(key) if estimate else number(row.number("nominalValue"))
        if estimate:
            _add_estimated(table, key, row)
    return table


def _add_estimated(table: ParameterTable, key: str, row: PetabRow) -> None:
    """Add the scale, bounds, prior and nominal value of an estimated parameter to `table`."""
    base = BASES[row.one_of("parameterScale", *BASES)]
    low, high = row.number("lowerBound"), row.number("upperBound")
    kind = row.one_of("objectivePriorType", *_PRIOR_TYPES)
    prior_base = base if kind.startswith("parameterScale") else None
    if not kind.lower().endswith("uniform"):
        centre, width = _prior_parameters(row)
        if not width > 0:
            raise ValueError(f"{row.place}: the prior's width must be positive, not {width:g}.")
        is_log, is_laplace = kind.startswith("log"), kind.lower().endswith("laplace")
        prior_base = math.e if is_log else prior_base
        table.priors.append(_Prior(key, prior_base, is_laplace, centre, width, is_of_value=is_log))
    elif "objectivePriorParameters" in row.cells:
        ends = _uniform_ends(row, prior_base)
        low, high = max(low, ends[0]), min(high, ends[1])
    if not low <= high or (base is not None and low < 0):
        raise ValueError(
            f"{row.place}: {key} is confined to {low:g} to {high:g}. The lower end must be below "
            "the upper, and not negative on a logarithmic scale."
        )
    middle = (low + high) / 2 if base is None else math.sqrt(low * high)
    table.nominal[key] = row.number("nominalValue", repr(middle))
    if not math.isfinite(table.nominal[key]):
        raise ValueError(f"{row.place}: {key} has no finite nominalValue. Give it one.")
    table.bounds[key] = low, high
    if base is not None:
        table.logs.append(key)


def _uniform_ends(row: PetabRow, base: float | None) -> tuple[float, float]:
    """Return the ends of a uniform prior. The row gives them as logarithms if `base` is set."""
    if base is None:
        return _prior_parameters(row)
    with np.errstate(over="ignore"):
        low, high = map(float, np.power(base, _prior_parameters(row)))
    if (
        math.isinf(high)
        and math.isfinite(_prior_parameters(row)[1])
        and "objectivePriorType" not in row.cells
    ):
        raise ValueError(
            f"{row.place}: with no objectivePriorType, the objectivePriorParameters "
            f"{row.text('objectivePriorParameters')} are logarithms, and far too large. Set the "
            "type to uniform if they are plain values, or else to parameterScaleUniform."
        )
    return low, high


def _prior_parameters(row: PetabRow) -> tuple[float, float]:
    """Return the two numbers of a prior: its centre and width, or the ends of a uniform one."""
    text = row.text("objectivePriorParameters")
    try:
        first, second = map(float, text.split(";"))
    except ValueError:
        first = second = math.nan
    if math.isnan(first) or math.isnan(second):
        raise ValueError(
            f"{row.place}: objectivePriorParameters must be two numbers, as in 0;1, not {text!r}."
        )
    return first, second
