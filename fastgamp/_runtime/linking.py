"""Compiles a function that only compiled code calls as far as its callers need, and no further.

Numba optimises every function together with all of its callees, and makes machine code of it. So
code that lies five calls deep is optimised five times. Here only the outermost caller does that.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Outermost(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module include these."""
        module.data_layout = self._codegen._data_layout


class _Inner(_Outermost):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        # Without machine code there is no place for the function's Python environment.
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class ForPython(Compiler):
    library = _Outermost

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = self.library(target.codegen(), "fastgamp")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)


class ForLinking(ForPython):
    library = _Inner
