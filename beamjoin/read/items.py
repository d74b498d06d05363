"""Folders with one .npy file for each item, such as an embedding of each image. A row's id is its file's path."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read import file_rows, npy
from beamjoin.read.batches import RawBatch, Rows, conform
from beamjoin.read.decision import decide
from beamjoin.read.layout import Layout, Preview
from beamjoin.read.options import ReadOptions
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow, from_python, limits
from beamjoin.values.arrow import Faults
from beamjoin.values.kinds import Kinds

_FILES_SEEN = 20
_FILES_PER_BATCH = 1000
#: Under a distance, longer files are more likely the shards of one long column.
_LONGEST_DOUBTFUL = 8192


def are_items(files: Sequence[File], options: ReadOptions, kinds: Kinds) -> bool:
    """Whether each of these files is one row. Naming the column says that they are shards."""
    kinds = (options.kind,) if options.kind else kinds
    if len(files) < 2 or options.columns or not files[0].size:
        return False
    with access.unpacked(files[0]) as stream:
        header = npy.read_header(stream, files[0].shown)
    if header.dtype.kind not in "biuf" or not 0 < header.shape[0] <= 8 * limits.DIMENSIONS:
        return False
    if kinds == ("curve",):
        return len(header.shape) == 1 or (len(header.shape) == 2 and header.shape[1] <= 3)
    if len(header.shape) > 1:
        return False
    if kinds == ("bits",):
        return header.dtype.itemsize == 1 or header.dtype.kind == "f"
    if kinds == ("vector",):
        # Single numbers have distances too. Their shards differ in size, or else only the last does.
        size, alike = Counter(file.size for file in files).most_common(1)[0]
        ends_short = alike == len(files) - 1 and files[-1].size < size
        return header.shape[0] <= _LONGEST_DOUBTFUL and 2 * alike > len(files) and not ends_short
    return kinds != ("text",)


class ItemsReader(Reader):
    """The reader of NumPy files that each hold one record."""

    def inspect(self, files: Sequence[File], kinds: Kinds, shown: str) -> tuple[Layout, pa.Schema]:
        groups = (files[start : start + _FILES_SEEN] for start in range(0, len(files), _FILES_SEEN))
        previews = (self.folders.shown_in(_preview(group, shown), group[0], self.options.named) for group in groups)
        layout, schema = decide(previews, self.options, kinds)
        if kinds == ("vector",):
            warning = f"{shown}: each file is read as one vector; if each number is a row, pass --column value"
            layout = replace(layout, warnings=(*layout.warnings, warning))
        return layout, schema

    def previews(self, file: File) -> Iterator[Preview]:
        yield _preview([file], file.shown)

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        return self.batches_of([file_range], layout)

    def batches_of(self, file_ranges: Sequence[FileRange], layout: Layout) -> Iterator[RawBatch]:
        files = [file_range.file for file_range in file_ranges]
        stride = int(np.clip(access.BATCH_BYTES // max(1, *(file.size for file in files)), 1, _FILES_PER_BATCH))
        return (_ItemsBatch(files[start : start + stride]) for start in range(0, len(files), stride))


@dataclass(frozen=True)
class _ItemsBatch:
    """Some NumPy files that are one row each."""

    files: Sequence[File]

    def read(self, layout: Layout) -> Rows:
        faults: Faults = {}
        ids, arrays = _read(self.files, faults)
        rows = file_rows.rows_of(self.files, ids, from_python(arrays), layout, faults)
        if layout.schema is not None:
            rows.table = conform(_table(ids, arrays), layout.schema, self.files[0].shown)
        return rows


def _preview(files: Sequence[File], shown: str) -> Preview:
    ids, arrays = _read(files, {})
    return Preview(shown, _table(ids, arrays).schema, [ids, from_python(arrays)], is_free_text=True)


def _read(files: Sequence[File], faults: Faults) -> tuple[pa.Array, list[np.ndarray | None]]:
    arrays: list[np.ndarray | None] = []
    for row, file in enumerate(files):
        try:
            with access.unpacked(file) as stream:
                header = npy.read_header(stream, "the file")
                if header.shape[0] * header.row_bytes > limits.ROW_BYTES:
                    raise InputError(limits.ROW_TOO_LARGE)
                array = next(npy.streamed(stream, header, max(1, header.shape[0]), "the file"))
            arrays.append(array.astype(array.dtype.newbyteorder("=")))
        except InputError as error:
            faults[row] = str(error)
            arrays.append(None)
    return file_rows.ids_of(files).cast(pa.string()), arrays


def _table(ids: pa.Array, arrays: list[np.ndarray | None]) -> pa.Table:
    """An array that is unlike the first is a bad row, and never kept."""
    first = next((array for array in arrays if array is not None), np.zeros(0))
    alike = [
        array is not None and array.shape[1:] == first.shape[1:] and array.dtype.kind in "biuf" for array in arrays
    ]
    parts = [array if array is not None and fits else first[:0] for array, fits in zip(arrays, alike, strict=True)]
    offsets = np.cumsum([0, *map(len, parts)])
    return pa.table(
        {"id": ids, "value": arrow.lists(offsets, arrow.from_numpy(np.concatenate(parts)), np.array(alike))}
    )
