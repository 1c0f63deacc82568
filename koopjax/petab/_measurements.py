"""The table of measurements as `fit`'s data, with the functions that predict it and its noise."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._types import Indices, Scalar, StateVector
from koopjax.petab._conditions import Meanings
from koopjax.petab._evaluation import NamedParams, Scope
from koopjax.petab._files import PetabRow, number_or_name, reading
from koopjax.petab._formulas import (
    TIME,
    FormulaTree,
    call,
    choice,
    name,
    node,
    number,
    parts,
    rewriter,
)
from koopjax.petab._parameters import BASES
from koopjax.petab._runs import RunKey
from koopjax.petab._syntax import parse

_SCALE_COLUMN = "observableTransformation"


class _Measurement(NamedTuple):
    """One measured value, on its observable's scale, with the index of its run."""

    run: int
    time: float
    value: float
    row: PetabRow


class Measurements:
    """The measurements, arranged as `fit` takes them.

    A *channel* is a column of the data, and usually stands for one observable. Replicates repeat
    their time. Values of one observable at one time that differ in their parameters need a channel
    each. Noise that depends on more of the state than its own observable has a channel too, with no
    data, because the function for the noise sees only the predicted channels.

    Attributes:
        ts: For each run, the times `(T,)`.
        ys: For each run, the values `(T, k)` of the `k` channels, on their observables' scales.
        names: The name of each channel.
        losses: The loss of each channel: `"laplace"`, or None for normal noise.
        jacobian: What logarithmic scales add to minus the log-likelihood of the values as they were
            measured. It comes from the derivative in the change of variables.
    """

    def __init__(
        self,
        rows: Sequence[PetabRow],
        observables: Mapping[str, PetabRow],
        runs: Sequence[RunKey],
        meanings: Meanings,
    ) -> None:
        self.jacobian, self._run_count = 0.0, len(runs)
        channels = self._sort_into_channels(rows, observables, runs)
        self._times = np.unique([entry.time for entries in channels.values() for entry in entries])
        self.names: list[str] = []
        self.losses: list[str | None] = []
        self._outputs: list[FormulaTree] = []
        self._noises: list[FormulaTree] = []
        for (key, _), entries in channels.items():
            with reading(observables[key].place):
                self._add_channel(observables[key], entries, meanings)
        for k, noise in enumerate(list(self._noises)):
            if "state" in noise.kinds:
                self._add_noise_channel(k)
        self.ts, self.ys = _arrange_by_run(list(channels.values()), len(runs), len(self.names))

    @property
    def observe(self) -> Callable[..., Array]:
        """The function that predicts the channels from a state, for the `observe` of `fit`.

        It takes the time only if it must, because the integrator then has to keep a clock.
        """
        # A choice whose table has several columns depends on the time.
        tables = (part.value for part in parts(self._outputs) if part.kind == "choice")
        if any(len(table[0]) > 1 for table in tables) or TIME in parts(self._outputs):
            return self.observe_at
        return lambda x, params: self.observe_at(x, params, None)

    def observe_at(self, x: StateVector, params: NamedParams, t: Scalar | None) -> Array:
        """Return the predicted channels `(k,)`. The time may be None if no channel needs it."""
        return Scope(params, x, t, column=self._time_index(t)).vector(self._outputs)

    def sigma(self, y: Array, params: NamedParams, t: Scalar) -> Array:
        """Return the scale of the noise `(k,)` in each channel, given the predictions `y`."""
        return Scope(params, None, t, y, self._time_index(t)).vector(self._noises)

    def _time_index(self, t: Scalar | None) -> Indices | int:
        """Return the index of the time nearest to `t` among all the measured times."""
        if t is None:
            return 0
        middles = (self._times[1:] + self._times[:-1]) / 2
        return jnp.searchsorted(middles, t, method="compare_all")

    def _sort_into_channels(
        self, rows: Sequence[PetabRow], observables: Mapping[str, PetabRow], runs: Sequence[RunKey]
    ) -> dict[tuple[str, int], list[_Measurement]]:
        """Check the rows, add up `jacobian`, and return the measurements of each channel.

        A channel's key is its observable and a *variant*. The variant counts the different settings
        of the placeholders that the observable has in one run at one time, and is usually 0.
        """
        channels, run_index = collections.defaultdict(list), {run: i for i, run in enumerate(runs)}
        variants: dict[tuple[str, RunKey, float], dict[tuple[str, str], int]] = (
            collections.defaultdict(dict)
        )
        for row in rows:
            if (key := row.text("observableId")) not in observables:
                raise ValueError(f"{row.place}: {key} is not in the table of observables.")
            run, time, value = RunKey.of(row), row.number("time"), row.number("measurement")
            base = _log_base(observables[key])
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
            entry = _Measurement(run_index[run], 0.0 if run.is_steady else time, value, row)
            channels[key, seen.setdefault(settings, len(seen))].append(entry)
        order = {key: i for i, key in enumerate(observables)}
        # Sort by the variant, and then by the observable's place in its table.
        return dict(sorted(channels.items(), key=lambda item: (item[0][1], order[item[0][0]])))

    def _add_channel(
        self, observable: PetabRow, entries: list[_Measurement], meanings: Meanings
    ) -> None:
        """Add one channel: the formulas for its prediction and its noise, its name and its loss."""
        key, base = observable.text("observableId"), _log_base(observable)
        formula, noise = (
            parse(observable.text(column)) for column in ("observableFormula", "noiseFormula")
        )
        placeholders = self._placeholders("observable", key, [formula, noise], entries)
        placeholders |= self._placeholders("noise", key, [noise], entries)
        formula = rewriter(placeholders.get)(formula)
        noise = rewriter(placeholders.get)(noise)
        if not meanings.defines(key):  # The noise may name its observable.
            noise = rewriter({name(key): formula}.get)(noise)
        formula, noise = (
            meanings.during(tree, range(self._run_count)) for tree in (formula, noise)
        )
        if "time" in formula.kinds | noise.kinds and any(
            RunKey.of(entry.row).is_steady for entry in entries
        ):
            raise NotImplementedError("a formula of the time is not supported at a steady state")
        # Where it can, the noise is written in terms of the channel's prediction, not the state.
        predicted = node("output", value=len(self._outputs))
        if base is not None:
            predicted = call("power", number(base), predicted)
        noise_of_output = rewriter({formula: predicted}.get)(noise) if formula.moves else noise
        self._noises.append(noise if "state" in noise_of_output.kinds else noise_of_output)
        self._outputs.append(formula if base is None else call("log", number(base), formula))
        self.names.append(key if base is None else f"{observable.text(_SCALE_COLUMN)} {key}")
        is_laplace = observable.one_of("noiseDistribution", "normal", "laplace") == "laplace"
        self.losses.append("laplace" if is_laplace else None)

    def _add_noise_channel(self, k: int) -> None:
        """Add a channel with no data that predicts the noise of channel `k` from the state."""
        self._outputs.append(self._noises[k])
        self._noises[k] = node("output", value=len(self._noises))
        self._noises.append(number(1))
        self.names.append(f"noise of {self.names[k]}")
        self.losses.append(None)

    def _placeholders(
        self, kind: str, key: str, formulas: list[FormulaTree], entries: list[_Measurement]
    ) -> dict[FormulaTree, FormulaTree]:
        """Return the formula that replaces each placeholder, such as `noiseParameter1_key`.

        Every measurement gives its own numbers or names for the placeholders of its observable, so
        each becomes a choice by the run and the time.

        Args:
            kind: `"observable"` or `"noise"`.
            key: The id of the observable.
            formulas: The formulas in which to look for placeholders.
            entries: The measurements of the channel.
        """
        prefix, suffix, column = f"{kind}Parameter", f"_{key}", f"{kind}Parameters"
        # A placeholder's number stands between the prefix and the suffix.
        names = (part.value for part in parts(formulas) if part.kind == "name")
        number_texts = (
            word[len(prefix) : -len(suffix)]
            for word in names
            if word.startswith(prefix) and word.endswith(suffix)
        )
        count = max((int(text) for text in number_texts if text.isdigit()), default=0)
        cells = [
            [cell for cell in entry.row.text(column, "").split(";") if cell] for entry in entries
        ]
        for entry, overrides in zip(entries, cells, strict=True):
            if len(overrides) != count:
                raise ValueError(
                    f"{key} takes {count} {column}, but {entry.row.place} gives {len(overrides)}"
                )
        table = self._measurement_table(entries) if count else None
        return {
            name(f"{prefix}{i + 1}{suffix}"): choice(
                [number_or_name(row[i]) for row in cells], table
            )
            for i in range(count)
        }

    def _measurement_table(self, entries: list[_Measurement]) -> np.ndarray:
        """Return a table `(runs, times)` of the entry that applies in each run at each time.

        Each cell is an index into `entries`: that of the run's first measurement at or after that
        time, or else that of its last measurement.
        """
        table = np.zeros((self._run_count, len(self._times)), int)
        runs, times = (
            np.array([entry.run for entry in entries]),
            np.array([entry.time for entry in entries]),
        )
        for run in np.unique(runs):
            in_run = np.flatnonzero(runs == run)
            in_run = in_run[np.argsort(times[in_run])]
            table[run] = in_run[
                np.searchsorted(times[in_run], self._times).clip(max=len(in_run) - 1)
            ]
        return table


def _log_base(observable: PetabRow) -> float | None:
    """Return the base of an observable's logarithmic scale, or None if its scale is linear."""
    return BASES[observable.one_of(_SCALE_COLUMN, *BASES)]


def _arrange_by_run(
    channels: list[list[_Measurement]], run_count: int, channel_count: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each run's times `(T,)` and values `(T, k)`.

    Each replicate has a line of its own, and a channel that was not measured there is NaN.
    """
    # Each run's lines are keyed by their time, and by the number of the replicate at that time.
    lines: list[dict[tuple[float, int], np.ndarray]] = [{} for _ in range(run_count)]
    for k, entries in enumerate(channels):
        repeats: collections.Counter[tuple[int, float]] = collections.Counter()
        for run, time, value, _ in entries:
            repeats[run, time] += 1
            lines[run].setdefault((time, repeats[run, time]), np.full(channel_count, np.nan))[k] = (
                value
            )
    ts = [np.array([time for time, _ in sorted(run)]) for run in lines]
    return ts, [np.array([run[key] for key in sorted(run)]) for run in lines]
