"""A tile's points with what is derived from them, and the scan that every method ends in."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points, in_slices
from beamjoin.forks import cached_property
from beamjoin.kernels import Stage, checks
from beamjoin.lsh import roles
from beamjoin.metrics.base import Stages
from beamjoin.tile.tile_plan import TilePlan, pairs_of

#: Chunks of candidates, as two arrays of points. One thread runs one task.
Task = Iterator[tuple[np.ndarray, np.ndarray]]

#: Work is handed to threads in tasks of about so many cycles.
TASK_COST = 3e7


class Product(NamedTuple):
    """The pairs among ``left`` if there is no ``right``, and else those between the two."""

    left: np.ndarray
    right: np.ndarray | None = None

    @property
    def pairs(self) -> int:
        return len(self.left) * (len(self.left) - 1) // 2 if self.right is None else len(self.left) * len(self.right)

    @property
    def members(self) -> np.ndarray:
        return self.left if self.right is None else np.concatenate([self.left, self.right])

    @property
    def active_roles(self) -> np.ndarray:
        if self.right is None:
            return np.full(len(self.left), roles.SELF_ACTIVE, np.uint8)
        return np.repeat(np.array([roles.LEFT_ACTIVE, roles.RIGHT_ACTIVE], np.uint8), [len(self.left), len(self.right)])

    @property
    def renumbered(self) -> Product:
        """With each point replaced by its position among the members."""
        positions = np.arange(len(self.members), dtype=np.int32)
        return Product(positions) if self.right is None else Product(*np.split(positions, [len(self.left)]))

    def thinned(self, most: int, seed: int) -> Product:
        """A sample of at most so many points on each side."""
        right = None if self.right is None else seeds.thin(self.right, most, seed + 1)
        return Product(seeds.thin(self.left, most, seed), right)


class Workspace:
    """A tile's points, with what its methods derive from them and share.

    Attributes:
        parents: A union-find forest whose connected pairs need not be proposed, or None.
        pool: The hashes from which in-tile keys are cut, once some bucket has needed them.
        large_pairs: The pairs in all the large buckets, which share the cost of what is derived.
    """

    def __init__(self, plan: TilePlan, points: Points, threads: int, parents: np.ndarray | None = None) -> None:
        self.plan, self.points, self.threads, self.parents = plan, points, threads, parents
        self.pool: np.ndarray | None = None
        self.large_pairs = 0.0

    @cached_property
    def stages(self) -> Stages:
        parts = in_slices(self.plan.stages, self.points, self.threads)
        head = _stacked([part.head for part in parts])
        boxes = head if parts[0].boxes is parts[0].head else _stacked([part.boxes for part in parts])
        return Stages(head, _stacked([part.rest for part in parts]), boxes)

    @property
    def stages_cost(self) -> float:
        """Cycles that ``stages`` would still take."""
        prefilter = self.plan.prefilter
        return 0 if prefilter is None or "stages" in vars(self) else len(self.points) * prefilter.cost

    def stages_share(self, product: Product) -> float:
        """The part of ``stages_cost`` that one large bucket's product bears."""
        return self.stages_cost * product.pairs / self.large_pairs

    def of(self, sample: Product) -> Workspace:
        """For ``sample.renumbered``. It leaves the tile's stages unmade, since the method chosen may need none."""
        own, members = Workspace(self.plan, self.points.take(sample.members), self.threads), sample.members
        if not self.stages_cost:
            own.stages = Stages(*(stage and _taken(stage, members) for stage in self.stages))
        return own

    def scan(self, entries: np.ndarray, pair_ranges: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The pair ranges' pairs that pass the prefilter, as positions in the entries."""
        return checks.scan(self.stages.head, self.stages.rest, entries, pair_ranges, self.parents)

    def batches(self, pair_ranges: np.ndarray) -> list[np.ndarray]:
        """The pair ranges in runs of about one task's work."""
        work = np.cumsum(pairs_of(pair_ranges) * self.plan.pair_cost + 200) // TASK_COST
        return np.split(pair_ranges, np.flatnonzero(work[1:] != work[:-1]) + 1)


def points_at(entries: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return entries.ravel()[positions].astype(np.int32)


def _taken(stage: Stage, points: np.ndarray) -> Stage:
    return Stage(stage.norm, stage.rows[points], stage.radius[points] if len(stage.radius) > 1 else stage.radius)


def _stacked(parts: list[Stage | None]) -> Stage | None:
    stages = [stage for stage in parts if stage is not None]
    if not stages:
        return None
    norm, radius = stages[0].norm, np.concatenate([stage.radius for stage in stages])
    # One radius for all spares the scan a cache miss for each point.
    uniform = norm == "bits" and radius.min() == radius.max()
    return Stage(norm, np.concatenate([stage.rows for stage in stages]), radius[:1] if uniform else radius)
