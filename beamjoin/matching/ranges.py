"""Cuts the left rows into ranges, each of which one worker can hold with its pairs.

A few rows may have most of the pairs, so the cuts come from a sample of the pairs, as in a sample sort.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.exchange.blocks import BlockIndex

#: A range's pairs take about this much, with their carried columns.
RANGE_BYTES = 32 << 20
_PAIR_BYTES = 48
#: A sample keeps about so many rows, however many pairs there are.
MOST_SAMPLED = 1 << 15
_PAIRS_PER_SAMPLED = 64


class LeftRowSample(NamedTuple):
    """A summary of where the pairs lie: some of their left ``rows``, and how many pairs each stands for."""

    rows: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(pairs: PairBlock) -> LeftRowSample:
        weights = np.diff(np.arange(0, len(pairs), _PAIRS_PER_SAMPLED), append=len(pairs))
        return LeftRowSample(pairs.left_rows[::_PAIRS_PER_SAMPLED].astype(np.int64), weights)

    @staticmethod
    def merge(parts: Sequence[LeftRowSample]) -> LeftRowSample:
        whole = LeftRowSample(*map(np.concatenate, zip(*parts, strict=True)))
        if len(whole.rows) <= MOST_SAMPLED:
            return whole
        stride = int(whole.weights.sum()) // MOST_SAMPLED + 1
        rows = whole.spaced(stride // 2, stride)
        return LeftRowSample(rows, np.full(len(rows), stride))

    def spaced(self, first: int, stride: int) -> np.ndarray:
        """The left rows of the pairs at ``first``, ``first + stride`` and so on, if all pairs were in order."""
        order = np.argsort(self.rows)
        wanted = np.arange(first, self.weights.sum(), stride)
        return self.rows[order[np.searchsorted(np.cumsum(self.weights[order]), wanted, "right")]]


def range_starts(
    index: BlockIndex, sample: LeftRowSample | None, carried_bytes: Sequence[int] = (), range_bytes: int = RANGE_BYTES
) -> np.ndarray:
    """Each range's first row, ascending. A range is named by that row, and lies in one block.

    Args:
        sample: With None, the cuts allow for one pair in each left row.
        carried_bytes: About the size of what may be carried from the left rows, and from the right ones.
    """
    counts = max(index.rows[0], 1), index.rows[1] or max(index.rows[0], 1)
    pair_bytes = _PAIR_BYTES + sum(size // count for size, count in zip(carried_bytes, counts, strict=False))
    most = range_bytes // pair_bytes + 1
    cuts = np.arange(most, index.rows[0], most) if sample is None else sample.spaced(most, most)
    return np.union1d(index.starts[index.starts < RIGHT], cuts)


def range_of(starts: np.ndarray, left_rows: np.ndarray) -> np.ndarray:
    return starts[np.searchsorted(starts, left_rows, side="right") - 1]
