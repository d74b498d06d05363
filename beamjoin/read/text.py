"""Cutting a text file into batches of whole rows, each of which knows where in the file it lies."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import pyarrow as pa

from beamjoin.forks import cached_property
from beamjoin.kernels.scanning import copy_lines, count_lines
from beamjoin.kernels.scanning import line_offsets as line_offsets
from beamjoin.read import encoding
from beamjoin.read.options import BadRowError, ReadOptions
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow, limits

if TYPE_CHECKING:
    from beamjoin.read.reader import Reader

#: How much of a file is looked at to detect its layout.
HEAD_BYTES = 256 << 10
_LF = ord("\n")

#: Where the last whole row of some bytes ends, or 0. With the second argument true, it must give up waiting for more.
RowEnd = Callable[[bytes, bool], int]


@dataclass(frozen=True)
class Head:
    """The beginning of a text file.

    Attributes:
        data: After the byte-order mark, and transcoded if `codec` is known.
        codec: The encoding that the file or the user declared.
        mark: The length of the byte-order mark.
        is_whole: The file holds nothing more.
    """

    data: bytes
    codec: str | None
    mark: int
    is_whole: bool

    @cached_property
    def certain(self) -> bool:
        return self.codec is not None or encoding.shows_utf8(self.data)

    @property
    def keeps_offsets(self) -> bool:
        """Whether a line feed can be found without decoding from the start."""
        return self.codec in (None, "utf-8")


def read_head(file: File, options: ReadOptions, size: int = HEAD_BYTES) -> Head:
    with access.unpacked(file) as stream:
        data = stream.read(size)
    codec, mark = encoding.detect(data, options.encoding)
    return Head(b"".join(encoding.transcode([data[mark:]], codec)), codec, mark, len(data) < size)


@functools.lru_cache(maxsize=8)
def head_of(file: File, reader: Reader) -> Head:
    """`read_head`, once for all the file ranges of a file that this process reads."""
    return read_head(file, reader.options)


def can_split_lines(file: File, options: ReadOptions) -> bool:
    return not access.is_compressed(file) and read_head(file, options).keeps_offsets


def lines_of(data: bytes, starts: np.ndarray, stops: np.ndarray, feeds: bool = False) -> pa.Array:
    """These lines as binary values, each with a final line feed if ``feeds``. That seldom takes a copy."""
    is_as_written = feeds and len(stops) and stops[-1] < len(data) and (starts[1:] == stops[:-1] + 1).all()
    if is_as_written and (np.frombuffer(data, np.uint8)[stops] == _LF).all():
        return arrow.binaries(np.append(starts, stops[-1] + 1), data)
    return arrow.binaries(*copy_lines(data, starts, stops, feeds))


def last_line_end(data: bytes, _insist: bool = False) -> int:
    # A carriage return at the very end may be the first half of CR LF.
    feed = data.rfind(b"\n")
    return max(feed, data.rfind(b"\r", feed + 1, len(data) - 1)) + 1


def first_line_end(data: bytes, start: int = 0) -> int:
    feed = data.find(b"\n", start)
    carriage = data.find(b"\r", start, max(0, (feed if feed >= 0 else len(data)) - 1))
    return (carriage if carriage >= 0 else feed) + 1


class Origin:
    """Where a file range of a file begins. The lines before it are counted only when a message needs their number."""

    def __init__(self, file: File, offset: int = 0) -> None:
        self.file = file
        self.offset = offset
        #: The lines of all the text batches that have been cut from here on.
        self.lines_read = 0

    @cached_property
    def lines_before(self) -> int:
        if not self.offset:
            return 0
        count, last = 0, b""
        with access.opened(self.file) as stream:
            for block in _read_until(stream, 0, self.offset, access.BATCH_BYTES):
                count += count_lines(block) - (last == b"\r" and block.startswith(b"\n"))
                last = block[-1:]
        return count


@dataclass(frozen=True)
class TextBatch:
    """Whole rows of a text file.

    Attributes:
        lines_before: The lines between the origin and these.
        certain: The encoding is settled: bytes that are not UTF-8 are faults.
        refusal: If set, the text batch is a single bad row, of which `data` is only the beginning.
    """

    data: bytes
    origin: Origin
    lines_before: int
    certain: bool
    refusal: str | None = None

    def utf8(self, announce: bool = True) -> tuple[bytes, bool]:
        return encoding.settle(self.data, self.certain, self.origin.file.shown if announce else None)

    def locate(self, line: int) -> tuple[str, int]:
        """The file, and the number in it of one of the text batch's lines."""
        return self.origin.file.shown, self.origin.lines_before + self.lines_before + int(line) + 1


def _read_until(stream: BinaryIO, position: int, stop: int | None, size: int) -> Iterator[bytes]:
    while block := stream.read(size if stop is None else max(0, min(size, stop - position))):
        position += len(block)
        yield block


def _through_line_feed(stream: BinaryIO, position: int, stop: int | None) -> Iterator[bytes]:
    size = 16 << 10
    while block := stream.read(size if stop is None else max(0, min(size, stop - position))):
        yield block[: block.find(b"\n") + 1 or None]
        if b"\n" in block:
            return
        position, size = position + len(block), min(2 * size, 1 << 20)


def _read_lines_until(stream: BinaryIO, position: int, stop: int | None, size: int) -> Iterator[bytes]:
    """Like `_read_until`, but each block runs on to a line feed if one is near, so that cutting it copies nothing."""
    while (count := size if stop is None else min(size, stop - position)) > 0:
        last = stream.seek(position + count - 1)
        rest = [b"", *_through_line_feed(stream, last, last + size)]
        stream.seek(position)
        if not (block := stream.read(count - 1 + sum(map(len, rest)) if rest[-1].endswith(b"\n") else count)):
            return
        position += len(block)
        yield block


def _is_whole_file(file_range: FileRange) -> bool:
    """If not, the file is one that can be split: its bytes are its text."""
    return not file_range.start and file_range.stop is None


def _blocks(file_range: FileRange, head: Head, origin: Origin, size: int) -> Iterator[bytes]:
    """The lines that begin in the file range. This moves the origin to the first of them."""
    with access.unpacked(file_range.file) as stream:
        if file_range.start:
            position, last = stream.seek(file_range.start - 1) or file_range.start - 1, b""
            for last in _through_line_feed(stream, position, file_range.stop):
                position += len(last)
            if not last.endswith(b"\n") or (file_range.stop is not None and position >= file_range.stop):
                return
            stream.seek(position)
            origin.offset = position
        else:
            position = len(stream.read(head.mark))
        last, read = b"", _read_until if _is_whole_file(file_range) else _read_lines_until
        for last in read(stream, position, file_range.stop, size):
            yield last
        if file_range.stop is not None and not last.endswith(b"\n"):
            yield from _through_line_feed(stream, 0, None)


def read_blocks(file_range: FileRange, head: Head, origin: Origin, size: int) -> Iterator[bytes]:
    with closing(_blocks(file_range, head, origin, size)) as blocks:  # type: ignore[type-var]
        yield from encoding.transcode(blocks, head.codec)


def text_batches(
    file_range: FileRange, head: Head, options: ReadOptions, size: int, row_end: RowEnd = last_line_end, skip: int = 0
) -> Iterator[TextBatch]:
    """The rows of a file range, about `size` bytes at a time, after the first `skip` bytes of the head."""
    origin = Origin(file_range.file)
    lines = count_lines(head.data[:skip])
    for data, is_cut_short in _cut(_skipping(read_blocks(file_range, head, origin, size), skip), row_end):
        text_batch = TextBatch(data, origin, lines, head.certain, limits.ROW_TOO_LARGE if is_cut_short else None)
        if is_cut_short and not options.skip_bad:
            raise BadRowError("{}, line {}: {}".format(*text_batch.locate(0), limits.ROW_TOO_LARGE))
        yield text_batch
        if _is_whole_file(file_range) or options.skip_bad:
            origin.lines_read = lines = lines + (1 if is_cut_short else count_lines(data))
        else:
            # At most one message will need a line's number, so no line is counted until then.
            origin = Origin(file_range.file, (origin.offset or head.mark) + len(data))


def _skipping(blocks: Iterable[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        yield block[count:]
        count = max(0, count - len(block))


def _cut(blocks: Iterator[bytes], row_end: RowEnd) -> Iterator[tuple[bytes, bool]]:
    """Batches of whole rows. A line over the limit comes alone, cut short and marked."""
    held: list[bytes] = []
    size = retry_at = 0
    has_line_end = False
    while (block := next(blocks, None)) is not None:
        held.append(block)
        size += len(block)
        has_line_end = has_line_end or b"\n" in block or b"\r" in block
        if size > limits.ROW_BYTES and not has_line_end:
            yield b"".join(each[:1000] for each in held if each)[:1000], True
            held, size, retry_at = [], 0, 0
            blocks = _after_line(blocks)
        elif has_line_end and size >= retry_at:
            data = b"".join(filter(None, held))
            held.clear()
            insist = size > limits.ROW_BYTES
            end = row_end(data, insist)
            if end:
                yield data[:end], False
            if end and insist:
                # What was held while waiting is cut afresh, or it would all become one text batch.
                blocks = itertools.chain(_in_steps(data, end), blocks)
                end = size
            held.append(data[end:])
            size -= end
            has_line_end = b"\n" in held[0] or b"\r" in held[0]
            # Doubling keeps the search through one long row linear.
            retry_at = 0 if end else min(2 * size, limits.ROW_BYTES + 1)
    if size:
        yield b"".join(held), False


def _in_steps(data: bytes, start: int) -> Iterator[bytes]:
    return (data[at : at + access.BATCH_BYTES] for at in range(start, len(data), access.BATCH_BYTES))


def _after_line(blocks: Iterator[bytes]) -> Iterator[bytes]:
    last = b""
    for block in blocks:
        block = last + block
        if end := first_line_end(block):
            return itertools.chain([block[end:]], blocks)
        last = block[-1:]
    return blocks
