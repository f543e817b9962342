"""`fastgamp.io.readers.files` under its first name."""

from pathlib import Path
from typing import Any

from fastgamp.io.readers import Wanted, files


def read(path: Path, name: str, is_alone: bool) -> Any:
    """The variable `name`. If the file `is_alone` in supplying it, an only variable serves too."""
    return files.read(Path(path), Wanted(name, is_alone=is_alone)).value
