"""Turning a text file's bytes into UTF-8.

Bytes that cannot be decoded become invalid UTF-8, never a replacement character, so that their rows count as bad.
"""

from __future__ import annotations

import codecs
import functools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from beamjoin.errors import LOG, InputError
from beamjoin.values.arrow import is_utf8

NOT_UNICODE = "the text is not valid Unicode (if the file has another encoding, name it with --encoding)"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNDEFINED = b"\x81\x8d\x8f\x90\x9d"
# Windows-1252 has Latin-1's letters, and Latin-1 fills its five gaps.
_WESTERN = "".join(bytes([byte]).decode("latin-1" if byte in _UNDEFINED else "cp1252") for byte in range(256))
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")
_ODD_BYTE = re.compile(b"[%b]|(?<![A-Za-z])\xff|\xff\xfe" % _UNDEFINED)
_WEIGHED_RUNS = 2000


def _spoil(error: UnicodeError) -> tuple[str, int]:
    return "\udcff", error.end  # type: ignore[attr-defined]


codecs.register_error("beamjoin.spoil", _spoil)


def detect(start: bytes, declared: str | None) -> tuple[str | None, int]:
    """A file's encoding, if its first bytes or the user settle it, and the length of its byte-order mark."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, len(mark)
    even, odd = start[0:4096:2].count(0), start[1:4096:2].count(0)
    if declared in ("utf-16", "utf-32"):
        return declared + ("-be" if even > odd else "-le"), 0
    if declared is None and max(even, odd) > max(1, min(len(start), 4096) // 8, 8 * min(even, odd)):
        return ("utf-16-be" if even > odd else "utf-16-le"), 0
    return "utf-8" if declared == "utf-8-sig" else declared, 0


def check_is_text(data: bytes, shown: str) -> None:
    if data.count(0) > 1 + len(data) // 16:
        raise InputError(f"{shown} is not text; if it is UTF-16 or UTF-32, say so with --encoding")


def transcode(blocks: Iterable[bytes], encoding: str | None) -> Iterator[bytes]:
    """The blocks in UTF-8. With no encoding known they pass as they are, for `settle` to judge."""
    if encoding in (None, "utf-8"):
        yield from blocks
        return
    decoder = codecs.getincrementaldecoder(encoding)("beamjoin.spoil")
    try:
        for block in blocks:
            yield decoder.decode(block).encode("utf-8", "surrogatepass")
        yield decoder.decode(b"", final=True).encode("utf-8", "surrogatepass")
    except UnicodeError as error:
        raise InputError(f"cannot decode the input as {encoding}: {error}") from None


def _weigh(data: bytes) -> tuple[int, int, int]:
    """Among the first bytes outside ASCII: those that are UTF-8, those that look Western, and the rest."""
    utf8 = western = other = runs = 0
    for start in range(0, len(data), 1 << 20):
        high = np.frombuffer(data[start : start + (1 << 20)], np.uint8) > 127
        edges = np.flatnonzero(np.diff(high, prepend=False, append=False))[: 2 * _WEIGHED_RUNS] + start
        for begin, end in edges.reshape(-1, 2).tolist():
            if not _UTF8_CHARACTER.sub(b"", data[begin:end]):
                utf8 += end - begin
            # Western languages put an accented letter here and there. Other scripts fill whole words.
            elif end - begin <= 3 and not _ODD_BYTE.search(data, begin, end):
                western += end - begin
            else:
                other += end - begin
        if (runs := runs + len(edges) // 2) >= _WEIGHED_RUNS:
            break
    return utf8, western, other


def shows_utf8(data: bytes) -> bool:
    """Whether the text has characters outside ASCII, and they are mostly UTF-8."""
    if data.isascii():
        return False
    if is_utf8(data):
        return True
    utf8, western, other = _weigh(data)
    return utf8 >= western + other


def is_western(data: bytes) -> bool:
    """Whether text that is not UTF-8 looks like Windows-1252 or Latin-1."""
    utf8, western, other = _weigh(data)
    return western > utf8 and western > 4 * other


def from_western(data: bytes) -> bytes:
    return codecs.charmap_decode(data, "strict", _WESTERN)[0].encode()


def settle(data: bytes, certain: bool, shown: str | None = None) -> tuple[bytes, bool]:
    """Whole rows in UTF-8, and whether they are all valid. Guessing is announced if a path is given.

    Args:
        certain: The file is known to be UTF-8, or has been transcoded, so nothing may be guessed.
    """
    if is_utf8(data):
        return data, True
    if certain or not is_western(data):
        return data, False
    if shown is not None:
        _announce(shown)
    return from_western(data), True


@functools.lru_cache(maxsize=64)
def _announce(shown: str) -> None:
    LOG.warning(f"{shown} is not UTF-8, so it is read as Windows-1252; --encoding names another encoding")
