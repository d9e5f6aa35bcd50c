"""Compile a function only as far as LLVM's IR, for another function to link in.

Numba optimises and assembles every function by itself, and again inside each of its callers. That is most of the time
that our kernels would take to compile.
"""

from typing import Any

from numba.core import codegen, compiler


class _Unassembled(codegen.JITCodeLibrary):
    """A library that stands in for its own code generator, since it has no symbols to look up or to set."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


class ForLinking(compiler.Compiler):
    """A `pipeline_class`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unassembled(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
