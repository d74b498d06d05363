"""What a metric asks to have done to all its points before the first phase: so far, TF-IDF's weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from beamjoin.core.block import Block
from beamjoin.core.columns import Columns
from beamjoin.core.points import Points
from beamjoin.core.runs import run_starts
from beamjoin.exchange.blocks import BlockRef, Blocks
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, check_counts
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.shuffle import Ask, lookup
from beamjoin.exchange.step import Output
from beamjoin.kernels import sparse
from beamjoin.metrics import Metric

#: The vocabulary is cut into a shard for every so many tokens of the input.
SHARD_TOKENS = 1 << 21


def prepared(graph: Graph, metric: Metric, blocks: Blocks) -> tuple[Metric, Blocks]:
    """The metric and the blocks as the phases are to see them. A prepared metric asks for nothing more.

    For TF-IDF, each block sends its count of each token to the token's shard, which answers with the token's weight.
    The block's sets then become sparse vectors.
    """
    weighting = metric.weighting()
    if weighting is None:
        return metric, blocks
    counted = graph.step("CountTokens", blocks.refs, _count, outputs=["totals"], parallel=True, counts=False)
    totals = [graph.total("Tokens", counted["totals"])]
    answer = partial(_answer, weighting.weights)
    weighed = lookup(graph, "WeighTokens", blocks.refs, _ask, answer, _weigh, (totals, totals, []))
    return weighting.metric, Blocks(weighed.main, blocks.inputs)


def _sets_of(block: Block) -> Points:
    """A block with no values at all may have placeholders of any kind."""
    if block.points.kind == "set":
        return block.points
    assert block.empty.all()
    return Points("set", np.empty(0, np.uint64), np.zeros(len(block) + 1, np.int64))


def _count(context: ExecutionContext, ref: BlockRef) -> Iterator[Output]:
    sets = _sets_of(ref.get(context.store))
    yield Output("totals", Counters.of(rows=np.count_nonzero(sets.lengths()), tokens=len(sets.values)))


def _ask(context: ExecutionContext, ref: BlockRef, totals: Counters) -> Iterator[Ask]:
    context.status.advance("counting tokens")
    shards = totals.sums["tokens"] // context.scaled(SHARD_TOKENS) + 1
    tokens = np.sort(_sets_of(ref.get(context.store)).values)
    starts = run_starts(tokens)
    counts = Columns(token=tokens[starts], rows=np.diff(starts, append=len(tokens)).astype(np.uint32))
    # Tokens are hashes, so equal ranges of them make even shards.
    yield Ask(ref.first_row, ref, counts, ((counts["token"] >> 32) * shards >> 32).astype(np.int64))


def _answer(weights: Callable[[np.ndarray, int], np.ndarray], counts: Columns, totals: Counters) -> Columns:
    token = np.unique(counts["token"], return_inverse=True)[1]
    # Only this shard computes a token's weight, so it is the same to the bit in every block.
    return counts.changed(weight=weights(np.bincount(token, counts["rows"]), totals.sums["rows"])[token])


def _weigh(context: ExecutionContext, ref: BlockRef, answers: Columns | None) -> Iterator[BlockRef]:
    block = ref.get(context.store)
    sets = _sets_of(block)
    answers = answers or Columns(token=np.empty(0, np.uint64), rows=np.empty(0), weight=np.empty(0))
    check_counts("tokens", len(sets.values), int(answers["rows"].sum()))
    values, unanswered = sparse.weighed(sets.values, answers["token"], answers["weight"])
    check_counts("tokens", len(values), len(values) - unanswered)
    yield BlockRef.put(context.store, dataclasses.replace(block, points=Points("sparse", values, sets.offsets)))
