"""A SciPy matrix in compressed rows, from memory or from a file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beamjoin.core.points import offsets_of
from beamjoin.errors import InputError
from beamjoin.read.batches import ROW_FROM_ZERO, Rows, conform
from beamjoin.read.layout import Layout, Preview
from beamjoin.read.npy import check_array
from beamjoin.storage import access
from beamjoin.values import limits, sparse

# Few, as they may be made dense.
_PREVIEW_ROWS = 8


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Consecutive rows. ``offsets`` point into ``indices`` and ``numbers``."""

    offsets: np.ndarray
    indices: np.ndarray
    numbers: np.ndarray
    width: int
    shown: str
    first_row: int = 0

    @staticmethod
    def of(matrix: Any, shown: str) -> SparseRows:
        if matrix.ndim != 2:
            raise InputError(f"{shown} has the shape {matrix.shape}; it needs one row for each record")
        check_array(matrix.dtype, matrix.shape[:1], shown)
        matrix = matrix.tocsr()
        return SparseRows(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], shown)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def schema(self) -> pa.Schema:
        """Of whole rows: the columns that are not zero, and the numbers there."""
        return self._cut(0, 0)._table().schema

    def preview(self) -> Preview:
        column = self._cut(0, min(len(self), _PREVIEW_ROWS))._column()
        return Preview(self.shown, pa.schema([("value", column.type)]), [column])

    def check_width(self, layout: Layout) -> None:
        most = limits.DIMENSIONS * (8 if layout.kind == "bits" else 1)
        if layout.kind in ("vector", "bits") and not 0 < self.width <= most:
            raise InputError(
                f"{self.shown} has {self.width:,} columns, and the limit for dense {layout.kind} rows is {most:,}: "
                "reduce its width, or compare its rows by cosine or jaccard"
            )

    def batches(self, layout: Layout) -> Iterator[SparseRows]:
        self.check_width(layout)
        is_dense = layout.kind in ("vector", "bits")
        sizes = np.full(len(self), self.width * self.numbers.itemsize) if is_dense else 16 * np.diff(self.offsets)
        return (self._cut(start, stop) for start, stop in batch_ranges(8 + sizes.astype(np.int64)))

    def read(self, layout: Layout) -> Rows:
        return Rows(
            [self._column()] * len(layout.wanted),
            lambda row: (self.shown, self.first_row + row),
            lambda row: str(self._cut(row, row + 1)._table().to_pylist()[0]),
            table=None if layout.schema is None else conform(self._table(), layout.schema, self.shown),
            unit=ROW_FROM_ZERO,
        )

    def _cut(self, start: int, stop: int) -> SparseRows:
        held = slice(self.offsets[start], self.offsets[stop])
        offsets, first_row = self.offsets[start : stop + 1] - self.offsets[start], self.first_row + start
        return replace(
            self, offsets=offsets, indices=self.indices[held], numbers=self.numbers[held], first_row=first_row
        )

    def _column(self) -> pa.Array:
        return sparse.from_csr(self.offsets, self.indices, self.numbers, self.width)

    def _table(self) -> pa.Table:
        return pa.Table.from_arrays(
            sparse.entries_of(self._column(), {}).as_arrow().flatten()[1:], ["indices", "values"]
        )


def batch_ranges(sizes: np.ndarray) -> list[tuple[int, int]]:
    """Ranges of rows of about a batch's size."""
    cuts = np.flatnonzero(np.diff(offsets_of(sizes)[:-1] // access.BATCH_BYTES, prepend=-1)).tolist()
    return list(zip(cuts, [*cuts[1:], len(sizes)], strict=False))
