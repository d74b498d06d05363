"""The matching options, applied to any source of pairs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa

from beamjoin.exchange.blocks import Blocks, index_of
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, Stats
from beamjoin.exchange.graph import Graph
from beamjoin.matching.arrange import Arrange
from beamjoin.matching.carry import Carry
from beamjoin.matching.matches import Matches
from beamjoin.matching.one_to_one import one_to_one
from beamjoin.matching.options import Matching
from beamjoin.metrics import Metric
from beamjoin.phases.join import Pairs, PairSource


class Matched(NamedTuple):
    """The outputs of matching.

    Attributes:
        tables: (order, table), which have the left rows in order and each one's best pair first.
        pairs: The chosen pairs as PairBlocks.
    """

    tables: beam.PCollection
    pairs: beam.PCollection


def match(
    graph: Graph,
    source: PairSource,
    metric: Metric,
    blocks: Blocks,
    matching: Matching,
    id_types: Sequence[pa.DataType] = (),
    carry: Carry | None = None,
) -> Matched:
    """Add the steps that choose among the source's pairs. ``id_types`` are the inputs', if they are known."""
    index, top, id_types = index_of(graph, blocks), matching.top, id_types or [pa.null()] * blocks.inputs
    pairs = source.pairs(graph.scope("Join"), metric, blocks, top=top)
    if matching.one_to_one:
        offered = pairs.blocks
        if top is not None:
            offered = Arrange(metric, id_types, top).add_to(graph.scope("Top"), pairs, blocks, index).pairs
        pairs, top = Pairs(one_to_one(graph.scope("OneToOne"), metric, offered, blocks.inputs == 1, index)), None

    carried_bytes = () if carry is None else carry.carried.pair_bytes
    arrange = Arrange(metric, id_types, top, matching.keep_unmatched, matching.one_to_one, carried_bytes)
    arranged = arrange.add_to(graph, pairs, blocks, index)
    graph.report(partial(_with_options, matching))
    if carry is None:
        return Matched(graph.plain_step("Tables", arranged.matches, _table_of), arranged.pairs)
    return Matched(carry.to_matches(graph.scope("Carry"), arranged.matches, index), arranged.pairs)


def _with_options(matching: Matching, earlier: Stats, _counters: Counters) -> Stats:
    return earlier | {"top": matching.top, "one_to_one": matching.one_to_one}


def _table_of(_context: ExecutionContext, keyed: tuple[int, Matches]) -> Iterator[tuple[int, pa.Table]]:
    yield keyed[0], keyed[1].table
