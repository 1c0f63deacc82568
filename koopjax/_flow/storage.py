"""The file format of a saved flow map: one `.npz` of plain arrays. See docs/saved-maps.md."""

import os
import zipfile
import zlib

import jax
import numpy as np

from koopjax._files import atomic_write
from koopjax._flow.chain import Chain, group_outputs
from koopjax._flow.stages import HIGHEST_ORDER
from koopjax._polynomials.indices import as_terms

FORMAT = "koopjax.flow_map"
VERSION = 1

# Each array's kind (float, integer or flag) and axes. A letter is one size throughout the file.
_LAYOUT: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "lower": ("f", ("m",)),
    "upper": ("f", ("m",)),
    "ts": ("f", ("T",)),
    "t0": ("f", ()),
    "tol": ("f", ("k",)),
    "error": ("f", ("k",)),
    "legs": ("i", (2,)),
    "terms": ("i", ("n", "m")),
    "limits": ("f", (2, "m")),
    "boxes": ("f", ("S", 2, "m")),
    "fresh": ("b", ("S",)),
    "links": ("f", ("S", "m", "n")),
    "table": ("f", ("T", "k", "n")),
    "owner": ("i", ("T",)),
}
FACTS = tuple(_LAYOUT)[:7]
"""The arrays that describe a map, in the order of `FlowMap`'s fields."""
_CHAIN = tuple(_LAYOUT)[8:]


def write(path: str | os.PathLike[str], facts: tuple[jax.Array, ...], chain: Chain) -> None:
    """Store a map's `FACTS` and its chain."""
    arrays = dict(zip(FACTS, facts, strict=True)) | {name: getattr(chain, name) for name in _CHAIN}
    with atomic_write(path) as file:
        terms = np.array(chain.terms, np.int32)
        np.savez(file, format=FORMAT, version=VERSION, terms=terms, **jax.device_get(arrays))


def read(path: str | os.PathLike[str]) -> tuple[list[np.ndarray], Chain]:
    """A stored map's `FACTS` and its chain."""
    arrays = _arrays(path)
    sizes: dict[str | int, int] = {2: 2}
    for name, (kind, axes) in _LAYOUT.items():
        array = arrays.get(name)
        if array is None or array.dtype.kind != kind or not np.isfinite(array).all():
            raise _damaged(path, f"its array {name!r} is missing, or has the wrong type or values")
        if name == "error" and array.ndim == 0:
            continue
        shape = [sizes.setdefault(axis, n) for axis, n in zip(axes, array.shape, strict=False)]
        if array.ndim != len(axes) or tuple(shape) != array.shape or not array.size:
            raise _damaged(path, f"its array {name!r} has a shape that does not match the others")
    terms, owner, boxes = arrays["terms"], arrays["owner"], arrays["boxes"]
    if not (
        0 <= terms.min() <= terms.max() <= HIGHEST_ORDER
        and len(np.unique(terms, axis=0)) == len(terms)
        and terms.any(0).all()
        and not terms[0].any()
        and 0 <= owner.min() <= owner.max() < len(boxes)
        and (boxes[:, 0] < boxes[:, 1]).all()
        and arrays["fresh"][0]
    ):
        raise _damaged(path, "its terms, boxes or stages are not valid")
    if arrays["table"].dtype != jax.dtypes.canonicalize_dtype(arrays["table"].dtype):
        raise ValueError(
            f"{os.fspath(path)} holds a float64 map, which would lose its accuracy in float32. "
            'Turn on x64, with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1.'
        )
    blocks, slots = group_outputs(owner)
    chain = Chain(
        as_terms(terms), **{name: arrays[name] for name in _CHAIN}, blocks=blocks, slots=slots
    )
    return [arrays[name] for name in FACTS], chain


def _damaged(path: str | os.PathLike[str], reason: str) -> ValueError:
    return ValueError(
        f"{os.fspath(path)} is truncated or damaged: {reason}. Copy it again, or save it anew."
    )


def _arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    foreign = ValueError(
        f"{os.fspath(path)} is not a saved koopjax flow map. Pass a file written by flow.save."
    )
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as stored:
                ours = "format" in stored and str(stored["format"]) == FORMAT
                version = int(stored["version"]) if ours else 0
                names = [name for name in _LAYOUT if name in stored and version == VERSION]
                arrays = {name: np.asarray(stored[name]) for name in names}
        except _UNREADABLE as error:
            raise _damaged(path, f"it cannot be read ({error})") from None
    if version < 1:
        raise foreign
    if version > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, from a newer koopjax, and this one "
            f"reads up to version {VERSION}. Upgrade koopjax."
        )
    return {name: a.astype(a.dtype.newbyteorder("="), copy=False) for name, a in arrays.items()}


_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
