"""From links to each linked row's connected component, in a fixed number of shuffles.

Records first meet in shards of consecutive rows. Each open part then moves to the least row on a link that leaves it,
as in Borůvka's algorithm. One such move completes every pair, every clique and every star round its first row, and a
second nearly all other small components. One worker merges the parts that are still open, each contracted to one node.
A small input has one shard, which settles everything at once.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.core.columns import Columns
from beamjoin.core.points import offsets_of
from beamjoin.core.runs import shards_of
from beamjoin.exchange.blocks import BlockIndex
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, check_counts
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.messages import Hold, Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.groups import forest, stats
from beamjoin.groups.duplicates import RECORDS, SHARD_ROWS, Collapsed, to_first_shards

#: The channels on which blocks learn the components of their linked rows, and which of their rows name the largest.
LABELS, LARGEST = "labels", "largest clusters"
_SETTLED, _OPEN, _CONTRACTED, _MERGED = "settled parts", "open parts", "contracted parts", "merged parts"
_MOVES = 2

_Results = Iterator[Send | Hold | Counters]


def mean_bytes(totals: Counters) -> float:
    """What a distinct point takes in the greedy pass."""
    return totals.sums["distinct_bytes"] / max(totals.sums["distinct_points"], 1) + 32


@dataclass(frozen=True)
class Components:
    """The steps that find the connected components.

    Attributes:
        group_bytes: For dedup, how much of the components goes to one greedy pass. With None, links have ids.
        ranked: Whether a leader may come after its duplicates.
        only_against: Whether new rows are like old ones, whose duplicates are linked only through the other input.
    """

    group_bytes: float | None = None
    ranked: bool = False
    only_against: bool = False

    def add_to(self, graph: Graph, links: list[beam.PCollection], collapsed: Collapsed) -> beam.PCollection:
        """A stream of LABELS, as ``forest.labelled`` gives them, and of LARGEST. A link may come more than once."""
        streams = [graph.step(f"DealLinks{k}", own, self._deal, parallel=True).main for k, own in enumerate(links)]
        streams, totals = [collapsed.records, *streams], collapsed.totals
        if graph.context.is_small:
            return exchange(graph, "Settle", streams, self._settle_all, totals, reads=[RECORDS]).main
        for move in range(_MOVES):
            streams = [exchange(graph, f"Move{move}", streams, self._move, totals, reads=[RECORDS]).main]
        contracted = exchange(graph, "Contract", streams, self._contract, totals, reads=[RECORDS]).main
        merged = exchange(graph, "MergeParts", [contracted], self._merge, totals, reads=[_CONTRACTED]).main
        return exchange(graph, "Label", [merged], _label, totals, reads=[_SETTLED, _OPEN, _MERGED]).main

    def _deal(self, context: ExecutionContext, links: PairBlock) -> _Results:
        rows, with_ids = np.concatenate([links.left_rows, links.right_rows]), self.group_bytes is None
        records = Columns(
            row=rows,
            other=np.concatenate([links.right_rows, links.left_rows]),
            duplicates=np.zeros(len(rows), np.int64),
            first=rows if self.ranked else None,
            id=pa.concat_arrays([links.left_ids, links.right_ids]) if with_ids else None,
            score=None if with_ids else np.tile(links.scores, 2),
        )
        yield to_first_shards(context, records)
        yield Counters.of(links=len(links))

    def _group_points(self, totals: Counters) -> int | None:
        return None if self.group_bytes is None else int(self.group_bytes / mean_bytes(totals)) + 1

    def _settle(
        self, context: ExecutionContext, inbox: Inbox, totals: Counters
    ) -> Generator[Send | Counters, None, tuple[forest.Parts, Columns]]:
        """Counts a shard's whole components. Returns all its parts, and the labels of the whole ones."""
        context.status.advance("connecting rows")
        records = inbox.rows(RECORDS)
        assert records is not None
        parts = forest.Parts(records)
        table, whole = parts.table, ~parts.is_open
        counted = whole & ((table["distinct"] > 1) | ((table["root"] < RIGHT) & (not self.only_against)))
        yield from _counted(table.changed(name=None).take(np.flatnonzero(counted)), totals)
        return parts, forest.labelled(parts.members(whole), forest.grouped(table, whole, self._group_points(totals)))

    def _settle_all(self, context: ExecutionContext, inbox: Inbox, totals: Counters) -> _Results:
        parts, labels = yield from self._settle(context, inbox, totals)
        check_counts("parts of components", len(parts.is_open), int((~parts.is_open).sum()))
        yield _to_blocks(labels, totals)

    def _move(self, context: ExecutionContext, inbox: Inbox, totals: Counters) -> _Results:
        parts, labels = yield from self._settle(context, inbox, totals)
        yield Hold(_SETTLED, inbox.key, context.store.put(labels, once=True))
        records, meeting = parts.onward()
        shards = sum(BlockIndex.in_counters(totals).rows) // context.scaled(SHARD_ROWS) + 1
        yield Send(RECORDS, records, shards_of(meeting, shards), inbox.key)

    def _contract(self, context: ExecutionContext, inbox: Inbox, totals: Counters) -> _Results:
        parts, labels = yield from self._settle(context, inbox, totals)
        yield Hold(_SETTLED, inbox.key, context.store.put(labels, once=True))
        if parts.is_open.any():
            members, among_open = parts.members(parts.is_open), np.cumsum(parts.is_open, dtype=np.int32) - 1
            members, table = members.changed(part=among_open[members["part"]]), parts.table
            stored = [members, table.take(np.flatnonzero(parts.is_open)), Columns(ties=parts.ties())]
            refs = context.store.put_all(stored, once=True)
            yield Hold(_OPEN, inbox.key, refs[0])
            yield Hold(_CONTRACTED, 0, (inbox.key, refs[1], refs[2]))

    def _merge(self, context: ExecutionContext, inbox: Inbox, totals: Counters) -> _Results:
        (shards, part_refs, tie_refs), store = zip(*inbox.values(_CONTRACTED), strict=True), context.store
        parts: list[Columns] = store.get_all(part_refs)
        ties: list[Columns] = store.get_all(tie_refs)
        components, of_part = forest.merge(Columns.concatenate(parts), [own["ties"] for own in ties])
        yield from _counted(components, totals)
        components = forest.grouped(components.changed(size=None, first=None), True, self._group_points(totals))
        edges = offsets_of(np.array([len(own) for own in parts]))
        for shard, own in zip(shards, np.split(of_part, edges[1:-1]), strict=True):
            yield Hold(_MERGED, shard, store.put(components.take(own), once=True))


def _counted(components: Columns, totals: Counters) -> Iterator[Counters | Send]:
    counters, largest = stats.of_components(components)
    yield counters
    yield Send(LARGEST, largest, BlockIndex.in_counters(totals).block_of(largest["first"]))


def _label(context: ExecutionContext, inbox: Inbox, totals: Counters) -> Iterator[Send]:
    labels, members, merged = (context.store.get_all(inbox.values(name)) for name in (_SETTLED, _OPEN, _MERGED))
    check_counts("shards with open parts", len(members), len(merged))
    yield _to_blocks(Columns.concatenate([*labels, *map(forest.labelled, members, merged)]), totals)


def _to_blocks(labels: Columns, totals: Counters) -> Send:
    return Send(LABELS, labels, BlockIndex.in_counters(totals).block_of(labels["row"]))
