"""The file format of a saved flow map: one `.npz` of plain arrays. See docs/saved-maps.md."""

import io
import math
import os
import tokenize
import zipfile
import zlib

import jax
import numpy as np

from koopjax._files import atomic_write
from koopjax._maps.chain import Chain, group_outputs
from koopjax._maps.domain import Frame
from koopjax._maps.terms import HIGHEST_DEGREE
from koopjax._polynomials.indices import as_terms

FORMAT = "koopjax.flow_map"
VERSION = 2
"""The newest. A map with no frame is written as version 1, which older releases can read."""

LARGEST_ENTRY = 2**33
"""Bytes in one array of a file."""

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
_FRAME: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "mean": ("f", ("m",)),
    "axes": ("f", ("m", "m")),
    "inverse": ("f", ("m", "m")),
    "spread": ("f", ("m",)),
    "radius": ("f", ()),
}
_LAYOUTS = {1: _LAYOUT, 2: _LAYOUT | _FRAME}


def write(
    path: str | os.PathLike[str], facts: tuple[jax.Array, ...], chain: Chain, frame: Frame | None
) -> None:
    """Store a map's `FACTS`, its chain and its frame."""
    arrays = dict(zip(FACTS, facts, strict=True)) | {name: getattr(chain, name) for name in _CHAIN}
    arrays |= {} if frame is None else {name: getattr(frame, name) for name in _FRAME}
    version = 1 if frame is None else 2
    with atomic_write(path) as file:
        terms = np.array(chain.terms, np.int32)
        np.savez(file, format=FORMAT, version=version, terms=terms, **jax.device_get(arrays))


def read(path: str | os.PathLike[str]) -> tuple[list[np.ndarray], Chain, Frame | None]:
    """A stored map's `FACTS`, its chain and its frame."""
    version, arrays = _arrays(path)
    sizes: dict[str | int, int] = {2: 2}
    for name, (kind, axes) in _LAYOUTS[version].items():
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
        0 <= terms.min() <= terms.max() <= HIGHEST_DEGREE
        and len(np.unique(terms, axis=0)) == len(terms)
        and terms.any(0).all()
        and not terms[0].any()
        and 0 <= owner.min() <= owner.max() < len(boxes)
        and (boxes[:, 0] < boxes[:, 1]).all()
        and arrays["fresh"][0]
    ):
        raise _damaged(path, "its terms, boxes or stages are not valid")
    if arrays["table"].dtype != jax.dtypes.canonicalize_dtype(arrays["table"].dtype):
        raise too_wide(os.fspath(path))
    blocks, slots = group_outputs(owner)
    chain = Chain(
        as_terms(terms), **{name: arrays[name] for name in _CHAIN}, blocks=blocks, slots=slots
    )
    frame = None if version == 1 else Frame(**{name: arrays[name] for name in _FRAME})
    return [arrays[name] for name in FACTS], chain, frame


def too_wide(name: str) -> ValueError:
    return ValueError(
        f"{name} holds a float64 map, which would lose its accuracy in float32. Turn on x64, with "
        'jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1.'
    )


def _damaged(path: str | os.PathLike[str], reason: str) -> ValueError:
    return ValueError(
        f"{os.fspath(path)} is truncated or damaged: {reason}. Copy it again, or save it anew."
    )


def _arrays(path: str | os.PathLike[str]) -> tuple[int, dict[str, np.ndarray]]:
    foreign = ValueError(
        f"{os.fspath(path)} is not a saved koopjax flow map. Pass a file written by flow.save."
    )
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        file.seek(0)
        try:
            with zipfile.ZipFile(file) as stored:
                names = {name.removesuffix(".npy") for name in stored.namelist()}
                ours = "format" in names and str(_array(stored, "format")) == FORMAT
                version = int(_array(stored, "version")) if ours else 0
                wanted = names.intersection(_LAYOUTS.get(version, ()))
                arrays = {name: _array(stored, name) for name in wanted}
        except _UNREADABLE as error:
            raise _damaged(path, f"it cannot be read ({error})") from None
    if version < 1:
        raise foreign
    if version > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, from a newer koopjax, and this one "
            f"reads up to version {VERSION}. Upgrade koopjax."
        )
    return version, arrays


def _array(stored: zipfile.ZipFile, name: str) -> np.ndarray:
    """The whole entry is read first: its checksum is tested before its header is believed."""
    if stored.getinfo(f"{name}.npy").file_size > LARGEST_ENTRY:
        raise ValueError(f"its array {name!r} claims to be over {LARGEST_ENTRY:,} bytes")
    content = stored.read(f"{name}.npy")
    file, header = io.BytesIO(content), np.lib.format
    is_short = header.read_magic(file) == (1, 0)
    shape, by_column, dtype = (
        header.read_array_header_1_0 if is_short else header.read_array_header_2_0
    )(file)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != len(content) - file.tell():
        raise ValueError(f"its array {name!r} does not have the size that it declares")
    array = np.frombuffer(content, dtype, offset=file.tell()).reshape(
        shape, order="F" if by_column else "C"
    )
    return array.astype(dtype.newbyteorder("="))


_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    TypeError,
    ValueError,
)
