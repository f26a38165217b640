"""Kernels that are optimised once, as part of the entry point that calls them.

numba optimises each function together with all that it calls, and makes machine code of the lot. A
kernel five calls deep is then compiled five times, and only the last copy ever runs.
"""

from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler

#: This overrides private methods, so other versions of numba compile in their own way.
_TESTED = (0, 65), (0, 68)


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    """Keeps its code for its callers to link, and makes no machine code of it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        code = self._get_module_for_linking()  # which the library remembers
        # numba still stores the address of each function's environment, so that needs a place.
        names = [x.name for x in code.global_variables if "NumbaEnv" in x.name]
        self._final_module = binding.parse_assembly(
            "".join(f'@"{name}" = common global i8* null\n' for name in names)
        )
        self._final_module.triple = code.triple
        super()._finalize_final_module()


class _LinkOnlyCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), name)
        return super().define_pipelines()


def link_only() -> dict[str, Any]:
    """Options of ``numba.njit`` for a function that only compiled code calls."""
    tested = _TESTED[0] <= numba.version_info.short <= _TESTED[1]
    return {"pipeline_class": _LinkOnlyCompiler} if tested else {}
