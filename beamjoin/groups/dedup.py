"""Deduplication. A component of two is decided by its link, and each larger one by a greedy pass on one worker.

A *removal* says that its ``row`` is dropped for the row ``kept``, with that row's ``id`` and their ``score``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core import seeds
from beamjoin.core.block import RIGHT, PairBlock, arrow_of, take_ids
from beamjoin.core.classes import classes_of
from beamjoin.core.columns import Columns, TakenPoints
from beamjoin.core.runs import order_of
from beamjoin.errors import InputError
from beamjoin.exchange.blocks import BlockIndex, Blocks
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, Stats
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.messages import Hold, Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.groups import stats
from beamjoin.groups.components import LABELS, LARGEST, Components, mean_bytes
from beamjoin.groups.duplicates import BLOCKS, Collapse, CollapsedBlock, CollapsedRef
from beamjoin.groups.keep import Keep, ranked
from beamjoin.groups.survivors import GreedyPass
from beamjoin.metrics import Metric
from beamjoin.phases.join import PairSource
from beamjoin.phases.prepare import prepared
from beamjoin.read.second_pass import Selection
from beamjoin.settings import Settings

#: Components are packed into groups of about this much for the greedy pass, or of half a tile if that is less.
GROUP_BYTES = 32 << 20
#: One worker holds all the distinct points of a component. A larger ``tile_bytes`` raises this limit.
LARGEST_COMPONENT_BYTES = 2 << 30
_MEMBERS, _REMOVALS, _INHERITED = "members of components", "removals", "removals of followers"

_Results = Iterator[Send | Hold | Counters]


class Deduplicated(NamedTuple):
    """The outputs of deduplication, for the blocks of the new input.

    Attributes:
        kept: For each block, the Selection of the rows that stay: its keep mask.
        removed: (block id, table of ``id``, ``kept_id`` and the score).
        pairs: PairBlocks whose right row was dropped for the left one.
    """

    kept: beam.PCollection
    removed: beam.PCollection
    pairs: beam.PCollection


@dataclass(frozen=True)
class Dedup:
    """The steps of deduplication. Of two inputs the first is new, and the second is old and loses no row."""

    metric: Metric
    settings: Settings
    keep: Keep

    def add_to(
        self, graph: Graph, source: PairSource, blocks: Blocks, column: beam.PCollection | None = None
    ) -> Deduplicated:
        """``column`` has (block id, table of one column) for each new block, if the keep rule names a column."""
        keep, only_against = self.keep, self.keep.only_against
        if only_against and blocks.inputs == 1:
            raise InputError("only_against needs old rows to compare with, which against names")
        if keep.column is not None and column is None:
            raise InputError(f"keep='{keep.rule}:{keep.column}' needs rows that have the column {keep.column!r}")
        metric, blocks = prepared(graph, self.metric, blocks)
        steps = Dedup(metric, graph.context.resolve(self.settings), keep)

        collapse = Collapse(metric, steps.settings, keep, blocks.inputs, with_ids=False, collapses=source.by_points)
        collapsed = collapse.add_to(graph, blocks.refs if column is None else ranked(graph, keep, blocks.refs, column))
        joins = [("Within", collapsed.new)] * (not only_against) + [("Against", collapsed.both)] * (blocks.inputs == 2)
        links = [source.pairs(graph.scope(name), metric, live, mode="links").blocks for name, live in joins]
        group_bytes = min(graph.context.scaled(GROUP_BYTES), steps.settings.tile_cap / 2)
        labels = Components(group_bytes, keep.rule != "first", only_against).add_to(graph, links, collapsed)

        streams, totals = [collapsed.waiting, labels], collapsed.totals
        for label, step, reads in (
            ("SendMembers", steps._send_members, [BLOCKS, LABELS, LARGEST]),
            ("GreedyPass", steps._greedy_pass, [_MEMBERS]),
            ("DecideLeaders", steps._decide_leaders, [BLOCKS, _REMOVALS]),
        ):
            streams = [exchange(graph, label, streams, step, totals, reads=reads).main]
        reads = [BLOCKS, _INHERITED]
        decided = exchange(graph, "Decide", streams, steps._decide, totals, reads=reads, outputs=["removed", "pairs"])
        graph.report(_with_removed)
        return Deduplicated(decided.main, decided["removed"], decided["pairs"])

    def _send_members(self, context: ExecutionContext, inbox: Inbox, totals: Counters) -> _Results:
        """Sends the rows of large components to their greedy pass, and lets the first row of each pair drop the other.

        If ranks decide which is the first, each row sends that removal as a claim, and its partner compares the ranks.
        """
        ref: CollapsedRef = inbox.value(BLOCKS)
        block, labels, is_old = ref.get(context.store), inbox.rows(LABELS), inbox.key >= RIGHT
        yield stats.named(inbox.rows(LARGEST), inbox.key, block.ids)
        if not is_old:
            yield ref.held(context.store)
        if labels is None:
            return
        may_win = (labels["partner"] > labels["row"]) | (is_old or block.ranks is not None)
        pairs = labels.take(np.flatnonzero((labels["distinct"] == 2) & (labels["partner"] < RIGHT) & may_win))
        removals = _as_kept(block, pairs["row"] - inbox.key, totals, with_ranks=True)
        is_claim = None if block.ranks is None else np.ones(len(pairs), bool)
        removals = removals.changed(row=pairs["partner"], score=pairs["score"], is_claim=is_claim)
        yield _to_blocks(_REMOVALS, removals, totals)

        if large := labels.take(np.flatnonzero(labels["distinct"] > 2)):
            self._check_size(block, large, mean_bytes(totals))
            positions = (large["row"] - inbox.key).astype(np.int32)
            points = TakenPoints(context.store.get(ref.block.stored).points, positions)
            members = _as_kept(block, positions, totals, with_ranks=True).changed(root=large["root"], points=points)
            yield Send(_MEMBERS, members, large["group"], inbox.key, source=ref.block.stored)

    def _check_size(self, block: CollapsedBlock, labels: Columns, point_bytes: float) -> None:
        limit = max(LARGEST_COMPONENT_BYTES, self.settings.tile_cap)
        for at in np.flatnonzero((labels["distinct"] * point_bytes > limit) & (labels["root"] == labels["row"])):
            size, name = labels["distinct"][at], block.ids[int(labels["row"][at] - block.first_row)].as_py()
            raise InputError(
                f"the {size:,} distinct rows linked to row {name!r} take about {size * point_bytes / 2**20:,.0f} MiB, "
                "and one worker must hold them; raise tile_bytes above that, or choose a stricter bound"
            )

    def _greedy_pass(self, context: ExecutionContext, inbox: Inbox, totals: Counters) -> _Results:
        context.status.advance("choosing the rows that stay")
        members = inbox.rows(_MEMBERS, context.threads)
        assert members is not None
        components, old = classes_of(members["root"])[0].astype(np.int64), members["kept"] >= RIGHT
        order = self.keep.order(members.get("rank"), members["kept"])
        order = order[order_of((2 * components + ~old)[order])]
        members, seed = members.take(order), seeds.derive(self.settings.seed, "walk")
        greedy = GreedyPass(self.metric, members["points"], components[order], seed, context.threads, context.status)
        earlier, later, scores = greedy.removals(old[order], self.keep.only_against)
        removals = Columns(kept=members["kept"], id=members["id"]).take(earlier)
        yield _to_blocks(_REMOVALS, removals.changed(row=members["kept"][later], score=scores), totals)

    def _decide_leaders(self, context: ExecutionContext, inbox: Inbox, totals: Counters) -> _Results:
        ref: CollapsedRef = inbox.value(BLOCKS)
        block = ref.get(context.store)
        removals = _together(block, totals, inbox.rows(_REMOVALS))
        if removals.get("is_claim") is not None:
            lost = removals["is_claim"].copy()
            lost[lost] = ~self._wins(block, removals.take(np.flatnonzero(lost)))
            removals = removals.changed(rank=None, is_claim=None).take(np.flatnonzero(~lost))
        if followers := block.followers:
            passed, heirs = self._passed_on(block, removals, followers["leader"], totals)
            yield _to_blocks(_INHERITED, passed.changed(row=followers["row"][heirs]), totals)
        yield ref.held(context.store, removals)

    def _wins(self, block: CollapsedBlock, claims: Columns) -> np.ndarray:
        """Whether the keep rule puts each claimant before the row that it claims."""
        assert block.ranks is not None
        own = take_ids(block.ranks, claims["row"] - block.first_row)
        rows = np.concatenate([claims["kept"], claims["row"]])
        order = self.keep.order(pa.concat_arrays([claims["rank"], own]), rows)
        turns = np.empty(len(order), np.int64)
        turns[order] = np.arange(len(order))
        return turns[: len(own)] < turns[len(own) :]

    def _passed_on(
        self, block: CollapsedBlock, removals: Columns, heads: np.ndarray, totals: Counters
    ) -> tuple[Columns, np.ndarray]:
        """Removals for duplicates of these heads, still without their rows, and which of the duplicates gets each.

        A duplicate is dropped for the same row as its head, or for the head itself if that stays.
        """
        of_head = _removal_of(block, removals)[heads]
        shared, own = np.flatnonzero(of_head >= 0), np.flatnonzero((of_head < 0) & (not self.keep.only_against))
        for_heads = _as_kept(block, heads[own], totals).changed(score=block.scores_of(heads[own]))
        passed = Columns.concatenate([removals.changed(row=None).take(of_head[shared]), for_heads])
        return passed, np.concatenate([shared, own])

    def _decide(
        self, context: ExecutionContext, inbox: Inbox, totals: Counters
    ) -> Iterator[Selection | Output | Counters]:
        ref: CollapsedRef = inbox.value(BLOCKS)
        block = ref.get(context.store)
        removals = _together(block, totals, ref.get_found(context.store), inbox.rows(_INHERITED))
        duplicates = block.duplicates
        passed, heirs = self._passed_on(block, removals, block.heads[duplicates], totals)
        removals = _together(block, totals, removals, passed.changed(row=duplicates[heirs] + inbox.key))

        of_row = _removal_of(block, removals)
        dropped = np.flatnonzero(of_row >= 0)
        removals, ids = removals.take(of_row[dropped]), take_ids(block.ids, dropped)
        columns = [ids, removals["id"], arrow_of(removals["score"])]
        yield Selection.put(context.store, inbox.key, of_row < 0)
        yield Output("removed", (inbox.key, pa.Table.from_arrays(columns, ["id", "kept_id", self.metric.score_name])))
        if len(dropped):
            yield Output("pairs", PairBlock(removals["kept"], removals["row"], removals["id"], ids, removals["score"]))
        yield Counters.of(kept=len(of_row) - len(dropped), removed=len(dropped))


def _as_kept(block: CollapsedBlock, positions: np.ndarray, totals: Counters, with_ranks: bool = False) -> Columns:
    """Rows as removals name them. Their ids are text if the old and the new input have different types."""
    ids, id_types = take_ids(block.ids, positions), BlockIndex.in_counters(totals).id_types.values()
    return Columns(
        kept=positions.astype(np.int64) + block.first_row,
        id=ids if all(each == ids.type for each in id_types) else ids.cast(pa.string()),
        rank=take_ids(block.ranks, positions) if with_ranks and block.ranks is not None else None,
    )


def _together(block: CollapsedBlock, totals: Counters, *removals: Columns | None) -> Columns:
    nobody = np.empty(0, np.int64)
    none = _as_kept(block, nobody, totals).changed(row=nobody, score=np.empty(0))
    return Columns.concatenate([none, *(part for part in removals if part is not None)])


def _removal_of(block: CollapsedBlock, removals: Columns) -> np.ndarray:
    """For each row of the block, the position of its removal, or -1."""
    positions = np.full(len(block.ids), -1)
    positions[removals["row"] - block.first_row] = np.arange(len(removals))
    return positions


def _to_blocks(channel: str, removals: Columns, totals: Counters) -> Send:
    return Send(channel, removals, BlockIndex.in_counters(totals).block_of(removals["row"]))


def _with_removed(earlier: Stats, counters: Counters) -> Stats:
    return stats.with_clusters(earlier, counters) | {name: counters.sums[name] for name in ("kept", "removed")}
