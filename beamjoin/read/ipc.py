"""Arrow's own files and streams. Feather files and the shards that Hugging Face saves are such."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.batches import RawBatch, TableBatch
from beamjoin.read.layout import PREVIEW_ROWS, Layout, Preview
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow


class ArrowReader(Reader):
    """The reader of Arrow IPC files and streams."""

    def previews(self, file: File) -> Iterator[Preview]:
        if not file.size:
            return
        with _opened(file) as (schema, batches):
            yield Preview(file.shown, schema, [pa.nulls(0, each.type) for each in schema])
            for batch in batches:
                for start in range(0, len(batch), PREVIEW_ROWS):
                    yield Preview(file.shown, schema, list(map(arrow.stored, batch.slice(start, PREVIEW_ROWS).columns)))

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        if not file_range.file.size:
            return
        first_row = 0
        with _opened(file_range.file) as (_, batches):
            for table in _long_batches(batches):
                yield TableBatch(table, file_range.file.shown, range(first_row, first_row + len(table)))
                first_row += len(table)


def _long_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """The rows in tables of about a batch's size, whatever the size of the batches."""
    held, size = [], 0
    for batch in batches:
        count = int(np.clip(batch.nbytes // access.BATCH_BYTES, 1, max(len(batch), 1)))
        for index in range(count):
            start, stop = len(batch) * index // count, len(batch) * (index + 1) // count
            # A slice would be pickled with all of its batch.
            held.append(batch if count == 1 else pa.concat_batches([batch[start:stop]]))
            size += batch.nbytes // count
            if size >= access.BATCH_BYTES // 2:
                yield pa.Table.from_batches(held)
                held, size = [], 0
    if sum(map(len, held)):
        yield pa.Table.from_batches(held)


@contextmanager
def _opened(file: File) -> Iterator[tuple[pa.Schema, Iterator[pa.RecordBatch]]]:
    def checked(batch: pa.RecordBatch) -> pa.RecordBatch:
        # Nothing else checks a damaged file's offsets before they are followed.
        batch.validate(full=True)
        return batch

    with access.opened(file) as stream:
        try:
            is_file = stream.read(6) == b"ARROW1"
            stream.seek(0)
            path = file.path.encode(errors="surrogateescape")
            with pa.memory_map(path) if file.is_local else pa.PythonFile(stream, mode="r") as native:
                reader = pa.ipc.open_file(native) if is_file else pa.ipc.open_stream(native)
                batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
                yield reader.schema, map(checked, batches)
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            if isinstance(error, MemoryError):
                raise
            raise InputError(f"cannot read {file.shown} as Arrow: {error}") from None
