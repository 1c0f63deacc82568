"""The user's prior, with its exact gradient and Hessian in the unknowns, and its kinks.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._fitting.posing import branches
from koopjax._fitting.posing.arguments import PriorFunction
from koopjax._fitting.posing.kinks import Kinks
from koopjax._fitting.posing.parameters import ParameterRoles
from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._problem.capture import Captured
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_with_params
from koopjax._types import AnyArray, Params

# A coupling between two runs may be rounding if it is weaker than this share of the largest
# curvature. The same tolerance holds for the label that shows which run a kink belongs to.
_TIE_TOL = 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """Minus the log density of the prior, as a function of parameters shaped as in the result."""

    function: Captured
    # The arrays of the parameters at the guess: see `Layout.arrays`.
    numbers: tuple[AnyArray, ...]
    # For each numeric leaf, its rows and columns `(2, ...)` in a point: see
    # `ParameterRoles.places`.
    places: list[np.ndarray]

    def __call__(self, numbers: Sequence[AnyArray]) -> Array:
        """Return the prior's value, from the arrays of all the parameters."""
        dtype = working_dtype()
        return self.function(jnp.zeros((), dtype), jnp.zeros(0, dtype), numbers)

    def at(self, values: Array) -> Array:
        """Return the prior's value at the unknowns `values`, `(R, D)` in the user's units."""
        numbers = list(self.numbers)
        for i, (rows, columns) in enumerate(self.places):
            if jnp.issubdtype(numbers[i].dtype, jnp.floating):
                numbers[i] = jnp.where(columns >= 0, values[rows, columns], numbers[i])
        return self(numbers)


class Penalty(NamedTuple):
    """The value of the prior at a point, with its derivatives and its kinks."""

    value: float
    gradient: np.ndarray  # (R, D) It leaves out the gradient of the kinks.
    hessian: np.ndarray  # (R, D, D) It may have negative curvature.
    kinks: Kinks | None


def capture_prior(prior: PriorFunction, roles: ParameterRoles) -> Prior:
    """Check the user's `prior`, and capture it."""
    if not callable(prior):
        raise TypeError(
            "prior must be a function of the parameters that gives minus their log density, such "
            f"as lambda p: ((p['k'] - 1) / 0.2) ** 2 / 2, but got {prior!r}."
        )

    def minus_log_density(_: Array, params: Params) -> Array:
        value = jnp.asarray(prior(params))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                f"prior must return one real number, but it returns {value.dtype} of shape "
                f"{value.shape}. Sum its terms: a per_run parameter has a first axis of runs."
            )
        return value.reshape(())

    layout = Layout(roles.tree())
    function = capture_with_params(minus_log_density, layout, (), np.zeros((), working_dtype()))
    places = [np.stack(pair) for pair in zip(*map(layout.split, roles.places), strict=True)]
    return Prior(function, layout.arrays(), places)


def penalty(prior: Prior, unknowns: Unknowns, point: np.ndarray) -> Penalty | None:
    """Return the prior's local model at `point`, or None if the prior is not finite there.

    One direction of differentiation changes a column of the point in every run at once, so the work
    is linear in the number of runs. That is right only if the prior does not tie one run's unknowns
    to another's. So a last direction changes each run's unknowns in proportion to a *label* of its
    own. It reveals any such tie, which is refused, and shows which run each kink belongs to.
    """
    (count, size), p, dtype = point.shape, unknowns.shared, working_dtype()
    # The labels have a random part, so that no mean of some runs' labels is another run's label.
    rng = np.random.default_rng(0)
    labels = np.arange(1, count + 1) + rng.uniform(0, 0.4, count)
    # The labelled direction changes each per-run column by a random multiple of the run's label.
    column_factors = rng.uniform(1, 2, size) * (np.arange(size) >= p)
    labelled = labels[:, None] * column_factors
    directions = np.concatenate([np.repeat(np.eye(size)[:, None], count, 1), labelled[None]])
    arguments = prior, unknowns.values(point).astype(dtype), unknowns.logs, directions.astype(dtype)
    derivatives = _derivatives(*arguments)
    value, gradient, gradient_tangents, choices, gap_tangents, worth_tangents = jax.tree.map(
        np.float64, derivatives
    )
    if not np.isfinite(value + gradient.sum() + gradient_tangents.sum()):
        return None
    # The last direction is the labelled one. A direction that changes every run at once mixes
    # their effects on the shared columns, so those entries are taken from the transpose.
    hessian = gradient_tangents[:-1].transpose(1, 2, 0).copy()
    hessian[:, :p, p:] = hessian[:, p:, :p].swapaxes(1, 2)
    # If no two runs are tied, the runs' blocks predict the change along the labelled direction.
    untied = (hessian @ labelled[..., None])[:, p:, 0]
    if (
        abs(gradient_tangents[-1, :, p:] - untied)
        > _TIE_TOL * (abs(hessian) @ labelled[..., None]).max()
    ).any():
        raise _ties_runs()
    gaps, signs, gap_jacobian, weights = _convex_kinks(choices, gap_tangents.T, worth_tangents.T)
    if not len(gaps):
        return Penalty(float(value), gradient, hessian, None)
    # A gap that belongs to one run changes along the labelled direction by that run's label.
    unlabelled = gap_jacobian[:, :-1] @ column_factors
    seen_labels = np.where(
        (unlabelled == 0) & (gap_jacobian[:, -1] == 0), labels[0], gap_jacobian[:, -1] / unlabelled
    )
    # Labels are at least 0.6 apart, so this finds the run whose label is nearest, if any matches.
    rows = np.clip(np.searchsorted(labels, seen_labels - 0.3), 0, count - 1)
    if not np.isclose(seen_labels, labels[rows], np.finfo(dtype).resolution * 10, _TIE_TOL).all():
        raise _ties_runs()
    places = _places_within(rows)
    # For each kink of each run, the table holds its sign, its weighted gap and that gap's Jacobian.
    table = np.zeros((count, places.max() + 1, 2 + size))
    table[rows, places] = np.c_[signs, weights[:, None] * np.c_[gaps, gap_jacobian[:, :-1]]]
    kinks = Kinks(table[..., 1], table[..., 2:])
    return Penalty(float(value), gradient - kinks.gradient(table[..., 0]), hessian, kinks)


@kept
def _derivatives(
    prior: Prior, values: Array, logs: Array, directions: Array
) -> tuple[Array, Array, Array, branches.Choices, Array, Array]:
    """Differentiate the prior twice at `values`, in logarithms where `logs` says so.

    Returns:
        The value; the gradient `(R, D)`; the gradient's derivative along each of the `directions`;
        the choices that operations such as `abs` made; and, along each direction, the derivatives
        of the choices' gaps and of their worths. `branches.py` defines these terms.
    """
    closed = jax.make_jaxpr(prior.at)(values)
    gaps = jax.eval_shape(lambda: branches.evaluate(closed, [values], None))[1].gaps

    def value(step: Array, bumps: Array) -> tuple[Array, branches.Choices]:
        """Return the prior and its choices after a `step` of the point, with the `bumps` added."""
        moved = jnp.where(logs, values * jnp.exp(step), values + step)
        return branches.evaluate(closed, [moved], bumps)

    def first_derivatives(step: Array) -> tuple[tuple[Array, ...], tuple[Array, branches.Choices]]:
        """Return what is to be differentiated again, and then the prior's value and choices."""
        value_and_gradients = jax.value_and_grad(value, (0, 1), has_aux=True)
        (prior_value, choices), (gradient, worth) = value_and_gradients(
            step, jnp.zeros(gaps.shape, values.dtype)
        )
        return (gradient, choices.gaps, worth), (prior_value, choices)

    (gradient, *_), along, (prior_value, choices) = jax.linearize(
        first_derivatives, 0 * values, has_aux=True
    )
    gradient_tangents, gap_tangents, worth = jax.vmap(along)(directions)
    return prior_value, gradient, gradient_tangents, choices, gap_tangents, worth


def _convex_kinks(
    choices: branches.Choices, gap_jacobian: np.ndarray, worth_jacobian: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the gaps, signs, Jacobian and weights of the kinks at which a minimum can lie.

    A kink adds `w abs(gap)` to the prior, and can hold a minimum only if its weight `w` is
    positive. Choices on the same gap count together, since they may cancel, as in a softplus that
    is written out. The two Jacobians have a row for each choice, and a column for each direction.
    """
    # A choice's worth is `w gap` (see `branches.py`), so `w` is the ratio of their derivatives.
    weights = np.vecdot(worth_jacobian, gap_jacobian) / np.vecdot(gap_jacobian, gap_jacobian)
    is_finite = np.isfinite(weights + choices.gaps)
    # Each line is a linearised gap: its value, followed by its derivatives.
    lines = np.c_[choices.gaps, gap_jacobian][is_finite]
    # Once it is scaled by its largest derivative, a gap no longer depends on how it was written.
    unit = np.take_along_axis(lines[:, 1:], abs(lines[:, 1:]).argmax(1)[:, None], 1)[:, 0]
    lines, line_of_choice = np.unique(lines / unit[:, None], axis=0, return_inverse=True)
    weights, signs = weights[is_finite] * abs(unit), choices.signs[is_finite] * np.sign(unit)
    weights, signed_weights = (
        np.bincount(line_of_choice.ravel(), a, len(lines)) for a in (weights, weights * signs)
    )
    is_convex = weights > 0
    return (
        lines[is_convex, 0],
        signed_weights[is_convex] / weights[is_convex],
        lines[is_convex, 1:],
        weights[is_convex],
    )


def _places_within(groups: np.ndarray) -> np.ndarray:
    """Return, for each entry, how many entries of the same group come before it."""
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places


def _ties_runs() -> ValueError:
    """Return the error for a prior that couples the unknowns of different runs."""
    return ValueError(
        "the prior ties per_run parameters of different runs to one another, which fit cannot "
        "follow. Tie each to a shared parameter, such as a fitted mean. Or make them one shared "
        "vector, and pick from it by varying={'run': np.arange(N)}."
    )
