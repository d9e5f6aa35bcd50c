"""The index file: safetensors, with a format version, a checksum and the head's fingerprint."""

import hashlib
import json
import os
import re
import stat
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

# Not *.safetensors: some loaders take every such file in a model's folder for weights.
FILE_NAME = "triton_lsh.index"
_EARLIER_FILE_NAME = "triton_lsh_index.safetensors"
_FILE_NAMES = FILE_NAME, _EARLIER_FILE_NAME
_FILE_SUFFIXES = (".safetensors", ".index")
_REPOSITORY_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")
FORMAT_VERSION = 1
_KEY = "triton_lsh"
_OWNER_ONLY = 0o600


class InvalidIndexError(ValueError):
    """An index is damaged, is from a newer release, or was built for another head."""


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def file_in(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    is_file = path.is_file() or (path.suffix in _FILE_SUFFIXES and not path.is_dir())
    return path if is_file else path / FILE_NAME


def find(source: str | os.PathLike[str]) -> Path:
    """The index in a file, in a folder, or else in a repository on the Hugging Face Hub."""
    file = file_in(source)
    if file.name in _FILE_NAMES and not file.is_file():
        file = next((other for other in map(file.with_name, _FILE_NAMES) if other.is_file()), file)
    is_local = Path(source).expanduser().exists() or file.name != FILE_NAME
    return _download(source) if not is_local and isinstance(source, str) and _REPOSITORY_ID.fullmatch(source) else file


def _download(repository: str) -> Path:
    import huggingface_hub

    for name in _FILE_NAMES:
        try:
            return Path(huggingface_hub.hf_hub_download(repository, name))
        except (OSError, ValueError, huggingface_hub.errors.EntryNotFoundError) as error:
            failure = error
    cause = str(failure).strip().splitlines()[0]
    raise FileNotFoundError(f"there is no index at {repository}, as a folder or on the Hub ({cause})") from failure


def write(path: Path, fields: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    if path.is_file() and path.name not in _FILE_NAMES and not _holds_an_index(path):
        raise FileExistsError(f"{path} exists and is not an index; it was left as it is")
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    header = json.dumps({"format_version": FORMAT_VERSION, **fields})
    path.parent.mkdir(parents=True, exist_ok=True)
    allowed = stat.S_IMODE(path.stat().st_mode) if path.is_file() else _OWNER_ONLY
    try:
        # safetensors replaces the file whole or not at all, and only the owner can read the new one.
        safetensors.torch.save_file(tensors, path, {_KEY: header, "checksum": _checksum(header, tensors)})
    except safetensors.SafetensorError as error:
        raise OSError(f"{path} could not be written ({error})") from error
    if _OWNER_ONLY & ~allowed:
        path.chmod(_OWNER_ONLY & allowed)
    # The folder's index has been replaced, and loaders would go on mistaking the old file for weights.
    if path.name == FILE_NAME and (earlier := path.with_name(_EARLIER_FILE_NAME)).is_file():
        earlier.unlink()


def _holds_an_index(path: Path) -> bool:
    """Also true of a truncated index, and of an empty file."""
    with path.open("rb") as file:
        start = file.read(4096)
    return not start or (start[8:24].startswith(b'{"__metadata__"') and f'"{_KEY}":'.encode() in start)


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
