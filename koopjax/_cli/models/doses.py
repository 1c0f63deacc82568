"""The doses of a model file and of a table, as jumps of the state."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import koopjax
from koopjax._checks import is_traced
from koopjax._cli.messages import Mistake, listing, note
from koopjax._cli.models.field import Field
from koopjax._cli.models.model import TIME, Model, Quantity


class Given(NamedTuple):
    """A dose in a table. With a duration it is an infusion, at a steady rate."""

    time: float
    state: str
    amount: float
    duration: float


def note_early_doses(model: Model, start: float) -> None:
    times = dose_table(model, model.params, len(model.states))[0]
    if (times < start).any():
        note(
            f"the dose at {times.min():g} comes before the start at {start:g}, and is taken to be "
            "in the initial state. To give it, start earlier with --start."
        )


def dose_table(model: Model, params: Mapping[str, Any], width: int) -> tuple[Any, Any]:
    """The times of the model's doses, and what each adds to a state of this `width`."""
    doses = [(state, dose) for state, each in model.doses.items() for dose in each]
    formulas, values = model.dose_formulas, model.evaluate(model.dose_formulas, params)
    xp: Any = jnp if is_traced(values) else np
    if xp is np and not np.isfinite(values).all():
        wrong = formulas[np.isfinite(values).argmin()]
        state = next(state for state, dose in doses if wrong in dose.formulas)
        raise Mistake(f"{model.path}: a dose of {state} is not finite. Check its parameters.")
    # Both are linear in the formulas' values, so that thousands of doses are two operations.
    column = {formula: i for i, formula in enumerate(formulas)}
    delays, amounts = np.zeros((len(doses), len(formulas))), np.zeros(len(doses), int)
    states = np.zeros((len(doses), width))
    for row, (state, dose) in enumerate(doses):
        states[row, model.states.index(state)], amounts[row] = 1, column[dose.amount]
        for count, formula in dose.delays:
            delays[row, column[formula]] += count
    times, vector = np.array([dose.time for _, dose in doses]), xp.asarray(values, float)
    return times + delays @ vector, states * vector[amounts][:, None]


def as_jumps(
    field: Field, params: Mapping[str, float], unknown: Collection[str], given: Sequence[Given] = ()
) -> Any:
    """The model's doses and those `given`. An infusion is two jumps of its rate: on, and off.

    It is a function of the parameters if a dose depends on one of the `unknown` ones.
    """
    model, steps = field.model, []
    for time, state, amount, duration in given:
        if duration:
            rate = len(model.states) + field.infused.index(state)
            steps += [(time, rate, amount / duration), (time + duration, rate, -amount / duration)]
        else:
            steps.append((time, model.states.index(state), amount))
    further = np.array([step[0] for step in steps]), np.zeros((len(steps), field.width))
    for row, (_, component, change) in enumerate(steps):
        further[1][row, component] = change

    def jumps(params: Mapping[str, Any]) -> koopjax.Jumps:
        pairs = zip(dose_table(model, params, field.width), further, strict=True)
        return koopjax.Jumps(*((jnp if is_traced(p) else np).concatenate(p) for p in pairs))

    known = jumps(params)  # It also checks them.
    return jumps if model.needs(model.dose_formulas).intersection(unknown) else known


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
