"""The doses of a model file and of a table, as jumps of the state."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import koopjax
from koopjax._checks import is_traced
from koopjax._cli.messages import Mistake, listing, note
from koopjax._cli.models.field import Field
from koopjax._cli.models.formulas import Values
from koopjax._cli.models.model import TIME, ModelSpec, Quantity
from koopjax._types import ArrayModule


class Given(NamedTuple):
    """A dose that a table gives. With a `duration` above 0 it is an infusion, at a steady rate."""

    time: float
    state: str
    amount: float
    duration: float


def note_early_doses(model: ModelSpec, start: float) -> None:
    """Tell the user if one of the model's doses comes before `start`, and so is not given."""
    times = dose_table(model, model.params, len(model.states))[0]
    if (times < start).any():
        note(
            f"the dose at {times.min():g} comes before the start at {start:g}, and is taken to be "
            "in the initial state. To give it, start earlier with --start."
        )


def dose_table(model: ModelSpec, params: Values, width: int) -> tuple[Any, Any]:
    """Return the times `(D,)` of the model's `D` doses, and what each adds to `x`, `(D, width)`.

    `width` is the length of the vector `x`, which may have entries after the model's states. Both
    results are NumPy arrays, unless they depend on traced `params`.
    """
    doses = [(state, dose) for state, schedule in model.doses.items() for dose in schedule]
    formulas, values = model.dose_formulas, model.evaluate(model.dose_formulas, params)
    xp: ArrayModule = jnp if is_traced(values) else np
    if xp is np and not xp.isfinite(values).all():
        not_finite = formulas[xp.isfinite(values).argmin()]
        state = next(state for state, dose in doses if not_finite in dose.formulas)
        raise Mistake(f"{model.path}: a dose of {state} is not finite. Check its parameters.")
    # Times and amounts are linear in the formulas' values, so thousands of doses take two
    # operations. For each dose, `delays` holds the coefficient of each formula in its time,
    # `amounts` the index of its amount's formula, and `states` a 1 at the state that it enters.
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
) -> koopjax.Jumps | Callable[[Values], koopjax.Jumps]:
    """Return the model's doses, and those `given` by a table, as the `jumps` of `solve` or `fit`.

    An infusion is two jumps of its rate: on, and off. If a dose depends on one of the `unknown`
    parameters, the result is a function of the parameters. Otherwise it is worked out at `params`.
    """
    # Each step is a time, the index of a component of `x`, and the change in that component.
    model, steps = field.model, []
    for time, state, amount, duration in given:
        if duration:
            rate_index = len(model.states) + field.infused.index(state)
            steps += [
                (time, rate_index, amount / duration),
                (time + duration, rate_index, -amount / duration),
            ]
        else:
            steps.append((time, model.states.index(state), amount))
    times_and_changes = np.array([step[0] for step in steps]), np.zeros((len(steps), field.width))
    for row, (_, component, change) in enumerate(steps):
        times_and_changes[1][row, component] = change

    def jumps(params: Values) -> koopjax.Jumps:
        """Return the model's doses at these parameters, followed by the table's."""
        pairs = zip(dose_table(model, params, field.width), times_and_changes, strict=True)
        return koopjax.Jumps(
            *((jnp if is_traced(pair) else np).concatenate(pair) for pair in pairs)
        )

    known = jumps(params)  # This call also checks the doses.
    return jumps if model.needs(model.dose_formulas).intersection(unknown) else known


def empty_at_first(model: ModelSpec, dosed: Collection[str]) -> ModelSpec:
    """Return the model with 0 as the initial value of each state that only the doses fill.

    Such states are the `dosed` ones, and those that they flow into. A state that has a source of
    its own, or an entry under `[initial]`, is left as it is.
    """

    def moving(filled: Collection[str]) -> set[str]:
        """Return the states whose rate is not zero when only the `filled` ones hold anything."""
        values = {**dict.fromkeys([*TIME, *model.inputs], 1.0), **model.params}
        # The amounts are unequal, so that flows in and out do not cancel.
        values |= {
            state: (2 + k) ** 0.5 * (state in filled) for k, state in enumerate(model.states)
        }
        rates = model.evaluate(model.equations.values(), values)
        return {name for name, rate in zip(model.states, rates, strict=True) if rate != 0}

    sourced = moving(())
    filled = set(dosed) - sourced
    while newly_filled := moving(filled) - sourced - filled:
        filled |= newly_filled
    if not (
        empty := [state for state in model.states if state in filled and state not in model.initial]
    ):
        return model
    note(
        f"before the first dose, 0 is taken for {listing(empty)}. To fit an initial value, give a "
        "first guess under [initial]."
    )
    zeros = dict.fromkeys(empty, Quantity(0.0, fixed=True))
    return dataclasses.replace(model, initial=model.initial | zeros)
