"""Keeping compiled code on disk between runs of the command. The library itself never does."""

import contextlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_MAX_CACHE_BYTES = 2**28
"""The size of the cache, past which the programs that were used longest ago are dropped."""

# A program that compiles more quickly than this is not worth keeping.
_MIN_COMPILE_SECONDS = 0.1
_CACHE_WARNING = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '([^']+)'"
)


def keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, unless the user has set it or the folder cannot be made."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        # Code is compiled for one processor, and machines may share a home folder.
        folder = root / "koopjax" / platform.node()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MAX_CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_COMPILE_SECONDS)


@contextlib.contextmanager
def repairing_cache() -> Iterator[None]:
    """Remove damaged entries of the cache when JAX warns of them, in place of showing the warning.

    JAX never writes over a damaged entry itself.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def repair(message: Warning | str, *details: Any, **keywords: Any) -> None:
            """Stand in for `warnings.showwarning`, and show only what could not be repaired."""
            match = _CACHE_WARNING.match(str(message))
            # Group 1 is `reading` or `writing`, and group 2 is the name of the program.
            if not match or not _remove_damaged(match[2] if match[1] == "reading" else None):
                show(message, *details, **keywords)

        warnings.filterwarnings("always", _CACHE_WARNING.pattern)
        warnings.showwarning = repair
        yield


def _remove_damaged(program: str | None) -> bool:
    """Remove the cache's entries for a `program`, and return whether any was removed.

    With no program, remove the entries that lack the file with their date, since one such entry
    blocks all writes.
    """
    removed = False
    with contextlib.suppress(OSError):
        for entry in Path(jax.config.jax_compilation_cache_dir).glob("*-cache"):  # type: ignore[attr-defined]
            date_file = entry.with_name(entry.name.removesuffix("cache") + "atime")
            if entry.name.startswith(f"{program}-") if program else not date_file.exists():
                entry.unlink()
                date_file.unlink(missing_ok=True)
                removed = True
    return removed
