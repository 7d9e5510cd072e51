"""A shorter compilation for kernels.

Numba optimises each function and makes machine code of it, and does both again in every caller.
Ours stay as LLVM IR until a kernel links them. That leans on Numba's insides, so only `linking`
imports this module, and only under a Numba that it was tested with.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numba
from llvmlite import binding
from numba.core import codegen, compiler, ir, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.extending import intrinsic

# Our kernels have no closures, array expressions or `with`, and no references to release.
_NEEDLESS = "inline_closure_likes", "nopython_rewrites", "with_lifting", "ir_legalization"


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

    def add_ir_module(self, module: Any) -> None:
        self.add_llvm_module(binding.parse_assembly(str(module)))  # the whole is verified later

    def finalize(self) -> None:
        self._linking_libraries = _needed(self)
        super().finalize()


class _Unfinished(_Finished):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that Numba compiles in its own way: with all that it calls."""
        module = _Alone(self)._get_module_for_linking().clone()
        for library in _needed(self):
            module.link_in(library._get_module_for_linking(), preserve=True)
        return module


class _Alone:
    """A function without those that it calls."""

    def __init__(self, library: _Unfinished) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Any:
        return getattr(self._library, name)

    def _get_module_for_linking(self) -> Any:
        return _Finished._get_module_for_linking(self._library)


def _needed(library: Any) -> list[Any]:
    """Each once, and callers first: the linker leaves out what nothing has asked for."""
    found: dict[Any, None] = {}

    def visit(adapter: Any) -> None:
        for callee in adapter._linking_libraries:
            if callee not in found:
                if isinstance(callee, _Unfinished):
                    visit(callee)
                found[callee] = None

    visit(library)
    return [_Alone(own) if isinstance(own, _Unfinished) else own for own in reversed(found)]


class _Lower(lowering.Lower):  # type: ignore[misc]
    def lower_inst(self, inst: Any) -> None:
        """A loop is unrolled whole or not at all. Ours are short, or in vectors already."""
        super().lower_inst(inst)
        if isinstance(inst, ir.Jump) and self.blkmap[inst.target].is_terminated:
            hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            loop = self.module.add_metadata([hint, hint, f"{len(self.module.metadata)}"])
            loop.operands = loop, hint
            self.builder.block.terminator.set_metadata("llvm.loop", loop)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "relay_env_lowering", _Lower


def _choosing(beats: Callable[..., Any]) -> Any:
    def define(typing: Any, first: Any, second: Any) -> Any:
        kind = numba.types.unliteral(typing.unify_types(first, second))

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            compare = context.get_function(beats, numba.types.boolean(kind, kind))
            return builder.select(compare(builder, values[::-1]), *values[::-1])

        return kind(kind, kind), emit

    return intrinsic(define)


_OF_TWO = {"min": _choosing(operator.lt), "max": _choosing(operator.gt)}


@register_pass(mutates_CFG=False, analysis_only=False)
class _Builtins(FunctionPass):  # type: ignore[misc]
    """Numba compiles a function of its own for each pair of types that `min` or `max` meets."""

    _name = "relay_env_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in (call for call in block.find_exprs("call") if len(call.args) == 2):
                found = state.func_ir._definitions[call.func.name][0]
                if isinstance(found, ir.Global) and found.name in _OF_TWO:
                    found.value = _OF_TWO[found.name]
        return True


class _Typing:
    """Numba's typing context, which remembers what operators make of plain numbers."""

    _known: ClassVar[dict[Any, Any]] = {}

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if (
            keywords
            or getattr(getattr(function, "typing_key", function), "__module__", 0) != "_operator"
        ):
            return self._real.resolve_function_type(function, arguments, keywords)
        if (key := (function, *arguments)) not in self._known:
            self._known[key] = self._real.resolve_function_type(function, arguments, keywords)
        return self._known[key]


class Inner(compiler.Compiler):  # type: ignore[misc]
    library: type[_Finished] = _Unfinished

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        if function.__module__.startswith("relay_env."):
            self.state.typingctx = _Typing(self.state.typingctx)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines if self.state.func_id.modname.startswith("relay_env.") else ():
            pipeline.passes = [
                (_Lowering if step is typed_passes.NativeLowering else step, purpose)
                for step, purpose in pipeline.passes
                if step.name() not in _NEEDLESS
            ]
            pipeline.add_pass_after(_Builtins, untyped_passes.IRProcessing)
            pipeline.finalize()
        return pipelines


class Outer(Inner):
    library = _Finished
