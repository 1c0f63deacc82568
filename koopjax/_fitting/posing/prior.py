"""The user's prior, with its exact slopes and curvature in the unknowns, and its kinks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._fitting.posing import branches
from koopjax._fitting.posing.kinks import Kinks
from koopjax._fitting.posing.parameters import Parameters
from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._problem.capture import Captured
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_with_params

_TIED = 1e-3  # A tie between two runs that is weaker than this share may be rounding.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """A function of all the parameters, shaped as in the result."""

    function: Captured
    numbers: tuple[Any, ...]  # Their arrays at the guess: see `Layout.arrays`.
    places: list[Any]  # For each numeric one, `(2, ...)`: see `Parameters.places`.

    def __call__(self, numbers: Any) -> Array:
        dtype = working_dtype()
        return self.function(jnp.zeros((), dtype), jnp.zeros(0, dtype), numbers)

    def at(self, values: Array) -> Array:
        """At the unknowns `values`, `(R, D)` in the user's units."""
        numbers = list(self.numbers)
        for i, (rows, columns) in enumerate(self.places):
            if jnp.issubdtype(numbers[i].dtype, jnp.floating):
                numbers[i] = jnp.where(columns >= 0, values[rows, columns], numbers[i])
        return self(numbers)


class Penalty(NamedTuple):
    """The prior around a point."""

    value: float
    gradient: np.ndarray  # (R, D) Without that of the kinks.
    hessian: np.ndarray  # (R, D, D) It may have negative curvature.
    kinks: Kinks | None


def capture_prior(prior: Callable[[Any], Any], roles: Parameters) -> Prior:
    if not callable(prior):
        raise TypeError(
            "prior must be a function of the parameters that gives minus their log density, such "
            f"as lambda p: ((p['k'] - 1) / 0.2) ** 2 / 2, but got {prior!r}."
        )

    def density(_: Array, params: Any) -> Array:
        value = jnp.asarray(prior(params))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                f"prior must return one real number, but it returns {value.dtype} of shape "
                f"{value.shape}. Sum its terms: a per_run parameter has a first axis of runs."
            )
        return value.reshape(())

    layout = Layout(roles.tree())
    function = capture_with_params(density, layout, (), np.zeros((), working_dtype()))
    places = [np.stack(pair) for pair in zip(*map(layout.split, roles.places), strict=True)]
    return Prior(function, layout.arrays(), places)


def penalty(prior: Prior, unknowns: Unknowns, point: np.ndarray) -> Penalty | None:
    """None if it is not finite.

    One direction moves a column in every run at once, so the work is linear in the runs. A last
    one moves each run by a label of its own, which shows the run that a kink belongs to.
    """
    (count, size), p, dtype = point.shape, unknowns.shared, working_dtype()
    random = np.random.default_rng(0)  # So that no mean of some runs' labels is another's.
    labels = np.arange(1, count + 1) + random.uniform(0, 0.4, count)
    mix = random.uniform(1, 2, size) * (np.arange(size) >= p)
    numbered = labels[:, None] * mix
    directions = np.concatenate([np.repeat(np.eye(size)[:, None], count, 1), numbered[None]])
    arguments = prior, unknowns.values(point).astype(dtype), unknowns.logs, directions.astype(dtype)
    found = _derivatives(*arguments)
    value, gradient, bends, choices, moves, worth = jax.tree.map(np.float64, found)
    if not np.isfinite(value + gradient.sum() + bends.sum()):
        return None
    hessian = bends[:-1].transpose(1, 2, 0).copy()
    hessian[:, :p, p:] = hessian[:, p:, :p].swapaxes(1, 2)
    untied = (hessian @ numbered[..., None])[:, p:, 0]
    if (abs(bends[-1, :, p:] - untied) > _TIED * (abs(hessian) @ numbered[..., None]).max()).any():
        raise _ties_runs()
    gaps, signs, slopes, weights = _convex(choices, moves.T, worth.T)
    if not len(gaps):
        return Penalty(float(value), gradient, hessian, None)
    own = slopes[:, :-1] @ mix
    shown = np.where((own == 0) & (slopes[:, -1] == 0), labels[0], slopes[:, -1] / own)
    rows = np.clip(np.searchsorted(labels, shown - 0.3), 0, count - 1)
    if not np.isclose(shown, labels[rows], np.finfo(dtype).resolution * 10, _TIED).all():
        raise _ties_runs()
    places = _places_within(rows)
    table = np.zeros((count, places.max() + 1, 2 + size))
    table[rows, places] = np.c_[signs, weights[:, None] * np.c_[gaps, slopes[:, :-1]]]
    kinks = Kinks(table[..., 1], table[..., 2:])
    return Penalty(float(value), gradient - kinks.gradient(table[..., 0]), hessian, kinks)


@kept
def _derivatives(prior: Prior, values: Array, logs: Array, directions: Array) -> tuple[Any, ...]:
    """The value, its gradient, and the choices. In each direction, the slopes of the gradient, of
    the choices' gaps, and of what they are worth."""
    closed = jax.make_jaxpr(prior.at)(values)
    gaps = jax.eval_shape(lambda: branches.evaluate(closed, [values], None))[1].gaps

    def value(step: Array, bumps: Array) -> tuple[Array, branches.Choices]:
        moved = jnp.where(logs, values * jnp.exp(step), values + step)
        return branches.evaluate(closed, [moved], bumps)

    def first(step: Array) -> tuple[Any, Any]:
        both = jax.value_and_grad(value, (0, 1), has_aux=True)
        (found, choices), (gradient, worth) = both(step, jnp.zeros(gaps.shape, values.dtype))
        return (gradient, choices.gaps, worth), (found, choices)

    (gradient, *_), along, (found, choices) = jax.linearize(first, 0 * values, has_aux=True)
    bends, moves, worth = jax.vmap(along)(directions)
    return found, gradient, bends, choices, moves, worth


def _convex(choices: Any, slopes: np.ndarray, worth: np.ndarray) -> tuple[np.ndarray, ...]:
    """The gaps, signs, slopes and weights of the kinks at which a minimum can lie.

    Choices on the same gap count together: they may cancel, as in a softplus that is written out.
    """
    weights = np.vecdot(worth, slopes) / np.vecdot(slopes, slopes)
    real = np.isfinite(weights + choices.gaps)
    lines = np.c_[choices.gaps, slopes][real]
    # Scaled by its largest slope, a gap no longer depends on how it was written.
    unit = np.take_along_axis(lines[:, 1:], abs(lines[:, 1:]).argmax(1)[:, None], 1)[:, 0]
    lines, which = np.unique(lines / unit[:, None], axis=0, return_inverse=True)
    weights, signs = weights[real] * abs(unit), choices.signs[real] * np.sign(unit)
    weights, pulls = (np.bincount(which.ravel(), a, len(lines)) for a in (weights, weights * signs))
    kept = weights > 0
    return lines[kept, 0], pulls[kept] / weights[kept], lines[kept, 1:], weights[kept]


def _places_within(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many of its group come before it."""
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places


def _ties_runs() -> ValueError:
    return ValueError(
        "the prior ties per_run parameters of different runs to one another, which fit cannot "
        "follow. Tie each to a shared parameter, such as a fitted mean. Or make them one shared "
        "vector, and pick from it by varying={'run': np.arange(N)}."
    )
