"""The search for the initial states that reach some targets.

A chain is undone one stage at a time, from the last to the first, since each stage is far less
curved than the whole. The map's error goes back with the target, as its *uncertainty*.

A root that is found proves itself, because a flow is one-to-one. To say that there is none is
harder, for Newton's method may only have started in the wrong place. So that claim is checked as
the map itself was, on a sample. The stage's probes, which are known to be reached, go through the
same search. A target is *outside* if it is several times farther from the seeds than any probe. It
is also outside if it is blocked by the region's edge, and stays unreached from several times more
seeds than any probe needed. Any other target that is not reached is *undecided*.

`seeds.py` defines the seeds and the probes, and `newton.py` says when a search is blocked.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._maps.inversion import newton
from koopjax._maps.inversion.batches import (
    select,
    times_matrix,
    times_vector,
    while_pending,
)
from koopjax._maps.inversion.passage import ROUNDINGS, Passage
from koopjax._maps.inversion.seeds import PROBES, Seeds, seeds_and_probes
from koopjax._types import Mask, StateBatch

MARGIN = 4
"""A target gets this many times the seeds, and the distance from them, that suffice for a probe."""

PROBE_TRIES = 8
"""The most seeds from which a probe may start. Nearly all are reached from the first."""

# Newton's method on one stage ends at this residual, in units of the map's accuracy.
_STAGE_RESIDUAL = 1e-3
# On the whole chain it ends at this larger residual, since the stages' rounding errors add up.
_CHAIN_RESIDUAL = 0.1


class Preimages(NamedTuple):
    """What the search found for each target. One that is neither found nor outside is undecided."""

    points: StateBatch  # (N, m) In the first stage's unit coordinates.
    uncertainty: Array  # (N, m, m) The change in them for the map's error in each component.
    is_found: Mask
    is_outside: Mask


class _Attempts(NamedTuple):
    """The search in one stage, with a row for each target and each probe."""

    target: StateBatch
    uncertainty: Array
    is_open: Mask  # Whether it is still to be reached.
    tries: Array  # The number of seeds that it has started from.
    rank: Array  # The rank of the latest seed, as `Seeds.next_best` gave it.
    # The result from the latest seed, except that `is_outside` says whether any seed was blocked.
    result: Preimages


def preimages(passage: Passage, targets: StateBatch) -> Preimages:
    """Find the points of the domain that the passage takes to the `targets`, `(N, m)`."""
    count, m = targets.shape

    def undo_next(i: Array, state: tuple[Preimages, Mask]) -> tuple[Preimages, Mask]:
        """Go back through one more stage.

        `is_sharp` says which targets have had a narrow uncertainty in all the later stages. Only
        those can be ruled out by this stage.
        """
        later, is_sharp = state
        stage = passage.last - i
        result = _undo_stage(passage, stage, later)
        is_outside = later.is_outside | (result.is_outside & is_sharp)
        is_sharp &= _is_sharp(result.uncertainty)
        in_states = result._replace(
            points=passage.from_unit(stage, result.points),
            uncertainty=result.uncertainty * passage.half_widths(stage)[None, :, None],
        )
        result = select(jnp.full(count, stage == passage.first), result, in_states)
        return result._replace(is_outside=is_outside), is_sharp

    is_finite = jnp.isfinite(targets).all(1)
    errors = jnp.broadcast_to(jnp.diag(passage.accuracy), (count, m, m))
    start = Preimages(targets, errors, is_finite, ~is_finite & ~jnp.isnan(targets).any(1))
    stages = passage.last - passage.first + 1
    result, _ = lax.fori_loop(jnp.zeros_like(stages), stages, undo_next, (start, is_finite))
    return _confirm(passage, targets, result)


def _undo_stage(passage: Passage, stage: Array, later: Preimages) -> Preimages:
    """Take the states that were found at a stage's end back to its unit coordinates."""
    (count, m), accuracy = later.points.shape, passage.accuracy
    seeds, probes = seeds_and_probes(passage, stage)
    # The first `count` rows are the targets, and the probes follow them.
    is_probe = jnp.arange(count + PROBES) >= count
    targets = jnp.concatenate([later.points, probes])
    errors = jnp.concatenate(
        [later.uncertainty, jnp.broadcast_to(jnp.diag(accuracy), (PROBES, m, m))]
    )
    is_wanted = jnp.concatenate([later.is_found, is_probe[count:]])
    distances = _distances(seeds, targets, is_wanted)
    is_far = is_wanted & (
        distances > MARGIN * distances[count:].max() + seeds.distance_error(errors)
    )
    no = jnp.zeros_like(is_probe)
    rows = _Attempts(
        targets,
        errors,
        is_open=is_wanted & ~is_far,
        tries=jnp.zeros(len(targets), jnp.int32),
        rank=jnp.full(len(targets), -1, targets.dtype),
        result=Preimages(jnp.zeros_like(targets), errors, no, no),
    )
    function, region = functools.partial(passage.stage_values, stage), passage.region(stage)
    close_enough = _close_enough(passage, probes)

    def try_seed(rows: _Attempts) -> _Attempts:
        """Run Newton's method for each row, from its best seed that has not been tried."""
        starts, rank = seeds.next_best(rows.target, rows.rank)
        end = newton.descend(function, region, starts, rows.target, seeds.whitening, close_enough)
        # At the point whose image is nearest, the residual gives the image's outward normal. The
        # target is beyond the image if it is farther along that normal than its error reaches.
        whitened = times_vector(seeds.whitening[None], end.residual)
        normal = times_vector(seeds.whitening.T[None], whitened)
        error_along_normal = abs(times_vector(rows.uncertainty.swapaxes(1, 2), normal)).sum(1)
        is_reached = end.is_root | ((whitened**2).sum(1) <= error_along_normal)
        result = Preimages(
            points=end.point + times_vector(end.inverse, end.residual),
            uncertainty=times_matrix(end.inverse, rows.uncertainty),
            is_found=is_reached,
            is_outside=(rows.result.is_outside | end.is_blocked) & ~is_reached,
        )
        return rows._replace(is_open=~is_reached, tries=rows.tries + 1, rank=rank, result=result)

    def pending(rows: _Attempts) -> Mask:
        """Return which rows should try another seed.

        The probes wait until some target has been missed, for only then do they matter.
        """
        any_missed = ((rows.tries > 0) & ~rows.result.is_found)[:count].any()
        allowed = MARGIN * rows.tries[count:].max(initial=1)
        return rows.is_open & (rows.tries < jnp.where(is_probe, PROBE_TRIES * any_missed, allowed))

    result = while_pending(pending, try_seed, rows).result
    # A blocked search rules its target out only if every probe was reached.
    is_trusted = result.is_found[count:].all()
    result = result._replace(is_outside=is_far | (result.is_outside & is_trusted))
    return Preimages(*(array[:count] for array in result))


def _distances(seeds: Seeds, targets: StateBatch, is_wanted: Mask) -> Array:
    """Return the distance from the seeds of each target that is wanted, and zero for the others."""

    def measure(rows: tuple[StateBatch, Array]) -> tuple[StateBatch, Array]:
        return rows[0], seeds.distance(rows[0])

    # A distance of -1 marks a row that is still to be measured.
    unknown = jnp.where(is_wanted, -1, 0).astype(targets.dtype)
    return while_pending(lambda rows: rows[1] < 0, measure, (targets, unknown))[1]


def _close_enough(passage: Passage, images: StateBatch) -> Array:
    """Return the residual `(m,)` at which Newton's method stops, for images of about this size."""
    rounding = ROUNDINGS * jnp.finfo(images.dtype).eps * abs(images).max(0)
    return jnp.maximum(_STAGE_RESIDUAL * passage.accuracy, rounding)


def _confirm(passage: Passage, targets: StateBatch, result: Preimages) -> Preimages:
    """Confirm each point on the whole chain. A root just beyond the edge is moved onto it.

    A point is confirmed if the root mean square of its residual is within the map's accuracy.
    """
    accuracy = passage.accuracy
    weights, close_enough = jnp.diag(1 / accuracy), _CHAIN_RESIDUAL * accuracy

    def confirm(rows: tuple[Mask, StateBatch, Preimages]) -> tuple[Mask, StateBatch, Preimages]:
        """Run Newton's method on rows of (is pending, target, result), and mark them as done."""
        _, targets, result = rows
        end = newton.descend(
            passage.final_states, passage.domain, result.points, targets, weights, close_enough
        )
        uncertainty = end.inverse * accuracy[None, None]
        is_found = ((end.residual / accuracy[None]) ** 2).mean(1) <= 1
        # Just off a corner, even the best point of the domain may miss the target.
        is_outside = ~is_found & end.is_blocked & _is_sharp(uncertainty)
        confirmed = Preimages(end.point, uncertainty, is_found, is_outside)
        return jnp.zeros_like(is_found), targets, confirmed

    return while_pending(lambda rows: rows[0], confirm, (result.is_found, targets, result))[2]


def _is_sharp(uncertainty: Array) -> Mask:
    """Return whether each uncertainty is narrower than its box. A wider one rules nothing out."""
    return (abs(uncertainty).sum(2) < 1).all(1)
