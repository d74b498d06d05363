"""The paper's own estimator: every point's trial keys are counted in a shuffle, and the totals come back."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import apache_beam as beam
import numpy as np

from beamjoin.core.block import RIGHT, Block
from beamjoin.core.columns import Columns
from beamjoin.core.runs import shards_of
from beamjoin.exchange.blocks import BlockRef, Blocks
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import check_counts
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.shuffle import Ask, lookup
from beamjoin.phases.estimate_levels.partners import DEAD, BucketSizes, best_level_indexes, mean_partners
from beamjoin.phases.estimate_levels.plan import LeveledBlock, Plan


def leveled(graph: Graph, blocks: Blocks, plan: Broadcast) -> beam.PCollection:
    """Add the steps that give the LeveledBlocks."""
    answer = partial(_partners, blocks.inputs == 1)
    return lookup(graph, "CountPartners", blocks.refs, _ask, answer, _choose, ([plan], [], [plan])).main


def _buckets(block: Block, plan: Plan) -> np.ndarray:
    """(live points, repetitions) of bucket ids. With one level there is nothing to choose, and so there are none."""
    if len(plan.levels) == 1:
        return np.empty((0, 0), np.uint64)
    return plan.trial_buckets(block, plan.levels)[~block.empty]


def _ask(context: ExecutionContext, ref: BlockRef, plan: Plan) -> Iterator[Ask]:
    own = BucketSizes.of(_buckets(ref.get(context.store), plan))
    yield Ask(ref.first_row, ref, Columns(buckets=own.buckets, counts=own.counts), shards_of(own.buckets, plan.shards))


def _partners(self_join: bool, rows: Columns) -> Columns:
    buckets, counts, is_right = rows["buckets"], rows["counts"], rows["sender"] >= RIGHT
    left, right = (BucketSizes.total(buckets[side], counts[side]).look_up(buckets) for side in (~is_right, is_right))
    partners = left - 1 if self_join else np.where(is_right, left, right)
    return rows.changed(counts=np.minimum(partners, 2**32 - 1).astype(np.uint32))


def _choose(context: ExecutionContext, ref: BlockRef, answers: Columns | None, plan: Plan) -> Iterator[LeveledBlock]:
    block = ref.get(context.store)
    buckets, indexes = _buckets(block, plan), np.where(block.empty, DEAD, 0).astype(np.int8)
    check_counts("trial keys", len(BucketSizes.of(buckets).buckets), len(answers or ()))
    if answers is not None:
        partners = BucketSizes.total(answers["buckets"], answers["counts"]).look_up(buckets)
        indexes[~block.empty] = best_level_indexes(mean_partners(partners, plan.levels), plan.levels)
    yield LeveledBlock(ref, block, indexes, plan, 0 if answers is None else 2 * answers.nbytes)
