"""The table of measurements as `fit`'s data, with the functions that predict it and its noise."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax.petab._conditions import Meanings
from koopjax.petab._evaluation import Params, Scope
from koopjax.petab._files import Row, number_or_name, reading
from koopjax.petab._formulas import TIME, Formula, call, choice, name, node, number, parts, rewriter
from koopjax.petab._parameters import BASES
from koopjax.petab._runs import Run
from koopjax.petab._syntax import parse


class _Value(NamedTuple):
    run: int
    time: float
    value: float  # On the observable's scale.
    row: Row


class Measurements:
    """A channel is an observable. Replicates repeat their time.

    Values of one observable at one time that differ in their parameters need a channel each. Noise
    that depends on more of the state than its own observable has a channel too, with no data.

    Attributes:
        ts, ys: For each run, `(T,)` and `(T, k)`. Values are on their observable's scale.
        names, losses: For each channel.
        jacobian: What the scales add to minus the log-likelihood of the values as measured.
    """

    def __init__(
        self,
        rows: Sequence[Row],
        observables: Mapping[str, Row],
        runs: Sequence[Run],
        meanings: Meanings,
    ) -> None:
        self.jacobian, self._run_count = 0.0, len(runs)
        channels = self._sorted_into_channels(rows, observables, runs)
        self._times = np.unique([each.time for values in channels.values() for each in values])
        self.names: list[str] = []
        self.losses: list[str | None] = []
        self._outputs: list[Formula] = []
        self._noises: list[Formula] = []
        for (key, _), values in channels.items():
            with reading(observables[key].place):
                self._add_channel(observables[key], values, meanings)
        for k, noise in enumerate(list(self._noises)):
            if "state" in noise.kinds:
                self._add_noise_channel(k)
        self.ts, self.ys = _arranged(list(channels.values()), len(runs), len(self.names))

    @property
    def observe(self) -> Callable[..., Array]:
        """It takes the time only if it must: the integrator then has to keep a clock."""
        tables = (part.value for part in parts(self._outputs) if part.kind == "choice")
        if any(len(table[0]) > 1 for table in tables) or TIME in parts(self._outputs):
            return self.observe_at
        return lambda x, params: self.observe_at(x, params, None)

    def observe_at(self, x: Array, params: Params, t: Any) -> Array:
        return Scope(params, x, t, column=self._column(t)).vector(self._outputs)

    def sigma(self, y: Array, params: Params, t: Any) -> Array:
        return Scope(params, None, t, y, self._column(t)).vector(self._noises)

    def _column(self, t: Any) -> Any:
        """The nearest time at which anything was measured."""
        if t is None:
            return 0
        middles = (self._times[1:] + self._times[:-1]) / 2
        return jnp.searchsorted(middles, t, method="compare_all")

    def _sorted_into_channels(
        self, rows: Sequence[Row], observables: Mapping[str, Row], runs: Sequence[Run]
    ) -> dict[tuple[str, int], list[_Value]]:
        channels, position = collections.defaultdict(list), {run: i for i, run in enumerate(runs)}
        variants: dict[Any, dict[Any, int]] = collections.defaultdict(dict)
        for row in rows:
            if (key := row.text("observableId")) not in observables:
                raise ValueError(f"{row.place}: {key} is not in the table of observables.")
            run, time, value = Run.of(row), row.number("time"), row.number("measurement")
            base = _base(observables[key])
            if time < 0:
                raise ValueError(f"{row.place}: the time is {time:g}, but every run starts at 0.")
            if not math.isfinite(value) or (base is not None and value <= 0):
                raise ValueError(
                    f"{row.place}: the measurement is {value:g}. It must be finite, and positive "
                    "on a logarithmic scale."
                )
            if base is not None:
                self.jacobian += math.log(value * math.log(base))
                value = math.log(value, base)
            seen = variants[key, run, time]
            settings = row.text("observableParameters", ""), row.text("noiseParameters", "")
            entry = _Value(position[run], 0.0 if run.is_steady else time, value, row)
            channels[key, seen.setdefault(settings, len(seen))].append(entry)
        order = {key: i for i, key in enumerate(observables)}
        return dict(sorted(channels.items(), key=lambda item: (item[0][1], order[item[0][0]])))

    def _add_channel(self, observable: Row, values: list[_Value], meanings: Meanings) -> None:
        key, base = observable.text("observableId"), _base(observable)
        formula, noise = (parse(observable.text(c)) for c in ("observableFormula", "noiseFormula"))
        given = self._placeholders("observable", key, [formula, noise], values)
        given |= self._placeholders("noise", key, [noise], values)
        formula = rewriter(given.get)(formula)
        noise = rewriter(given.get)(noise)
        if not meanings.defines(key):  # The noise may name its observable.
            noise = rewriter({name(key): formula}.get)(noise)
        formula, noise = (meanings.during(f, range(self._run_count)) for f in (formula, noise))
        if "time" in formula.kinds | noise.kinds and any(Run.of(v.row).is_steady for v in values):
            raise NotImplementedError("a formula of the time is not supported at a steady state")
        predicted = node("output", value=len(self._outputs))
        if base is not None:
            predicted = call("power", number(base), predicted)
        own = rewriter({formula: predicted}.get)(noise) if formula.moves else noise
        self._noises.append(noise if "state" in own.kinds else own)
        self._outputs.append(formula if base is None else call("log", number(base), formula))
        self.names.append(key if base is None else f"{observable.text(_SCALE)} {key}")
        is_laplace = observable.one_of("noiseDistribution", "normal", "laplace") == "laplace"
        self.losses.append("laplace" if is_laplace else None)

    def _add_noise_channel(self, k: int) -> None:
        self._outputs.append(self._noises[k])
        self._noises[k] = node("output", value=len(self._noises))
        self._noises.append(number(1))
        self.names.append(f"noise of {self.names[k]}")
        self.losses.append(None)

    def _placeholders(
        self, kind: str, key: str, formulas: list[Formula], values: list[_Value]
    ) -> dict[Formula, Formula]:
        """What each name such as `noiseParameter1_key` stands for, by the run and the time."""
        prefix, suffix, column = f"{kind}Parameter", f"_{key}", f"{kind}Parameters"
        names = (part.value for part in parts(formulas) if part.kind == "name")
        middles = (
            n[len(prefix) : -len(suffix)]
            for n in names
            if n.startswith(prefix) and n.endswith(suffix)
        )
        count = max((int(middle) for middle in middles if middle.isdigit()), default=0)
        cells = [[cell for cell in v.row.text(column, "").split(";") if cell] for v in values]
        for value, given in zip(values, cells, strict=True):
            if len(given) != count:
                raise ValueError(
                    f"{key} takes {count} {column}, but {value.row.place} gives {len(given)}"
                )
        table = self._nearest(values) if count else None
        return {
            name(f"{prefix}{i + 1}{suffix}"): choice([number_or_name(c[i]) for c in cells], table)
            for i in range(count)
        }

    def _nearest(self, values: list[_Value]) -> np.ndarray:
        """For each run and time, the position in `values` of that run's next one, or its last."""
        table = np.zeros((self._run_count, len(self._times)), int)
        runs, times = np.array([v.run for v in values]), np.array([v.time for v in values])
        for run in np.unique(runs):
            own = np.flatnonzero(runs == run)
            own = own[np.argsort(times[own])]
            table[run] = own[np.searchsorted(times[own], self._times).clip(max=len(own) - 1)]
        return table


_SCALE = "observableTransformation"


def _base(observable: Row) -> float | None:
    return BASES[observable.one_of(_SCALE, *BASES)]


def _arranged(
    channels: list[list[_Value]], runs: int, width: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each run's times and values, with a line for each replicate, and NaN for no value."""
    lines: list[dict[tuple[float, int], np.ndarray]] = [{} for _ in range(runs)]
    for k, values in enumerate(channels):
        repeats: collections.Counter[tuple[int, float]] = collections.Counter()
        for run, time, value, _ in values:
            repeats[run, time] += 1
            lines[run].setdefault((time, repeats[run, time]), np.full(width, np.nan))[k] = value
    ts = [np.array([time for time, _ in sorted(run)]) for run in lines]
    return ts, [np.array([run[key] for key in sorted(run)]) for run in lines]
