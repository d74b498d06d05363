"""Staging: a worker encodes tables into segments, and appends those to a few large files, its parts.

Every attempt stages under new names, and only the parts that the runner passes on are committed. So a retried bundle
neither loses nor doubles a row. A part whose segments came in order is a finished file, and needs only a new name.
"""

from __future__ import annotations

import base64
import json
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import pyarrow as pa

from beamjoin.errors import LostDataError
from beamjoin.storage import locations
from beamjoin.write.format import Encoded
from beamjoin.write.target import Target

#: Where a table belongs: the name of its file under ``--keep-layout`` and else "", then its rank.
Order = tuple[str, int]


class Part(NamedTuple):
    """A staged file. Its size here does not depend on its segments, which an index beside it lists.

    Attributes:
        time: When it was written, by the file system's clock.
        guarded: The cells that got an apostrophe.
        schema: Its columns if it is a finished file, else None.
    """

    path: str
    size: int
    rows: int
    time: float
    guarded: int
    first: Order
    last: Order
    schema: pa.Schema | None


class Segment(NamedTuple):
    """Some encoded rows in a part. Segments sort into the output's order."""

    order: Order
    path: str
    start: int
    size: int
    rows: int
    schema: pa.Schema
    note: bytes


class Ready(NamedTuple):
    """A segment that is not in a part yet."""

    order: Order
    rows: int
    schema: pa.Schema
    encoded: Encoded


def encode(target: Target, order: Order, table: pa.Table) -> Ready:
    table = target.written_of(table)
    return Ready(order, len(table), table.schema, target.encoding_of(order[0]).encode(table))


class PartWriter:
    """The writer of one part, from its first segment on."""

    def __init__(self, target: Target, first: Ready) -> None:
        self._target, self._schema = target, first.schema
        self._encoding = target.encoding_of(first.order[0])
        self._path = f"{target.staging}/{locations.new_token()}"
        self._segments: list[Segment] = []
        self._guarded = self.size = 0
        self._is_finished = self._encoding.streams
        with self._naming():
            if target.is_stream:
                os.makedirs(target.staging, mode=0o700, exist_ok=True)  # TMPDIR is open to everyone
            self._file = locations.create(self._path)
            self._write(self._encoding.head(self._schema, 0) if self._is_finished else b"")
        self.add(first)

    @property
    def last(self) -> Order:
        return self._segments[-1].order

    @property
    def is_finished(self) -> bool:
        """Whether it would be a finished file if it were closed now."""
        return self._is_finished

    def add(self, ready: Ready) -> None:
        with self._naming():
            if self._segments and self._is_finished:
                follows = ready.order[0] == self.last[0] and ready.order >= self.last
                self._is_finished = follows and self._encoding.fits(ready.schema, self._schema)
                self._write(self._encoding.glue())
            start = self.size
            for buffer in ready.encoded.buffers:
                self._write(buffer)
        note = ready.encoded.note
        self._segments.append(
            Segment(ready.order, self._path, start, self.size - start, ready.rows, ready.schema, note)
        )
        self._guarded += ready.encoded.guarded

    def close(self) -> Part:
        segments = self._segments
        with self._naming():
            with self._file:
                if self._is_finished:
                    self._write(self._encoding.tail(self._schema, [(each.start, each.note) for each in segments]))
            with locations.create(f"{self._path}.index") as index:
                index.write(_index_of(segments))
            time = locations.last_updated(self._path)
        orders, rows = [each.order for each in segments], sum(each.rows for each in segments)
        schema = self._schema if self._is_finished else None
        return Part(self._path, self.size, rows, time, self._guarded, min(orders), max(orders), schema)

    def _write(self, data: bytes) -> None:
        self._file.write(memoryview(data))
        self.size += len(data)

    def _naming(self) -> AbstractContextManager[None]:
        target = self._target
        temporary = f"the temporary files for {target.name} in {os.path.dirname(target.staging)} (TMPDIR)"
        return locations.naming_failures(temporary if target.is_stream else target.name)


def _text(data: bytes | pa.Buffer) -> str:
    return base64.b64encode(data).decode()


def _index_of(segments: list[Segment]) -> bytes:
    schemas: dict[str, int] = {}
    numbers = [schemas.setdefault(_text(each.schema.serialize()), len(schemas)) for each in segments]
    rows = [
        [*each.order, each.start, each.size, each.rows, number, _text(each.note)]
        for each, number in zip(segments, numbers, strict=True)
    ]
    return json.dumps([list(schemas), rows]).encode()


def segments_of(target: Target, part: Part) -> Iterator[Segment]:
    try:
        texts, listed = json.loads(locations.read(f"{part.path}.index"))
    except (FileNotFoundError, ValueError):
        raise missing(target) from None
    schemas = [pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text))) for text in texts]
    for name, rank, start, size, rows, schema, note in listed:
        yield Segment((name, rank), part.path, start, size, rows, schemas[schema], base64.b64decode(note))


def missing(target: Target) -> LostDataError:
    return LostDataError(
        f"parts of {target.name} are gone from {target.staging}, or cut short; every worker must see that folder"
    )
