"""One range of the result: its left rows in order, each with its best partners first or with none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beamjoin.core.block import PairBlock, arrow_of, take_ids
from beamjoin.core.columns import Columns
from beamjoin.kernels import best
from beamjoin.metrics import Metric
from beamjoin.tile.best import costs_of
from beamjoin.values import arrow

_PAIR_FIELDS = ("left_rows", "right_rows", "left_ids", "right_ids", "scores")
#: The right row of a left row that has no partner.
NOBODY = -1


def columns_of(pairs: PairBlock) -> Columns:
    return Columns(**{name: getattr(pairs, name) for name in _PAIR_FIELDS})


def pairs_of(columns: Columns) -> PairBlock:
    return PairBlock(*(columns[name] for name in _PAIR_FIELDS))


def no_pairs(id_types: Sequence[pa.DataType]) -> Columns:
    rows = np.empty(0, np.int64)
    return columns_of(PairBlock(rows, rows, pa.nulls(0, id_types[0]), pa.nulls(0, id_types[-1]), np.empty(0)))


def best_first(pairs: Columns, metric: Metric, top: int | None) -> Columns:
    """Each left row's ``top`` best pairs, by left row and the best first. The left rows must lie close together."""
    if not len(pairs):
        return pairs
    left, right = pairs["left_rows"] - pairs["left_rows"].min(), np.ascontiguousarray(pairs["right_rows"])
    costs = costs_of(pairs["scores"], metric)
    return pairs.take(best.best_first(left, right, costs, int(left.max()) + 1, top or len(pairs)))


def audited_counts(found: Columns, true: Columns) -> np.ndarray:
    """For each left row of the true pairs: how many of them were found, and how many there are."""
    rows, row = np.unique(true["left_rows"], return_inverse=True)
    own = np.isin(found["left_rows"], rows)
    partners, partner = np.unique(np.concatenate([true["right_rows"], found["right_rows"][own]]), return_inverse=True)
    names = np.concatenate([row, np.searchsorted(rows, found["left_rows"][own])]) * len(partners) + partner
    hit = np.isin(names[: len(true)], names[len(true) :])
    return np.column_stack([np.bincount(row[hit], minlength=len(rows)), np.bincount(row)])


@dataclass(frozen=True, eq=False)
class Matches:
    """A table of ids and scores, with the rows behind each line. A right row may be ``NOBODY``."""

    left_rows: np.ndarray
    right_rows: np.ndarray
    table: pa.Table

    def __len__(self) -> int:
        return len(self.left_rows)

    @staticmethod
    def of(pairs: PairBlock, score_name: str, alone: Columns | None = None) -> Matches:
        """From pairs in their order, and the ``rows`` and ``ids`` of the left rows that have none."""
        if alone is None or not len(alone):
            return Matches(pairs.left_rows, pairs.right_rows, pairs.table(score_name))
        left_rows = np.concatenate([pairs.left_rows, alone["rows"]])
        order = np.argsort(left_rows, kind="stable")
        pair = np.where(order < len(pairs), order, NOBODY)
        left_ids = pa.concat_arrays([pairs.left_ids, alone["ids"]]) if len(pairs) else alone["ids"]
        columns = [
            take_ids(left_ids, order),
            *(or_null(each, pair) for each in (pairs.right_ids, arrow_of(pairs.scores))),
        ]
        table = pa.Table.from_arrays(columns, ["left_id", "right_id", score_name])
        return Matches(left_rows[order], np.append(pairs.right_rows, NOBODY)[pair], table)


def or_null(values: pa.Array, index: np.ndarray) -> pa.Array:
    """The values at these positions, and nulls for ``NOBODY``."""
    return values.take(arrow.from_numpy(np.maximum(index, 0), index != NOBODY))
