"""JAX's persistent cache of compiled programs, in the user's own cache folder."""

import contextlib
import importlib
import os
import sys
import time
import zlib
from pathlib import Path
from typing import Any

_MOST_BYTES = 500_000_000


def folder() -> Path:
    """`stjax` in `XDG_CACHE_HOME`, or else in the platform's usual place."""
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return Path(named) / "stjax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "stjax"


def private_folder() -> Path | None:
    """`folder()`, made if need be; or `None` if it is not the user's alone to write to.

    The cache holds machine code, so whoever can write there can run anything as the user.
    """
    try:
        path = folder()
        path.mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared or not os.access(path, os.W_OK) else path


def tidy(path: Path) -> None:
    """Drop entries that were left half written, which JAX never replaces; then the oldest, while
    the folder is too large. Each entry is checked once."""
    marker, began, kept = path / "checked", time.time(), 0
    with contextlib.suppress(OSError):  # Another command may be tidying too.
        since = marker.stat().st_mtime if marker.exists() else 0
        entries = sorted(path.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime)
        for entry in entries:
            status = entry.stat()
            kept += status.st_size
            if kept > _MOST_BYTES or (status.st_mtime >= since and _is_cut(entry.read_bytes())):
                entry.unlink(missing_ok=True)
        marker.touch()
        os.utime(marker, (began - 2, began - 2))


def _is_cut(content: bytes) -> bool:
    """JAX compresses by Zstandard where Python has it, and otherwise by zlib."""
    readers: list[Any] = [zlib]
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            readers.append(importlib.import_module(name))
    for reader in readers:
        with contextlib.suppress(Exception):  # Each has its own error.
            return not reader.decompress(content)
    return True


def enable() -> None:
    """Keep every compiled program, unless the user has set JAX's cache up or switched it off."""
    import jax

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    if path := private_folder():
        tidy(path)
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        if settings["jax_logging_level"] in (None, "NOTSET") and "STJAX_DEBUG" not in os.environ:
            # XLA mistakes its own tuning flags for missing CPU features, at every load.
            jax.config.update("jax_logging_level", "CRITICAL")
