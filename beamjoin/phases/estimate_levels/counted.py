"""The paper's own estimator: every point's trial keys are counted in a shuffle, and the totals come back."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from beamjoin.core import mail
from beamjoin.core.block import RIGHT, Block
from beamjoin.core.columns import Columns
from beamjoin.core.runs import shards_of
from beamjoin.core.tally import check_counts
from beamjoin.phases.estimate_levels.partners import DEAD, BucketSizes, best_level_indexes, mean_partners
from beamjoin.phases.estimate_levels.plan import LeveledBlock, Plan
from beamjoin.runtime import steps
from beamjoin.runtime.common import Phase


class CountPartners(Phase):
    """From {"plan", "blocks"} to LeveledBlocks."""

    def expand(self, made: Any) -> Any:
        plan, threads = beam.pvalue.AsSingleton(made["plan"]), self.threads_for(made["plan"].pipeline)
        totals = (
            made["blocks"]
            | "Count" >> steps.Send(_count, plan, threads=threads)
            | "ByShard" >> beam.GroupByKey()
            | "Total" >> steps.Send(_total, plan, threads=threads)
        )
        homes = made["blocks"] | "ByFirstRow" >> steps.Map(_at_home, gives=steps.KEYED)
        return (
            (homes, totals) | "BackHome" >> beam.CoGroupByKey() | "Choose" >> steps.Map(_choose, plan, threads=threads)
        )


def _at_home(block: Block) -> tuple[int, Block]:
    return block.first_row, block


def _names(block: Block, plan: Plan) -> np.ndarray:
    return plan.trial_buckets(block, plan.levels)[~block.empty]


def _count(block: Block, plan: Plan) -> Iterator[mail.Mail]:
    if len(plan.levels) > 1:
        own = BucketSizes.of(_names(block, plan))
        rows, shards = Columns(names=own.names, counts=own.counts), shards_of(own.names, plan.shards)
        yield mail.Mail(rows, shards, block.first_row, plan.blocks, plan.shards, signed=True)


def _total(group: Any, plan: Plan) -> Iterator[mail.Mail]:
    rows = mail.opened(group[1])
    names, counts, is_right = rows["names"], rows["counts"], rows["sender"] >= RIGHT
    left, right = (BucketSizes.total(names[side], counts[side]).look_up(names) for side in (~is_right, is_right))
    partners = left - 1 if plan.self_join else np.where(is_right, left, right)
    answers = Columns(names=names, counts=np.minimum(partners, 2**32 - 1).astype(np.uint32))
    yield mail.Mail(answers, rows["sender"], group[0], plan.shards, plan.blocks)


def _choose(group: Any, plan: Plan) -> LeveledBlock:
    _, (blocks, lots) = group
    check_counts("blocks", 1, len(blocks))
    block, size = blocks[0], 0
    level_indexes = np.where(block.empty, DEAD, 0).astype(np.int8)
    if len(plan.levels) > 1 and not block.empty.all():
        names = _names(block, plan)
        check_counts("trial keys", len(BucketSizes.of(names).names), sum(len(lot.rows) for lot in lots))
        answers = mail.opened(lots)
        partners, size = BucketSizes.total(answers["names"], answers["counts"]), answers.nbytes
        level_indexes[~block.empty] = best_level_indexes(
            mean_partners(partners.look_up(names), plan.levels), plan.levels
        )
    return LeveledBlock(block, level_indexes, 2 * size)
