"""`fastgamp.io.readers.matrix_market` under its first name."""

from pathlib import Path
from typing import Any

from fastgamp.io.readers import matrix_market, streams, text


def has_banner(head: bytes) -> bool:
    return matrix_market.has_banner(text.beginning(head))


def read(path: Path, name: str) -> Any:
    with streams.opened(Path(path)) as file:
        return matrix_market.read(text.read(file), name)
