"""Expected values by ever finer quadrature, as a pure function that can be differentiated.

One loop *climbs* a `Ladder`: it sums its rules in turn, a chunk at a time, until two agree. JAX
cannot differentiate a loop of unknown length in reverse. Besides, a rule that suffices for the
values need not suffice for their derivatives: a term that a parameter switches on is absent while
that parameter is zero. So the rule for derivatives climbs the ladder again with a larger integrand,
the values together with their derivatives in each input, and waits for all of them to agree. It
calls the same function to do so, and so derivatives of every order are checked alike.

Sums have *settled* when a rule agrees with the one before it, or is known to be exact.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from koopjax._checks import refuse_complex
from koopjax._maps.cubature import Ladder
from koopjax._types import PyTree

# Derivatives may differ by this factor more than values. So values settle to a tenth of the
# tolerance, and derivatives to all of it.
_DERIVATIVE_TOL_FACTOR = 10
# One pass takes at most this many nodes. Each rule is padded to whole chunks, so they are kept
# small.
_LARGEST_CHUNK = 512

Moving = tuple[tuple[int, ...], ...]
"""For each order of derivative, the indices of the inputs in which it is taken."""


class Integrand(Protocol):
    """A pytree that says what to sum. No derivative is taken in its own leaves."""

    def sums(self, inputs: PyTree, nodes: Array, weights: Array) -> PyTree:
        """Return weighted sums over `nodes`, `(N, d)`. Node 0 is the centre, with weight 0."""

    def tolerance(self, sums: PyTree) -> tuple[PyTree, PyTree]:
        """Return by how much two rules may differ in each of the `sums`, and its typical size."""


class _Climb(NamedTuple):
    """The state of the loop. Sums have an axis for each order of derivative, and then their own."""

    rule: Array  # The index of the rule that is being summed.
    node: Array  # The number of the next node.
    partial_sums: Array  # The sums over this rule's nodes so far.
    sums: Array  # The sums of the last rule that was completed.
    values_settled: Array
    all_settled: Array  # Whether the values and all their derivatives have settled.


def expectation(
    integrand: Integrand, inputs: PyTree, sizes: PyTree, ladder: Ladder, is_wanted: Array
) -> tuple[PyTree, Array]:
    """Return the sums of the first rule that agrees with the one before, and whether one did.

    Sums that do not settle are NaN, and so are derivatives that do not.

    Args:
        integrand: What to sum.
        inputs: The arrays that the sums may be differentiated in.
        sizes: Like `inputs`. A derivative is judged by the effect of a change of this size.
        ladder: The rules to try.
        is_wanted: If false, no rule is tried, and the sums are NaN.
    """
    leaves, structure = jax.tree.flatten(inputs)
    fixed = lax.stop_gradient((integrand, jax.tree.leaves(sizes), ladder, is_wanted))
    sums, is_settled = _settled(structure, (), fixed, leaves)
    return _unravelling(integrand, inputs, ladder)(sums), is_settled


def _unravelling(integrand: Integrand, inputs: PyTree, ladder: Ladder) -> Callable[[Array], PyTree]:
    """Return the function that gives a vector of sums the integrand's own structure."""
    chunk = jax.eval_shape(_chunk, ladder, np.int32(0), np.int32(0))
    shapes = jax.eval_shape(integrand.sums, inputs, *chunk)
    return ravel_pytree(jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes))[1]


def _chunk(ladder: Ladder, first: Array, end: Array) -> tuple[Array, Array]:
    """Return one chunk of nodes and their weights: the centre, then the nodes from `first` on.

    The centre has no weight, and nor have the nodes that are numbered `end` or more.
    """
    length = min(16 * 2 ** ladder.grid_counts.shape[1], _LARGEST_CHUNK)
    numbers = first + jnp.arange(-1, length - 1, dtype=first.dtype)
    is_node = (numbers >= first) & (numbers < end)
    nodes, weights = ladder.nodes(jnp.where(is_node, numbers, first))
    return jnp.where(is_node[:, None], nodes, 0), jnp.where(is_node, weights, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _settled(
    structure: jax.tree_util.PyTreeDef,
    moving: Moving,
    fixed: tuple[Integrand, list[Array], Ladder, Array],
    inputs: list[Array],
) -> tuple[Array, Array]:
    """Return the sums as a vector, and whether their values settled.

    Each order of derivative puts an axis in front. Along it come the sums of the order below, and
    then their derivatives in each number of the inputs that `moving` lists. `fixed` holds the
    arguments of `expectation` that are not differentiated: `integrand`, the leaves of `sizes`,
    `ladder` and `is_wanted`.
    """
    integrand, sizes, ladder, is_wanted = fixed
    unravel = _unravelling(integrand, structure.unflatten(inputs), ladder)
    values = (0,) * len(moving)  # The index of the values among their derivatives.

    def chunk_sums(first: Array, end: Array) -> Array:
        """Return the sums over one chunk of nodes, with all their derivatives."""

        def flat_sums(leaves: list[Array]) -> Array:
            return ravel_pytree(integrand.sums(structure.unflatten(leaves), *chunk))[0]

        chunk, extended = _chunk(ladder, first, end), flat_sums
        for places in moving:
            extended = functools.partial(_with_derivatives, extended, places, sizes)
        return extended(inputs)

    def judged(climb: _Climb) -> _Climb:
        """Compare a finished rule with the one before, and go on to the next."""
        sums, can_compare = climb.partial_sums, ladder.has_previous[climb.rule]
        allowed, size = (ravel_pytree(a)[0] for a in integrand.tolerance(unravel(sums[values])))
        # The comparisons count NaN as settled, since no finer rule would mend it.
        change = abs(sums - climb.sums)
        values_settled = can_compare & ~(change[values] > allowed).any()
        values_settled |= ladder.is_exact[climb.rule]
        all_settled = values_settled
        if moving:
            # A scaled derivative that is larger than the values needs only their relative accuracy.
            # That accuracy is capped, or a value of zero would let any derivative pass.
            relative = jnp.fmin(
                _DERIVATIVE_TOL_FACTOR * allowed / size, jnp.finfo(sums).eps ** (1 / 3)
            )
            limit = _DERIVATIVE_TOL_FACTOR * allowed + relative * abs(sums)
            all_settled &= can_compare & ~(change > limit).any()
        blank = jnp.zeros_like(sums)
        return _Climb(climb.rule + 1, climb.node, blank, sums, values_settled, all_settled)

    def one_pass(climb: _Climb) -> _Climb:
        """Add one chunk of nodes to the sums, and judge the rule if that completes it."""
        end = ladder.rule_starts[climb.rule + 1]
        climb = climb._replace(
            node=jnp.minimum(climb.node + step, end),
            partial_sums=climb.partial_sums + chunk_sums(climb.node, end),
        )
        return lax.cond(climb.node == end, judged, lambda climb: climb, climb)

    def goes_on(climb: _Climb) -> Array:
        return is_wanted & ~climb.all_settled & (climb.rule < len(ladder.is_exact))

    zero, no = jnp.int32(0), jnp.bool_(False)
    step = len(jax.eval_shape(_chunk, ladder, zero, zero)[1]) - 1
    blank = jnp.zeros_like(jax.eval_shape(chunk_sums, zero, zero))
    last = lax.while_loop(goes_on, one_pass, _Climb(zero, zero, blank, blank, no, no))
    is_good = jnp.full(blank.shape, last.all_settled).at[values].set(last.values_settled)
    return jnp.where(is_good, last.sums, jnp.nan), last.values_settled


@functools.partial(_settled.defjvp, symbolic_zeros=True)
def _settled_jvp(
    structure: jax.tree_util.PyTreeDef, moving: Moving, primals: PyTree, tangents: PyTree
) -> PyTree:
    """Climb the ladder again with one more order of derivatives, and apply them to the tangents."""
    (fixed, inputs), input_tangents = primals, tangents[1]
    places = tuple(
        i for i, tangent in enumerate(input_tangents) if not isinstance(tangent, SymbolicZero)
    )
    refuse_complex("a parameter that moments are differentiated in", [inputs[i] for i in places])
    sums, is_settled = _settled(structure, (*moving, places), fixed, inputs)
    # `fixed[1]` holds the sizes. The derivatives were multiplied by them, so they are divided out.
    amounts = ravel_pytree([input_tangents[i] / fixed[1][i] for i in places])[0].astype(sums.dtype)
    change = jnp.tensordot(amounts, sums[1:], 1, precision="highest")
    return (sums[0], is_settled), (change, np.zeros((), jax.dtypes.float0))


def _with_derivatives(
    function: Callable[[list[Array]], Array],
    places: tuple[int, ...],
    sizes: list[Array],
    inputs: list[Array],
) -> Array:
    """Return `function(inputs)`, stacked on its derivative in each number at these `places`.

    Each derivative is multiplied by that number's size.
    """

    def of_moving(moved: list[Array]) -> Array:
        """Call `function` with `moved` in place of the inputs at `places`."""
        replacements = dict(zip(places, moved, strict=True))
        return function([replacements.get(i, leaf) for i, leaf in enumerate(inputs)])

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(of_moving, ([inputs[i] for i in places],), (unravel(direction),))

    all_sizes, unravel = ravel_pytree([sizes[i].astype(inputs[i].dtype) for i in places])
    value, derivatives = jax.vmap(along, out_axes=(None, 0))(jnp.diag(all_sizes))
    return jnp.concatenate([value[None], derivatives])
