"""A batch of concrete states, as one array of points that stays on the devices that hold it.

Work on all of them is one program, which every device runs on its own share. Only samples and
summaries come to the host, and every process gets the same ones.

A cloud is made from *parts*: the initial states `(..., m)`, and then the per-state parameters.
Their first axes broadcast to the shape of the `batch`, and side by side they make the points. `D`
is the length of a point, `m + v`.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from koopjax._compiling import on_each_device
from koopjax._memory import aligned
from koopjax._types import AnyArray, Indices, PyTree, Shape

POOL = 2**15
"""The most states that come to the host as a sample."""

_ROWS_PER_CALL = 2**12  # States go to the host this many at a time, so one shape is compiled.

Axes = tuple[Hashable, ...]
"""The axes of a mesh that share the states out. There are none on a single device."""


def batch_sharding(parts: Sequence[Any], batch: Shape) -> NamedSharding | None:
    """Return how the batch's axes are shared out over a mesh, or None if no part is on one.

    The first part that is split over its mesh decides, or else the first that is on a mesh at all.
    """
    on_mesh = [p for p in parts if isinstance(getattr(p, "sharding", None), NamedSharding)]
    for part in sorted(on_mesh, key=lambda part: part.is_fully_replicated):
        spec = (None,) * (len(batch) + 1 - part.ndim) + tuple(part.sharding.spec)[: part.ndim - 1]
        return NamedSharding(part.sharding.mesh, PartitionSpec(*spec))
    return None


def placement(parts: Sequence[AnyArray], batch: Shape) -> tuple[NamedSharding | None, Any]:
    """Return where a result belongs: the `batch_sharding`, and a `jax.Device` or None.

    The device is the one to which a part is committed, if it is committed to a single one.
    """
    device = next((p.device for p in parts if getattr(p, "committed", False)), None)
    return batch_sharding(parts, batch), device if isinstance(device, jax.Device) else None


def to_host(array: AnyArray) -> np.ndarray:
    """Return all of an array on the host, even if other processes hold some of it."""
    if isinstance(array, Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        everywhere = NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
        array = jax.jit(jnp.asarray, out_shardings=everywhere)(array)
    return np.asarray(jax.device_get(array))


def joined(parts: Sequence[AnyArray], batch: Shape) -> np.ndarray:
    """Join the `parts` side by side into points `(N, D)`, in memory that JAX can adopt."""
    parts = [np.broadcast_to(to_host(part), (*batch, part.shape[-1])) for part in parts]
    width = sum(part.shape[-1] for part in parts)
    points = np.concatenate(parts, -1, out=aligned((*batch, width), np.result_type(*parts)))
    return points.reshape(-1, width)


@dataclasses.dataclass(frozen=True)
class Cloud:
    """The points of a batch, flattened to one axis of states, on the devices that hold them."""

    points: Array  # (N, D) Each device's share is contiguous.
    batch: Shape  # The shape of the batch, before it was flattened.
    sharding: NamedSharding | None  # How the batch's axes are shared out, if they are on a mesh.

    @classmethod
    def of(cls, parts: list[Any], batch: Shape) -> "Cloud":
        """Make the cloud of the points that `parts` make side by side, where those parts are."""
        sharding = batch_sharding(parts, batch)
        if not any(isinstance(part, Array) for part in parts):
            return cls(jax.device_put(joined(parts, batch), may_alias=True), batch, None)
        if sharding is None and len(parts) == len(batch) == 1:
            return cls(parts[0], batch, None)
        specs = tuple(_spec_of(part.shape[:-1], batch, sharding) for part in parts)
        if sharding is not None:
            placed = (NamedSharding(sharding.mesh, spec) for spec in specs)
            parts = list(map(jax.device_put, parts, placed))
        share = batch if sharding is None else sharding.shard_shape(batch)
        layout = (sharding.mesh, specs, PartitionSpec(_axes(sharding))) if sharding else None
        return cls(on_each_device(_flattened, (share,), layout, *parts), batch, sharding)

    def __len__(self) -> int:
        return len(self.points)

    def run(
        self,
        function: Callable[..., tuple[PyTree, PyTree]],
        static: tuple[Hashable, ...],
        shared: PyTree,
        arrays: PyTree,
    ) -> tuple[PyTree, PyTree]:
        """Call `function(*static, axes, shared, arrays)` on each device's share of the `arrays`.

        The function returns arrays for its own states, and a summary of all the states, which it
        combines over the mesh's `axes`. The arrays stay on the devices, and the summary comes to
        the host.
        """
        axes, replicated = _axes(self.sharding), PartitionSpec()
        specs = replicated, PartitionSpec(axes)
        layout = (self.sharding.mesh, specs, specs[::-1]) if self.sharding else None
        results, summary = on_each_device(function, (*static, axes), layout, shared, arrays)
        return results, jax.device_get(summary)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Return the points in these `rows`, on the host."""
        padded = np.pad(rows.astype(np.int32), (0, -len(rows) % _ROWS_PER_CALL)).reshape(
            -1, _ROWS_PER_CALL
        )
        parts = [self.run(_taken, (), call_rows, self.points)[1] for call_rows in padded]
        return np.concatenate(parts)[: len(rows)] if parts else np.empty((0, self.points.shape[1]))

    def draw(self, count: int, seed: int) -> np.ndarray:
        """Return the rows of up to `count` different states, at random."""
        return np.random.default_rng(seed).choice(len(self), min(count, len(self)), replace=False)

    def shaped(
        self,
        function: Callable[..., PyTree],
        static: tuple[Hashable, ...],
        shared: PyTree,
        arrays: PyTree,
        donate: bool,
    ) -> PyTree:
        """Return `function(*static, shared, arrays)`, with the `arrays` reshaped to the batch.

        Each device works on its own share. With `donate`, the `arrays` are used up.
        """
        share, layout = self.batch, None
        if self.sharding is not None:
            specs = PartitionSpec(_axes(self.sharding)), PartitionSpec()
            share = self.sharding.shard_shape(self.batch)
            layout = self.sharding.mesh, specs, self.sharding.spec
        fixed = function, static, share
        return on_each_device(_shaped, fixed, layout, arrays, shared, donate=donate)


def first_row(axes: Axes, count: int) -> Array | int:
    """Return the cloud's row for this device's first state, if each device has `count` states."""
    return lax.axis_index(axes) * count if axes else 0


def _axes(sharding: NamedSharding | None) -> Axes:
    """Return the names of all the mesh axes that a `sharding` uses."""
    return () if sharding is None else tuple(jax.tree.leaves(tuple(sharding.spec)))


def _spec_of(shape: Shape, batch: Shape, sharding: NamedSharding | None) -> PartitionSpec:
    """Return the spec of a part whose batch axes have this `shape`.

    A part is shared out like the batch, but for the axes along which it is broadcast.
    """
    spec = [*(() if sharding is None else sharding.spec), *[None] * len(batch)]
    part_spec = spec[len(batch) - len(shape) : len(batch)]
    return PartitionSpec(*(s if n > 1 else None for s, n in zip(part_spec, shape, strict=True)))


def _flattened(batch: Shape, *parts: Array) -> Array:
    """Broadcast one device's `parts` to its share of the `batch`, and join them into points."""
    dtype = np.result_type(*parts)
    broadcast = [jnp.broadcast_to(part, (*batch, part.shape[-1])).astype(dtype) for part in parts]
    return jnp.concatenate(broadcast, -1).reshape(math.prod(batch), -1)


def _taken(axes: Axes, rows: Indices, points: Array) -> tuple[None, Array]:
    """Return the points in these `rows` of the whole cloud, as a summary for `Cloud.run`.

    Each device gives the rows that it holds and zeros for the others, so their sum has them all.
    """
    rows -= first_row(axes, len(points))
    held = points.at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return None, lax.psum(held, axes)


def _shaped(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    batch: Shape,
    arrays: PyTree,
    shared: PyTree,
) -> PyTree:
    """Do one device's work for `Cloud.shaped`. `batch` is the shape of its share."""
    return function(
        *static, shared, jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), arrays)
    )
