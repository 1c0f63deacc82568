"""The file format of a saved flow map: one `.npz` of plain arrays. See docs/saved-maps.md."""

import dataclasses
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
from koopjax._maps.dense import DenseChain
from koopjax._maps.domain import Frame
from koopjax._maps.terms import HIGHEST_DEGREE
from koopjax._polynomials.indices import as_terms

FORMAT = "koopjax.flow_map"
VERSION = 3
"""The newest version of the format. A map is written in the oldest version that can hold it, for
older releases to read: 1 for a box, 2 for a Gaussian, and 3 if it is dense."""

LARGEST_ENTRY = 2**33
"""The most bytes in one array of a file. A larger claim is refused before anything is read."""

# These tables give each array's kind (float, integer or flag) and its axes. A letter stands for
# one size throughout the file. `_LAYOUT` has the arrays of every file, `_FRAME` those that a
# Gaussian map adds, and `_DENSE` those that a dense map adds. `S` counts the stages, `n` the terms,
# and `P` the pieces of time, and `d` is the degree in time.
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
# These arrays, which follow `terms` in `_LAYOUT`, are stored just as a `Chain` holds them.
_CHAIN = tuple(_LAYOUT)[8:]
_FRAME: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "mean": ("f", ("m",)),
    "axes": ("f", ("m", "m")),
    "inverse": ("f", ("m", "m")),
    "spread": ("f", ("m",)),
    "radius": ("f", ()),
}
_DENSE: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "gaussian": ("b", ()),
    "edges": ("f", ("P + 1",)),
    "remainders": ("f", ("P + 1",)),
    "series": ("f", ("P", "d + 1", "k", "n")),
    "series_owner": ("i", ("P",)),
}
_LAYOUTS = {1: _LAYOUT, 2: _LAYOUT | _FRAME, 3: _LAYOUT | _DENSE | _FRAME}


def write(
    path: str | os.PathLike[str],
    facts: tuple[jax.Array, ...],
    chain: Chain,
    frame: Frame | None,
    dense: DenseChain | None,
) -> None:
    """Store a map's `FACTS`, its chain, its frame and its series in time."""
    arrays = dict(zip(FACTS, facts, strict=True)) | {name: getattr(chain, name) for name in _CHAIN}
    arrays |= {} if frame is None else {name: getattr(frame, name) for name in _FRAME}
    version = 1 if frame is None else 2
    if dense is not None:
        version, table = 3, dense.series.table
        series = table.reshape(len(table), dense.degree + 1, *chain.table.shape[1:])
        parts = frame is not None, dense.edges, dense.remainders, series, dense.series.owner
        arrays |= dict(zip(_DENSE, parts, strict=True))
    with atomic_write(path) as file:
        terms = np.array(chain.terms, np.int32)
        np.savez(file, format=FORMAT, version=version, terms=terms, **jax.device_get(arrays))


def read(
    path: str | os.PathLike[str],
) -> tuple[list[np.ndarray], Chain, Frame | None, DenseChain | None]:
    """Return a stored map's `FACTS`, its chain, its frame and its series in time."""
    version, arrays = _read_arrays(path)
    has_frame = version == 2 or bool(np.any(arrays.get("gaussian", False)))
    # This records the size that each letter first had. The literal size 2 stands for itself.
    sizes: dict[str | int, int] = {2: 2}
    for name, (kind, axes) in _LAYOUTS[version].items():
        if name in _FRAME and not has_frame:
            continue
        array = arrays.get(name)
        if array is None or array.dtype.kind != kind or not np.isfinite(array).all():
            raise _damaged(path, f"its array {name!r} is missing, or has the wrong type or values")
        if name == "error" and array.ndim == 0:  # It is one number if `tol` was given as one.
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
    frame = Frame(**{name: arrays[name] for name in _FRAME}) if has_frame else None
    dense = _dense_chain(path, arrays, chain) if version == 3 else None
    return [arrays[name] for name in FACTS], chain, frame, dense


def _dense_chain(
    path: str | os.PathLike[str], arrays: dict[str, np.ndarray], chain: Chain
) -> DenseChain:
    """Return the series in time, which share their terms and stages with the `chain`."""
    edges, series, owner = arrays["edges"], arrays["series"], arrays["series_owner"]
    if not (
        len(edges) == len(series) + 1
        and (np.diff(edges) >= 0).all()
        and 1 <= series.shape[1] - 1 <= HIGHEST_DEGREE
        and 0 <= owner.min() <= owner.max() < len(chain.boxes)
        and edges.dtype == series.dtype == arrays["remainders"].dtype == chain.table.dtype
    ):
        raise _damaged(path, "its pieces of time are not valid")
    table, (blocks, slots) = series.reshape(len(series), -1, series.shape[-1]), group_outputs(owner)
    by_piece = dataclasses.replace(chain, table=table, owner=owner, blocks=blocks, slots=slots)
    return DenseChain(edges, arrays["remainders"], by_piece, series.shape[1] - 1)


def too_wide(name: str) -> ValueError:
    """Return the error for a float64 map, called `name`, that is used while x64 is off."""
    return ValueError(
        f"{name} holds a float64 map, which would lose its accuracy in float32. Turn on x64, with "
        'jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1.'
    )


def _damaged(path: str | os.PathLike[str], reason: str) -> ValueError:
    """Return the error for a file that cannot be a whole, valid map."""
    return ValueError(
        f"{os.fspath(path)} is truncated or damaged: {reason}. Copy it again, or save it anew."
    )


def _read_arrays(path: str | os.PathLike[str]) -> tuple[int, dict[str, np.ndarray]]:
    """Return a file's version, and those of its arrays that this version defines."""
    not_a_flow_map = ValueError(
        f"{os.fspath(path)} is not a saved koopjax flow map. Pass a file written by flow.save."
    )
    with open(path, "rb") as file:
        # These bytes begin every zip archive. A shorter file with a part of them counts as damaged.
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise not_a_flow_map
        file.seek(0)
        try:
            with zipfile.ZipFile(file) as stored:
                names = {name.removesuffix(".npy") for name in stored.namelist()}
                is_flow_map = "format" in names and str(_read_array(stored, "format")) == FORMAT
                version = int(_read_array(stored, "version")) if is_flow_map else 0
                wanted = names.intersection(_LAYOUTS.get(version, ()))
                arrays = {name: _read_array(stored, name) for name in wanted}
        except _UNREADABLE as error:
            raise _damaged(path, f"it cannot be read ({error})") from None
    if version < 1:
        raise not_a_flow_map
    if version > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, from a newer koopjax, and this one "
            f"reads up to version {VERSION}. Upgrade koopjax."
        )
    return version, arrays


def _read_array(stored: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read one array from the archive, without unpickling anything.

    The whole entry is read first, so that its checksum is tested before its header is believed.
    """
    if stored.getinfo(f"{name}.npy").file_size > LARGEST_ENTRY:
        raise ValueError(f"its array {name!r} claims to be over {LARGEST_ENTRY:,} bytes")
    content = stored.read(f"{name}.npy")
    file, header = io.BytesIO(content), np.lib.format
    has_short_header = header.read_magic(file) == (1, 0)
    shape, by_column, dtype = (
        header.read_array_header_1_0 if has_short_header else header.read_array_header_2_0
    )(file)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != len(content) - file.tell():
        raise ValueError(f"its array {name!r} does not have the size that it declares")
    array = np.frombuffer(content, dtype, offset=file.tell()).reshape(
        shape, order="F" if by_column else "C"
    )
    return array.astype(dtype.newbyteorder("="))


# A damaged archive, or a damaged header of an array, may raise any of these.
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
