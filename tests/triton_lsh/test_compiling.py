"""A wait for a compiler is announced."""

import gc
import threading

import numpy as np
import pytest

from triton_lsh import _compiling
from triton_lsh._cpu import runtime


def test_a_cpu_kernel_says_once_that_it_compiles_and_only_its_entry_is_assembled(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(_compiling, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))

    @runtime.kernel
    def square(value):
        return value * value

    @runtime.tasks
    def squares(task, thread, out):
        out[task] = square(task)

    squares(3, out := np.zeros(4, np.int64))
    squares(4, out)
    assert out.tolist() == [0, 1, 4, 9] and gc.isenabled()
    assert len(caplog.messages) == 1 and "compiling the CPU kernel" in caplog.text and "happens once" in caplog.text
    [inner] = square.overloads.values()
    assert not inner.codegen._engine.is_symbol_defined(inner.fndesc.mangled_name)


def test_a_short_wait_is_not_announced_and_leaves_no_thread(monkeypatch, caplog):
    monkeypatch.setattr(_compiling, "_PATIENCE_SECONDS", 600)
    before = threading.active_count()
    with _compiling.announced("nothing"):
        assert threading.active_count() == before + 1
    assert not caplog.messages and threading.active_count() == before


def test_a_triton_kernel_says_that_it_compiles(monkeypatch, caplog):
    jit = pytest.importorskip("triton.runtime.jit")
    from triton_lsh._gpu.runtime import launched, trial_kernel

    def until_announced(self):
        [timer] = (thread for thread in threading.enumerate() if isinstance(thread, threading.Timer))
        timer.join()

    monkeypatch.setattr(_compiling, "_PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(jit.JITFunction, "_do_compile", until_announced)
    launched(jit.JITFunction(trial_kernel.fn))._do_compile()
    assert "compiling a variant of the GPU's trial_kernel" in caplog.text
