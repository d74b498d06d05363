"""The two ways in which steps talk: an exchange of keyed messages, and a lookup, which asks and gets an answer."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import DoOutputsTuple

from beamjoin.core.columns import Columns
from beamjoin.exchange import messages
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.messages import Hold, Inbox, Message, Outbox, Send
from beamjoin.exchange.step import BundleStep, Results, StepFunction

_MERGED_AT_ONCE = 16


def exchange(
    graph: Graph,
    label: str,
    streams: Sequence[beam.PCollection],
    function: StepFunction,
    *broadcasts: Broadcast,
    reads: Sequence[str],
    outputs: Sequence[str] = (),
    parallel: bool = True,
    cogroup: bool = False,
) -> DoOutputsTuple:
    """Group streams of messages by their keys, and add a step whose element is each key's ``Inbox``.

    Args:
        streams: Outputs of earlier steps, with what those sent and held. Each must have no other reader.
        reads: The channels for this step. Messages on any other pass on unopened, to its main output.
        cogroup: Keep the streams apart up to a CoGroupByKey.
    """
    parts = [[stream] for stream in streams] if cogroup else [streams]
    ready = [_merged(graph, f"{label}{k or ''}", graph.flatten(f"AllFor{label}", own)) for k, own in enumerate(parts)]
    if cogroup:
        # Short names as tags spare Beam a step.
        groups = graph.apply(f"GroupFor{label}", {str(k): own for k, own in enumerate(ready)}, beam.CoGroupByKey())
    else:
        groups = graph.apply(f"GroupFor{label}", ready[0], beam.GroupByKey())
    receive = partial(_receive, function, tuple(reads), cogroup)
    return graph.step(label, groups, receive, *broadcasts, outputs=outputs, parallel=parallel)


def _merged(graph: Graph, label: str, stream: beam.PCollection) -> beam.PCollection:
    """The stream after the merge stage, if the job has one."""
    if not graph.context.is_large:
        return stream
    # Messages that go straight to their receivers pass through here too. A way round would double Flink's paths.
    groups = graph.apply(f"GroupToMerge{label}", stream, beam.GroupByKey())
    return graph.flatten(label, [graph.plain_step(f"Merge{label}", groups, _MergeBundle())])


class _MergeBundle(BundleStep):
    """The merge stage. It counts nothing, as the rows are counted where they were first sent and where they arrive."""

    _outbox: Outbox | None = None

    def __call__(self, context: ExecutionContext, group: tuple[int, Iterable[Message]]) -> Iterator[Any]:
        key, rest = group[0], iter(group[1])
        self._outbox = self._outbox or Outbox(context.store, False, context.scaled(messages.BUFFER_BYTES))
        if key >= 0:
            yield from ((key, message) for message in rest)
        while some := list(itertools.islice(rest, _MERGED_AT_ONCE)):
            for send in messages.merged(context.store, some):
                yield from self._outbox.add(send)

    def finish(self, context: ExecutionContext) -> Results:
        return self._outbox.flush() if self._outbox else ()


def _receive(
    function: StepFunction, reads: tuple[str, ...], cogroup: bool, context: ExecutionContext, group: Any, *values: Any
) -> Iterator[Any]:
    key, own = group[0], []
    for message in itertools.chain(*group[1].values()) if cogroup else group[1]:
        if message.channel in reads:
            own.append(message)
        else:
            yield key, message
    if own:
        inbox = Inbox(context.store, key, own)
        yield from function(context, inbox, *values)
        yield Counters(received=inbox.received)


def spread(graph: Graph, channel: str, elements: beam.PCollection) -> beam.PCollection:
    """The same elements, dealt evenly to the workers, and counted under the channel's name."""
    label = channel.title().replace(" ", "")
    sent = graph.step(f"Send{label}", elements, partial(_counted, "sent", channel)).main
    dealt = graph.apply(f"Spread{label}", sent, beam.Reshuffle())
    return graph.step(f"Receive{label}", dealt, partial(_counted, "received", channel)).main


def _counted(side: str, channel: str, _context: ExecutionContext, element: Any) -> tuple[Any, Counters]:
    counters = Counters()
    getattr(counters, side)[channel] = 1
    return element, counters


class Ask(NamedTuple):
    """A block's question in a lookup: its id, a value that waits for the answer, and rows with the shard of each."""

    block_id: int
    waiting: Any
    rows: Columns
    shards: np.ndarray


def lookup(
    graph: Graph,
    label: str,
    elements: beam.PCollection,
    ask: StepFunction,
    answer: Callable[..., Columns],
    finish: StepFunction,
    broadcasts: tuple[Sequence[Broadcast], Sequence[Broadcast], Sequence[Broadcast]] = ((), (), ()),
    outputs: Sequence[str] = (),
) -> DoOutputsTuple:
    """Send rows of each block to shards, where they meet those of other blocks, and bring the answers back to it.

    Args:
        ask: A step that yields one ``Ask`` for each element.
        answer: From a shard's rows, with their blocks in the column ``sender``, to rows with the block to tell there.
        finish: A step on the waiting value and the rows that came back for it, or None if none did.
        broadcasts: For each of those three.
    """
    asked = graph.step(f"{label}/Ask", elements, partial(_ask, ask), *broadcasts[0], parallel=True)
    answering, finishing = partial(_answer, answer), partial(_finish, finish)
    answered = exchange(graph, f"{label}/Answer", [asked.main], answering, *broadcasts[1], reads=["questions"])
    reads = ["answers", "askers"]
    return exchange(graph, f"{label}/Finish", [answered.main], finishing, *broadcasts[2], reads=reads, outputs=outputs)


def _ask(ask: StepFunction, context: ExecutionContext, *arguments: Any) -> Iterator[Any]:
    for asked in ask(context, *arguments):
        yield Hold("askers", asked.block_id, asked.waiting)
        yield Send("questions", asked.rows, asked.shards, asked.block_id, with_sender=True)


def _answer(answer: Callable[..., Columns], _context: ExecutionContext, inbox: Inbox, *values: Any) -> Iterator[Send]:
    answers = answer(inbox.rows("questions"), *values)
    yield Send("answers", answers.changed(sender=None), answers["sender"], inbox.key)


def _finish(finish: StepFunction, context: ExecutionContext, inbox: Inbox, *values: Any) -> Results:
    return finish(context, inbox.value("askers"), inbox.rows("answers"), *values)
