"""Phase 3: the active-key filter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import apache_beam as beam

from beamjoin.core.columns import Columns
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.messages import Inbox
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.exchange.store import BlobStore, Ref
from beamjoin.lsh import roles
from beamjoin.phases.emit_keys.transform import ACTIVE, PASSIVE
from beamjoin.phases.filter_active_keys.filter import KeptBuckets, keep_active
from beamjoin.phases.phase import FilterOutput, KeysOutput, Phase


class KeptRef(NamedTuple):
    """A shard's stored KeptBuckets, with what this phase counted in it."""

    shard: int
    counted: Ref[Columns]
    signatures: Ref[Columns]
    counters: Counters

    def get(self, store: BlobStore) -> KeptBuckets:
        return KeptBuckets(self.shard, store.get(self.counted), store.get(self.signatures)["signatures"])


class FilterActiveKeys(Phase):
    """Phase 3, from EmitKeys' output to {"kept": a KeptRef for each shard, "shard_tallies": their Counters}.

    It drops the keys whose bucket has no active point, or no partner for them. No points move here.
    """

    @beam.typehints.no_annotations
    def expand(self, keys: KeysOutput) -> FilterOutput:
        graph, streams = self._graph(keys["active"].pipeline), [keys["active"], keys["passive"]]
        kept = exchange(graph, "Filter", streams, _filter, reads=[ACTIVE, PASSIVE], outputs=["totals"], cogroup=True)
        return {"kept": kept.main, "shard_tallies": kept["totals"]}


def _filter(context: ExecutionContext, inbox: Inbox) -> Iterator[KeptRef | Output]:
    counted = Columns.concatenate([rows for rows in map(inbox.rows, (ACTIVE, PASSIVE)) if rows is not None])
    (kept, counts), size = keep_active(inbox.key, counted), counted.nbytes - counted["sender"].nbytes
    counters = Counters.of(keys_filtered=counted["counts"].sum(), keys_kept=counts.sum(), key_bytes=size)
    counters.sums["candidates"] = int(roles.pairs_in(counts).sum())
    counters.peaks["shard_bytes"] = size
    refs = context.store.put_all([kept.counted, Columns(signatures=kept.signatures)], once=True)
    yield KeptRef(inbox.key, refs[0], refs[1], counters)
    yield Output("totals", counters)
    context.status.advance("filtering keys", counters.sums["keys_filtered"])
