"""A model's doses as jumps of its state."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

import koopjax
from koopjax._cli.messages import Mistake, listing, note
from koopjax._cli.models.model import Model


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


def as_jumps(model: Model, params: Mapping[str, float], width: int) -> Any:
    return koopjax.Jumps(*dose_table(model, params, width))
