"""Imports of optional dependencies."""

from importlib import import_module
from typing import Any


def require_extra(module: str, extra: str) -> Any:
    """Import `module`, or say which command installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module.partition(".")[0]}: pip install "fastgamp[{extra}]" '
            f'(in a checkout, pip install ".[{extra}]")'
        ) from error
