"""Keeping compiled code on disk between runs of the command. The library itself never does."""

import os
import platform
from pathlib import Path

import jax

LARGEST = 2**28
"""Bytes. Past this, the programs that were used longest ago are dropped."""

_WORTH_KEEPING = 0.1  # Seconds of compiling.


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
