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

LARGEST = 2**28
"""Bytes. Past this, the programs that were used longest ago are dropped."""

_WORTH_KEEPING = 0.1  # Seconds of compiling.
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']+)'")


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
        jax.config.update("jax_compilation_cache_max_size", LARGEST)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)


@contextlib.contextmanager
def mending() -> Iterator[None]:
    """Remove damaged entries when JAX warns of them. It never writes over one itself."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend(message: Warning | str, *details: Any, **more: Any) -> None:
            found = _TROUBLE.match(str(message))
            if not found or not _removed(found[2] if found[1] == "reading" else None):
                show(message, *details, **more)

        warnings.filterwarnings("always", _TROUBLE.pattern)
        warnings.showwarning = mend
        yield


def _removed(program: str | None) -> bool:
    """Remove the entries of a program, or else those without their date, which block all writes."""
    removed = False
    with contextlib.suppress(OSError):
        for entry in Path(jax.config.jax_compilation_cache_dir).glob("*-cache"):  # type: ignore[attr-defined]
            date = entry.with_name(entry.name.removesuffix("cache") + "atime")
            if entry.name.startswith(f"{program}-") if program else not date.exists():
                entry.unlink()
                date.unlink(missing_ok=True)
                removed = True
    return removed
