"""Decodes text, whatever its encoding and line ends, and walks through it in blocks."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from fastgamp.io.readers import limits, streams
from fastgamp.io.readers.variable import Refusal

HEAD_SIZE = 4096
# Large enough to hide the cost of a call, and small enough that its pieces stay in the cache.
BLOCK_SIZE = 2**18
# The mark of UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_PLAIN = {ord(sign): "-" for sign in "\u2212\u2010\u2011\u2012\u2013\ufe63"}
_PLAIN |= {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}  # Their full-width forms.
_PLAIN |= dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"), "")
_UNUSUAL = re.compile(f"[{''.join(map(chr, _PLAIN))}]")


def beginning(head: bytes) -> str:
    """The first bytes of a file as text, which may end in the middle of a character."""
    return _tidied(head.decode(_wide_encoding(head) or "utf-8", errors="replace"))


def is_text(head: bytes) -> bool:
    return not _CONTROL.search(beginning(head))


def read(file: IO[bytes]) -> str:
    """The text, with ``\\n`` for line ends, and digits and signs in ASCII."""
    limits.check_size("reading it as text", limits.MEMORY_PER_TEXT_BYTE * streams.length(file))
    return _tidied(_decoded(file.read()))


def blocks(text: str, start: int = 0) -> Iterator[str]:
    """Runs of whole lines, each without its last line end."""
    while start < len(text):
        end = text.find("\n", start + BLOCK_SIZE)
        end = len(text) if end < 0 else end
        if end - start > 4 * BLOCK_SIZE:
            limits.check_size("its longest line", limits.MEMORY_PER_LINE_BYTE * (end - start))
        yield text[start:end]
        start = end + 1


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number."""
    first = 1
    for block in blocks(text):
        if not block.isspace():
            yield from (
                (n, line) for n, line in enumerate(block.split("\n"), first) if line.strip()
            )
        first += block.count("\n") + 1


def _wide_encoding(head: bytes) -> str | None:
    """Without a mark, UTF-16 and UTF-32 show in where the digits have their zero bytes."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    first, second, third, fourth = (head[place::4].count(0) for place in range(4))
    if min(second, third) > len(head) / 8:
        return "utf-32-le" if fourth > first else "utf-32-be"
    if abs(odd := second + fourth - first - third) > len(head) / 8:
        return "utf-16-le" if odd > 0 else "utf-16-be"
    return None


def _decoded(content: bytes) -> str:
    wide = _wide_encoding(content[:HEAD_SIZE])
    try:
        return content.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise Refusal(f"it is truncated or damaged, as {wide} text: {error.reason}") from None
    # Every other common encoding agrees with this one on digits and separators.
    return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _tidied(text: str) -> str:
    if not text.isascii():
        text = _UNUSUAL.sub(lambda match: _PLAIN[ord(match[0])], text)
    if "\r" in text:
        # Python's csv module writes the first of these on Windows, to a file in text mode.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a")  # The end-of-file mark of DOS.
