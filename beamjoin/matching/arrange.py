"""Brings each left row's pairs together, and puts them in order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.core.columns import Columns
from beamjoin.exchange.blocks import BlockIndex, BlockRef, Blocks
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, Least, Stats, check_counts
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.messages import Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.exchange.store import Ref
from beamjoin.matching import matches
from beamjoin.matching.matches import Matches
from beamjoin.matching.ranges import RANGE_BYTES, LeftRowSample, range_of, range_starts
from beamjoin.metrics import Metric
from beamjoin.phases.join import Pairs
from beamjoin.phases.join_buckets import audit
from beamjoin.settings import MOST_AUDITED

_PAIRS, _TRUE, _ROWS, _PARTNERS = "pairs", "audited pairs", "left rows", "partners"


class Arranged(NamedTuple):
    """The outputs of arranging: (range, Matches), and the same pairs as PairBlocks."""

    matches: beam.PCollection
    pairs: beam.PCollection


@dataclass(frozen=True)
class Arrange:
    """The steps that lay pairs out by left row.

    Attributes:
        id_types: Of each input, in case it has no rows to show it.
        top: How many pairs of each left row to keep, if not all.
        keep_unmatched: Whether to list the left rows that are in no pair.
        is_one_to_one: Whether each row is in at most one pair, so that the ranges need no sample.
        carried_bytes: As for ``range_starts``.
    """

    metric: Metric
    id_types: Sequence[pa.DataType]
    top: int | None = None
    keep_unmatched: bool = False
    is_one_to_one: bool = False
    carried_bytes: Sequence[int] = ()

    def add_to(self, graph: Graph, pairs: Pairs, blocks: Blocks, index: Broadcast) -> Arranged:
        # Under ``top`` every row of a self-join is a left row.
        mirrors = self.top is not None and blocks.inputs == 1 and not pairs.both_ways
        stored = graph.step("StorePairs", pairs.blocks, partial(self._store, mirrors), outputs=["sample"])
        sampled = () if self.is_one_to_one else (graph.total("Sample", stored["sample"]),)
        starts = Broadcast.of(partial(self._range_starts, graph.context.scaled(RANGE_BYTES)), index, *sampled)

        streams = [graph.step("SendPairs", stored.main, self._send_pairs, starts, parallel=True).main]
        if pairs.audited is not None:
            streams.append(graph.step("SendAudited", pairs.audited, _send_audited, starts).main)
        if self.keep_unmatched:
            left = graph.plain_step("LeftBlocks", blocks.refs, _left_blocks)
            streams.append(graph.step("SendRows", left, _send_rows, starts).main)
        reads = [_PAIRS, _TRUE, _ROWS, _PARTNERS]
        arranged = exchange(graph, "Arrange", streams, self._arrange, index, reads=reads, outputs=["chosen"])
        graph.report(partial(self._with_matches, pairs.audited is not None))
        return Arranged(arranged.main, arranged["chosen"])

    def _store(self, mirrors: bool, context: ExecutionContext, pairs: PairBlock) -> Iterator[Any]:
        yield Counters.of(offered=len(pairs))
        for own in [pairs, pairs.mirrored()][: 1 + mirrors] if len(pairs) else ():
            yield context.store.put(own, once=True)
            yield Output("sample", Counters(summaries={"left rows": LeftRowSample.of(own)}))

    def _range_starts(self, range_bytes: int, index: BlockIndex, sampled: Counters | None = None) -> np.ndarray:
        sample = None if sampled is None else sampled.summaries.get("left rows")
        return range_starts(index, sample, self.carried_bytes, range_bytes)

    def _send_pairs(self, context: ExecutionContext, ref: Ref[PairBlock], starts: np.ndarray) -> Iterator[Send]:
        pairs = context.store.get(ref)
        yield Send(_PAIRS, matches.columns_of(pairs), range_of(starts, pairs.left_rows))
        # In a self-join that lists each pair once, a row that is only on the right is matched too.
        if self.keep_unmatched and len(self.id_types) == 1 and self.top is None:
            rows = np.unique(pairs.right_rows)
            yield Send(_PARTNERS, Columns(rows=rows), range_of(starts, rows))

    def _arrange(self, context: ExecutionContext, inbox: Inbox, index: BlockIndex) -> Iterator[Any]:
        context.status.advance("putting the matches in order")
        id_types = [index.id_types.get(side, id_type) for side, id_type in enumerate(self.id_types)]
        chosen = matches.best_first(inbox.rows(_PAIRS) or matches.no_pairs(id_types), self.metric, self.top)
        if (true := inbox.rows(_TRUE)) is not None:
            counts = matches.audited_counts(chosen, matches.best_first(true, self.metric, self.top))
            yield Counters(summaries={"audit": Least(MOST_AUDITED, list(map(tuple, counts.tolist())))})
        paired, alone = chosen["left_rows"], inbox.rows(_ROWS)
        if (partners := inbox.rows(_PARTNERS)) is not None:
            paired = np.concatenate([paired, partners["rows"]])
        if alone is not None:
            alone = alone.take(np.flatnonzero(~np.isin(alone["rows"], paired)))

        pairs = matches.pairs_of(chosen)
        if pairs:
            yield Output("chosen", pairs)
        if pairs or alone:
            yield inbox.key, Matches.of(pairs, self.metric.score_name, alone)
        yield Counters.of(pairs=len(pairs), unmatched=len(alone or ()))

    def _with_matches(self, is_audited: bool, earlier: Stats, counters: Counters) -> Stats:
        sums = counters.sums
        stats = with_chosen(earlier, sums["offered"], sums["pairs"])
        stats["result_rows"] = sums["pairs"] + sums["unmatched"]
        if self.keep_unmatched:
            stats["unmatched_rows"] = sums["unmatched"]
        if is_audited:
            found, true = np.array(counters.least("audit"), np.int64).reshape(-1, 2).T
            stats |= audit.summary(found, true) | {"audit_rows": earlier["audit_rows"]}
        return stats


def with_chosen(earlier: Stats, offered: int, chosen: int) -> Stats:
    """The stats after some steps chose among pairs, which must be as many as the earlier stats say, if they do."""
    check_counts("pairs", earlier.get("pairs", offered), offered)
    return earlier | {"pairs": chosen, "pairs_from_tiles": earlier.get("pairs_from_tiles", offered)}


def _send_audited(_context: ExecutionContext, pairs: PairBlock, starts: np.ndarray) -> Iterator[Send]:
    columns = matches.columns_of(pairs).changed(left_ids=None, right_ids=None)
    yield Send(_TRUE, columns, range_of(starts, pairs.left_rows))


def _left_blocks(_context: ExecutionContext, ref: BlockRef) -> list[BlockRef]:
    return [ref.without_points()] if ref.first_row < RIGHT else []


def _send_rows(context: ExecutionContext, ref: BlockRef, starts: np.ndarray) -> Iterator[Send]:
    rows = np.arange(ref.first_row, ref.first_row + ref.size)
    yield Send(_ROWS, Columns(rows=rows, ids=ref.ids(context.store)), range_of(starts, rows))
