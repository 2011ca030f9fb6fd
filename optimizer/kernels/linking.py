"""Makes numba optimise the kernels once, when they are linked into an entry point.

Left alone, it optimises each function and emits its machine code together with everything that
the function calls, so the deepest kernels are compiled dozens of times. That takes minutes.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkOnlyLibrary(JITCodeLibrary):
    _finalized: bool

    def _optimize_final_module(self) -> None:
        # Should numba rename these hooks, compiling becomes slow again but stays correct.
        if not hasattr(self, "_get_module_for_linking"):
            super()._optimize_final_module()
            return
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for callers
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM emits no code for these


class LinkOnlyCompiler(Compiler):
    """For functions that only other kernels call."""

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LinkOnlyLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)
