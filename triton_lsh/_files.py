"""Write a file whole or not at all."""

import contextlib
import os
import time
import uuid
from pathlib import Path

_DRAFT = ".triton_lsh.{}.part"
# Released versions named their drafts with the bare hex digits.
_DRAFTS = (_DRAFT.format("*"), "." + "[0-9a-f]" * 32 + ".part")
_ABANDONED_SECONDS = 600


def write_whole(path: Path, content: bytes) -> None:
    """Readers see the old file or the new one, never a part, and of two writers the later wins whole.

    Where files can be written before they have a name, as on Linux, a killed writer leaves nothing. Elsewhere it leaves
    a draft, which a later write to that folder removes.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned_drafts(path.parent)
    draft = path.with_name(_DRAFT.format(uuid.uuid4().hex))
    try:
        if not _write_unnamed(draft, content):
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write_unnamed(draft: Path, content: bytes) -> bool:
    if not hasattr(os, "O_TMPFILE"):
        return False
    with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
        folder = os.open(draft.parent, os.O_RDONLY)
        stack.callback(os.close, folder)
        file = stack.enter_context(open(os.open(draft.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb"))
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
        os.link(f"/proc/self/fd/{file.fileno()}", draft.name, dst_dir_fd=folder)
        return True
    return False


def _remove_abandoned_drafts(folder: Path) -> None:
    for draft in (draft for pattern in _DRAFTS for draft in folder.glob(pattern)):
        with contextlib.suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                draft.unlink()
