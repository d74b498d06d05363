"""Cutting rows into blocks, which the two ways into a join share: files and elements."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

BLOCK_BYTES = 8 << 20
#: What a row costs beside its point: an id, a row number and a few flags.
ROW_BYTES = 32
#: Unless blocks travel inline, their points count for less, since each step takes a millisecond of Python for a block.
#: Their rows count the same, as these decide how many keys a step holds at once.
STORED_DISCOUNT = 4


def block_ranges(sizes: np.ndarray, block_bytes: int) -> list[tuple[int, int]]:
    """Cut rows of these sizes into the fewest even ranges of at most about so many bytes, none of them empty."""
    if not len(sizes):
        return []
    ends = np.cumsum(sizes + ROW_BYTES)
    count = -(-int(ends[-1]) // block_bytes)
    cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count), side="right")
    return list(pairwise(sorted({0, *cuts.tolist(), len(sizes)})))
