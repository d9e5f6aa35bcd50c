"""The user's cache of built indexes. It has a size limit, and drops the least recently used first.

An index gives back the head's weights, so the cache is for its owner alone.
"""

import contextlib
import hashlib
import os
import re
from pathlib import Path

import platformdirs

from triton_lsh import Index

DEFAULT_LIMIT_MB = 2048
# Part of every entry's name. Raise it to make users' caches build again.
_VERSION = 1
# Only files that we named are ever removed. One that a user saves into the folder has another name.
_ENTRY = re.compile(r"[0-9a-f]{32}\.safetensors")


def file_for(key: tuple[object, ...]) -> Path | None:
    """None if the cache is off."""
    folder = os.environ.get("TRITON_LSH_CACHE") or platformdirs.user_cache_dir("triton-lsh")
    if folder == "off":
        return None
    _limit_in_bytes()
    return Path(folder).expanduser() / f"{hashlib.sha256(repr((_VERSION, *key)).encode()).hexdigest()[:32]}.safetensors"


def _limit_in_bytes() -> float:
    text = os.environ.get("TRITON_LSH_CACHE_MB") or str(DEFAULT_LIMIT_MB)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 2**20
    raise ValueError(f"TRITON_LSH_CACHE_MB must be a number of MiB from 0, not {text!r}")


def read(path: Path) -> Index:
    index = Index.from_pretrained(path)
    with contextlib.suppress(OSError):
        path.touch()
        _private_entries(path.parent)
    return index


def write(path: Path, index: Index) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    index.save_pretrained(path)
    room = _limit_in_bytes()
    for _, size, entry in sorted(_private_entries(path.parent), reverse=True):
        room -= size
        if room < 0:
            entry.unlink(missing_ok=True)


def _private_entries(folder: Path) -> list[tuple[int, int, Path]]:
    """Each entry's time, size and path. An entry that other users could read is made private."""
    entries = []
    for entry in folder.iterdir():
        # Another process may be removing it.
        with contextlib.suppress(OSError):
            if _ENTRY.fullmatch(entry.name) and _is_ours(entry):
                status = entry.stat()
                entry.chmod(status.st_mode & 0o600)
                entries.append((status.st_mtime_ns, status.st_size, entry))
    return entries


def _is_ours(entry: Path) -> bool:
    with entry.open("rb") as file:
        return b'"triton_lsh":' in file.read(4096)
