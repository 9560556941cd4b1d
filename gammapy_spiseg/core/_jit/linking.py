"""Compile each function to machine code once, in the entry point that Python calls.

Left to itself, Numba gives every function wrappers for Python and C, optimises it, and makes its
machine code. It then copies it into each caller and does the last two again, at every level of the
call tree. Here, compiled code calls a twin of the function that has no wrapper and no machine code,
and is only simplified. The rest is done once, when all of a call tree has been linked.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

from llvmlite import binding as llvm
from llvmlite import ir
from numba import version_info
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.target_extension import CPU, jit_registry
from numba.core.types.misc import unliteral

from .lowering import brief_context, pass_tuples_whole

__all__ = ["EntryCompiler", "callee", "overloads_as_callees"]

# From this release on, Numba's pass manager is known to have the form that is used below.
_NEW_PASS_MANAGER = (0, 68)

pass_tuples_whole()


def _is_wrapper(function: ir.Function | llvm.ValueRef) -> bool:
    return function.name.startswith("_ZN7cpython")


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        if version_info.short < _NEW_PASS_MANAGER:
            super()._optimize_functions(module)
            return
        # Numba's own builds a pass manager even for each function that is only declared.
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and not _is_wrapper(function):
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _EntryLibrary(_Library):
    def add_ir_module(self, module: ir.Module) -> None:
        # Optimising the wrapper for Python gains nothing, and it is long: it unpacks every array.
        for function in filter(_is_wrapper, module.functions):
            function.attributes.add("noinline")
            function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        if version_info.short < _NEW_PASS_MANAGER:
            super()._optimize_final_module()
        else:
            self._optimize_without_unrolling()
        # Or else an entry would use the copy of a callee in whichever other was loaded first.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = "internal"

    def _optimize_without_unrolling(self) -> None:
        """Most of our loops are a few vectors long, so unrolled copies are seldom even entered."""
        passes, builder = self._codegen._module_pass_manager(opt=0, cost="cheap")
        passes.run(self._final_module, builder)
        tuning = llvm.create_pipeline_tuning_options(2)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        # The cache holds this beside the machine code. Nothing links to an entry, so loading it
        # needs only the names that it defines; all of its code would double the time.
        self._ensure_finalized()
        module = ir.Module()
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                empty = ir.Function(module, ir.FunctionType(ir.VoidType(), []), function.name)
                ir.IRBuilder(empty.append_basic_block()).ret_void()
        return llvm.parse_assembly(str(module))


class _CalleeLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class EntryCompiler(Compiler):
    """The pipeline of a function that Python calls."""

    _library: type[JITCodeLibrary] = _EntryLibrary

    def define_pipelines(self) -> list[object]:
        """Numba's passes, which will write to our kind of library."""
        state = self.state
        state.targetctx = brief_context(state.targetctx)
        state.library = self._library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _CalleeCompiler(EntryCompiler):
    _library = _CalleeLibrary

    def define_pipelines(self) -> list[object]:
        # Not among the options: Numba compiles its NumPy functions anew for each set of those.
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        return super().define_pipelines()


class _Callee(CPUDispatcher):
    def get_call_template(self, arguments: Sequence[types.Type], named: object) -> object:
        # Numba would compile the function again for each constant that it is called with.
        return super().get_call_template(tuple(map(unliteral, arguments)), named)

    def add_overload(self, result: CompileResult) -> None:
        # Callers find a function by its entry point, so anything unique must stand in for that.
        result = result._replace(entry_point=object())
        self.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result


def callee(function: Callable[..., object], options: Mapping[str, object]) -> CPUDispatcher:
    """The twin of a function, which only compiled code can call."""
    return _Callee(function, targetoptions=dict(options), pipeline_class=_CalleeCompiler)


@contextmanager
def overloads_as_callees() -> Iterator[None]:
    """Within a block, Numba's own functions, such as ``np.empty`` for each type, become twins too.

    The caller must hold Numba's compiler lock.
    """

    def make_twin(**options: object) -> Callable[[Callable[..., object]], CPUDispatcher]:
        options |= {"nopython": True, "no_cfunc_wrapper": True}
        return partial(callee, options=options)

    # The registry refuses to overwrite an entry.
    usual = jit_registry.pop(CPU)
    jit_registry[CPU] = make_twin
    try:
        yield
    finally:
        del jit_registry[CPU]
        jit_registry[CPU] = usual
