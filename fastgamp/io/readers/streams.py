"""Opens a file, a pipe or a compressed file as seekable bytes."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import IO

from fastgamp.io.readers import limits
from fastgamp.io.readers.variable import Refusal

_COMPRESSORS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9][1\x17]", "lzma": rb"\xfd7zXZ\x00"}
_PIECE = 2**22
# Digits shrink by a factor of 2 to 50. Far more is believed only while it costs little.
MAX_EXPANSION = 200
HARMLESS_SIZE = 2**27


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    with open(path, "rb") as stored:
        file = stored if path.is_file() else _in_memory(stored)
        head = peek(file, 6)
        for module, magic in _COMPRESSORS.items():
            if re.match(magic, head):
                with import_module(module).open(file) as stream:
                    file = _in_memory(stream, max(HARMLESS_SIZE, MAX_EXPANSION * length(file)))
        yield file


def peek(file: IO[bytes], size: int) -> bytes:
    head = file.read(size)
    file.seek(0)
    return head


def length(file: IO[bytes]) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def _in_memory(stream: IO[bytes], believable: float = float("inf")) -> IO[bytes]:
    copy = BytesIO()
    while piece := stream.read(_PIECE):
        copy.write(piece)
        limits.check_size("unpacking it", limits.MEMORY_PER_TEXT_BYTE * copy.tell())
        if copy.tell() > believable:
            raise Refusal(
                f"it expands to over {MAX_EXPANSION} times its size, as a decompression bomb "
                "does, and could fill the memory; if it is genuine, decompress it first"
            )
    copy.seek(0)
    return copy
