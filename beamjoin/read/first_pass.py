"""The first pass over an input: from subsplits, which are what one thread parses, to blocks that lack their numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from beamjoin.core import parallel
from beamjoin.core.block import RIGHT
from beamjoin.core.parcels import Parcel
from beamjoin.core.points import Kind, Points, check_alike
from beamjoin.errors import InputError
from beamjoin.read.batches import Batch, ParsedBatch
from beamjoin.read.json import ids, types
from beamjoin.read.layout import Layout
from beamjoin.read.splits import FileSplit
from beamjoin.read.text import Origin
from beamjoin.values import arrow

if TYPE_CHECKING:
    from beamjoin.metrics import Metric


class InputPosition(NamedTuple):
    """Where a subsplit lies. Each number has the bit ``RIGHT`` in the second input, and ascends in input order.

    Attributes:
        own: The subsplit's own number.
        split: That of the first subsplit of its split.
        split_group: Shared by about the square root of all subsplits.
    """

    own: int
    split: int
    split_group: int


@dataclass(frozen=True, eq=False)
class InMemory(Parcel):
    """A split of one batch of data in memory, which is never copied."""

    spills: ClassVar[bool] = False
    batch: Batch

    def batches(self) -> Iterator[Batch]:
        yield self.batch


@dataclass(frozen=True, eq=False)
class Subsplit:
    """A split, or one batch of a long split."""

    position: InputPosition
    split: FileSplit | InMemory
    batch: Batch | None = None


@dataclass(frozen=True, eq=False)
class Dealt(Parcel):
    """A subsplit with a batch, on its way to another worker."""

    subsplit: Subsplit


@dataclass(frozen=True)
class RowCounts:
    """What some consecutive subsplits held.

    Attributes:
        lines: Their lines in their last file, where that is needed to place bad rows.
        continues: They lie wholly in a file that earlier subsplits began.
        partial_id_type: Of their ids, where those may widen.
    """

    position: InputPosition
    read: int = 0
    good: int = 0
    lines: int = 0
    continues: bool = False
    shape: tuple[Kind, int] | None = None
    partial_id_type: pa.DataType = field(default_factory=pa.null)

    @property
    def side(self) -> int:
        return int(self.position.own >= RIGHT)

    @property
    def id_type(self) -> pa.DataType | None:
        """None if the layout's holds."""
        return None if pa.types.is_null(self.partial_id_type) else ids.id_type_of(self.partial_id_type)

    def then(self, later: RowCounts) -> RowCounts:
        """The row counts of these rows and those that follow them."""
        if self.shape and later.shape:
            try:
                check_alike(self.shape, later.shape)
            except InputError as error:
                raise InputError(f"the {('first', 'second')[later.side]} input: {error}") from None
        lines, continues = later.lines + self.lines * later.continues, self.continues and later.continues
        shape, partial_id_type = self.shape or later.shape, types.merge(self.partial_id_type, later.partial_id_type)
        return RowCounts(
            self.position, self.read + later.read, self.good + later.good, lines, continues, shape, partial_id_type
        )


def in_order(all_row_counts: Iterable[RowCounts]) -> list[RowCounts]:
    return sorted(all_row_counts, key=lambda row_counts: row_counts.position)


def starts_of(
    all_row_counts: Iterable[RowCounts], start: RowCounts | None = None
) -> Iterator[tuple[RowCounts, RowCounts]]:
    """Each of these row counts in order, with that of all before it in its own input.

    A start's ``partial_id_type`` is that of the whole input, since later ids may widen the type of earlier ones.
    """
    ordered = in_order(all_row_counts)
    for row_counts in ordered:
        if start is None or start.side != row_counts.side:
            partial_id_type = functools.reduce(
                types.merge, (each.partial_id_type for each in ordered if each.side == row_counts.side)
            )
            start = RowCounts(
                row_counts.position, shape=start.shape if start else None, partial_id_type=partial_id_type
            )
        yield row_counts, start
        start = start.then(row_counts)


@dataclass(eq=False)
class ParseLog:
    """What became of a subsplit's rows, beside its parsed batches.

    Attributes:
        skipped: The positions of the bad rows among those read.
        bad: The bad rows. In a subsplit that continues a file, their lines are counted from the subsplit's start.
    """

    row_counts: RowCounts
    skipped: list[np.ndarray] = field(default_factory=list)
    bad: list[pa.Table] = field(default_factory=list)


def for_first_pass(layout: Layout) -> Layout:
    return replace(layout, schema=None, options=replace(layout.options, whole_rows=False))


def parse_subsplit(subsplit: Subsplit, metric: Metric, log: ParseLog) -> Iterator[ParsedBatch]:
    """Parse a subsplit, and keep its account. ``positions`` count from the subsplit's start, and are always there."""
    split = subsplit.split
    continues = isinstance(split, FileSplit) and split.file_ranges[0].start > 0
    origin = None
    for batch in split.batches() if subsplit.batch is None else [subsplit.batch]:
        parallel.check_cancelled()
        if (
            subsplit.batch is None
            and batch.layout.options.skip_bad
            and (text_batch := getattr(batch.raw, "text_batch", None))
        ):
            # Counting the lines before each split would read the file over and over, so the row counts add them up.
            origin = text_batch.origin
            origin.lines_before = 0
        parsed_batch, before = batch.parse(metric), log.row_counts.read
        good = np.arange(parsed_batch.rows_read) if parsed_batch.positions is None else parsed_batch.positions
        if parsed_batch.bad is not None and len(parsed_batch.bad):
            log.bad.append(parsed_batch.bad)
            log.skipped.append(before + np.setdiff1d(np.arange(parsed_batch.rows_read), good, assume_unique=True))
        shape = None if parsed_batch.empty.all() else (parsed_batch.points.kind, parsed_batch.points.width)
        partial_id_type = ids.partial_type_of(parsed_batch.ids) if batch.layout.ids_may_widen else pa.null()
        own = RowCounts(
            subsplit.position, parsed_batch.rows_read, len(good), shape=shape, partial_id_type=partial_id_type
        )
        log.row_counts = log.row_counts.then(own)
        if len(good):
            yield replace(parsed_batch, positions=before + good, bad=None)
    if isinstance(origin, Origin):
        log.row_counts = replace(log.row_counts, lines=origin.lines_read, continues=continues)
    elif continues and not log.row_counts.read:
        log.row_counts = replace(log.row_counts, continues=True)


def joined(parsed_batches: Sequence[ParsedBatch]) -> ParsedBatch:
    """Consecutive parsed batches from `parse_subsplit` as one."""
    if len(parsed_batches) == 1:
        return parsed_batches[0]

    def all_of(name: str) -> np.ndarray | None:
        parts = [getattr(parsed_batch, name) for parsed_batch in parsed_batches]
        return None if parts[0] is None else np.concatenate(parts)

    return replace(
        parsed_batches[0],
        ids=None
        if parsed_batches[0].ids is None
        else _joined_ids([parsed_batch.ids for parsed_batch in parsed_batches]),
        points=Points.concatenate([parsed_batch.points for parsed_batch in parsed_batches]),
        short_rows=sum(parsed_batch.short_rows for parsed_batch in parsed_batches),
        rows_read=sum(parsed_batch.rows_read for parsed_batch in parsed_batches),
        **{name: all_of(name) for name in ("empty", "lengths", "positions", "blocking_keys")},  # type: ignore[arg-type]
    )


def _joined_ids(parts: Sequence[pa.Array]) -> pa.Array:
    if len({part.type for part in parts}) > 1:
        kind = ids.id_type_of(functools.reduce(types.merge, map(ids.partial_type_of, parts)))
        parts = [part.cast(kind) for part in parts]
    return arrow.plain(pa.chunked_array(parts))
