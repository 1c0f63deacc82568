"""The doses of a model file and of a table, as jumps of the state."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import koopjax
from koopjax._cli.messages import Mistake, listing, note
from koopjax._cli.models.field import Field
from koopjax._cli.models.model import TIME, Model, Quantity


class Given(NamedTuple):
    """A dose in a table. With a duration it is an infusion, at a steady rate."""

    time: float
    state: str
    amount: float
    duration: float


def require_known_amounts(model: Model, unknown: Collection[str], remedy: str) -> None:
    """Refuse a dose that depends on one of the `unknown` parameters: a jump is a number."""
    for state, doses in model.doses.items():
        if names := sorted(model.needs(dose.amount for dose in doses).intersection(unknown)):
            raise Mistake(
                f"{model.path}: the dose of {state} depends on {listing(names)}. {remedy}"
            )


def note_early_doses(model: Model, start: float) -> None:
    if early := [d.time for doses in model.doses.values() for d in doses if d.time < start]:
        note(
            f"the dose at {min(early):g} comes before the start at {start:g}, and is taken to be "
            "in the initial state. To give it, start earlier with --start."
        )


def dose_table(
    model: Model, params: Mapping[str, float], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the doses in order, and what each adds to a state of this `width`."""
    times = np.unique([dose.time for doses in model.doses.values() for dose in doses])
    changes = np.zeros((len(times), width))
    for state, doses in model.doses.items():
        formulas = list(dict.fromkeys(dose.amount for dose in doses))
        amounts = dict(zip(formulas, map(float, model.evaluate(formulas, params)), strict=True))
        if not np.isfinite(list(amounts.values())).all():
            raise Mistake(f"{model.path}: a dose of {state} is not finite. Check its parameters.")
        for time, amount in doses:
            changes[np.searchsorted(times, time), model.states.index(state)] += amounts[amount]
    return times, changes


def as_jumps(field: Field, params: Mapping[str, float], given: Sequence[Given] = ()) -> Any:
    """The model's doses and those `given`. An infusion is two jumps of its rate: on, and off."""
    model, steps = field.model, []
    for time, state, amount, duration in given:
        if duration:
            rate = len(model.states) + field.infused.index(state)
            steps += [(time, rate, amount / duration), (time + duration, rate, -amount / duration)]
        else:
            steps.append((time, model.states.index(state), amount))
    times, changes = dose_table(model, params, field.width)
    further = np.zeros((len(steps), field.width))
    for row, (_, component, change) in enumerate(steps):
        further[row, component] = change
    return koopjax.Jumps(np.r_[times, [step[0] for step in steps]], np.r_[changes, further])


def empty_at_first(model: Model, dosed: Collection[str]) -> Model:
    """The model with 0 as the initial value of each state that only the doses fill.

    Those are the dosed states and the ones that they flow into. A state that has a source of its
    own, or an entry under `[initial]`, is left as it is.
    """

    def moving(filled: Collection[str]) -> set[str]:
        values = {**dict.fromkeys([*TIME, *model.inputs], 1.0), **model.params}
        # Unequal amounts, so that flows in and out do not cancel.
        values |= {n: (2 + k) ** 0.5 * (n in filled) for k, n in enumerate(model.states)}
        rates = model.evaluate(model.equations.values(), values)
        return {name for name, rate in zip(model.states, rates, strict=True) if rate != 0}

    sourced = moving(())
    filled = set(dosed) - sourced
    while more := moving(filled) - sourced - filled:
        filled |= more
    if not (empty := [n for n in model.states if n in filled and n not in model.initial]):
        return model
    note(
        f"before the first dose, 0 is taken for {listing(empty)}. To fit an initial value, give a "
        "first guess under [initial]."
    )
    zeros = dict.fromkeys(empty, Quantity(0.0, fixed=True))
    return dataclasses.replace(model, initial=model.initial | zeros)
