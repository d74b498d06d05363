"""What enters and leaves a join: blocks of rows, and blocks of pairs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beamjoin.core.points import Points

#: Inside a two-table join, the row numbers of the second table carry this bit.
RIGHT = 1 << 62


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows of one input as points, a few MB in all. An input's rows are numbered from 0 without gaps.

    Attributes:
        first_row: The number of its first row, which also serves as the block id.
        empty: The rows that match nothing. Their points are placeholders.
        lengths: The characters of each text, which decide ``keep="longest"``.
        short_rows: How many texts have fewer words than a token.
        blocking_keys: A uint64 hash of what each row has under ``--block-on``. Rows meet only where these are equal.
        input_rows: The rows of the whole input, or 0 if that is not known. It decides only how work is cut up.
    """

    first_row: int
    ids: pa.Array
    points: Points
    empty: np.ndarray
    lengths: np.ndarray | None = None
    short_rows: int = 0
    blocking_keys: np.ndarray | None = None
    input_rows: int = 0

    def __len__(self) -> int:
        return len(self.points)

    @property
    def nbytes(self) -> int:
        return _nbytes(self)

    @property
    def rows(self) -> np.ndarray:
        return np.arange(self.first_row, self.first_row + len(self))

    @property
    def is_right(self) -> bool:
        return self.first_row >= RIGHT


@dataclass(frozen=True, eq=False)
class PairBlock:
    """Pairs as columns. The left row is the earlier one, or that of the first table."""

    left_rows: np.ndarray
    right_rows: np.ndarray
    left_ids: pa.Array
    right_ids: pa.Array
    scores: np.ndarray

    def __len__(self) -> int:
        return len(self.scores)

    @property
    def nbytes(self) -> int:
        return _nbytes(self)

    def mirrored(self) -> PairBlock:
        return PairBlock(self.right_rows, self.left_rows, self.right_ids, self.left_ids, self.scores)

    def table(self, score_name: str) -> pa.Table:
        columns = [self.left_ids, self.right_ids, arrow_of(self.scores)]
        return pa.Table.from_arrays(columns, ["left_id", "right_id", score_name])


def _nbytes(block: Block | PairBlock) -> int:
    return sum(getattr(column, "nbytes", 0) for column in vars(block).values())


def arrow_of(numbers: np.ndarray) -> pa.Array:
    """An Arrow view of numbers. ``pa.array`` would first import pandas, which takes longer than a small join."""
    buffer = pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, buffer])


def take_ids(ids: pa.Array, index: np.ndarray) -> pa.Array:
    return ids.take(arrow_of(index))
