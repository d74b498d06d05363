"""One-to-one matching as steps: rounds on many workers, if there are many, and then the greedy pass on one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import apache_beam as beam
import numpy as np

from beamjoin.core.block import PairBlock
from beamjoin.core.columns import Columns
from beamjoin.core.runs import shards_of
from beamjoin.errors import InputError
from beamjoin.exchange.blocks import BlockIndex
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, Stats
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.messages import Hold, Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.exchange.store import Ref
from beamjoin.matching import greedy, rounds
from beamjoin.matching.arrange import with_chosen
from beamjoin.metrics import Metric

#: One worker reads all the pairs that are left, at worst once for every ``greedy.HELD_PAIRS / 2`` of them.
MOST_GREEDY_PAIRS = 500_000_000
#: In a round, one worker holds the offers of about so many pairs at a time.
SHARD_PAIRS = 1 << 19
_ROUNDS = 2
_OFFERS, _OPEN, _KEPT = "offers", "open pairs", "kept pairs"
_PHASE = "matching one to one"
#: A round's keys hold the number of shards above these bits, which spares each of its steps a broadcast.
_SHARD_BITS = 32


def one_to_one(
    graph: Graph, metric: Metric, pairs: beam.PCollection, self_join: bool, index: Broadcast
) -> beam.PCollection:
    """From PairBlocks to those with the pairs that the greedy pass keeps."""
    # A round costs more in all than the part of the pass that it saves, so it pays only with several workers.
    if graph.context.is_small or (graph.context.workers == 1 and not graph.context.is_large):
        stream = graph.step("HoldPairs", pairs, _hold).main
    else:
        stored = graph.step("StorePairs", pairs, _store, outputs=["totals"])
        totals = graph.total("Pairs", stored["totals"])
        stream = graph.step("Offer", stored.main, partial(_offer, self_join), totals, parallel=True).main
        for number in range(_ROUNDS):
            for name, step in (
                ("Propose", partial(_pass_on, rounds.propose, rounds.takers, metric)),
                ("Accept", partial(_pass_on, rounds.accept, rounds.makers, metric)),
                ("Settle", partial(_settle, self_join, number + 1 == _ROUNDS)),
            ):
                stream = exchange(graph, f"{name}{number}", [stream], step, reads=[_OFFERS]).main
    graph.report(_with_kept)
    finish = partial(_greedy_pass, metric)
    return exchange(graph, "GreedyPass", [stream], finish, index, reads=[_OPEN, _KEPT], parallel=False).main


def _hold(context: ExecutionContext, pairs: PairBlock) -> Iterator[Hold | Counters]:
    yield _open(context, pairs)
    yield Counters.of(offered=len(pairs))


def _open(context: ExecutionContext, pairs: PairBlock) -> Hold:
    return Hold(_OPEN, 0, (len(pairs), context.store.put(pairs)))


def _store(context: ExecutionContext, pairs: PairBlock) -> Iterator[Ref[PairBlock] | Output | Counters]:
    yield context.store.put(pairs, once=True)
    yield Output("totals", Counters.of(pairs=len(pairs)))
    yield Counters.of(offered=len(pairs))


def _by_row(offers: Columns, rows: np.ndarray, shards: int) -> Send:
    return Send(_OFFERS, offers, shards << _SHARD_BITS | shards_of(rows, shards))


def _offers(pairs: PairBlock, self_join: bool, shards: int) -> Iterator[Send]:
    return (_by_row(offers, rounds.makers(offers), shards) for offers in rounds.offers_of(pairs, self_join))


def _offer(self_join: bool, context: ExecutionContext, ref: Ref[PairBlock], totals: Counters) -> Iterator[Send]:
    return _offers(context.store.get(ref), self_join, totals.sums["pairs"] // context.scaled(SHARD_PAIRS) + 1)


def _pass_on(
    step: Callable[..., Columns], to: Callable[..., np.ndarray], metric: Metric, context: ExecutionContext, inbox: Inbox
) -> Iterator[Send]:
    context.status.advance(_PHASE)
    offers = step(inbox.rows(_OFFERS), metric)
    yield _by_row(offers, to(offers), inbox.key >> _SHARD_BITS)


def _settle(self_join: bool, is_last: bool, context: ExecutionContext, inbox: Inbox) -> Iterator[Send | Hold]:
    offers = inbox.rows(_OFFERS)
    assert offers is not None
    kept, still_open = rounds.settle(offers)
    if kept:
        yield Hold(_KEPT, inbox.key, context.store.put(kept, once=True))
    if still_open:
        yield from [_open(context, still_open)] if is_last else _offers(still_open, self_join, inbox.key >> _SHARD_BITS)


class _StoredPairs:
    """Stored PairBlocks, which are fetched one at a time whenever they are iterated over."""

    def __init__(self, context: ExecutionContext, refs: list[Ref[PairBlock]]) -> None:
        self._context, self._refs = context, refs

    def __iter__(self) -> Iterator[PairBlock]:
        for ref in self._refs:
            self._context.status.advance(_PHASE)
            yield self._context.store.get(ref)


def _greedy_pass(
    metric: Metric, context: ExecutionContext, inbox: Inbox, index: BlockIndex
) -> Iterator[PairBlock | Counters]:
    """One key has all the pairs that are still open. The others only hand on what the rounds kept."""
    still_open = inbox.values(_OPEN)
    if sum(size for size, _ in still_open) > MOST_GREEDY_PAIRS:
        raise InputError(
            f"--one-to-one chooses among at most {MOST_GREEDY_PAIRS:,} pairs, and there are more; "
            "give each row fewer with --top K or a stricter bound"
        )
    blocks = _StoredPairs(context, [ref for _, ref in still_open])
    kept = greedy.one_to_one(blocks, metric, sum(index.rows)) if still_open else ()
    for pairs in itertools.chain(map(context.store.get, inbox.values(_KEPT)), kept):
        yield pairs
        yield Counters.of(kept=len(pairs))


def _with_kept(earlier: Stats, counters: Counters) -> Stats:
    return with_chosen(earlier, counters.sums["offered"], counters.sums["kept"])
