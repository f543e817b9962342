"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import fastgamp

LAYERS = [
    "_runtime _earlier options",
    "kernels",
    "_families",
    "priors channels",
    "result",
    "operators storage io",
    "engine",
    "methods learning",
    "routes",
    "_solve",
    "diagnostics evolution path",
    "sklearn plot cli __main__",
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
ROOT = Path(fastgamp.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    # These two only look names up, on first use.
    if path not in (ROOT / "__init__.py", ROOT / "_earlier.py")
}


def imported_by(module):
    """Imports inside functions count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield from {inner if inner in MODULES else node.module} & MODULES.keys()


def test_no_module_imports_from_a_later_layer():
    def rank(module):
        return RANKS[module.split(".")[1]]

    assert not [(a, b) for a in MODULES for b in imported_by(a) if rank(b) > rank(a)]


def test_there_is_no_circle():
    graph = {module: set(imported_by(module)) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
