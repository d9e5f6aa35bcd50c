"""The index file: safetensors, with a format version, a checksum and the head's fingerprint."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ._balance import slices

FILE_NAME = "triton_lsh_index.safetensors"
FORMAT_VERSION = 1
_KEY = "triton_lsh"


class InvalidIndexError(ValueError):
    """An index is damaged, is from a newer release, or was built for another head."""


def fingerprint(weight: Tensor, bias: Tensor | None) -> str:
    """Identifies a head by its values, whatever its dtype and device. A bias of zeros is no bias."""
    digest = hashlib.sha256(str(list(weight.shape)).encode())
    for part in (*slices(weight), *([bias.detach()] if bias is not None and bias.any() else [])):
        digest.update(part.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def file_in(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path if path.suffix == ".safetensors" or path.is_file() else path / FILE_NAME


def write(path: Path, fields: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Readers see the old file or the new one, never a part, and of two writers the later wins whole."""
    if path.is_file() and path.name != FILE_NAME and not _holds_an_index(path):
        raise FileExistsError(f"{path} exists and is not an index; it was left as it is")
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    header = json.dumps({"format_version": FORMAT_VERSION, **fields})
    content = safetensors.torch.save(tensors, {_KEY: header, "checksum": _checksum(header, tensors)})
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _holds_an_index(path: Path) -> bool:
    try:
        with safetensors.safe_open(path, "pt") as file:
            return _KEY in (file.metadata() or {})
    except safetensors.SafetensorError:
        return False


def read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no index at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if _KEY not in metadata:
                raise InvalidIndexError(f"{path} is a safetensors file, but not a triton-lsh index")
            fields = json.loads(metadata[_KEY])
            if (version := fields.pop("format_version")) > FORMAT_VERSION:
                raise InvalidIndexError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this release reads; "
                    "upgrade triton-lsh"
                )
            # Copied, so that what was checked stays as it is when the file changes.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise InvalidIndexError(f"{path} is truncated, damaged or not an index ({error})") from error
    if metadata.get("checksum") != _checksum(metadata[_KEY], tensors):
        raise InvalidIndexError(f"{path} was altered or damaged: its checksum does not match")
    return fields, tensors
