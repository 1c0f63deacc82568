"""A batch of concrete states, as one array of points that stays on the devices that hold it.

Work on all of them is one program, which every device runs on its own share. Only samples and
summaries come to the host, and every process gets the same ones.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from koopjax._compiling import on_each_device
from koopjax._memory import aligned

POOL = 2**15
"""The most states that come to the host as a sample."""

_ROWS = 2**12  # States that go to the host in one call.

Axes = tuple[Any, ...]
"""The axes of a mesh that share the states out. There are none on a single device."""


def batch_sharding(parts: list[Any], batch: tuple[int, ...]) -> NamedSharding | None:
    """How the batch's axes are shared out, by the first of the parts that is on a mesh."""
    on_mesh = [p for p in parts if isinstance(getattr(p, "sharding", None), NamedSharding)]
    for part in sorted(on_mesh, key=lambda part: part.is_fully_replicated):
        spec = (None,) * (len(batch) + 1 - part.ndim) + tuple(part.sharding.spec)[: part.ndim - 1]
        return NamedSharding(part.sharding.mesh, PartitionSpec(*spec))
    return None


def placement(parts: list[Any], batch: tuple[int, ...]) -> tuple[NamedSharding | None, Any]:
    """Where a result belongs: the `batch_sharding`, and the one device that holds a part."""
    device = next((p.device for p in parts if getattr(p, "committed", False)), None)
    return batch_sharding(parts, batch), device if isinstance(device, jax.Device) else None


def to_host(array: Any) -> np.ndarray:
    """All of an array, even if other processes hold some of it."""
    if isinstance(array, Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        everywhere = NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
        array = jax.jit(jnp.asarray, out_shardings=everywhere)(array)
    return np.asarray(jax.device_get(array))


def joined(parts: list[Any], batch: tuple[int, ...]) -> np.ndarray:
    """The points `(N, D)` that the `parts` make side by side, in memory that JAX can adopt."""
    parts = [np.broadcast_to(to_host(part), (*batch, part.shape[-1])) for part in parts]
    width = sum(part.shape[-1] for part in parts)
    points = np.concatenate(parts, -1, out=aligned((*batch, width), np.result_type(*parts)))
    return points.reshape(-1, width)


@dataclasses.dataclass(frozen=True)
class Cloud:
    points: Array  # (N, D) Each device's share is contiguous.
    batch: tuple[int, ...]
    sharding: NamedSharding | None  # Of the batch.

    @classmethod
    def of(cls, parts: list[Any], batch: tuple[int, ...]) -> "Cloud":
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
        function: Callable[..., tuple[Any, Any]],
        static: tuple[Any, ...],
        shared: Any,
        arrays: Any,
    ) -> tuple[Any, Any]:
        """`function(*static, axes, shared, arrays)` on each device's share of the `arrays`.

        It returns arrays for those states, and a summary of all. The summary comes to the host.
        """
        axes, whole = _axes(self.sharding), PartitionSpec()
        specs = whole, PartitionSpec(axes)
        layout = (self.sharding.mesh, specs, specs[::-1]) if self.sharding else None
        results, summary = on_each_device(function, (*static, axes), layout, shared, arrays)
        return results, jax.device_get(summary)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Some of the points, on the host."""
        padded = np.pad(rows.astype(np.int32), (0, -len(rows) % _ROWS)).reshape(-1, _ROWS)
        parts = [self.run(_taken, (), some, self.points)[1] for some in padded]
        return np.concatenate(parts)[: len(rows)] if parts else np.empty((0, self.points.shape[1]))

    def draw(self, count: int, seed: int) -> np.ndarray:
        """The rows of up to `count` different states, at random."""
        return np.random.default_rng(seed).choice(len(self), min(count, len(self)), replace=False)

    def shaped(
        self, function: Callable[..., Any], static: Any, shared: Any, arrays: Any, donate: bool
    ) -> Any:
        """`function(*static, shared, arrays)`, with the `arrays` in the shape of the batch."""
        share, layout = self.batch, None
        if self.sharding is not None:
            specs = PartitionSpec(_axes(self.sharding)), PartitionSpec()
            share = self.sharding.shard_shape(self.batch)
            layout = self.sharding.mesh, specs, self.sharding.spec
        fixed = function, static, share
        return on_each_device(_shaped, fixed, layout, arrays, shared, donate=donate)


def first_row(axes: Axes, count: int) -> Array | int:
    """The number in the whole cloud of this device's first state, if each has `count`."""
    return lax.axis_index(axes) * count if axes else 0


def _axes(sharding: NamedSharding | None) -> Axes:
    return () if sharding is None else tuple(jax.tree.leaves(tuple(sharding.spec)))


def _spec_of(shape: tuple[int, ...], batch: tuple[int, ...], sharding: Any) -> PartitionSpec:
    """A part is shared out like the batch, but for the axes along which it is broadcast."""
    spec = [*(() if sharding is None else sharding.spec), *[None] * len(batch)]
    mine = spec[len(batch) - len(shape) : len(batch)]
    return PartitionSpec(*(s if n > 1 else None for s, n in zip(mine, shape, strict=True)))


def _flattened(batch: tuple[int, ...], *parts: Array) -> Array:
    dtype = np.result_type(*parts)
    wide = [jnp.broadcast_to(part, (*batch, part.shape[-1])).astype(dtype) for part in parts]
    return jnp.concatenate(wide, -1).reshape(math.prod(batch), -1)


def _taken(axes: Axes, rows: Array, points: Array) -> tuple[None, Array]:
    rows -= first_row(axes, len(points))
    mine = points.at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return None, lax.psum(mine, axes)


def _shaped(
    function: Callable[..., Any], static: Any, batch: tuple[int, ...], arrays: Any, shared: Any
) -> Any:
    return function(
        *static, shared, jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), arrays)
    )
