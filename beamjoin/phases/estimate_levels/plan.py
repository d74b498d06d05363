"""What the planner has decided, and what follows from it for a block."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.block import Block
from beamjoin.core.points import Points
from beamjoin.lsh.bits import bucket_ids
from beamjoin.lsh.levels import Levels
from beamjoin.metrics.base import Metric
from beamjoin.phases.estimate_levels.cost_model import KEY_BYTES, Forecast
from beamjoin.phases.estimate_levels.partners import (
    DEAD,
    BucketSizes,
    best_level_indexes,
    mean_partners,
    sampled_levels,
)
from beamjoin.phases.estimate_levels.profile import Sample, Totals, sample_seed
from beamjoin.settings import Settings
from beamjoin.tile.join import TileJoin
from beamjoin.tile.tile_plan import TilePlan
from beamjoin.tile.workspace import Product

if TYPE_CHECKING:
    from beamjoin.exchange.blocks import BlockRef

#: Keys are dealt to so many shards that each holds at most about this much.
SHARD_BYTES = 16 << 20


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of planning: all that the later phases need to know.

    Attributes:
        totals: One entry for a self-join, two for a join of two tables.
        levels: The open levels.
        tile_plan: How tiles join. None when there is no pair to look for.
        sample_sizes: For each input, its sample's bucket sizes, where the sampled estimator has levels to choose from.
        samples: Only while planning. ``sample_scales``, ``sample_bytes`` and the first one's ``ceiling`` stay.
        flood: The pairs to expect, if they are so many that a join should say so first.
    """

    metric: Metric
    settings: Settings
    totals: list[Totals]
    samples: list[Sample]
    kappa: int = 0
    p2: float | None = None
    levels: Levels = dataclasses.field(default_factory=Levels)
    tile_plan: TilePlan | None = None
    forecast: Forecast | None = None
    sample_sizes: list[BucketSizes] | None = None
    audited: Sample | None = None
    exact_tile_plan: TilePlan | None = None
    sample_scales: tuple[float, ...] = ()
    sample_bytes: int = 0
    ceiling: int = 0
    has_blocking_keys: bool = False
    flood: float = 0
    shard_bytes: int = SHARD_BYTES

    @property
    def self_join(self) -> bool:
        return len(self.totals) == 1

    @property
    def points(self) -> int:
        return sum(side.points for side in self.totals)

    @property
    def all_pairs(self) -> int:
        return self.points * (self.points - 1) // 2 if self.self_join else self.totals[0].points * self.totals[1].points

    @property
    def rows(self) -> int:
        return sum(side.rows for side in self.totals)

    @property
    def blocks(self) -> int:
        return sum(side.blocks for side in self.totals)

    @property
    def shards(self) -> int:
        """At level 0 a block has one key, unless its rows have blocking keys."""
        columns = sum(self.levels.repetitions) - (0 in self.levels.numbers and not self.has_blocking_keys)
        return (self.points * columns + self.blocks) * KEY_BYTES // self.shard_bytes + 1

    def hashes_of(self, points: Points, levels: Levels, purpose: str) -> np.ndarray:
        """(points, columns) for "routing" or for the "estimate", which are independent."""
        assert self.tile_plan is not None
        return levels.hashes(self.tile_plan.family, points, seeds.derive(self.settings.seed, purpose))

    def hashes(self, block: Block, levels: Levels, purpose: str) -> np.ndarray:
        """The same for a block, with zeros for its empty rows."""
        hashes, live = np.zeros((len(block), sum(levels.repetitions)), np.uint32), np.flatnonzero(~block.empty)
        if self.tile_plan is not None and len(live) and levels.numbers != (0,):
            hashes[live] = self.hashes_of(
                block.points if len(live) == len(block) else block.points.take(live), levels, purpose
            )
        return hashes

    def trial_buckets(self, block: Block, levels: Levels) -> np.ndarray:
        return bucket_ids(self.hashes(block, levels, "estimate"), block.blocking_keys)

    def sampled_level_indexes(self, block: Block) -> np.ndarray:
        """Each point's level, as an index into the open levels, from the bucket sizes in the sample."""
        level_indexes = np.zeros(len(block), np.int8)
        if self.sample_sizes is not None:
            trial, other = sampled_levels(self.levels), 0 if self.self_join else 1 - block.is_right
            partners = self.sample_sizes[other].look_up(self.trial_buckets(block, trial))
            if self.self_join:
                partners -= (seeds.scramble(block.rows, sample_seed(self.settings.seed)) < self.ceiling)[:, None]
            level_indexes = best_level_indexes(mean_partners(partners, trial) * self.sample_scales[other], self.levels)
        level_indexes[block.empty] = DEAD
        return level_indexes

    def sampled_pairs(self, most: int) -> tuple[int, float]:
        """The near pairs among at most so many sampled points of each input, and how many each stands for."""
        if self.tile_plan is None:
            return 0, 1.0
        parts = [side.points.slice(0, min(len(side), most)) for side in self.samples]
        points = Points.concatenate(parts)
        product = Product(*np.split(np.arange(len(points), dtype=np.int32), [len(parts[0])])[: len(parts)])
        blocking_keys = np.concatenate([side.all_blocking_keys()[:most] for side in self.samples])
        found = TileJoin(self.tile_plan, points, self.settings.threads or 1).pairs_in(product)
        pairs = sum(np.count_nonzero(blocking_keys[chunk.left] == blocking_keys[chunk.right]) for chunk in found)
        return int(pairs), self.all_pairs / max(product.pairs, 1)


@dataclass(frozen=True, eq=False)
class LeveledBlock:
    """A block with each point's level, as an index into the plan's levels.

    It holds the block and the plan themselves. The next phase then needs no side input, so every runner fuses it with
    this one, and nothing is encoded between them.

    Attributes:
        estimate_bytes: What was shuffled to learn the levels.
    """

    ref: BlockRef
    block: Block
    level_indexes: np.ndarray
    plan: Plan
    estimate_bytes: int = 0
