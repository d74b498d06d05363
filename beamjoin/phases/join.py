"""Sources of near pairs. The join itself is one: the four phases in a row."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import apache_beam as beam

from beamjoin.exchange.blocks import Blocks
from beamjoin.exchange.counters import Counters, Stats
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.metrics import Metric
from beamjoin.phases.emit_keys.transform import EmitKeys
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.phases.estimate_levels.planner import LARGEST_SAMPLE
from beamjoin.phases.estimate_levels.transform import EstimateLevels, planned
from beamjoin.phases.filter_active_keys.transform import FilterActiveKeys
from beamjoin.phases.join_buckets import stats
from beamjoin.phases.join_buckets.transform import JoinBuckets
from beamjoin.phases.prepare import prepared
from beamjoin.settings import Settings


class Pairs(NamedTuple):
    """What a source of pairs gives.

    Attributes:
        blocks: PairBlocks, with each pair once. The left row is the earlier one, or that of the first input.
        both_ways: In a self-join each row is on the left of its own best pairs instead, so a pair may come twice.
        audited: PairBlocks among which are the true best pairs of some rows, if there is an audit of them.
    """

    blocks: beam.PCollection
    both_ways: bool = False
    audited: beam.PCollection | None = None


class PairSource(Protocol):
    """Whatever tells which rows are near. Cluster, dedup and the matching options take their pairs from one.

    Attributes:
        by_points: Whether rows with equal points have the same partners, so that one of them can stand for all.
    """

    by_points: ClassVar[bool]

    def pairs(self, graph: Graph, metric: Metric, blocks: Blocks, mode: str = "pairs", top: int | None = None) -> Pairs:
        """Add the steps that find the pairs among the rows that are not marked empty.

        ``mode`` and ``top`` say, as for JoinBuckets, which pairs are needed. A source may give all of them regardless.
        """


@dataclass(frozen=True)
class Join:
    """The adaptive LSH join as a source of pairs. It adds its counts to the graph's stats."""

    settings: Settings
    by_points: ClassVar[bool] = True

    def pairs(self, graph: Graph, metric: Metric, blocks: Blocks, mode: str = "pairs", top: int | None = None) -> Pairs:
        estimating = EstimateLevels(metric, **dataclasses.asdict(self.settings))._within(graph, blocks.inputs)
        levels = graph.apply("EstimateLevels", blocks.refs, estimating)
        keys = graph.apply("EmitKeys", levels, EmitKeys()._within(graph))
        kept = graph.apply("FilterActiveKeys", keys, FilterActiveKeys()._within(graph))
        found = graph.apply("JoinBuckets", levels | keys | kept, JoinBuckets(mode=mode, top=top)._within(graph))
        return Pairs(found["pairs"], top is not None, found.get("audited") if self.settings.audit else None)


def forecast(graph: Graph, metric: Metric, blocks: Blocks, settings: Settings) -> None:
    """Add what a join is expected to do to the graph's stats, without joining."""
    metric, blocks = prepared(graph, metric, blocks)
    graph.report(_forecast, Broadcast.of_one(planned(graph, metric, settings, blocks, LARGEST_SAMPLE)))


def _forecast(earlier: Stats, _counters: Counters, plan: Plan) -> Stats:
    return earlier | stats.of_plan(plan)
