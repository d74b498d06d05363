"""Phase 2: each point emits a key for every repetition of every open level up to its own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np

from beamjoin.core import progress
from beamjoin.core.mail import Mail
from beamjoin.core.runs import shards_of
from beamjoin.core.tally import Tally
from beamjoin.lsh import bits, roles
from beamjoin.phases.emit_keys.keys import KeyedBlock, count_keys
from beamjoin.phases.estimate_levels.plan import LeveledBlock, Plan
from beamjoin.runtime import steps
from beamjoin.runtime.common import Phase


class EmitKeys(Phase):
    """From EstimateLevels' output to {"active", "passive", "keyed"}.

    "active" and "passive" hold (shard, Lot of counted keys): a point is active at its own level, passive at those
    before, and dead, with no keys, at those after. "keyed" holds (first row, (KeyedBlock, Tally)), which waits for the
    filter.
    """

    def expand(self, levels: Any) -> Any:
        plan, threads = beam.pvalue.AsSingleton(levels["plan"]), self.threads_for(levels["plan"].pipeline)
        emitted = levels["leveled"] | "Hash" >> steps.Map(_emit, plan, threads=threads)
        return {
            "active": emitted | "Active" >> steps.Send(_with_status, False, threads=threads),
            "passive": emitted | "Passive" >> steps.Send(_with_status, True, threads=threads),
            "keyed": emitted | "Keyed" >> steps.Map(_waiting, gives=steps.KEYED),
        }


class _Emitted(NamedTuple):
    keyed: KeyedBlock
    tally: Tally
    mail: Mail


def _emit(leveled: LeveledBlock, plan: Plan) -> _Emitted:
    block = leveled.block
    keyed = KeyedBlock(block, leveled.level_indexes, plan.hashes(block, plan.levels, "routing"))
    counted = count_keys(keyed, plan.levels, plan.self_join)
    tally = Tally.of(rows=len(block), keys_emitted=counted["counts"].sum(), estimate_bytes=leveled.estimate_bytes)
    tally.vectors["points_per_level"] = np.bincount(leveled.level_indexes[~block.empty], minlength=len(plan.levels))
    progress.advance("hashing", len(block), plan.rows)
    shards = shards_of(bits.bucket_of_key(counted["keys"]), plan.shards)
    return _Emitted(keyed, tally, Mail(counted, shards, block.first_row, plan.blocks, plan.shards, signed=True))


def _with_status(emitted: _Emitted, passive: bool) -> Iterator[Mail]:
    mail = emitted.mail
    wanted = np.flatnonzero(roles.is_passive(bits.role_of_key(mail.rows["keys"])) == passive)
    yield mail if len(wanted) == len(mail.to) else mail._replace(rows=mail.rows.take(wanted), to=mail.to[wanted])


def _waiting(emitted: _Emitted) -> Any:
    return emitted.keyed.block.first_row, (emitted.keyed, emitted.tally)
