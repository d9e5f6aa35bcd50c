"""Keep compiled kernels on disk. Numba's own files miss a change to another source file, and fail when damaged."""

import contextlib
import functools
import hashlib
import pickle
import tempfile
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize


@functools.cache
def _sources() -> bytes:
    """A digest of everything that a kernel can depend on."""
    digest = hashlib.sha256(numba.__version__.encode())
    package = Path(__file__).parents[1]
    for path in sorted([*package.glob("_cpu/**/*.py"), *package.glob("ops/**/*.py")]):
        digest.update(path.read_bytes())
    return digest.digest()


def _seal(content: bytes) -> bytes:
    return hashlib.sha256(_sources() + content).digest()


class DiskCache(caching.FunctionCache):
    """One file for each signature and CPU. A stale, damaged or unwritable file costs a compilation and nothing else."""

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()[:24]
        return Path(self.cache_path) / f"{self._py_func.__module__}.{self._py_func.__name__}.{key}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(OSError):
            saved = self._file(signature, context.codegen()).read_bytes()
            seal, content = saved[:32], saved[32:]
            if seal == _seal(content):
                return self._impl.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        content = serialize.dumps(self._impl.reduce(compiled))
        file = self._file(tuple(signature), compiled.codegen)
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=file.parent) as folder:
            draft = Path(folder, file.name)
            draft.write_bytes(_seal(content) + content)
            draft.replace(file)
