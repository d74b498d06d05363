"""The scan: every pair of a bucket meets the prefilter, unless the boxes round its two points are too far apart."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from beamjoin.kernels import checks
from beamjoin.kernels.trees import BoxTree
from beamjoin.tile.methods.base import Prepared, TileMethod
from beamjoin.tile.tile_plan import share_in_range
from beamjoin.tile.workspace import TASK_COST, Product, Task, Workspace, points_at

_ROWS_PER_TASK = 256


class Scan(TileMethod):
    """The method that looks at every pair. It always applies, and loses only what the prefilter does."""

    name, flags = "scan", ("scan",)

    def least_cost(self, product: Product) -> float:
        return self.work.stages_share(product)

    def at_most(self, product: Product) -> Prepared:
        """The scan at its cost if no box rules anything out, which takes no sample to tell."""
        cost = self.least_cost(product) + product.pairs * self.work.plan.pair_cost
        return Prepared(cost, lambda: tasks(self.work, product))

    def prepare(self, product: Product) -> Prepared:
        plan = self.work.plan
        sample = product.thinned(2048, plan.seed)
        own, positions = self.work.of(sample), sample.renumbered
        in_range, passing = share_in_range(own.stages.boxes, *positions, 8), plan.passing
        if plan.projection_model is not None:
            # The prefilter's basis was fitted to the planner's sample, so it passes more pairs here than it did there.
            few = positions.thinned(768, plan.seed)
            entries, count = few.members.astype(np.uint64), len(few.left)
            pair_range = np.array([[0, count, 0 if few.right is None else count, len(entries)]], np.int32)
            passing = sum(len(left) for left, _ in checks.scan(own.stages.head, None, entries, pair_range)) / few.pairs
        cost = product.pairs * (in_range * plan.head_cost + passing * plan.passing_cost)
        return self.at_most(product)._replace(cost=self.least_cost(product) + cost)


def tasks(work: Workspace, product: Product) -> Iterator[Task]:
    boxes = work.stages.boxes
    if boxes is None:
        entries, count = product.members.astype(np.uint64), len(product.left)
        for start in range(0, count, _ROWS_PER_TASK):
            first_column = start if product.right is None else count
            pair_range = start, min(start + _ROWS_PER_TASK, count), first_column, len(entries)
            yield _scan(work, entries, np.array([pair_range], np.int32))
        return

    # Boxes of one coordinate gain little from being small, and sketches are scanned fastest in long runs.
    leaf_size = 512 if boxes.rows.shape[1] == 1 else 256
    ours = BoxTree(boxes, product.left, leaf_size)
    theirs = ours if product.right is None else BoxTree(boxes, product.right, leaf_size)
    entries = Product(ours.points, None if theirs is ours else theirs.points).members.astype(np.uint64)
    stride = int(np.clip(TASK_COST * ours.leaves / (product.pairs * work.plan.pair_cost + 1), 2, 64))

    def leaves_from(first: int) -> Task:
        yield from _scan(work, entries, ours.pair_ranges(theirs, first, min(first + stride, ours.leaves)))

    yield from map(leaves_from, range(0, ours.leaves, stride))


def _scan(work: Workspace, entries: np.ndarray, pair_ranges: np.ndarray) -> Task:
    for left, right in work.scan(entries, pair_ranges):
        yield points_at(entries, left), points_at(entries, right)
