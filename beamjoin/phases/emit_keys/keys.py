"""The keys that a block emits.

A block sends each distinct key once, with its number of points, and the filter's answer comes back to the block. So a
bucket that holds every point takes one entry for each block in the filter, not one for each point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.block import Block
from beamjoin.core.classes import classes_of, one_of, total
from beamjoin.core.columns import Columns
from beamjoin.lsh import bits, roles
from beamjoin.lsh.levels import Levels
from beamjoin.lsh.tiling import POINT_OVERHEAD


@dataclass(frozen=True, eq=False)
class KeyedBlock:
    """A block with each point's level index and its (points, columns) hashes."""

    block: Block
    level_indexes: np.ndarray
    hashes: np.ndarray

    def sizes(self) -> np.ndarray:
        """The bytes that each point counts for in a tile."""
        return self.block.points.sizes() + POINT_OVERHEAD

    def live_keys(self, levels: Levels, self_join: bool) -> tuple[np.ndarray, np.ndarray]:
        """The points and keys of all that is not dead, in the order of the points and then of the columns."""
        depth = self.level_indexes[:, None] - levels.level_indexes.astype(np.int8)
        active = roles.SELF_ACTIVE if self_join else roles.RIGHT_ACTIVE if self.block.is_right else roles.LEFT_ACTIVE
        alive = depth >= 0
        keys = bits.keys_of(bits.bucket_ids(self.hashes, self.block.blocking_keys)[alive], active + (depth[alive] > 0))
        return np.repeat(np.arange(len(depth), dtype=np.int32), alive.sum(axis=1)), keys


def count_keys(keyed: KeyedBlock, levels: Levels, self_join: bool) -> Columns:
    """The block's distinct ``keys``, each with the ``counts``, ``sizes`` in bytes and ``marks`` of its points.

    A mark is a sum of the rows' hashes, so equal marks mean equal sets of rows.
    """
    points, keys = keyed.live_keys(levels, self_join)
    classes, count = classes_of(keys)
    return Columns(
        keys=keys.take(one_of(classes, count)),
        counts=np.bincount(classes, minlength=count).astype(np.uint32),
        sizes=np.bincount(classes, keyed.sizes().take(points), count).astype(np.uint32),
        marks=total(classes, count, seeds.scramble(keyed.block.rows, 1).view(np.int64).take(points)).view(np.uint64),
    )
