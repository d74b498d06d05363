"""The one way in for data in memory."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read import curves
from beamjoin.read.batches import ROW_FROM_ZERO, Batch, RawBatch, Rows
from beamjoin.read.columns import Names
from beamjoin.read.decision import decide
from beamjoin.read.frames import SHOWN, VALUE, InputFrame, frame_of
from beamjoin.read.layout import PREVIEW_ROWS, Layout, Preview
from beamjoin.read.matrices import SparseRows, batch_ranges
from beamjoin.read.options import ReadOptions
from beamjoin.read.source import Source
from beamjoin.values import arrow
from beamjoin.values.arrow import Values
from beamjoin.values.kinds import Kinds


def held(data: Any, options: ReadOptions) -> InputFrame | SparseRows:
    """Data in a form that can be opened many times, as an iterator or a stream could not."""
    if isinstance(data, InputFrame | SparseRows):
        return data
    sparse = sys.modules.get("scipy.sparse")
    return SparseRows.of(data, SHOWN) if sparse is not None and sparse.issparse(data) else frame_of(data, options)


def open_memory(data: Any, options: ReadOptions, kinds: Kinds) -> Source:
    """Open a table, or a single column whose rows' numbers are their ids."""
    frame = held(data, options)
    if isinstance(frame, SparseRows):
        return _open_sparse(frame, options, kinds)
    names, columns = frame.names, frame.columns
    if len({len(column) for column in columns}) > 1:
        raise InputError(f"the columns of {SHOWN} differ in length")
    count = len(columns[0]) if columns else 0
    schema = pa.schema([(name, _whole(column[:0]).type) for name, column in zip(names, columns, strict=True)])

    def previews() -> Iterator[Preview]:
        for start in range(0, max(count, 1), PREVIEW_ROWS):
            rows = [_cut(column, start, start + PREVIEW_ROWS) for column in columns]
            yield Preview(SHOWN, schema, rows, is_free_text=names[-1:] == [VALUE], aside=frame.aside)

    layout, schema = decide(previews(), options, kinds)
    layout = replace(layout, warnings=(*frame.warnings, *layout.warnings))
    found = Names(names, SHOWN)
    wanted = [columns[found.require(name)] for name in layout.wanted] if count else []
    if wanted and layout.id_column is not None:
        wanted[-1] = ids = _whole(wanted[-1])
        layout = replace(layout, id_type=arrow.plain_type(ids.type))
    table = None
    if options.whole_rows and columns:
        whole = [_whole(column) for column in columns]
        table = pa.Table.from_arrays(whole, schema=frame.schema) if frame.schema else pa.Table.from_arrays(whole, names)
        schema = table.schema

    def batch(start: int, stop: int) -> RawBatch:
        rows = None if table is None else table.slice(start, stop - start)
        return _MemoryBatch([_cut(column, start, stop) for column in wanted], rows, start)

    sizes = sum((_sizes(column) for column in wanted), np.zeros(count, np.int64))
    batches = [batch(*each) for each in batch_ranges(sizes)]
    if options.curve_by:
        batches = list(curves.gathered(batches, layout))
    return Source("memory", schema, layout, [_MemorySplit(batches, layout)])


def _open_sparse(matrix: SparseRows, options: ReadOptions, kinds: Kinds) -> Source:
    if options.named:
        raise InputError("a sparse matrix has no named columns")
    layout, _ = decide([matrix.preview()], options, kinds)
    layout = replace(layout, schema=matrix.schema if options.whole_rows else None)
    return Source("memory", matrix.schema, layout, [_MemorySplit(list(matrix.batches(layout)), layout)])


@dataclass(frozen=True, eq=False)
class _MemorySplit:
    """All the batches of data in memory."""

    raw: Sequence[RawBatch]
    layout: Layout

    def batches(self) -> Iterator[Batch]:
        return (Batch(batch, self.layout) for batch in self.raw)


@dataclass(frozen=True, eq=False)
class _MemoryBatch:
    """Some rows of data in memory."""

    columns: list[Values]
    table: pa.Table | None
    first_row: int

    def read(self, layout: Layout) -> Rows:
        return Rows(
            self.columns, lambda row: (SHOWN, self.first_row + row), self._text, table=self.table, unit=ROW_FROM_ZERO
        )

    def _text(self, row: int) -> str:
        return ", ".join(_shown(column[row : row + 1]) for column in self.columns)


def _shown(cell: Values) -> str:
    try:
        return str(cell.tolist()[0])
    except (ValueError, OverflowError):
        return str(cell)


def _cut(column: Values, start: int, stop: int) -> Values:
    return column[start:stop] if isinstance(column, np.ndarray) else arrow.plain(column[start:stop])


def _sizes(column: Values) -> np.ndarray:
    """About how many bytes each row has."""
    if isinstance(column, np.ndarray) and column.dtype == object:
        return np.array([16 + 4 * len(value) if isinstance(value, str | list) else 1024 for value in column], np.int64)
    if isinstance(column, pa.Array) and arrow.is_text(column.type):
        return 8 + np.diff(arrow.byte_parts(column)[0])
    return np.full(len(column), max(8, column.nbytes // len(column)))


def _whole(column: Values) -> pa.Array:
    """A column in Arrow with its values unchanged. Objects of mixed types can only be kept as their text."""
    if not isinstance(column, np.ndarray):
        return column
    if column.dtype != object:
        return arrow.from_numpy(column)
    values = [list(value) if isinstance(value, frozenset | range) else value for value in column]
    for kind in (None, pa.uint64()):
        try:
            return pa.array(values, kind)
        except (pa.ArrowException, ValueError, TypeError, OverflowError):
            continue
    texts = [None if value is None else str(value).encode(errors="backslashreplace") for value in values]
    return arrow.from_bytes(texts).view(pa.large_string())
