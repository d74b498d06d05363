"""Parquet files, which are split between their row groups."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beamjoin.errors import InputError
from beamjoin.read.batches import RawBatch, TableBatch, conform
from beamjoin.read.columns import Names
from beamjoin.read.layout import Layout, Preview
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow

_PREVIEW_ROWS = 64
_MOST_ROWS = 1 << 18
_BUFFER_BYTES = 1 << 20


class _Footer(NamedTuple):
    """What a Parquet file's footer says.

    Attributes:
        first_rows: Of each row group, and then the number of rows. Some writers leave the file's own count at 0.
        offsets: File ranges are ranges of bytes. A row group belongs to the one in which its first row would lie.
    """

    metadata: pq.FileMetaData
    schema: pa.Schema
    first_rows: list[int]
    offsets: list[int]


class ParquetReader(Reader):
    """The reader of Parquet files, which it splits by row groups."""

    def can_split(self, file: File) -> bool:
        return not file.size or len(_footer(self, file).offsets) > 1

    def compression_ratio(self, file: File) -> int:
        return 3

    def file_ranges(self, file: File, size: int) -> Iterator[FileRange]:
        start = 0
        for offset, following in itertools.pairwise([*_footer(self, file).offsets, file.size]):
            if offset > start and following - start > size:
                yield FileRange(file, start, offset)
                start = offset
        yield FileRange(file, start)

    def previews(self, file: File) -> Iterator[Preview]:
        if not file.size:
            return
        footer = _footer(self, file)
        schema = footer.schema.remove_metadata()
        if not footer.first_rows[-1]:
            yield Preview(file.shown, schema, [pa.nulls(0, each.type) for each in schema])
            return
        # Types tell most of what is needed, so only columns that could be chosen are decoded.
        names = Names(schema.names, file.shown)
        named = [schema.names[index] for name in self._named(names) for index in names.expand(name, None)]
        with _opened(file, footer.metadata) as parquet:
            for batch in parquet.iter_batches(
                _PREVIEW_ROWS, columns=list(dict.fromkeys(named)) or None, use_threads=False
            ):
                read = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns = [read.get(name, pa.nulls(len(batch))) for name in schema.names]
                yield Preview(file.shown, schema, [arrow.stored(column) for column in columns])

    def _named(self, names: Names) -> list[str]:
        """What the user named of a file's own columns; nothing if the compared ones are still to be chosen."""
        return list(filter(names.has, self.options.named)) if self.options.columns else []

    def partial_schemas(self, file_range: FileRange) -> Iterator[pa.Schema]:
        if file_range.file.size and not file_range.start:
            yield _footer(self, file_range.file).schema

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        if not file_range.file.size:
            return
        footer, shown = _footer(self, file_range.file), file_range.file.shown
        layout.check_names(footer.schema.names, shown)
        first = bisect.bisect_left(footer.offsets, file_range.start)
        stop = len(footer.offsets) if file_range.stop is None else bisect.bisect_left(footer.offsets, file_range.stop)
        first_row = footer.first_rows[first]
        if first_row == footer.first_rows[stop]:
            return
        with _opened(file_range.file, footer.metadata) as parquet:
            for table in _tables(parquet, range(first, stop), self._needed(footer.schema, layout, shown)):
                yield _ParquetBatch(table, shown, range(first_row, first_row + len(table)))
                first_row += len(table)
        if first_row != footer.first_rows[stop]:
            raise InputError(f"cannot read {shown} as Parquet: it has other rows than its row groups promise")

    def _needed(self, schema: pa.Schema, layout: Layout, shown: str) -> list[str] | None:
        """The columns to decode, or None for all. A bad row is set aside with all its columns."""
        if layout.schema is None and self.options.skip_bad:
            return None
        names = Names(schema.names, shown)
        if layout.schema is None:
            found = {*map(names.require, layout.wanted)}
        elif len(set(schema.names)) < len(schema):
            return None
        else:
            sought = [*layout.schema.names, *(layout.wanted if self.options.curve_by else ())]
            found = {index for index in map(names.find, sought) if index is not None}
        return [name for index, name in enumerate(schema.names) if index in found]


@dataclass(frozen=True, eq=False)
class _ParquetBatch(TableBatch):
    """Some rows of a Parquet file."""

    def whole(self, layout: Layout) -> pa.Table:
        return conform(self.table, layout.schema, self.shown)


def _tables(parquet: pq.ParquetFile, groups: range, columns: list[str] | None) -> Iterator[pa.Table]:
    """About a batch at a time, going by the decoded rows, since dictionaries make stored sizes far too small."""
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in parquet.iter_batches(1, list(groups), columns, use_threads=False):
        held.append(batch)
        size += (own := batch.get_total_buffer_size())
        if size >= access.BATCH_BYTES * 3 // 4 or len(batch) == _MOST_ROWS:
            yield pa.Table.from_batches(held)
            held, size = [], 0
        # Growing by steps keeps a few short rows from standing for many long ones.
        fitting = len(batch) * (access.BATCH_BYTES - size) // max(own, 1)
        parquet.reader.set_batch_size(max(1, min(fitting, 64 * len(batch), _MOST_ROWS)))
    if held:
        yield pa.Table.from_batches(held)


@functools.lru_cache(maxsize=4)
def _footer(_reader: Reader, file: File) -> _Footer:
    with _opened(file, None) as parquet:
        metadata = parquet.metadata
        counts = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        first_rows = list(itertools.accumulate(counts, initial=0))
        offsets = [row * file.size // max(first_rows[-1], 1) for row in first_rows[:-1]]
        return _Footer(metadata, parquet.schema_arrow, first_rows, offsets)


@contextmanager
def _opened(file: File, metadata: pq.FileMetaData | None) -> Iterator[pq.ParquetFile]:
    with access.opened(file) as stream:
        try:
            # Without a buffer, a row group's columns would be read whole, however large they are.
            source = file.path.encode(errors="surrogateescape") if file.is_local else None
            with pa.OSFile(source) if source else pa.PythonFile(stream, mode="r") as native:
                yield pq.ParquetFile(native, metadata=metadata, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            if isinstance(error, MemoryError):
                raise
            raise InputError(f"cannot read {file.shown} as Parquet: {error}") from None
