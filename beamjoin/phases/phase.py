"""What the four phases share: their base class, and the dicts of PCollections that pass between them."""

from __future__ import annotations

from typing import Self, TypedDict

import apache_beam as beam

from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.graph import Graph
from beamjoin.settings import Settings


class LevelsOutput(TypedDict):
    """What EstimateLevels gives: one ``Plan``, and a ``LeveledBlock`` for each block."""

    plan: beam.PCollection
    leveled: beam.PCollection


class KeysOutput(TypedDict):
    """What EmitKeys gives: messages of counted keys for the shards, and the blocks, which wait for the filter."""

    active: beam.PCollection
    passive: beam.PCollection
    keyed: beam.PCollection


class FilterOutput(TypedDict):
    """What FilterActiveKeys gives: a ``KeptRef`` for each shard, and the Counters of all shards."""

    kept: beam.PCollection
    shard_tallies: beam.PCollection


class EarlierOutputs(LevelsOutput, KeysOutput, FilterOutput):
    """What JoinBuckets takes: the three dicts before it, merged."""


class PairsOutput(TypedDict, total=False):
    """What JoinBuckets gives: PairBlocks, one dict of stats, and under ``top`` the audited rows' true best pairs."""

    pairs: beam.PCollection
    stats: beam.PCollection
    audited: beam.PCollection


class Phase(beam.PTransform):
    """One of the four phases of a join.

    A phase that a user applies has a graph of its own. Its arrays travel inline, because a later step of the user's may
    read them at any time.
    """

    def __init__(self, threads: int | None = None) -> None:
        super().__init__()
        self._threads = Settings(threads=threads).threads
        self._outer: Graph | None = None

    def _within(self, graph: Graph) -> Self:
        """Make this phase part of a larger graph, whose store it shares and whose last step gives the stats."""
        self._outer = graph.inside_transform()
        return self

    def _graph(self, pipeline: beam.Pipeline) -> Graph:
        return self._outer or Graph(pipeline, ExecutionContext.of(pipeline, self._threads))
