"""Clusters: the connected components of the near pairs, each named after its first row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import PairBlock, take_ids
from beamjoin.core.columns import Columns
from beamjoin.exchange.blocks import BlockIndex, Blocks
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.messages import Hold, Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.groups import stats
from beamjoin.groups.components import LABELS, LARGEST, Components
from beamjoin.groups.duplicates import BLOCKS, Collapse, CollapsedBlock, CollapsedRef
from beamjoin.groups.ids import ClusterIds
from beamjoin.groups.keep import Keep
from beamjoin.metrics import Metric
from beamjoin.phases.join import PairSource
from beamjoin.phases.prepare import prepared
from beamjoin.settings import Settings

_NAMES = "names of clusters"


class Clusters(NamedTuple):
    """The outputs of clustering.

    Attributes:
        tables: (block id, table of ``id`` and ``cluster``) for each block.
        ids: ClusterIds for each block.
        pairs: PCollections of PairBlocks with the links, which join each duplicate to its leader too.
    """

    tables: beam.PCollection
    ids: beam.PCollection
    pairs: list[beam.PCollection]


def cluster(graph: Graph, source: PairSource, metric: Metric, blocks: Blocks, settings: Settings) -> Clusters:
    """Add the steps that give each row of one input its cluster."""
    metric, blocks = prepared(graph, metric, blocks)
    collapse = Collapse(metric, settings, Keep(), 1, with_ids=True, collapses=source.by_points)
    collapsed = collapse.add_to(graph, blocks.refs)
    links = source.pairs(graph.scope("Join"), metric, collapsed.new, mode="links").blocks
    streams, reads = [collapsed.waiting, Components().add_to(graph, [links], collapsed)], [BLOCKS, LABELS, LARGEST]
    told = exchange(graph, "NameLeaders", streams, _name_leaders, collapsed.totals, reads=reads).main
    named = exchange(graph, "Name", [told], _name, reads=[BLOCKS, _NAMES], outputs=["ids", "pairs"])
    graph.report(stats.with_clusters)
    return Clusters(named.main, named["ids"], [links, named["pairs"]])


def _clusters(block: CollapsedBlock, *labels: Columns | None) -> Columns:
    """The ``root`` and the ``name`` of each row, which are its own unless its head has a label."""
    parts = [Columns(root=block.first_row + np.arange(len(block.ids)), name=block.ids)]
    source, start = np.arange(len(block.ids)), len(block.ids)
    for part in filter(None, labels):
        source[part["row"] - block.first_row] = start + np.arange(len(part))
        parts.append(Columns(root=part["root"], name=part["name"]))
        start += len(part)
    return Columns.concatenate(parts).take(source[block.heads])


def _name_leaders(context: ExecutionContext, inbox: Inbox, totals: Counters) -> Iterator[Send | Hold | Counters]:
    ref: CollapsedRef = inbox.value(BLOCKS)
    block, labels = ref.get(context.store), inbox.rows(LABELS)
    if followers := block.followers:
        leaders = followers["leader"]
        names = _clusters(block, labels).take(leaders).changed(row=followers["row"])
        names = names.changed(leader=leaders.astype(np.int64) + inbox.key, leader_id=take_ids(block.ids, leaders))
        yield Send(_NAMES, names, BlockIndex.in_counters(totals).block_of(names["row"]))
    yield ref.held(context.store, labels)
    yield stats.named(inbox.rows(LARGEST), inbox.key, block.ids)


def _name(context: ExecutionContext, inbox: Inbox) -> Iterator[tuple[int, pa.Table] | Output]:
    ref: CollapsedRef = inbox.value(BLOCKS)
    block, followed, first_row = ref.get(context.store), inbox.rows(_NAMES), inbox.key
    clusters, ids = _clusters(block, ref.get_found(context.store), followed), block.ids
    yield first_row, pa.Table.from_arrays([ids, clusters["name"]], ["id", "cluster"])
    yield Output("ids", ClusterIds(ref.block, clusters["root"] - first_row == np.arange(len(ids))))

    def links(leaders: np.ndarray, leader_ids: pa.Array, own: np.ndarray) -> Output:
        scores = block.scores_of(block.heads[own])
        return Output("pairs", PairBlock(leaders, own + first_row, leader_ids, take_ids(ids, own), scores))

    if len(own := block.duplicates):
        yield links(block.heads[own].astype(np.int64) + first_row, take_ids(ids, block.heads[own]), own)
    if followed is not None:
        yield links(followed["leader"], followed["leader_id"], followed["row"] - first_row)
