"""A cloud's pending states, a block at a time, on the devices that hold them.

Each program here runs on all the devices at once, each on its own part of the cloud. Only counts,
largest errors and samples come to the host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from koopjax._checks import working_dtype
from koopjax._compiling import compiled, remembered
from koopjax._ode import batch
from koopjax._ode.job import Job, Run
from koopjax._ode.methods import by_state
from koopjax._ode.status import IDLE
from koopjax._solving.integrating import rounds
from koopjax._solving.integrating.rounds import Checked, Settings
from koopjax._solving.problem import Problem


class OnDevices:
    """See `finishing.finish` for the arrays."""

    def __init__(self, problem: Problem, points: Array, pending: Array, values: Array) -> None:
        self._problem, self._sharding = problem, None
        if isinstance(sharding := points.sharding, NamedSharding):
            self._sharding = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:1]))
        (ranks, status), counts = self._call(_ranked, (pending,))
        self._cloud, self.results, self.count = (points, ranks), (values, status), int(counts.max())

    def integrate(self, ranks: np.ndarray, size: int, settings: Settings) -> rounds.Block:
        """The pending states with these ranks on each device, in a block of this `size`."""
        wanted = np.pad(ranks, (0, size - len(ranks)), constant_values=self.count).astype(np.int32)
        start = wanted, settings.level, settings.stiff, settings.outlook
        block = self._call(_take, self._cloud, *start)[0]

        def one_round(before: Checked, settings: Settings) -> tuple[Checked, np.ndarray]:
            own = block.points, before._replace(run=None, error=None)  # type: ignore[arg-type]
            limits = {"patience": float(settings.patience), "overrun": float(settings.overrun)}
            shared = self._job(not settings.stiff), settings.target, limits
            static = settings.stiff, self._problem.dtype
            after, due = self._call(_one_round, own, *shared, static=static)
            if before.run is not None:
                after, due = self._call(_merged, (before, after))
            return after, due.sum(0)

        due = not settings.stiff, settings.stiff
        return block._replace(found=rounds.until_judged(one_round, block.found, due, settings))

    def keep(self, block: rounds.Block) -> rounds.Summary:
        """Put a block into the `results`."""
        own = self.results, block
        self.results, (passed, failed, error) = self._call(_put, own, self._job(True), donate=True)
        return rounds.Summary(passed.sum(), failed.sum(), error.max(0))

    def verdicts(self, block: rounds.Block, count: int) -> Checked:
        """What `direct.learned` needs of the first states of a block."""
        return jax.tree.map(np.concatenate, self._call(_verdicts, (block,), static=(count,))[1])

    def failures(self, block: rounds.Block) -> rounds.Block:
        """The state that failed first on each device, where one did."""
        picked = jax.tree.map(np.concatenate, self._call(_first_failure, (block,))[1])
        return jax.tree.map(lambda a: a[picked.found.status > 0], picked)

    def _job(self, interpolate: bool) -> Job:
        return self._problem.job(np.zeros((0, self._problem.m)), None, interpolate)

    def _call(
        self, function: Any, own: Any, *shared: Any, static: Any = (), donate: bool = False
    ) -> tuple[Any, Any]:
        """`function(*static, own, *shared)` on each device's part of the arrays in `own`.

        It returns new arrays of that kind, and a summary. The summaries of all the devices are
        stacked, and come to the host. With `donate`, the first thing in `own` is used up.
        """
        leaves, structure = jax.tree.flatten((own, shared))
        shapes = structure, tuple(map(np.shape, leaves))
        program = _program(function, static, self._sharding, donate, shapes)
        own, summary = program(own[0], own[1:], shared)
        return own, jax.tree.map(lambda a: np.asarray(a.addressable_data(0)), summary)


@remembered
def _program(
    function: Callable[..., Any], static: Any, sharding: NamedSharding | None, donate: bool, _: Any
) -> Callable[..., Any]:
    axes = sharding.spec[0] if sharding is not None and sharding.spec else None

    def on_one(first: Any, others: Any, shared: Any) -> tuple[Any, Any]:
        own, summary = function(*static, (first, *others), *shared)
        return own, jax.tree.map(lambda a: lax.all_gather(a, axes) if axes else a[None], summary)

    whole: Any = on_one
    if sharding is not None:
        mine, common = sharding.spec, PartitionSpec()
        specs: dict[str, Any] = {"in_specs": (mine, mine, common), "out_specs": (mine, common)}
        whole = jax.shard_map(on_one, mesh=sharding.mesh, check_vma=False, **specs)
    return compiled(whole, donate_argnums=(0,) if donate else ())


def _ranked(own: tuple[Array]) -> Any:
    """How many states are pending up to each one, a status for each, and how many there are."""
    (pending,) = own
    ranks = jnp.cumsum(pending, dtype=np.int32)
    return (ranks, jnp.zeros(len(pending), np.int8)), pending.sum()


def _take(cloud: tuple[Array, Array], wanted: Array, level: Any, stiff: Any, outlook: Any) -> Any:
    """A rank that no state has gives a row past the end, which stays idle."""
    points, ranks = cloud
    rows = jnp.searchsorted(ranks, wanted + 1)
    found = rounds.untried(len(rows), level, stiff, outlook, jnp)
    found = found._replace(status=jnp.where(rows < len(points), found.status, np.int8(IDLE)))
    chosen = points.take(rows, axis=0, mode="clip").astype(working_dtype())
    return rounds.Block(rows, chosen, found), None


def _one_round(stiff: bool, dtype: np.dtype, own: Any, job: Job, target: Any, limits: Any) -> Any:
    (points, before), m = own, job.system.m
    job = job._replace(x=points[:, :m], own=points[:, m:])
    due = rounds.is_due(before, stiff)
    level, width = jnp.where(due, before.level, 0), batch.lane_count(job, None, stiff)

    def run(effort: Array, is_coarse: Any) -> tuple[Array, Run]:
        # Lanes wait for their slowest, so like goes beside like, and idle states come last.
        order = jnp.argsort(jnp.where(due, effort, jnp.inf), stable=False)
        control = rounds.controls(
            level[order], stiff, is_coarse, target.scale, outlook=before.outlook[order], **limits
        )
        lined_up = job._replace(x=job.x[order], own=job.own[order], control=control)
        found = batch.integrate(lined_up, stiff=stiff, width=width, one_kernel=True)[0]
        places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        found = Run(*(a[places] for a in found))
        return found.steps, found

    both = lax.scan(run, level, np.array([True, False]))[1]  # A loop compiles the run only once.
    runs = Run(*(a[0] for a in both)), Run(*(a[1] for a in both))
    after = rounds.without_flukes(before, rounds.judged(job, before, runs, target, dtype, jnp), jnp)
    numbers = {
        name: getattr(after, name).astype(level.dtype) for name in ("excess", "level", "outlook")
    }
    return after._replace(**numbers), rounds.count_due(after, jnp)


def _merged(own: tuple[Checked, Checked]) -> tuple[Checked, Array]:
    before, after = own
    found = by_state(after.status != IDLE, after, before)
    return found, rounds.count_due(found, jnp)


def _put(own: Any, job: Job) -> Any:
    (values, status), (rows, _, found) = own
    values = written(values, rows, rounds.results(job, found.run.values, found.status, jnp))
    return (values, written(status, rows, found.status)), rounds.summary(found, jnp)


def written(whole: Array, rows: Array, part: Array) -> Array:
    """`whole` with `part` in some rows. Rows past its end are left out."""
    return whole.at[rows].set(part.astype(whole.dtype), mode="drop")


def _verdicts(count: int, own: tuple[rounds.Block]) -> Any:
    found = own[0].found
    wide = {name: None for name, a in found.run._asdict().items() if a.ndim > 1}
    narrow = found._replace(run=found.run._replace(**wide), error=None)
    return None, jax.tree.map(lambda a: a[:count], narrow)


def _first_failure(own: tuple[rounds.Block]) -> Any:
    found = own[0].found
    row = jnp.argmin(jnp.where(found.status > 0, abs(found.run.reached), jnp.inf), keepdims=True)
    return None, jax.tree.map(lambda a: a[row], own[0])
