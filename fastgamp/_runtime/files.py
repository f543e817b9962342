"""Writing a file all at once."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is whole and on disk. On failure, `path` is untouched."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            partial.chmod(target.stat().st_mode & 0o777)
        partial.replace(target)
    except OSError as error:
        cause = f"could not write {path}: {error.strerror or error}; an earlier file is intact"
        raise OSError(error.errno, cause) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_partials(path: Path) -> None:
    """Clear away what writers of `path` left behind when they were killed."""
    target = Path(os.path.realpath(path))
    for partial in target.parent.glob(f".{glob.escape(target.name)}.????????.partial"):
        partial.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Fail before a long solve rather than after it."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} to write {path.name} in")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path} cannot be written")
