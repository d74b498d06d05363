"""Putting segments end to end as one file, without decoding them."""

from __future__ import annotations

import errno
import itertools
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import BinaryIO

import pyarrow as pa

from beamjoin.core import parallel
from beamjoin.storage import locations
from beamjoin.write.format import Encoded, Encoding
from beamjoin.write.ipc import Arrow
from beamjoin.write.parts import Segment, missing
from beamjoin.write.target import Target

_COPY_BYTES = 8 << 20
_REQUESTS = 4
_CANNOT_COPY = (errno.EXDEV, errno.ENOSYS, errno.EINVAL, errno.EOPNOTSUPP, errno.EPERM)


def schema_of(target: Target, encoding: Encoding, segments: Sequence[Segment]) -> pa.Schema:
    """The columns of a file of these segments. Only if there are none are they the target's."""
    schemas = [schema for schema, _ in itertools.groupby(segment.schema for segment in segments)]
    return encoding.merged(schemas or [target.schema])


def write(
    file: BinaryIO,
    target: Target,
    encoding: Encoding,
    schema: pa.Schema,
    segments: Sequence[Segment],
    advance: Callable[[int], None],
) -> None:
    """Write a whole file from its first byte to its last. ``advance`` hears of each segment's rows."""

    def fetch(segment: Segment) -> Encoded:
        advance(segment.rows)
        try:
            data = locations.read_range(segment.path, segment.start, segment.start + segment.size)
        except FileNotFoundError:
            raise missing(target) from None
        if len(data) != segment.size:
            raise missing(target)
        if isinstance(encoding, Arrow) or encoding.fits(segment.schema, schema):
            return Encoded([data], note=segment.note)
        return encoding.recode(data, segment.note, segment.schema, schema)

    threads = target.threads if locations.is_local(target.staging) else _REQUESTS
    with closing(parallel.in_order(fetch, segments, threads)) as fetched:
        if isinstance(encoding, Arrow):
            return encoding.write(file, schema, (encoded.buffers[0] for encoded in fetched))
        before, size = encoding.head(schema, sum(segment.rows for segment in segments)), 0
        placed = []
        for encoded in fetched:
            placed.append((size + len(before), encoded.note))
            for buffer in (before, *encoded.buffers):
                file.write(memoryview(buffer))
                size += len(buffer)
            before = encoding.glue()
    file.write((b"" if segments else before) + encoding.tail(schema, placed))


def can_splice(encoding: Encoding, schema: pa.Schema, segments: Sequence[Segment]) -> bool:
    return not isinstance(encoding, Arrow) and all(encoding.fits(segment.schema, schema) for segment in segments)


def splice(
    unfinished: str, target: Target, schema: pa.Schema, segments: Sequence[Segment], advance: Callable[[int], None]
) -> None:
    """Copy local parts into an unfinished file side by side, and remove each as soon as it is in.

    Each byte has a fixed offset, so attempts may follow or overlap each other. A mark tells them which parts are done.
    """
    encoding, glue = target.encoding, target.encoding.glue()
    head = encoding.head(schema, sum(segment.rows for segment in segments))
    by_part: dict[str, list[tuple[Segment, int]]] = {}
    placed, end = [], len(head) - len(glue)
    for segment in segments:
        by_part.setdefault(segment.path, []).append((segment, end + len(glue)))
        placed.append((end + len(glue), segment.note))
        end += len(glue) + segment.size

    with open(unfinished, "ab"):
        marked = any(os.path.exists(f"{path}.copied") for path in by_part)
    if marked and not os.path.getsize(unfinished):  # the unfinished file with those parts in it is no longer there
        raise missing(target)

    def copy_part(path: str) -> None:
        if not os.path.exists(f"{path}.copied"):
            with open(path, "rb") as part, open(unfinished, "r+b") as file:
                for segment, start in by_part[path]:
                    if start > len(head):
                        _write_at(file, glue, start - len(glue))
                    if not _copy(part, segment.start, segment.size, file, start):
                        raise missing(target)
                    advance(segment.rows)
            open(f"{path}.copied", "wb").close()
        locations.delete([path])

    parallel.each(copy_part, by_part, target.threads)
    with open(unfinished, "r+b") as file:
        _write_at(file, head, 0)
        _write_at(file, encoding.tail(schema, placed), end)


def _write_at(file: BinaryIO, data: bytes, at: int) -> None:
    file.seek(at)
    file.write(data)
    file.flush()


def _copy(source: BinaryIO, start: int, size: int, file: BinaryIO, at: int) -> bool:
    """Inside the kernel where that is possible. Says whether the source had all those bytes."""
    done, in_kernel = 0, hasattr(os, "copy_file_range")
    while done < size:
        copied = 0
        if in_kernel:
            try:
                copied = os.copy_file_range(source.fileno(), file.fileno(), size - done, start + done, at + done)
            except OSError as error:
                if error.errno not in _CANNOT_COPY:
                    raise
        if not copied:
            in_kernel, data = False, os.pread(source.fileno(), min(size - done, _COPY_BYTES), start + done)
            if not data:
                return False
            _write_at(file, data, at + done)
            copied = len(data)
        done += copied
    return True
