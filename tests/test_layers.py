"""Imports run one way."""

import ast
from pathlib import Path

import fastgamp

LAYERS = [
    "_blas _cache _fork",
    "_arrays _checks _compile _extras _files _memory _norms _npz _team _threads options result",
    "kernels",
    "_model _custom _columns",
    "priors channels",
    "operators storage io _validation",
    "solvers",
    "_solve",
    "diagnostics evolution path",
    "sklearn plot cli __main__ __init__",
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def test_no_module_imports_from_a_later_layer():
    root, faults = Path(fastgamp.__file__).parent, []
    for path in root.rglob("*.py"):
        own = RANKS[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fastgamp"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                faults += [(path.name, name) for name in names if RANKS.get(name, 0) > own]
    assert not faults
