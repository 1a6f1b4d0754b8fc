"""Shortens numba's compilation. The overrides name its internals; without them it is only slower."""

import gc
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# For features of Python and NumPy that no kernel uses.
NEEDLESS_PASSES = frozenset(
    {"WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables", "InlineOverloads"}
    | {"FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites"}
    | {"RewriteSemanticConstants", "RewriteDynamicRaises", "AnnotateTypes"}
)


class _Library(JITCodeLibrary):
    """Kernels state their own vectors, so one plain round of optimisation does the work of numba's three."""

    if numba.version_info.short >= (0, 62):  # Earlier ones have another pass manager.

        def _pass_builder(self) -> Any:
            options = llvm.create_pipeline_tuning_options(2)
            options.loop_vectorization = options.slp_vectorization = False
            options.loop_unrolling = options.loop_interleaving = False
            return llvm.create_pass_builder(self._codegen._tm, options)

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, self._pass_builder())

        def _optimize_final_module(self) -> None:
            builder = self._pass_builder()
            builder.getModulePassManager().run(self._final_module, builder)


class _LinkedOnly(_Library):
    """A helper is optimised and turned into machine code with each kernel that calls it, so not alone too."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # It keeps a copy.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _Compiler(Compiler):
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [entry for entry in pipeline.passes if entry[0].__name__ not in NEEDLESS_PASSES]
            pipeline.finalize()
        return pipelines


class KernelCompiler(_Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        # The compiler makes millions of objects, and each full collection also walks all of torch's.
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collects:
                gc.enable()


class HelperCompiler(_Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
