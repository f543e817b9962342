"""MATLAB's version 7.3, which is HDF5.

That library can crash or spin on a damaged file, so it runs in a child process, `mat73_child`.
"""

import json
import os
import subprocess
import sys
from io import BytesIO
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from fastgamp._runtime.extras import require_extra
from fastgamp.io.readers import compressed_sparse, limits, streams
from fastgamp.io.readers.variable import Refusal, Variable, Wanted

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The child is taken to hang after these seconds, and one more for each megabyte of the file.
PATIENCE = 20.0


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB 7.3 MAT-file") or head[512:520] == _SIGNATURE


def read(file: IO[bytes], wanted: Wanted) -> Variable:
    require_extra("h5py", "matlab")
    if isinstance(file, BytesIO):
        raise Refusal("a v7.3 file cannot be read from a pipe or an archive; unpack it first")
    request = json.dumps([file.name, wanted.role, wanted.given_name, wanted.is_alone])
    seconds = PATIENCE + streams.length(file) / 1e6
    with TemporaryFile() as answer:
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", "fastgamp.io.readers.mat73_child", request],
                stdout=answer,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise Refusal(f"it is damaged: HDF5 had not read it after {seconds:.0f} s") from None
        if child.returncode:
            raise Refusal(f"it is damaged, or too large: HDF5 died with status {child.returncode}")
        answer.seek(0)
        reply = json.loads(answer.readline())
        if "fault" in reply:
            raise Refusal(reply["fault"])
        arrays = [np.lib.format.read_array(answer) for _ in range(reply["arrays"])]
    if reply["rows"] is None:
        return Variable(arrays[0].T, reply["name"])  # MATLAB stores by columns.
    values, rows, starts = (array.ravel() for array in arrays)
    limits.check_shape(reply["name"], shape := (reply["rows"], starts.size - 1))
    return Variable(compressed_sparse.by_columns(values, rows, starts, shape), reply["name"])
