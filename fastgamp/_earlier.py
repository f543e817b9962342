"""The modules and names of release 0.1, for the programs and pickles that still use them."""

import sys
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An earlier module, then the modules that now hold its names.
_MODULES = """
_arrays _runtime.arrays
_checks _runtime.checks
_columns engine.columns
_compile _runtime.compile
_custom _families.user
_extras _runtime.extras
_files _runtime.files
_memory _runtime.memory
_model _families.base
_norms _runtime.norms
_npz io.npz
_threads _runtime.threads
_validation engine.validation
cli.matrix_market
cli.readers
operators.chunk_placement operators.distributed.placement
operators.chunk_tasks operators.distributed.tasks
operators.chunked operators.distributed.matrix
operators.column_block operators.columns.block
operators.column_loops operators.columns.loops
operators.csr operators.sparse.matrix
operators.csr_loops operators.sparse.loops
operators.dense_batch operators.dense.many
operators.dense_loops operators.dense.loops
operators.gram operators.factors.gram
operators.half operators.dense.half
operators.ridge operators.factors.ridge
operators.rotation operators.factors.rotation
operators.sparse_input operators.sparse.convert
operators.streamed operators.dense.streamed
operators.tiles operators.sparse.tiles
solvers
solvers.active_set methods.active_set.steps
solvers.admm methods.convex.admm
solvers.anderson engine.anderson
solvers.auto methods.auto
solvers.balance methods.convex.balance
solvers.batch engine.batch
solvers.bp methods.bp
solvers.checkpoint engine.checkpoint
solvers.coarse methods.active_set.coarse
solvers.costs methods.costs
solvers.covariance methods.covariance
solvers.diagonals methods.active_set.diagonals
solvers.driver engine.driver
solvers.ep methods.ep
solvers.fista methods.convex.ista
solvers.gamp methods.gamp
solvers.gram_loops methods.active_set.gram_loops
solvers.ista methods.convex.ista
solvers.knobs _families.knobs
solvers.learning learning.learner
solvers.linearized_admm methods.convex.linearized_admm
solvers.methods methods.registry
solvers.optimality engine.certificates.optimality
solvers.problem engine.problem engine.model
solvers.progress engine.progress
solvers.quadratic methods.active_set.quadratic
solvers.quadratic_loops methods.active_set.quadratic_loops
solvers.relaxation engine.damping
solvers.rotated methods.rotated
solvers.sites methods.sites
solvers.spectral engine.spectral
solvers.swept methods.swept
solvers.vamp methods.vamp
solvers.working_set methods.active_set.working_set
"""
_HOMES = {f"fastgamp.{line.split()[0]}": line.split()[1:] for line in _MODULES.strip().splitlines()}
_ITERATED = "active_set admm bp ep fista gamp ista linearized_admm rotated swept vamp".split()


def _iterate(method: str, problem: Any, options: Any = None) -> Iterator[Any]:
    """A method's iterates, one by one."""
    attempt = import_module("fastgamp.methods.registry").asked(method, problem, options)
    return import_module("fastgamp.engine.runs").iterates(*attempt.start(problem)[:2])


def _read(path: Any, name: str, is_alone: bool) -> Any:
    from pathlib import Path

    from fastgamp.io.readers import Wanted, files

    return files.read(Path(path), Wanted(name, is_alone=is_alone)).value


def _has_banner(head: bytes) -> bool:
    from fastgamp.io.readers import matrix_market, text

    return matrix_market.has_banner(text.beginning(head))


def _read_matrix_market(path: Any, name: str) -> Any:
    from pathlib import Path

    from fastgamp.io.readers import matrix_market, streams, text

    with streams.opened(Path(path)) as file:
        return matrix_market.read(text.read(file), name)


_ADAPTED: dict[str, Any] = {
    "fastgamp.cli.readers.read": _read,
    "fastgamp.cli.matrix_market.has_banner": _has_banner,
    "fastgamp.cli.matrix_market.read": _read_matrix_market,
    **{f"fastgamp.solvers.{k}.iterate": partial(_iterate, k.replace("_", "-")) for k in _ITERATED},
}


def find(module: str, homes: list[str], name: str) -> Any:
    """What an earlier module called `name`."""
    if f"{module}.{name}" in _ADAPTED:
        return _ADAPTED[f"{module}.{name}"]
    for home in () if name.startswith("__") else homes:
        if hasattr(current := import_module(f"fastgamp.{home}"), name):
            return getattr(current, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        is_package = name == "fastgamp.solvers"
        return ModuleSpec(name, loader, is_package=is_package) if name in _HOMES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(find, module.__name__, _HOMES[module.__name__])


def install() -> None:
    # First, so that a folder of cache files that pip left behind is not taken for a package.
    importer: Any = _Importer()
    sys.meta_path.insert(0, importer)
