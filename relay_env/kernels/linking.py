"""A shorter compilation for kernels.

Numba optimises each function and makes machine code of it, and does both again in every caller.
Ours stay as LLVM IR until a kernel links them. That leans on Numba's insides, so a version that
we have not tested takes Numba's own way.
"""

from typing import Any

import numba
from numba.core import codegen, compiler

_TESTED = (0, 62) <= numba.version_info.short <= (0, 68)
_NEEDLESS = "inline_closure_likes", "nopython_rewrites"  # we use no closures or array expressions


class _NoEngine:
    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, *_: Any) -> None:
        """There is no machine code to hold an environment."""


class _Finished(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Optimised once. Numba's other rounds serve reference counts, and kernels have none."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Unfinished(_Finished):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Inner(compiler.Compiler):  # type: ignore[misc]
    library: type[_Finished] = _Unfinished

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        if self.state.func_id.modname.startswith("relay_env."):
            for pipeline in pipelines:
                pipeline.passes = [p for p in pipeline.passes if p[0].name() not in _NEEDLESS]
                pipeline.finalize()
        return pipelines


class _Outer(_Inner):
    library = _Finished


INNER = {"pipeline_class": _Inner} if _TESTED else {}
OUTER = {"pipeline_class": _Outer} if _TESTED else {}
