"""Concrete states, solved where they are: each device's share is a cloud of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from koopjax._solving import refusals
from koopjax._solving.clouds import cloud
from koopjax._solving.problem import Problem
from koopjax._solving.solution import METHODS, Solution, arranged


def solve(
    problem: Problem, parts: list[Any], batch: tuple[int, ...], tol: Any, method: str, throw: bool
) -> Solution:
    """Solve the points that `parts` make side by side, once each is broadcast to the `batch`."""

    def solve_share(
        parts: list[Any], batch: tuple[int, ...], throw: bool
    ) -> tuple[Any, np.ndarray]:
        wide = [np.broadcast_to(np.asarray(p), (*batch, p.shape[-1])) for p in parts]
        points = wide[0] if len(wide) == 1 else np.concatenate(wide, -1)
        found = cloud.solve(problem, points.reshape(-1, points.shape[-1]), tol, method, throw)
        return _arranged(problem, found, batch), np.r_[found.counts, found.error, found.tol]

    sharding = _batch_sharding(parts, batch)
    if sharding is None:
        device = next((p.device for p in parts if getattr(p, "committed", False)), None)
        device = device if isinstance(device, jax.Device) else None
        with jax.default_device(device or jax.default_device.value):
            arrays, summary = solve_share(parts, batch, throw)
        return _solution(
            problem, tol, jax.device_put(arrays, device, may_alias=True), summary[None]
        )
    # A process that raised alone would leave the others waiting, so all hear of a failure first.
    together = not sharding.is_fully_addressable
    places, solved = sharding.addressable_devices_indices_map(batch), {}
    for device, index in places.items():
        if repr(index) not in solved:
            mine = [_share(part, batch, index, device) for part in parts]
            with jax.default_device(device):
                shape = sharding.shard_shape(batch)
                solved[repr(index)] = solve_share(mine, shape, throw and not together)

    def assembled(batch: tuple[int, ...], *shares: np.ndarray) -> Array:
        placed = [jax.device_put(a, d, may_alias=True) for a, d in zip(shares, places, strict=True)]
        shape = (*batch, *shares[0].shape[len(batch) :])
        return jax.make_array_from_single_device_arrays(shape, sharding, placed)

    by_device = [solved[repr(index)] for index in places.values()]
    arrays = jax.tree.map(lambda *a: assembled(batch, *a), *(arrays for arrays, _ in by_device))
    summaries = np.stack([summary for _, summary in solved.values()])
    if together:
        grid = tuple(n // size for n, size in zip(batch, sharding.shard_shape(batch), strict=True))
        each = [summary.reshape(*[1] * len(batch), -1) for _, summary in by_device]
        everywhere = NamedSharding(sharding.mesh, PartitionSpec())
        gathered = jax.jit(jnp.asarray, out_shardings=everywhere)(assembled(grid, *each))
        summaries = np.asarray(gathered.addressable_data(0)).reshape(-1, summaries.shape[1])
    solution = _solution(problem, tol, arrays, summaries)
    if throw and (failures := solution.ok.size - int(summaries[:, : len(METHODS)].sum())):
        raise refusals.somewhere(failures)
    return solution


def _batch_sharding(parts: list[Any], batch: tuple[int, ...]) -> NamedSharding | None:
    """How the batch's axes are shared out, by the first of the parts that is on a mesh."""
    on_mesh = [p for p in parts if isinstance(getattr(p, "sharding", None), NamedSharding)]
    for part in sorted(on_mesh, key=lambda part: part.is_fully_replicated):
        spec = (None,) * (len(batch) + 1 - part.ndim) + tuple(part.sharding.spec)[: part.ndim - 1]
        return NamedSharding(part.sharding.mesh, PartitionSpec(*spec))
    return None


def _share(part: Any, batch: tuple[int, ...], index: Any, device: Any) -> np.ndarray:
    """One device's share of a part: from that device's own memory, if it is there."""
    for shard in getattr(part, "addressable_shards", ()):
        if (
            shard.device == device
            and part.shape[:-1] == batch
            and shard.index == (*index, slice(None))
        ):
            return np.asarray(shard.data)
    return np.broadcast_to(np.asarray(part), (*batch, part.shape[-1]))[index]


def _arranged(problem: Problem, found: cloud.Found, batch: tuple[int, ...]) -> dict[str, Any]:
    """The fields of the `Solution` that have the batch's axes."""
    values, status = found.values.reshape(*batch, problem.width), found.status.reshape(batch)
    fields = arranged(problem, values, np) | {"ok": status == 0, "status": status}
    return {name: np.asarray(a) for name, a in fields.items()}


def _solution(
    problem: Problem, tol: Any, arrays: dict[str, Any], summaries: np.ndarray
) -> Solution:
    """`summaries` has a row for each share: the methods' counts, the errors, and the tolerances."""
    counts = summaries[:, : len(METHODS)].sum(0).astype(int)
    error, held = np.split(summaries[:, len(METHODS) :].max(0).astype(problem.dtype), 2)
    error = error if counts.any() or not arrays["ok"].size else np.full_like(error, np.inf)
    error, held = jax.device_put((error if np.ndim(tol) == 1 else error.max(), held))
    method = METHODS[counts.argmax()] if counts.any() else "direct"
    return Solution(error=error, tol=held, _counts=counts, method=method, **arrays)
