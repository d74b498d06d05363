"""Phase 2: each point emits a key for every repetition of every open level up to its own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import apache_beam as beam
import numpy as np

from beamjoin.core.columns import Columns
from beamjoin.core.runs import shards_of
from beamjoin.exchange.blocks import BlockRef
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.messages import Hold, Send
from beamjoin.exchange.store import BlobStore, Ref
from beamjoin.lsh import bits, roles
from beamjoin.phases.emit_keys.keys import KeyedBlock, count_keys
from beamjoin.phases.estimate_levels.plan import LeveledBlock
from beamjoin.phases.phase import KeysOutput, LevelsOutput, Phase

#: The channels of this phase.
ACTIVE, PASSIVE, KEYED_BLOCKS = "active keys", "passive keys", "keyed blocks"


class KeyedRef(NamedTuple):
    """A stored KeyedBlock, with what this phase counted in it."""

    block: BlockRef
    keys: Ref[Columns]
    counters: Counters

    def get(self, store: BlobStore) -> KeyedBlock:
        keys = store.get(self.keys)
        return KeyedBlock(self.block.get(store), keys["level_indexes"], keys["hashes"])


class EmitKeys(Phase):
    """Phase 2, from EstimateLevels' output to {"active", "passive", "keyed"}.

    A point is active at its own level, passive at the shallower ones, and has no keys at the deeper ones. "active" and
    "passive" carry each block's counted keys to their shards. "keyed" holds the blocks, which wait for the filter.
    """

    @beam.typehints.no_annotations
    def expand(self, levels: LevelsOutput) -> KeysOutput:
        graph = self._graph(levels["leveled"].pipeline)
        emitted = graph.step("Hash", levels["leveled"], _emit, outputs=[ACTIVE, PASSIVE], parallel=True)
        return {"active": emitted[ACTIVE], "passive": emitted[PASSIVE], "keyed": emitted.main}


def _emit(context: ExecutionContext, leveled: LeveledBlock) -> Iterator[Send | Hold]:
    block, plan, indexes = leveled.block, leveled.plan, leveled.level_indexes
    keyed = KeyedBlock(block, indexes, plan.hashes(block, plan.levels, "routing"))
    counted = count_keys(keyed, plan.levels, plan.self_join)
    shards = shards_of(bits.bucket_of_key(counted["keys"]), plan.shards)
    is_passive = roles.is_passive(bits.role_of_key(counted["keys"]))
    for channel, own in ((ACTIVE, np.flatnonzero(~is_passive)), (PASSIVE, np.flatnonzero(is_passive))):
        rows, to = (counted, shards) if len(own) == len(counted) else (counted.take(own), shards[own])
        yield Send(channel, rows, to, block.first_row, with_sender=True)

    counters = Counters.of(rows=len(block), keys_emitted=counted["counts"].sum(), estimate_bytes=leveled.estimate_bytes)
    counters.vectors["points_per_level"] = np.bincount(indexes[~block.empty], minlength=len(plan.levels))
    keys = context.store.put(Columns(level_indexes=indexes, hashes=keyed.hashes), once=True)
    yield Hold(KEYED_BLOCKS, block.first_row, KeyedRef(leveled.ref, keys, counters))
    context.status.advance("hashing", len(block), plan.rows)
