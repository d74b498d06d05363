"""Reading one or two sources into blocks of densely numbered rows.

Workers are dealt descriptions of splits, and read what they parse. A split does not know how many rows come before it.
So its blocks are parked while the row counts are added up, and only then are they numbered.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsIter, TaggedOutput

from beamjoin.core import parallel, progress
from beamjoin.core.block import RIGHT, Block
from beamjoin.core.parcels import Parcel
from beamjoin.errors import LostDataError
from beamjoin.read import first_pass, splits
from beamjoin.read.first_pass import Dealt, InMemory, InputPosition, ParseLog, RowCounts, Subsplit
from beamjoin.read.second_pass import Provenance
from beamjoin.read.source import FileSource, Source
from beamjoin.read.splits import FileGroup, FileSplit
from beamjoin.runtime import steps
from beamjoin.runtime.handover import Handover
from beamjoin.runtime.site import site_of
from beamjoin.storage import access
from beamjoin.transforms import rows
from beamjoin.transforms.fetch import FetchRows, WithAllRowCounts
from beamjoin.values import arrow

if TYPE_CHECKING:
    from beamjoin.metrics import Metric
    from beamjoin.read.batches import ParsedBatch

#: Every worker may hold the row counts of so many subsplits. More are added up in split groups, which takes three more
#: stages.
FEW_SUBSPLITS = 4096
_PHASE = "reading rows"
_RUN_SHIFT = 31


class ReadBlocks(beam.PTransform):
    """Read sources, and give a dict of PCollections.

    ===============  ======================================================================================
    left, right      the blocks of the first and the second source
    bad              ``(order, table of bad rows)``
    row counts          what :func:`add_all_row_counts` needs
    provenances            what :meth:`fetch` needs
    ===============  ======================================================================================

    With ``in_process``, the sources stay out of the job graph and reading needs no shuffle.
    """

    def __init__(self, sources: Sequence[Source], metric: Metric, threads: int, in_process: bool) -> None:
        super().__init__()
        self._sources = Handover(list(sources))
        self._metric = metric
        self._threads = threads
        self._in_process = in_process
        weight = sum(source.weight for source in sources if isinstance(source, FileSource))
        self._subsplits = weight // _subsplit_bytes()

    @beam.typehints.no_annotations
    def expand(self, begin: beam.pvalue.PBegin) -> dict[str, beam.PCollection]:
        sources = self._sources.value
        total = sum(source.file_bytes for source in sources)
        discount = rows.PARKED_DISCOUNT if self._in_process or site_of(begin.pipeline).folder else 1
        parsing = steps.FlatMap(functools.partial(_parse, self._metric, total, discount), threads=self._threads)
        outputs = self._deal(begin, total) | "Parse" >> parsing.with_outputs("tallies", main="parsed")
        parsed, all_row_counts = outputs["parsed"], outputs["tallies"]
        parsed.element_type = all_row_counts.element_type = beam.typehints.Tuple[int, Any]

        id_types = [source.id_type for source in sources]
        if self._subsplits <= FEW_SUBSPLITS:
            numbering = steps.Step(
                WithAllRowCounts(_starts, functools.partial(_number, id_types)), AsIter(all_row_counts)
            )
        else:
            split_groups = all_row_counts | "ByStretch" >> beam.GroupByKey()
            all_row_counts = split_groups | "AddUp" >> beam.Map(_split_group_total).with_output_types(steps.KEYED)
            starting = steps.Step(WithAllRowCounts(_starts, _starts_in_split_group), AsIter(all_row_counts))
            starts = split_groups | "Starts" >> starting.with_output_types(steps.KEYED)
            parsed = (parsed, starts) | "Both" >> beam.Flatten() | "ByPortion" >> beam.GroupByKey()
            numbering = steps.FlatMap(functools.partial(_number_group, id_types))
        tags = ("right", "bad", "homes")
        outputs = parsed | "Number" >> numbering.with_output_types(Any).with_outputs(*tags, main="left")
        result = {tag: outputs[tag] for tag in ("left", *tags)}
        result["left"].element_type = result["right"].element_type = Block
        return result | {"tallies": all_row_counts}

    def _deal(self, begin: beam.pvalue.PBegin, total: int) -> beam.PCollection:
        sources = self._sources.value
        split_group = math.isqrt(self._subsplits) + 1
        shipped = self._sources if self._in_process else sources
        runs = begin | beam.Impulse() | "List" >> steps.FlatMap(_runs, shipped, split_group, total)
        if not self._in_process and any(isinstance(each, FileSource) and each.is_slow_to_cut() for each in sources):
            runs |= "SpreadRuns" >> beam.Reshuffle()
        dealt = runs | "Cut" >> steps.FlatMap(_cut, split_group, total, not self._in_process)
        return dealt if self._in_process else dealt | "Spread" >> beam.Reshuffle()

    def fetch(self, read: dict[str, Any], side: int = 0, columns: Sequence[str] | None = None) -> beam.PTransform:
        """From ``(first_row, mask or positions)`` to ``(first_row, table)`` of those rows, which it reads again.

        The rows of one element must lie in one block, and an element that picks none gives nothing. Further items of
        an element follow its table. All tables have one schema: ``Source.schema_of(columns)``, with whatever workers
        find beyond the rows that the launcher saw.
        """
        return self._fetching(read, side, view="columns", columns=columns)

    def values(self, read: dict[str, Any], side: int = 0) -> beam.PTransform:
        """Like :meth:`fetch`, for the one column ``value``, which holds what was compared."""
        return self._fetching(read, side, view="value")

    def kept_rows(
        self, read: dict[str, Any], verdicts: beam.PCollection, verbatim: bool = False, by_file: bool = False
    ) -> beam.PCollection:
        """From ``(first_row, Verdict)`` to ``(order, table)`` of the rows that stay, in order if in this process.

        Args:
            verbatim: Give each row's own text, in a single column.
            by_file: Give ``(order, table, file)``, with the rows of one file and that file's own columns.
        """
        fetching = self._fetching(read, 0, view="lines" if verbatim else "rows", by_file=by_file)
        return verdicts | "KeptMasks" >> beam.Map(_mask).with_output_types(Any) | "ReadKeptRows" >> fetching

    def _fetching(self, read: dict[str, Any], side: int, **what: Any) -> beam.PTransform:
        shuffles = 2 if self._subsplits > FEW_SUBSPLITS else 0 if self._in_process else 1
        source = self._sources.value[side]
        return FetchRows(source, side, read["homes"], read["tallies"], self._threads, shuffles, **what)


def add_all_row_counts(stats: dict[str, Any], all_row_counts: Iterable[Any]) -> dict[str, Any]:
    """Add ``rows_read``, ``rows_used`` and ``bad_rows`` to a join's figures, and check that no row went missing."""
    read = good = 0
    for _, row_counts in all_row_counts:
        read, good = read + row_counts.read, good + row_counts.good
    if good != stats["rows"]:
        raise LostDataError(f"{good:,} rows were read, but {stats['rows']:,} reached the join")
    return stats | {"rows_read": read, "rows_used": good - stats["empty_rows"], "bad_rows": read - good}


def _mask(element: Any) -> Any:
    return element[0], element[1].kept


def _subsplit_bytes() -> int:
    return min(splits.SPLIT_BYTES, access.BATCH_BYTES)


def _runs(_impulse: Any, sources: Any, split_group: int, total: int) -> Iterator[Any]:
    """Each run or batch in memory with the place of its first subsplit."""
    progress.advance(_PHASE, 0, total)
    for side, source in enumerate(sources.value if isinstance(sources, Handover) else sources):
        layout, weight = first_pass.for_first_pass(source.layout), 0
        if isinstance(source, FileSource):
            runs: Iterable[FileGroup | InMemory] = source.runs(layout)
        else:
            runs = (InMemory(replace(batch, layout=layout)) for split in source.splits() for batch in split.batches())
        for number, run in enumerate(runs):
            own = side * RIGHT | number << _RUN_SHIFT
            yield InputPosition(own, own, side * RIGHT | weight // (split_group * _subsplit_bytes()) << _RUN_SHIFT), run
            weight += run.weight if isinstance(run, FileGroup) else _subsplit_bytes()


def _cut(placed_run: Any, split_group: int, total: int, is_shuffled: bool) -> Iterator[Any]:
    first, run = placed_run
    if isinstance(run, InMemory):
        yield Subsplit(first, run)
        return
    # A run that is heavier than a split group is the last in its own, so it is free to begin others.
    is_heavy, count = run.weight >= split_group * _subsplit_bytes(), 0
    for split in run.splits():
        start = first.own + count
        for batch in _long_batches(split, total) if split.is_long else [None]:
            subsplit = Subsplit(
                InputPosition(first.own + count, start, first.split_group + is_heavy * count // split_group),
                split,
                batch,
            )
            yield Dealt(subsplit) if is_shuffled and batch is not None else subsplit
            count += 1


def _long_batches(split: FileSplit, total: int) -> Iterator[Any]:
    """A long split's batches, or None if it has none."""
    left, batch = split.file_bytes, None
    for batch in split.batches():
        parallel.check_cancelled()
        yield batch
        amount = min(left, access.BATCH_BYTES // split.reader.compression_ratio(split.file_ranges[0].file))
        progress.advance(_PHASE, amount, total)
        left -= amount
    progress.advance(_PHASE, left, total)
    if batch is None:
        yield None


@dataclass(frozen=True, eq=False)
class _Unnumbered(Parcel):
    """A block whose rows are counted from the start of its subsplit.

    Attributes:
        positions: Where rows have no ids, their places among all that were read; only the first if none is bad.
    """

    block: Block
    positions: np.ndarray | None


@dataclass(frozen=True, eq=False)
class _Leftovers(Parcel):
    provenance: Provenance
    bad: pa.Table | None
    continues: bool


def _parse(metric: Metric, total: int, discount: int, element: Any) -> Iterator[Any]:
    subsplit = element.subsplit if isinstance(element, Dealt) else element
    position, split, log, first_row = subsplit.position, subsplit.split, ParseLog(RowCounts(subsplit.position)), 0
    for parsed_batch in _merged(first_pass.parse_subsplit(subsplit, metric, log), discount):
        for start, stop in rows.block_ranges(parsed_batch.points.sizes() // discount):
            yield position.own, _block(parsed_batch, start, stop, first_row + start)
        first_row += len(parsed_batch.points)
    row_counts = log.row_counts
    provenance = Provenance(position, split, 0, row_counts.read, np.concatenate([np.zeros(0, np.int64), *log.skipped]))
    yield position.own, _Leftovers(provenance, pa.concat_tables(log.bad) if log.bad else None, row_counts.continues)
    yield TaggedOutput("tallies", (position.split_group, row_counts))
    if isinstance(split, FileSplit) and not split.is_long:
        progress.advance(_PHASE, split.file_bytes, total)


def _merged(parsed_batches: Iterable[ParsedBatch], discount: int) -> Iterator[ParsedBatch]:
    """The parsed batches, with neighbours joined as long as they fit into one block."""
    held: list[ParsedBatch] = []
    size = 0
    for parsed_batch in parsed_batches:
        own = parsed_batch.points.nbytes // discount + rows.ROW_BYTES * len(parsed_batch.points)
        if held and (size + own > rows.BLOCK_BYTES or parsed_batch.points.width != held[0].points.width):
            yield first_pass.joined(held)
            held, size = [], 0
        held.append(parsed_batch)
        size += own
    if held:
        yield first_pass.joined(held)


def _block(parsed_batch: ParsedBatch, start: int, stop: int, first_row: int) -> _Unnumbered:
    def part(values: np.ndarray | None) -> Any:
        return None if values is None else values[start:stop]

    ids = None if parsed_batch.ids is None else rows.cut(parsed_batch.ids, start, stop)
    points, short_rows = parsed_batch.points.slice(start, stop), 0 if start else parsed_batch.short_rows
    block = Block(
        first_row,
        ids,
        points,
        part(parsed_batch.empty),
        part(parsed_batch.lengths),
        short_rows,
        part(parsed_batch.blocking_keys),
    )
    positions = part(parsed_batch.positions)
    has_gaps = positions[-1] - positions[0] >= len(positions)
    return _Unnumbered(block, None if ids is not None else positions if has_gaps else positions[:1].copy())


def _starts(all_row_counts: Iterable[RowCounts]) -> dict[int, RowCounts]:
    return {row_counts.position.own: start for row_counts, start in first_pass.starts_of(all_row_counts)}


def _split_group_total(group: Any) -> Any:
    return group[0], functools.reduce(RowCounts.then, first_pass.in_order(group[1]))


def _starts_in_split_group(group: Any, starts: dict[int, RowCounts]) -> Iterator[Any]:
    all_row_counts = first_pass.in_order(group[1])
    return (
        (row_counts.position.own, start)
        for row_counts, start in first_pass.starts_of(all_row_counts, starts[all_row_counts[0].position.own])
    )


def _number_group(id_types: list[pa.DataType], group: Any) -> Iterator[Any]:
    own, members = group[0], list(group[1])
    (start,) = (member for member in members if isinstance(member, RowCounts))
    for member in members:
        yield from () if member is start else _number(id_types, (own, member), {own: start})


def _number(id_types: list[pa.DataType], element: Any, starts: dict[int, RowCounts]) -> Iterator[Any]:
    own, parsed = element
    start, side = starts[own], own // RIGHT
    if isinstance(parsed, _Leftovers):
        yield TaggedOutput("homes", replace(parsed.provenance, first_row=start.good))
        if (bad := parsed.bad) is not None:
            lines = arrow.to_numpy(arrow.plain(bad["line"])) + start.lines * parsed.continues
            column = bad.schema.get_field_index("line")
            yield TaggedOutput("bad", (own, bad.set_column(column, "line", arrow.from_numpy(lines))))
        return
    block, positions = parsed.block, parsed.positions
    if positions is None:
        id_type = start.id_type or id_types[side]
        ids = block.ids if block.ids.type == id_type else block.ids.cast(id_type)
    else:
        ids = arrow.from_numpy(start.read + positions + (0 if len(positions) > 1 else np.arange(len(block))))
    block = replace(block, first_row=start.good + block.first_row, ids=ids)
    yield TaggedOutput("right", block) if side else block
