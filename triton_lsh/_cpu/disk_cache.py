"""Keep compiled kernels in the user's cache folder.

Numba's own cache writes inside the installed package, misses a change to another source file, and fails when damaged.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, compiler, config, serialize


@functools.cache
def _sources() -> bytes:
    """A digest of everything that a kernel can depend on."""
    digest = hashlib.sha256(numba.__version__.encode() + sys.version.encode())
    package = Path(__file__).parents[1]
    for path in sorted([*package.glob("_cpu/**/*.py"), *package.glob("contract/**/*.py")]):
        digest.update(path.read_bytes())
    return digest.digest()


class DiskCache(caching.NullCache):
    """One file for each kernel, signature, CPU and release. A damaged or unwritable file only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"

    @property
    def cache_path(self) -> Path:
        return Path(config.CACHE_DIR or platformdirs.user_cache_dir("triton-lsh"), "kernels")

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = hashlib.sha256(_sources() + repr((tuple(signature), codegen.magic_tuple())).encode())
        return self.cache_path / f"{self._name}.{key.hexdigest()[:24]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(OSError):
            saved = self._file(signature, context.codegen()).read_bytes()
            checksum = saved[:32]
            content = saved[32:]
            if checksum == hashlib.sha256(content).digest():
                return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        content = serialize.dumps(compiled._reduce())
        file = self._file(signature, compiled.codegen)
        with contextlib.suppress(OSError):
            # The folder above also holds cached indexes, which are for their owner alone.
            file.parent.parent.mkdir(0o700, parents=True, exist_ok=True)
            file.parent.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=file.parent) as folder:
                draft = Path(folder, file.name)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(file)
