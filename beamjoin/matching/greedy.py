"""The greedy pass that gives each row at most one partner, in memory that does not grow with the pairs.

It takes the pairs from the best down, and keeps one if both its rows are free. Each reading of the pairs holds only the
best of those whose rows are free. Most of the others then have a row that is taken, so there are few readings.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.core.columns import Columns
from beamjoin.kernels import best
from beamjoin.matching.matches import columns_of, pairs_of
from beamjoin.metrics import Metric
from beamjoin.tile.best import costs_of

#: One reading holds at most so many pairs, at about 120 bytes each.
HELD_PAIRS = 1 << 22
_PAIRS_PER_BLOCK = 1 << 17

#: What pairs rank by: their costs, and their left and right rows as bits of one map.
Ranks: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]


def one_to_one(blocks: Iterable[PairBlock], metric: Metric, rows: int) -> Iterator[PairBlock]:
    """The pairs that are kept. It reads the blocks several times. ``rows`` counts both inputs'."""
    taken, is_last = np.zeros(rows // 4 + 1, np.uint8), False
    while not is_last:
        held, is_last = _best_free(blocks, metric, taken)
        if held is not None:
            costs, left, right = ranks_of(held, metric)
            kept = best.greedy_pass(left, right, costs, taken)
            kept = kept[np.argsort(left[kept])]
            for start in range(0, len(kept), _PAIRS_PER_BLOCK):
                yield pairs_of(held.take(kept[start : start + _PAIRS_PER_BLOCK]))


def _best_free(blocks: Iterable[PairBlock], metric: Metric, taken: np.ndarray) -> tuple[Columns | None, bool]:
    """The best pairs whose rows are free, and whether those are all."""
    held: list[Columns] = []
    worst, size = None, 0
    for block in blocks:
        pairs = columns_of(block)
        ranks = ranks_of(pairs, metric)
        wanted = best.both_free(ranks[1], ranks[2], taken)
        if worst is not None:
            wanted &= _up_to(ranks, worst)
        held.append(pairs if wanted.all() else pairs.take(np.flatnonzero(wanted)))
        if (size := size + len(held[-1])) > HELD_PAIRS:
            pairs = Columns.concatenate(held)
            ranks, size = ranks_of(pairs, metric), HELD_PAIRS // 2 + 1
            worst = _ranked_at(ranks, size - 1)
            held = [pairs.take(np.flatnonzero(_up_to(ranks, worst)))]
    return Columns.concatenate(held) if size else None, worst is None


def ranks_of(pairs: Columns, metric: Metric) -> Ranks:
    right = pairs["right_rows"]
    return costs_of(pairs["scores"], metric), pairs["left_rows"] << 1, (right & RIGHT - 1) << 1 | (right >= RIGHT)


def _ranked_at(ranks: Ranks, position: int) -> list[np.generic]:
    """The rank of the pair that has so many better ones."""
    found, tied = [], np.ones(len(ranks[0]), bool)
    for column in ranks:
        among = column[tied]
        among.partition(position)
        found.append(among[position])
        position -= int(np.count_nonzero(among < found[-1]))
        tied &= column == found[-1]
    return found


def _up_to(ranks: Ranks, worst: list[np.generic]) -> np.ndarray:
    (costs, left, right), (cost, left_row, right_row) = ranks, worst
    return (costs < cost) | (costs == cost) & ((left < left_row) | (left == left_row) & (right <= right_row))
