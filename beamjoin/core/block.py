"""What enters and leaves a join: blocks of rows, and blocks of pairs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beamjoin.core.parcels import Parcel
from beamjoin.core.points import Points

#: Inside a two-table join, the row numbers of the second table carry this bit.
RIGHT = 1 << 62


@dataclass(frozen=True, eq=False)
class Block(Parcel):
    """Consecutive rows of one input, a few MB in all. An input's rows are numbered from 0 without gaps.

    Attributes:
        empty: The rows that match nothing. Their points are placeholders.
        lengths: The characters of each text, which decide ``keep="longest"``.
        short_rows: How many texts have fewer words than a token.
        blocking_keys: A uint64 hash of what each row has under ``--block-on``. Rows meet only where these are equal.
    """

    first_row: int
    ids: pa.Array
    points: Points
    empty: np.ndarray
    lengths: np.ndarray | None = None
    short_rows: int = 0
    blocking_keys: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def rows(self) -> np.ndarray:
        return np.arange(self.first_row, self.first_row + len(self))

    @property
    def is_right(self) -> bool:
        return self.first_row >= RIGHT


@dataclass(frozen=True, eq=False)
class PairBlock(Parcel):
    """Pairs as columns. The left row is the earlier one, or that of the first table."""

    left_rows: np.ndarray
    right_rows: np.ndarray
    left_ids: pa.Array
    right_ids: pa.Array
    scores: np.ndarray

    def __len__(self) -> int:
        return len(self.scores)

    def table(self, score_name: str) -> pa.Table:
        columns = [self.left_ids, self.right_ids, arrow_of(self.scores)]
        return pa.Table.from_arrays(columns, ["left_id", "right_id", score_name])


def arrow_of(numbers: np.ndarray) -> pa.Array:
    """An Arrow view of numbers. ``pa.array`` would first import pandas, which takes longer than a small join."""
    buffer = pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, buffer])


def take_ids(ids: pa.Array, index: np.ndarray) -> pa.Array:
    return ids.take(arrow_of(index))
