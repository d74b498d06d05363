"""Collapses exact duplicates before the join, so that they cost nothing in keys, tiles or comparisons.

Within a block, each class of equal points has a *head*: the row that the keep rule puts first. The heads of all blocks
meet by their 128-bit fingerprints. The first among equal heads is the class's *leader*, and the others are its
*followers*. So a flood of one value takes one entry for each block. Only leaders stay live for the join, and in the end
the other rows get their leader's result.

The two inputs of a dedup are collapsed apart: an old row always stays, and so cannot stand for a new one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import Block, take_ids
from beamjoin.core.classes import classes_of, least, one_of, total
from beamjoin.core.columns import Columns
from beamjoin.core.runs import shards_of
from beamjoin.exchange.blocks import BlockIndex, BlockRef, Blocks
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.messages import Hold, Send
from beamjoin.exchange.shuffle import Ask, lookup
from beamjoin.exchange.step import Output
from beamjoin.exchange.store import BlobStore, Ref
from beamjoin.groups.keep import Keep, RankedRef
from beamjoin.groups.stats import AuditedDuplicates
from beamjoin.metrics import Metric
from beamjoin.settings import Settings

#: Fingerprints, links and ids are dealt to shards of about so many rows.
SHARD_ROWS = 1 << 20
#: The channels for the blocks that wait, and for the records of ``forest``.
BLOCKS, RECORDS = "blocks", "records"


@dataclass(frozen=True, eq=False)
class CollapsedBlock:
    """What is known of a block's duplicates.

    Attributes:
        ranks: What the keep rule orders the rows by, if anything.
        heads: The position of each row's head, which is its own if it has no duplicate in this block.
        followers: The ``row`` of each follower whose ``leader`` is here, with that leader's position.
        self_scores: The ``position`` of each head that has or is a duplicate, and its ``score`` against itself.
    """

    first_row: int
    ids: pa.Array
    ranks: pa.Array | None
    heads: np.ndarray
    followers: Columns
    self_scores: Columns

    @property
    def duplicates(self) -> np.ndarray:
        """The positions of the rows that are not heads."""
        return np.flatnonzero(self.heads != np.arange(len(self.heads)))

    def scores_of(self, heads: np.ndarray) -> np.ndarray:
        """The score of each of these heads against its duplicates."""
        scores = np.empty(len(self.heads))
        scores[self.self_scores["position"]] = self.self_scores["score"]
        return scores[heads]


class CollapsedRef(NamedTuple):
    """A stored CollapsedBlock. ``found`` is whatever a step has learnt about its rows and keeps for the next."""

    block: BlockRef
    parts: tuple[Ref[Columns], ...]
    found: Ref[Columns] | None = None

    def get(self, store: BlobStore) -> CollapsedBlock:
        rows, followers, scores = store.get_all(self.parts)
        ids = self.block.ids(store)
        return CollapsedBlock(self.block.first_row, ids, rows.get("rank"), rows["head"], followers, scores)

    def get_found(self, store: BlobStore) -> Columns | None:
        return None if self.found is None else store.get(self.found)

    def held(self, store: BlobStore, found: Columns | None = None) -> Hold:
        """Let the block wait for the next step, without its points."""
        stored = None if found is None else store.put(found, once=True)
        return Hold(BLOCKS, self.block.first_row, CollapsedRef(self.block.without_points(), self.parts, stored))


class Collapsed(NamedTuple):
    """The outputs of collapsing.

    Attributes:
        new, both: The first input's blocks, and both inputs' if there are two, with their duplicates marked empty.
        records: A stream with a record for each leader that has duplicates.
        waiting: A stream in which each block's CollapsedRef is held.
        totals: Counters, with the BlockIndex and the size of the distinct points.
    """

    new: Blocks
    both: Blocks
    records: beam.PCollection
    waiting: beam.PCollection
    totals: Broadcast


@dataclass(frozen=True)
class Collapse:
    """The steps that find the exact duplicates.

    Attributes:
        with_ids: Whether links are to carry their rows' ids. Otherwise the live blocks have none.
        collapses: If not, every row stays live, and the blocks are only made ready for the later steps.
    """

    metric: Metric
    settings: Settings
    keep: Keep
    inputs: int
    with_ids: bool
    collapses: bool

    def add_to(self, graph: Graph, blocks: beam.PCollection) -> Collapsed:
        """``blocks`` has BlockRefs, or RankedRefs if the keep rule names a column."""
        outputs = ["new", "both", RECORDS, "totals"]
        given = lookup(graph, "FindDuplicates", blocks, self._fingerprint, self._meet, self._mark, outputs=outputs)
        totals = graph.total("Distinct", given["totals"])
        return Collapsed(Blocks(given["new"], 1), Blocks(given["both"], 2), given[RECORDS], given.main, totals)

    def _fingerprint(self, context: ExecutionContext, given: BlockRef | RankedRef) -> Iterator[Ask]:
        ref, store = given.block if isinstance(given, RankedRef) else given, context.store
        block, ranks = ref.get(store), None
        if not block.is_right:
            context.status.advance("finding duplicates", len(block), block.input_rows)
            ranks = store.get(given.ranks)["rank"] if isinstance(given, RankedRef) else self.keep.ranks_of(block)
        live = np.flatnonzero(~block.empty & self.collapses)
        keys = _fingerprints(block).take(live, axis=0) if len(live) else np.empty((0, 2), np.uint64)
        classes, count = classes_of(keys)
        chosen = self._firsts(classes, count, live, None if ranks is None else take_ids(ranks, live))
        positions, heads = live[chosen], np.arange(len(block), dtype=np.int32)
        heads[live] = positions[classes]
        rows = Columns(
            key=keys.take(chosen, axis=0),
            position=positions.astype(np.int32),
            size=np.bincount(classes).astype(np.int32),
            first=None if self.keep.rule == "first" else block.first_row + least(classes, count, live),
            rank=None if ranks is None else take_ids(ranks, positions),
        )
        shards = shards_of(rows["key"][:, 0], block.input_rows // context.scaled(SHARD_ROWS) + 1)
        yield Ask(block.first_row, (ref, store.put(Columns(head=heads, rank=ranks), once=True)), rows, shards)

    def _firsts(self, classes: np.ndarray, count: int, rows: np.ndarray, ranks: pa.Array | None) -> np.ndarray:
        """For each class, the position of the row that the keep rule puts first."""
        order = rows
        if ranks is not None:
            shared = np.flatnonzero(np.bincount(classes)[classes] > 1)
            order = np.zeros(len(rows), np.int64)
            order[shared[self.keep.order(take_ids(ranks, shared), rows[shared])]] = np.arange(len(shared))
        return one_of(classes, count, order == least(classes, count, order)[classes])

    def _meet(self, heads: Columns) -> Columns:
        """Tells each follower and its leader the follower's ``row``, and in ``told`` their own position."""
        classes, count = classes_of(heads["key"])
        rows = heads["sender"] + heads["position"]
        leaders = self._firsts(classes, count, rows, heads.get("rank"))[classes]
        followers = np.flatnonzero(leaders != np.arange(len(rows)))
        told, about = np.concatenate([leaders[followers], followers]), np.tile(followers, 2)
        answers = Columns(row=rows, size=heads["size"], first=heads.get("first")).take(about)
        return answers.changed(told=heads["position"][told], sender=heads["sender"][told])

    def _mark(
        self, context: ExecutionContext, waiting: tuple[BlockRef, Ref[Columns]], answers: Columns | None
    ) -> Iterator[Hold | Send | Output | Counters]:
        ref, store = waiting[0], context.store
        block, per_row = ref.get(store), store.get(waiting[1])
        heads, own = per_row["head"], np.arange(len(block), dtype=np.int32)
        duplicates, firsts = np.bincount(heads, minlength=len(own)) - 1, least(heads, len(own), own) + block.first_row
        follows, followers = np.zeros(len(own), bool), Columns(row=np.empty(0, np.int64), told=own[:0])
        if answers is not None:
            is_own = answers["row"] == answers["told"].astype(np.int64) + block.first_row
            follows[answers["told"][is_own]] = True
            followers = answers.take(np.flatnonzero(~is_own))
            duplicates += total(followers["told"], len(own), followers["size"])
            if followers.get("first") is not None:
                firsts = np.minimum(firsts, least(followers["told"], len(own), followers["first"]))

        # A user's metric may find a point far from itself. Its duplicates then all stay live.
        shared = own[follows | (duplicates > 0)]
        scores = np.asarray(self.metric.scores(block.points, shared, shared) if len(shared) else [], np.float64)
        collapses = np.zeros(len(own), bool)
        collapses[shared] = self.metric.accepts(scores)
        dead = collapses[heads] & (follows | (heads != own))
        followers = Columns(row=followers["row"], leader=followers["told"])
        parts = [
            per_row.changed(head=np.where(collapses[heads], heads, own)),
            followers.take(np.flatnonzero(collapses[followers["leader"]])),
            Columns(position=shared, score=scores),
        ]
        yield Hold(BLOCKS, block.first_row, CollapsedRef(ref, tuple(store.put_all(parts))))

        leaders = own[collapses & ~follows]
        rows = leaders.astype(np.int64) + block.first_row
        records = Columns(
            row=rows,
            other=rows,
            duplicates=duplicates[leaders],
            first=None if self.keep.rule == "first" else firsts[leaders],
            id=take_ids(block.ids, leaders) if self.with_ids else None,
            score=None if self.with_ids else np.zeros(len(rows)),
        )
        yield to_first_shards(context, records)

        live_ref = ref.changed(store, block.ids if self.with_ids else pa.nulls(len(block)), empty=block.empty | dead)
        if not block.is_right:
            yield Output("new", live_ref)
        if self.inputs == 2:
            yield Output("both", live_ref)
        sizes, live = block.points.sizes(), ~(block.empty | dead)
        distinct = Counters.of(distinct_points=live.sum(), distinct_bytes=sizes.sum(where=live))
        yield Output("totals", Counters.merge([distinct, BlockIndex.of(ref)]))
        yield Counters.of(rows=len(block), empty_rows=block.empty.sum(), point_bytes=sizes.sum(where=~block.empty))
        yield Counters.of(duplicates=dead.sum(), led_duplicates=records["duplicates"].sum())
        if self.settings.audit and self.inputs == 1:
            audited = AuditedDuplicates.of(block.rows[live], (duplicates * collapses)[live], self.settings)
            yield Counters(summaries={"audited": audited})


def to_first_shards(context: ExecutionContext, records: Columns) -> Send:
    """Records first meet in shards of consecutive rows. A small input has only one."""
    shards = np.zeros(len(records), np.int64) if context.is_small else records["row"] // context.scaled(SHARD_ROWS)
    return Send(RECORDS, records, shards)


def _fingerprints(block: Block) -> np.ndarray:
    keys = block.points.fingerprints()
    if block.blocking_keys is not None:
        keys[:, 0] ^= block.blocking_keys
    if block.is_right:
        keys[:, 1] = ~keys[:, 1]
    return keys
