"""Imports run one way."""

import ast
from pathlib import Path

import fastgamp

LAYERS = [
    "_runtime options result",
    "kernels",
    "_families",
    "priors channels",
    "operators storage io",
    "engine",
    "methods learning",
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
