"""The container: a zip of `fit.json` and the `.npy` arrays that it names."""

import contextlib
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.saving import schema

_INDEX = "fit.json"
_END = 2**20
_FORMAT = "stjax fit"
_BROKEN = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, OSError)
_BROKEN += (RuntimeError, MemoryError)

Arrays = dict[str, np.ndarray]
_DRAFTS: set[Path] = set()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {str(path)!r}: it is a folder or a device; name a file")
    draft = target.with_name(f".stjax-{secrets.token_hex(6)}{Path(path).suffix}")
    _DRAFTS.add(draft)
    try:
        draft.touch(target.stat().st_mode if target.exists() else 0o666, exist_ok=False)
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise type(error)(f"cannot write {str(path)!r}: {error.strerror or error}") from None
    finally:
        _DRAFTS.discard(draft)


def discard_drafts() -> None:
    """Remove the files that `replacing` has under way, for a process that is about to end."""
    for draft in list(_DRAFTS):
        with contextlib.suppress(OSError):
            draft.unlink()


def write(path: str | os.PathLike[str], document: dict[str, Any], arrays: Arrays) -> None:
    """Members carry no date, so the same fit always gives the same bytes."""
    document = {"format": _FORMAT, "version": schema.VERSION} | document
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:

        def member(name: str) -> Any:
            entry = zipfile.ZipInfo(name)
            entry.compress_type = zipfile.ZIP_DEFLATED
            return archive.open(entry, "w", force_zip64=True)

        with member(_INDEX) as file:
            file.write(json.dumps(document, allow_nan=False, indent=1).encode())
        for name, array in arrays.items():
            with member(name) as file:
                np.save(file, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    """The document, brought up to the present version, and the arrays by name."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise type(error)(f"cannot open {str(path)!r}: {error.strerror}") from None
    with file:
        return _unpack(file if file.seekable() else io.BytesIO(file.read()), Path(path).name)


def _unpack(file: BinaryIO, name: str) -> tuple[dict[str, Any], Arrays]:
    """A zip names its members at both its ends, so a foreign file is told without reading it."""
    foreign = ValueError(f"{name} is not a saved fit; make one with fit.save or `stjax fit`")
    head = file.read(_END)
    file.seek(max(file.seek(0, os.SEEK_END) - _END, 0))
    # The index is the first member, so only a stub of a zip can have lost its name.
    stub = len(head) < 40 and b"PK\x03\x04".startswith(head[:4])
    if not stub and _INDEX.encode() not in head + file.read(_END):
        raise foreign
    with _undamaged(name):
        archive = zipfile.ZipFile(file)
    if (size := sum(member.file_size for member in archive.infolist())) > memory_limit():
        raise TooLargeError(
            f"{name} unpacks to {size / 1e9:,.1f} GB, but only {memory_limit() / 1e9:,.1f} GB of "
            "memory can be used"
        )
    with _undamaged(name):
        document = json.loads(archive.read(_INDEX))
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise foreign
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise foreign
    if version > schema.VERSION:
        raise ValueError(
            f"{name} has format {version}, from a newer stjax; this one reads up to format "
            f"{schema.VERSION}, so upgrade it"
        )
    with _undamaged(name):
        arrays = {
            member: np.lib.format.read_array(io.BytesIO(archive.read(member)), allow_pickle=False)
            for member in archive.namelist()
            if member.endswith(".npy")
        }
        for older in range(version, schema.VERSION):
            document = schema.MIGRATIONS[older](document)
    return document, arrays


@contextlib.contextmanager
def _undamaged(name: str) -> Iterator[None]:
    try:
        yield
    except _BROKEN as error:
        raise ValueError(
            f"{name} is truncated or damaged ({error}); copy or save it again"
        ) from None
