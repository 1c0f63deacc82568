"""The table of parameters: which are estimated, on what scale, within what, and their priors."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from koopjax.petab._files import Row
from koopjax.petab._formulas import Formula, name, number

BASES = {"lin": None, "log": math.e, "log10": 10.0}
"""Each scale, and the base of its logarithm."""

_PRIORS = (
    "parameterScaleUniform parameterScaleNormal parameterScaleLaplace uniform normal laplace "
    "logNormal logLaplace"
).split()


class _Prior(NamedTuple):
    parameter: str
    base: float | None  # Of the logarithm that has this distribution, if it is one.
    is_laplace: bool
    centre: float
    width: float
    is_of_value: bool  # Whether the density is per unit of the value, and not of its logarithm.

    def minus_log(self, value: Any) -> Any:
        scaled = value if self.base is None else jnp.log(value) / math.log(self.base)
        z = (scaled - self.centre) / self.width
        shape = abs(z) + math.log(2) if self.is_laplace else (z**2 + math.log(2 * math.pi)) / 2
        return shape + math.log(self.width) + (scaled if self.is_of_value else 0)


@dataclasses.dataclass
class Parameters:
    """All values are in the parameters' own units, and not in logarithms."""

    meanings: dict[str, Formula] = dataclasses.field(default_factory=dict)  # Of all, held ones too.
    nominal: dict[str, float] = dataclasses.field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    logs: list[str] = dataclasses.field(default_factory=list)
    priors: list[_Prior] = dataclasses.field(default_factory=list)

    def prior(self, params: Mapping[str, Any]) -> Any:
        """Minus the log density. A uniform prior is in the `bounds`."""
        return sum(each.minus_log(params[each.parameter]) for each in self.priors)


def read(rows: Mapping[str, Row]) -> Parameters:
    table = Parameters()
    for key, row in rows.items():
        if not (key.isascii() and key.isidentifier()):
            raise ValueError(f"{row.place}: {key!r} is no name. Use letters, digits and _.")
        if (estimate := row.number("estimate")) not in (0, 1):
            raise ValueError(f"{row.place}: estimate must be 0 or 1, not {estimate:g}.")
        table.meanings[key] = name(key) if estimate else number(row.number("nominalValue"))
        if estimate:
            _add_estimated(table, key, row)
    return table


def _add_estimated(table: Parameters, key: str, row: Row) -> None:
    base = BASES[row.one_of("parameterScale", *BASES)]
    low, high = row.number("lowerBound"), row.number("upperBound")
    kind = row.one_of("objectivePriorType", *_PRIORS)
    prior_base = base if kind.startswith("parameterScale") else None
    if not kind.lower().endswith("uniform"):
        centre, width = _pair(row)
        if not width > 0:
            raise ValueError(f"{row.place}: the prior's width must be positive, not {width:g}.")
        is_log, is_laplace = kind.startswith("log"), kind.lower().endswith("laplace")
        prior_base = math.e if is_log else prior_base
        table.priors.append(_Prior(key, prior_base, is_laplace, centre, width, is_log))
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


def _uniform_ends(row: Row, base: float | None) -> tuple[float, float]:
    """The ends of a uniform prior, which the table gives as logarithms if there is a `base`."""
    if base is None:
        return _pair(row)
    with np.errstate(over="ignore"):
        low, high = map(float, np.power(base, _pair(row)))
    if math.isinf(high) and math.isfinite(_pair(row)[1]) and "objectivePriorType" not in row.cells:
        raise ValueError(
            f"{row.place}: with no objectivePriorType, the objectivePriorParameters "
            f"{row.text('objectivePriorParameters')} are logarithms, and far too large. Set the "
            "type to uniform if they are plain values, or else to parameterScaleUniform."
        )
    return low, high


def _pair(row: Row) -> tuple[float, float]:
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
