"""Reads one variable from a file of any format, which is known by its first bytes."""

import re
import warnings
from pathlib import Path
from typing import IO

from fastgamp.io.readers import (
    limits,
    mat4,
    mat5,
    mat73,
    matrix_market,
    numpy_files,
    streams,
    table,
)
from fastgamp.io.readers import text as texts
from fastgamp.io.readers.variable import Refusal, Variable, Wanted

FORMATS = "a text table, Matrix Market, .mat (v4 to v7.3), .npy or .npz"
# Its own text format would pass for a table with comments.
_OCTAVE = re.compile(rb"\AOctave-1-|^[#%] name: .*\n[#%] type: ", re.MULTILINE)


def read(path: Path, wanted: Wanted, matrix: Variable | None = None) -> Variable:
    """The variable. If it is y, then `matrix` is A."""
    try:
        # Libraries warn about damaged headers, which then either are read or raise.
        with streams.opened(path) as file, warnings.catch_warnings(action="ignore"):
            variable = _read(file, path, wanted, matrix)
        limits.check_shape(wanted.name, variable.value.shape)
    except (Refusal, MemoryError) as error:
        raise ValueError(f"{path}: {str(error) or 'there is not enough memory'}") from None
    except Exception as error:  # Each library has its own many ways to fail on a broken file.
        if isinstance(error, ImportError) or getattr(error, "filename", None) == str(path):
            raise
        raise ValueError(f"{path} is truncated or damaged, or not numeric: {error}") from error
    return variable


def _read(file: IO[bytes], path: Path, wanted: Wanted, matrix: Variable | None) -> Variable:
    head = streams.peek(file, texts.HEAD_SIZE)
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(file, wanted)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return numpy_files.read_npz(file, wanted)
    for module in (mat73, mat5, mat4):
        if module.recognises(head):
            return module.read(file, wanted)
    if _OCTAVE.search(head):
        raise Refusal(f"it is in another format than {FORMATS}; in Octave, save it with -v7")
    if not texts.is_text(head) and not matrix_market.has_banner(texts.beginning(head)):
        raise Refusal(f"it is in another format than {FORMATS}, or is truncated or damaged")
    text = texts.read(file)
    if not text or text.isspace():
        raise Refusal("it is empty")
    # Without its banner, a list of entries would pass for a table of three columns.
    if matrix_market.has_banner(text) or re.search(r"(?i)\.mtx(\.\w{2,3})?$", path.name):
        wanted.check_alone()
        return Variable(matrix_market.read(text, wanted.name))
    return table.read(text, wanted, matrix)
