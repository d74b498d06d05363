"""The steps that read one or two sources into blocks of densely numbered rows.

Workers get descriptions of splits, and read what they parse. A split does not know how many rows come before it. So its
blocks wait in the store while the row counts are added up, and only then are they numbered.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, Block
from beamjoin.core.columns import Columns
from beamjoin.errors import LostDataError
from beamjoin.exchange.blocks import BlockRef, Blocks
from beamjoin.exchange.context import ExecutionContext, in_process
from beamjoin.exchange.counters import Counters, Stats
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.local import LocalRef
from beamjoin.exchange.messages import Hold, Inbox
from beamjoin.exchange.pickles import SignedPickles
from beamjoin.exchange.shuffle import exchange, spread
from beamjoin.exchange.step import Output
from beamjoin.exchange.store import Ref
from beamjoin.read import first_pass, splits
from beamjoin.read.first_pass import InMemory, InputPosition, ParseLog, RowCounts, Subsplit
from beamjoin.read.second_pass import Provenance
from beamjoin.read.source import FileSource, Source
from beamjoin.read.splits import FileGroup, FileSplit
from beamjoin.storage import access
from beamjoin.transforms import rows
from beamjoin.values import arrow

if TYPE_CHECKING:
    from beamjoin.metrics import Metric
    from beamjoin.read.batches import Batch, ParsedBatch

#: Every worker may hold the row counts of so many subsplits. More are first added up in their split groups.
FEW_SUBSPLITS = 4096
_PHASE, _PARSED = "reading rows", "parsed subsplits"
#: A subsplit's number is that of its file group, and in so many low bits its position in that group.
_GROUP_SHIFT = 31


class Inputs(NamedTuple):
    """A job's sources, and what reading them gives.

    Attributes:
        bad: (order, table of bad rows).
        provenances: One for each subsplit, with which rows can be read again.
        counts: The RowCounts of each subsplit, or of each split group if ``are_grouped``.
    """

    sources: Sequence[Source]
    blocks: Blocks
    bad: beam.PCollection
    provenances: beam.PCollection
    counts: beam.PCollection
    are_grouped: bool


def read(graph: Graph, sources: Sequence[Source], metric: Metric) -> Inputs:
    """Add the steps of the first pass. They count what `with_rows` needs."""
    context, pipeline, files = graph.context, graph.pipeline, [each for each in sources if isinstance(each, FileSource)]
    split_bytes = context.scaled(splits.SPLIT_BYTES)
    subsplit_bytes = min(split_bytes, access.BATCH_BYTES)
    count = sum(source.weight for source in files) // subsplit_bytes
    total = sum(source.file_bytes for source in files)
    steps = _FirstPass(metric, total, split_bytes, subsplit_bytes, math.isqrt(count) + 1, SignedPickles())

    listed = [each if isinstance(each, FileSource) else _in_memory(each, pipeline) for each in sources]
    shipped = LocalRef.to(listed, pipeline) if in_process(pipeline) else listed
    groups = graph.plain_step("List", None, functools.partial(steps.file_groups, shipped))
    if context.is_distributed and any(source.is_slow_to_cut(split_bytes) for source in files):
        groups = spread(graph, "file groups", groups)
    subsplits = graph.plain_step("Cut", groups, steps.cut)
    subsplits = spread(graph, "subsplits", subsplits) if context.is_distributed else subsplits

    are_grouped = count > context.scaled(FEW_SUBSPLITS)
    parse = functools.partial(steps.parse, are_grouped)
    parsed = graph.step("Parse", subsplits, parse, outputs=["counts"], parallel=True)
    if are_grouped:
        parsed = exchange(graph, "AddUp", [parsed.main], _add_up, reads=[_PARSED], outputs=["counts"])
    number = functools.partial(_number, [each.id_type if each.layout.has_ids else None for each in sources])
    starts = Broadcast(_Starts, (parsed["counts"],))
    numbered = graph.step("Number", parsed.main, number, starts, outputs=["bad", "provenances"])
    blocks = Blocks(spread(graph, "numbered blocks", numbered.main) if are_grouped else numbered.main, len(sources))
    return Inputs(sources, blocks, numbered["bad"], numbered["provenances"], parsed["counts"], are_grouped)


def with_rows(description: Stats, stats: Stats, counters: Counters) -> Stats:
    """Add the rows that were read and the description to a join's stats, and check that no row went missing."""
    read, good = counters.sums["read"], counters.sums["good"]
    if good != stats["rows"]:
        raise LostDataError(f"{good:,} rows were read, but {stats['rows']:,} reached the join")
    return stats | {"rows_read": read, "rows_used": good - stats["empty_rows"], "bad_rows": read - good} | description


def _in_memory(source: Source, pipeline: beam.Pipeline) -> list[InMemory]:
    layout = first_pass.for_first_pass(source.layout)
    batches = [replace(batch, layout=layout) for split in source.splits() for batch in split.batches()]
    shared = LocalRef.to(batches, pipeline)
    return [InMemory(shared, number) for number in range(len(batches))]


class _Parsed(NamedTuple):
    """A parsed subsplit, whose rows are still counted from its own start. Rows without ids have their positions."""

    counts: RowCounts
    provenance: Provenance
    blocks: tuple[BlockRef, ...]
    bad: Ref[pa.Table] | None


@dataclass(frozen=True)
class _FirstPass:
    """The steps from sources to parsed subsplits.

    Attributes:
        total: The bytes of all files, for the progress display.
        group_size: The subsplits in a split group.
    """

    metric: Metric
    total: int
    split_bytes: int
    subsplit_bytes: int
    group_size: int
    pickles: SignedPickles

    def file_groups(self, shipped: Any, context: ExecutionContext, _impulse: bytes) -> Iterator[tuple[Any, ...]]:
        """Each file group or batch in memory, after the position of its first subsplit."""
        context.status.advance(_PHASE, 0, self.total)
        for side, groups in enumerate(shipped.get() if isinstance(shipped, LocalRef) else shipped):
            if isinstance(groups, FileSource):
                groups = groups.file_groups(first_pass.for_first_pass(groups.layout), self.split_bytes)
            weight = 0
            for number, group in enumerate(groups):
                own = side * RIGHT | number << _GROUP_SHIFT
                split_group = side * RIGHT | weight // (self.group_size * self.subsplit_bytes) << _GROUP_SHIFT
                yield InputPosition(own, own, split_group), group
                weight += group.weight if isinstance(group, FileGroup) else self.subsplit_bytes

    def cut(self, context: ExecutionContext, listed: tuple[InputPosition, FileGroup | InMemory]) -> Iterator[Any]:
        """Each subsplit, and beside it its batch's pickle in the store, if that goes to another worker."""
        first, group = listed
        if isinstance(group, InMemory):
            yield Subsplit(first, group), None
            return
        # A file group that is heavier than a split group is the last in its own, so it is free to begin others.
        is_heavy, count = group.weight >= self.group_size * self.subsplit_bytes, 0
        for split in group.splits():
            start = first.own + count
            for batch in self._long_batches(context, split) if split.is_long else [None]:
                split_group = first.split_group + is_heavy * count // self.group_size
                position, count = InputPosition(first.own + count, start, split_group), count + 1
                if batch is None or not context.is_distributed:
                    yield Subsplit(position, split, batch), None
                else:
                    pickled = Columns(pickle=np.frombuffer(self.pickles.dumps(batch), np.uint8))
                    yield Subsplit(position, split), context.store.put(pickled, once=True)

    def _long_batches(self, context: ExecutionContext, split: FileSplit) -> Iterator[Batch | None]:
        """A long split's batches, or None if it has none."""
        left, batch = split.file_bytes, None
        for batch in split.batches():
            yield batch
            amount = min(left, access.BATCH_BYTES // split.reader.compression_ratio(split.file_ranges[0].file))
            context.status.advance(_PHASE, amount, self.total)
            left -= amount
        context.status.advance(_PHASE, left, self.total)
        if batch is None:
            yield None

    def parse(self, holds: bool, context: ExecutionContext, cut: tuple[Subsplit, Ref[Columns] | None]) -> Iterator[Any]:
        (subsplit, pickled), store = cut, context.store
        if pickled is not None:
            subsplit = subsplit._replace(batch=self.pickles.loads(store.get(pickled)["pickle"].data))
        position, split, log = subsplit.position, subsplit.split, ParseLog(RowCounts(subsplit.position))
        blocks, first_row, discount = [], 0, 1 if context.is_inline else rows.STORED_DISCOUNT
        block_bytes = context.scaled(rows.BLOCK_BYTES)
        for batch in _merged(first_pass.parse_subsplit(subsplit, self.metric, log), discount, block_bytes):
            context.status.check()
            for start, stop in rows.block_ranges(batch.points.sizes() // discount, block_bytes):
                blocks.append(BlockRef.put(store, _block(batch, start, stop, first_row + start)))
            first_row += len(batch.points)
        skipped = np.concatenate([np.zeros(0, np.int64), *log.skipped])
        bad = store.put(pa.concat_tables(log.bad), once=True) if log.bad else None
        parsed = _Parsed(log.counts, Provenance(position, split, 0, log.counts.read, skipped), tuple(blocks), bad)
        yield from [Hold(_PARSED, position.split_group, parsed)] if holds else _with_counts([parsed])
        yield Counters.of(read=log.counts.read, good=log.counts.good)
        if isinstance(split, FileSplit) and not split.is_long:
            context.status.advance(_PHASE, split.file_bytes, self.total)


def _merged(batches: Iterable[ParsedBatch], discount: int, block_bytes: int) -> Iterator[ParsedBatch]:
    """The batches, with neighbours joined as long as they fit into one block."""
    held: list[ParsedBatch] = []
    size = 0
    for batch in batches:
        own = batch.points.nbytes // discount + rows.ROW_BYTES * len(batch.points)
        if held and (size + own > block_bytes or batch.points.width != held[0].points.width):
            yield first_pass.joined(held)
            held, size = [], 0
        held.append(batch)
        size += own
    if held:
        yield first_pass.joined(held)


def _block(batch: ParsedBatch, start: int, stop: int, first_row: int) -> Block:
    def part(values: np.ndarray | None) -> Any:
        return None if values is None else values[start:stop]

    ids = arrow.from_numpy(part(batch.positions)) if batch.ids is None else batch.ids[start:stop]
    points, short_rows = batch.points.slice(start, stop), 0 if start else batch.short_rows
    return Block(first_row, ids, points, part(batch.empty), part(batch.lengths), short_rows, part(batch.blocking_keys))


def _with_counts(consecutive: Sequence[_Parsed]) -> Iterator[tuple[_Parsed, ...] | Output]:
    yield tuple(consecutive)
    yield Output("counts", functools.reduce(RowCounts.then, (each.counts for each in consecutive)))


def _add_up(_context: ExecutionContext, inbox: Inbox) -> Iterator[tuple[_Parsed, ...] | Output]:
    return _with_counts(sorted(inbox.values(_PARSED), key=lambda parsed: parsed.counts.position))


class _Starts:
    """An index of row counts: what comes ``before`` each, by its first subsplit, and each input's good ``rows``."""

    def __init__(self, counts: Iterable[RowCounts]) -> None:
        self.before, self.rows = dict[int, RowCounts](), Counter[int]()
        for own, start in first_pass.starts_of(counts):
            self.before[own.position.own] = start
            self.rows[own.side] += own.good


def _number(
    id_types: list[pa.DataType | None], context: ExecutionContext, consecutive: tuple[_Parsed, ...], starts: _Starts
) -> Iterator[BlockRef | Output]:
    store, first = context.store, starts.before[consecutive[0].counts.position.own]
    own_starts = first_pass.starts_of((each.counts for each in consecutive), first)
    for parsed, (counts, start) in zip(consecutive, own_starts, strict=True):
        yield Output("provenances", replace(parsed.provenance, first_row=start.good))
        if parsed.bad is not None:
            bad = store.get(parsed.bad)
            lines = arrow.from_numpy(arrow.to_numpy(arrow.plain(bad["line"])) + start.lines * counts.continues)
            yield Output("bad", (counts.position.own, bad.set_column(bad.column_names.index("line"), "line", lines)))
        side, id_type = counts.side, first.id_type or id_types[counts.side]
        for ref in parsed.blocks:
            if id_type is None:
                ref = ref.changed(store, arrow.from_numpy(start.read + arrow.to_numpy(ref.ids(store))))
            elif ref.id_type != id_type:
                ref = ref.changed(store, ref.ids(store).cast(id_type))
            yield ref._replace(first_row=side * RIGHT | start.good + ref.first_row, input_rows=starts.rows[side])
