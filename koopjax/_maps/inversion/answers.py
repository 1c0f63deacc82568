"""The inverse of a flow map and the density that it propagates, with their derivatives.

The density at `y` is the initial density at the state that reaches `y`, over the determinant of
the map's Jacobian there. That is the Perron-Frobenius operator of a one-to-one map.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import is_transformed
from koopjax._compiling import compiled
from koopjax._maps.inversion import search
from koopjax._maps.inversion.accuracy import Located, judge
from koopjax._maps.inversion.batches import (
    inverted,
    log_determinant,
    select,
    times_vector,
    with_jacobians,
)
from koopjax._maps.inversion.passage import Passage
from koopjax._polynomials import batching
from koopjax._types import Mask, PyTree, StateBatch

# One search takes at most this many targets, which share its seeds and probes.
_MAX_CHUNK_TARGETS = 2**14
# The Jacobians of one chunk have at most this many entries, which limits it in many dimensions.
_MAX_CHUNK_ENTRIES = 2**21


def inverse(passage: Passage, targets: StateBatch) -> StateBatch:
    """Return the initial states `(..., m)` that reach the `targets`, or NaN."""
    return _inverse(passage, targets, _locate(passage, targets))


def density(passage: Passage, targets: StateBatch) -> Array:
    """Return the density `(...)` at the `targets`. It is NaN if the domain is flat."""
    return _density(passage, targets, _locate(passage, targets))


@compiled
def _inverse(passage: Passage, targets: StateBatch, located: Located) -> StateBatch:
    """Return the initial states at the `located` points, with the derivatives that are trusted."""

    def states(passage: Passage, rows: Array) -> StateBatch:
        return passage.initial_states(_differentiable_points(passage, rows)[0])

    rows = _side_by_side(targets, located.points, located.has_derivatives)
    initial = jnp.where(located.has_state[..., None], _in_chunks(states, passage, rows), jnp.nan)
    return _nan_tangents_unless(
        located.has_derivatives[..., None], initial, _inputs(passage, targets)
    )


@compiled
def _density(passage: Passage, targets: StateBatch, located: Located) -> Array:
    """Return the density at the `located` points: 0 for a target outside, and NaN if in doubt."""

    def densities(passage: Passage, rows: Array) -> Array:
        points, has_density = _differentiable_points(passage, rows)
        jacobians = _or_identity(has_density, with_jacobians(passage.final_states, points)[1])
        return jnp.exp(_log_initial_density(passage, points) - log_determinant(jacobians))[:, None]

    rows = _side_by_side(targets, located.points, located.has_density)
    values = jnp.where(located.has_density[..., None], _in_chunks(densities, passage, rows), 0)
    is_known = ((located.has_density | located.is_outside) & ~passage.is_flat)[..., None]
    values = jnp.where(is_known, values, jnp.nan)
    return _nan_tangents_unless(is_known, values, _inputs(passage, targets))[..., 0]


def _log_initial_density(passage: Passage, points: StateBatch) -> Array:
    """Return the logarithm of the initial density `(N,)`, in unit coordinates."""
    widths = passage.half_widths(passage.first)
    if passage.frame is None:
        sides = passage.bounds[1] - passage.bounds[0]
        return jnp.full(len(points), jnp.log(widths / sides).sum())
    normal = passage.from_unit(passage.first, points)
    return jnp.log(widths / math.sqrt(2 * math.pi)).sum() - (normal * normal).sum(1) / 2


def _differentiable_points(passage: Passage, rows: Array) -> tuple[StateBatch, Mask]:
    """Give the points that were found their derivatives, by the implicit function theorem.

    Each of the `rows` holds a target, its point, and a flag that says whether to use them. This
    returns the points and the flags. The search itself is never differentiated.
    """
    m = rows.shape[1] // 2
    points, is_used = lax.stop_gradient(rows[:, m:-1]), rows[:, -1] > 0

    def residual(points: StateBatch) -> StateBatch:
        return jnp.where(is_used[:, None], passage.final_states(points) - rows[:, :m], 0)

    def solve_linear(linear: Callable[[Array], Array], changes: Array) -> Array:
        jacobians = with_jacobians(linear, jnp.zeros_like(points))[1]
        return times_vector(inverted(_or_identity(is_used, jacobians)), changes)

    # The points are roots already, so the solver that is given here returns them unchanged.
    return lax.custom_root(residual, points, lambda _, roots: roots, solve_linear), is_used


def _or_identity(is_used: Mask, jacobians: Array) -> Array:
    """Replace the Jacobians that are not used: they may be singular, and so poison a gradient."""
    identity = jnp.eye(jacobians.shape[1], dtype=jacobians.dtype)
    return select(is_used, jacobians, identity[None])


def _inputs(passage: Passage, targets: StateBatch) -> Array:
    """Return a number `(..., 1)` for each target that depends on that target and on the time.

    Its value is never used. It only carries their tangents to `_nan_tangents_unless`. The time
    enters through the passage's coefficients.
    """
    return targets.sum(-1, keepdims=True) + passage.rows.sum()


@jax.custom_jvp
def _nan_tangents_unless(is_trusted: Mask, values: Array, inputs: Array) -> Array:
    """Return `values`. Where they are not trusted, their derivative in the `inputs` is NaN."""
    return values


@_nan_tangents_unless.defjvp
def _nan_tangents_unless_jvp(
    primals: tuple[Mask, Array, Array], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Add NaN times the tangent of the `inputs` to the tangent of each untrusted value."""
    poison = jnp.where(primals[0], 0, jnp.nan).astype(primals[1].dtype)
    changes = tangents[1] + poison * tangents[2]
    return _nan_tangents_unless(*primals), changes


def _side_by_side(*parts: Array) -> Array:
    """Join vectors `(..., m)` and flags `(...)` in one array, as `batching` needs them."""
    first = parts[0]
    columns = (part if part.ndim == first.ndim else part[..., None] for part in parts)
    return jnp.concatenate([column.astype(first.dtype) for column in columns], -1)


def _chunk_size(passage: Passage) -> int:
    """Return the number of targets that are worked on together."""
    return max(1, min(_MAX_CHUNK_TARGETS, _MAX_CHUNK_ENTRIES // len(passage.accuracy) ** 2))


def _in_chunks(function: batching.Batched, passage: Passage, rows: Array) -> Array:
    """Apply a function of rows `(N, c)` to rows `(..., c)`, a chunk at a time."""
    size = _chunk_size(passage)

    def one_chunk(passage: Passage, rows: Array) -> Array:
        results = function(passage, rows.reshape(-1, rows.shape[-1]))
        return results.reshape(*rows.shape[:-1], results.shape[-1])

    return batching.keep_sharding(
        lambda passage, rows: batching.map_chunks(one_chunk, passage, rows, size), passage, rows
    )


@jax.custom_batching.custom_vmap
def _search(passage: Passage, targets: StateBatch) -> Located:
    """Search for the points that reach the targets `(..., m)`, and judge their accuracy."""

    def judged(passage: Passage, targets: StateBatch) -> Array:
        """Return the fields of `Located` in one array: the points, and then the flags."""
        return _side_by_side(*judge(passage, search.preimages(passage, targets)))

    m, rows = targets.shape[-1], _in_chunks(judged, passage, targets)
    return Located(rows[..., :m], *jnp.moveaxis(rows[..., m:] > 0, -1, 0))


@_search.def_vmap
def _search_under_vmap(
    size: int, is_mapped: list[PyTree], *arguments: PyTree
) -> tuple[Located, Located]:
    """Search once for all the mapped targets, or once for each passage if those are mapped.

    The passages are mapped when the time is.
    """
    all_mapped = Located(*[True] * len(Located._fields))  # type: ignore[arg-type]
    if not any(jax.tree.leaves(is_mapped[0])):
        return _search(*arguments), all_mapped

    def search_one(i: Array) -> Located:
        member = jax.tree.map(lambda a, mapped: a[i] if mapped else a, list(arguments), is_mapped)
        return _search(*member)

    return lax.map(search_one, jnp.arange(size)), all_mapped


@compiled
def _compiled_search(passage: Passage, targets: StateBatch) -> Located:
    return _search(passage, targets)


def _locate(passage: Passage, targets: StateBatch) -> Located:
    """Run the search. It takes seconds to compile, so plain calls of any shape share one program.

    For that their targets are padded to whole chunks with NaN, which the search passes over.
    """
    if is_transformed(passage, targets) or len(targets.sharding.device_set) > 1:
        return _compiled_search(*lax.stop_gradient((passage, targets)))
    batch, size = targets.shape[:-1], _chunk_size(passage)
    rows = np.asarray(targets).reshape(math.prod(batch), -1)
    padded = np.pad(rows, [(0, -len(rows) % size), (0, 0)], constant_values=np.nan)
    chunks = [_compiled_search(passage, chunk) for chunk in np.split(padded, len(padded) // size)]

    def joined(*parts: Array) -> np.ndarray:
        return np.concatenate(parts)[: len(rows)].reshape((*batch, *parts[0].shape[1:]))

    return jax.tree.map(joined, *chunks)
