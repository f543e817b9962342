"""The sizes beyond which a file is refused, so that the system never kills the process for it."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fastgamp._runtime.memory import machine_memory
from fastgamp.io.readers.variable import Refusal

# A solve keeps some thirty vectors of each length.
BYTES_PER_LINE = 240
# A cell of two characters becomes eight bytes, beside a few copies of the text.
MEMORY_PER_TEXT_BYTE = 16
# Ten lines are held split, as Python strings of some sixty bytes for a cell of three.
MEMORY_PER_LINE_BYTE = 256
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory() -> float:
    """In bytes: the machine's, or the container's if that is less."""
    sizes = [machine_memory()]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def check_size(what: str, size: float) -> None:
    if size > (limit := memory()):
        raise Refusal(
            f"{what} needs {size / 1e9:,.1f} GB, beyond this machine's "
            f"{limit / 1e9:,.1f} GB of memory"
        )


def check_shape(name: str, shape: Sequence[int]) -> None:
    sizes = " x ".join(f"{size:,}" for size in shape)
    if min(shape, default=0) < 0:
        raise Refusal(f"it is damaged: {name} has the size {sizes}")
    check_size(f"a problem with {name} of size {sizes}", BYTES_PER_LINE * sum(map(int, shape)))
