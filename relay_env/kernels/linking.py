"""A shorter compilation for the functions that only kernels call.

Numba optimises each function and makes machine code of it, and does both again in every caller.
These stay as LLVM IR until a kernel links them. That leans on Numba's insides, so a version that
we have not tested takes Numba's own way.
"""

from typing import Any

import numba
from numba.core import codegen, compiler

_TESTED = (0, 62) <= numba.version_info.short <= (0, 68)


class _NoEngine:
    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, *_: Any) -> None:
        """There is no machine code to hold an environment."""


class _Unfinished(codegen.JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Pipeline(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


OPTIONS = {"pipeline_class": _Pipeline} if _TESTED else {}
