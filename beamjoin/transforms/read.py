"""Reading one or two sources into blocks of densely numbered rows.

Workers are dealt descriptions of splits, and read what they parse. A split does not know how many rows come before it.
So its blocks are parked while the tallies are added up, and only then are they numbered.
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
from beamjoin.read import portions, splits
from beamjoin.read.again import Home
from beamjoin.read.portions import Account, Dealt, InMemory, Place, Portion, Tally
from beamjoin.read.source import FileSource, Source
from beamjoin.read.splits import FileSplit, Run
from beamjoin.runtime import steps
from beamjoin.runtime.handover import Handover
from beamjoin.runtime.site import site_of
from beamjoin.storage import access
from beamjoin.transforms import rows
from beamjoin.transforms.fetch import FetchRows, WithTallies
from beamjoin.values import arrow

if TYPE_CHECKING:
    from beamjoin.metrics import Metric
    from beamjoin.read.chunk import Chunk

#: Every worker may hold the tallies of so many portions. More are added up in stretches, which takes three more stages.
FEW_PORTIONS = 4096
_PHASE = "reading rows"
_RUN_SHIFT = 31


class ReadBlocks(beam.PTransform):
    """Read sources, and give a dict of PCollections.

    ===============  ======================================================================================
    left, right      the blocks of the first and the second source
    bad              ``(order, table of bad rows)``
    tallies          what :func:`add_tallies` needs
    homes            what :meth:`fetch` needs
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
        self._portions = weight // _portion_bytes()

    @beam.typehints.no_annotations
    def expand(self, begin: beam.pvalue.PBegin) -> dict[str, beam.PCollection]:
        sources = self._sources.value
        total = sum(source.file_bytes for source in sources)
        discount = rows.PARKED_DISCOUNT if self._in_process or site_of(begin.pipeline).folder else 1
        parsing = steps.FlatMap(functools.partial(_parse, self._metric, total, discount), threads=self._threads)
        outputs = self._deal(begin, total) | "Parse" >> parsing.with_outputs("tallies", main="parsed")
        parsed, tallies = outputs["parsed"], outputs["tallies"]
        parsed.element_type = tallies.element_type = beam.typehints.Tuple[int, Any]

        id_types = [source.id_type for source in sources]
        if self._portions <= FEW_PORTIONS:
            numbering = steps.Step(WithTallies(_starts, functools.partial(_number, id_types)), AsIter(tallies))
        else:
            stretches = tallies | "ByStretch" >> beam.GroupByKey()
            tallies = stretches | "AddUp" >> beam.Map(_stretch_total).with_output_types(steps.KEYED)
            starting = steps.Step(WithTallies(_starts, _starts_in_stretch), AsIter(tallies))
            starts = stretches | "Starts" >> starting.with_output_types(steps.KEYED)
            parsed = (parsed, starts) | "Both" >> beam.Flatten() | "ByPortion" >> beam.GroupByKey()
            numbering = steps.FlatMap(functools.partial(_number_group, id_types))
        tags = ("right", "bad", "homes")
        outputs = parsed | "Number" >> numbering.with_output_types(Any).with_outputs(*tags, main="left")
        result = {tag: outputs[tag] for tag in ("left", *tags)}
        result["left"].element_type = result["right"].element_type = Block
        return result | {"tallies": tallies}

    def _deal(self, begin: beam.pvalue.PBegin, total: int) -> beam.PCollection:
        sources = self._sources.value
        stretch = math.isqrt(self._portions) + 1
        shipped = self._sources if self._in_process else sources
        runs = begin | beam.Impulse() | "List" >> steps.FlatMap(_runs, shipped, stretch, total)
        if not self._in_process and any(isinstance(each, FileSource) and each.is_slow_to_cut() for each in sources):
            runs |= "SpreadRuns" >> beam.Reshuffle()
        dealt = runs | "Cut" >> steps.FlatMap(_cut, stretch, total, not self._in_process)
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
        shuffles = 2 if self._portions > FEW_PORTIONS else 0 if self._in_process else 1
        source = self._sources.value[side]
        return FetchRows(source, side, read["homes"], read["tallies"], self._threads, shuffles, **what)


def add_tallies(stats: dict[str, Any], tallies: Iterable[Any]) -> dict[str, Any]:
    """Add ``rows_read``, ``rows_used`` and ``bad_rows`` to a join's figures, and check that no row went missing."""
    read = good = 0
    for _, tally in tallies:
        read, good = read + tally.read, good + tally.good
    if good != stats["rows"]:
        raise LostDataError(f"{good:,} rows were read, but {stats['rows']:,} reached the join")
    return stats | {"rows_read": read, "rows_used": good - stats["empty_rows"], "bad_rows": read - good}


def _mask(element: Any) -> Any:
    return element[0], element[1].kept


def _portion_bytes() -> int:
    return min(splits.SPLIT_BYTES, access.PIECE_BYTES)


def _runs(_impulse: Any, sources: Any, stretch: int, total: int) -> Iterator[Any]:
    """Each run or piece in memory with the place of its first portion."""
    progress.advance(_PHASE, 0, total)
    for side, source in enumerate(sources.value if isinstance(sources, Handover) else sources):
        layout, weight = portions.for_first_pass(source.layout), 0
        if isinstance(source, FileSource):
            runs: Iterable[Run | InMemory] = source.runs(layout)
        else:
            runs = (InMemory(replace(piece, layout=layout)) for split in source.splits() for piece in split.pieces())
        for number, run in enumerate(runs):
            own = side * RIGHT | number << _RUN_SHIFT
            yield Place(own, own, side * RIGHT | weight // (stretch * _portion_bytes()) << _RUN_SHIFT), run
            weight += run.weight if isinstance(run, Run) else _portion_bytes()


def _cut(placed_run: Any, stretch: int, total: int, is_shuffled: bool) -> Iterator[Any]:
    first, run = placed_run
    if isinstance(run, InMemory):
        yield Portion(first, run)
        return
    # A run that is heavier than a stretch is the last in its own, so it is free to begin others.
    is_heavy, count = run.weight >= stretch * _portion_bytes(), 0
    for split in run.splits():
        start = first.own + count
        for piece in _pieces(split, total) if split.is_long else [None]:
            portion = Portion(
                Place(first.own + count, start, first.stretch + is_heavy * count // stretch), split, piece
            )
            yield Dealt(portion) if is_shuffled and piece is not None else portion
            count += 1


def _pieces(split: FileSplit, total: int) -> Iterator[Any]:
    """A long split's pieces, or None if it has none."""
    left, piece = split.file_bytes, None
    for piece in split.pieces():
        parallel.check_cancelled()
        yield piece
        amount = min(left, access.PIECE_BYTES // split.reader.swelling(split.spans[0].file))
        progress.advance(_PHASE, amount, total)
        left -= amount
    progress.advance(_PHASE, left, total)
    if piece is None:
        yield None


@dataclass(frozen=True, eq=False)
class _Unnumbered(Parcel):
    """A block whose rows are counted from the start of its portion.

    Attributes:
        positions: Where rows have no ids, their places among all that were read; only the first if none is bad.
    """

    block: Block
    positions: np.ndarray | None


@dataclass(frozen=True, eq=False)
class _Leftovers(Parcel):
    home: Home
    bad: pa.Table | None
    continues: bool


def _parse(metric: Metric, total: int, discount: int, element: Any) -> Iterator[Any]:
    portion = element.portion if isinstance(element, Dealt) else element
    place, split, account, first_row = portion.place, portion.split, Account(Tally(portion.place)), 0
    for chunk in _merged(portions.chunks_of(portion, metric, account), discount):
        for start, stop in rows.block_ranges(chunk.points.sizes() // discount):
            yield place.own, _block(chunk, start, stop, first_row + start)
        first_row += len(chunk.points)
    tally = account.tally
    home = Home(place, split, 0, tally.read, np.concatenate([np.zeros(0, np.int64), *account.skipped]))
    yield place.own, _Leftovers(home, pa.concat_tables(account.bad) if account.bad else None, tally.continues)
    yield TaggedOutput("tallies", (place.stretch, tally))
    if isinstance(split, FileSplit) and not split.is_long:
        progress.advance(_PHASE, split.file_bytes, total)


def _merged(chunks: Iterable[Chunk], discount: int) -> Iterator[Chunk]:
    """The chunks, with neighbours joined as long as they fit into one block."""
    held: list[Chunk] = []
    size = 0
    for chunk in chunks:
        own = chunk.points.nbytes // discount + rows.ROW_BYTES * len(chunk.points)
        if held and (size + own > rows.BLOCK_BYTES or chunk.points.width != held[0].points.width):
            yield portions.joined(held)
            held, size = [], 0
        held.append(chunk)
        size += own
    if held:
        yield portions.joined(held)


def _block(chunk: Chunk, start: int, stop: int, first_row: int) -> _Unnumbered:
    def part(values: np.ndarray | None) -> Any:
        return None if values is None else values[start:stop]

    ids = None if chunk.ids is None else rows.cut(chunk.ids, start, stop)
    points, short_rows = chunk.points.slice(start, stop), 0 if start else chunk.short_rows
    block = Block(first_row, ids, points, part(chunk.empty), part(chunk.lengths), short_rows, part(chunk.blocking_keys))
    positions = part(chunk.positions)
    has_gaps = positions[-1] - positions[0] >= len(positions)
    return _Unnumbered(block, None if ids is not None else positions if has_gaps else positions[:1].copy())


def _starts(tallies: Iterable[Tally]) -> dict[int, Tally]:
    return {tally.place.own: start for tally, start in portions.starts_of(tallies)}


def _stretch_total(group: Any) -> Any:
    return group[0], functools.reduce(Tally.then, portions.in_order(group[1]))


def _starts_in_stretch(group: Any, starts: dict[int, Tally]) -> Iterator[Any]:
    tallies = portions.in_order(group[1])
    return ((tally.place.own, start) for tally, start in portions.starts_of(tallies, starts[tallies[0].place.own]))


def _number_group(id_types: list[pa.DataType], group: Any) -> Iterator[Any]:
    own, members = group[0], list(group[1])
    (start,) = (member for member in members if isinstance(member, Tally))
    for member in members:
        yield from () if member is start else _number(id_types, (own, member), {own: start})


def _number(id_types: list[pa.DataType], element: Any, starts: dict[int, Tally]) -> Iterator[Any]:
    own, parsed = element
    start, side = starts[own], own // RIGHT
    if isinstance(parsed, _Leftovers):
        yield TaggedOutput("homes", replace(parsed.home, first_row=start.good))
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
