"""Keeps users' text from giving orders to a terminal."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

# Written as JSON writes them, so that JSON stays valid.
_ESCAPES = {code: f"\\u{code:04x}" for code in (*range(0x20), *range(0x7F, 0xA0)) if chr(code) not in "\t\n"}


class _Escaping(io.RawIOBase):
    """A stream to a terminal that escapes the control characters in users' text."""

    def __init__(self, terminal: BinaryIO) -> None:
        self._terminal = terminal
        self._decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")

    def write(self, data: Any, final: bool = False) -> int:
        data = bytes(data)
        self._terminal.write(self._decoder.decode(data, final).translate(_ESCAPES).encode())
        return len(data)


@contextmanager
def guarded(stream: BinaryIO) -> Iterator[BinaryIO]:
    """The stream, on which control characters and bytes that are not UTF-8 are spelt out if it is a terminal."""
    if not stream.isatty():
        yield stream
        return
    escaping = _Escaping(stream)
    yield cast(BinaryIO, escaping)
    escaping.write(b"", final=True)
