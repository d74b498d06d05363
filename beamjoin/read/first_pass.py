"""The first pass over an input: from subsplits, which are what one thread parses, to blocks that lack their numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT
from beamjoin.core.points import Kind, Points, check_alike
from beamjoin.errors import InputError
from beamjoin.exchange.local import LocalRef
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
        split_group: Shared by about √n of the n subsplits, whose counts a large job adds up first.
    """

    own: int
    split: int
    split_group: int


@dataclass(frozen=True)
class InMemory:
    """A split that is one of the batches of data in this process's memory, which are never copied."""

    shared: LocalRef[list[Batch]]
    number: int

    def batches(self) -> Iterator[Batch]:
        yield self.shared.get()[self.number]


class Subsplit(NamedTuple):
    """What one thread parses: a split, or one ``batch`` of a long split."""

    position: InputPosition
    split: FileSplit | InMemory
    batch: Batch | None = None


@dataclass(frozen=True)
class RowCounts:
    """How many rows some consecutive subsplits held, and of what shape.

    Attributes:
        lines: Their lines in their last file, where that is needed for the line numbers of bad rows.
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
        shape, id_type = self.shape or later.shape, types.merge(self.partial_id_type, later.partial_id_type)
        read, good = self.read + later.read, self.good + later.good
        return RowCounts(self.position, read, good, lines, continues, shape, id_type)


def starts_of(counts: Iterable[RowCounts], start: RowCounts | None = None) -> Iterator[tuple[RowCounts, RowCounts]]:
    """Each of these counts in input order, with its *start*: the counts of all rows before it in its own input.

    A start's ``partial_id_type`` is that of the whole input, since later ids may widen the type of earlier ones.
    """
    ordered = sorted(counts, key=lambda each: each.position)
    for own in ordered:
        if start is None or start.side != own.side:
            id_type = functools.reduce(types.merge, (each.partial_id_type for each in ordered if each.side == own.side))
            start = RowCounts(own.position, shape=start.shape if start else None, partial_id_type=id_type)
        yield own, start
        start = start.then(own)


@dataclass(eq=False)
class ParseLog:
    """What became of a subsplit's rows, beside its parsed batches.

    Attributes:
        skipped: The positions of the bad rows among those read.
        bad: The bad rows. In a subsplit that continues a file, their lines are counted from the subsplit's start.
    """

    counts: RowCounts
    skipped: list[np.ndarray] = field(default_factory=list)
    bad: list[pa.Table] = field(default_factory=list)


def for_first_pass(layout: Layout) -> Layout:
    return replace(layout, schema=None, options=replace(layout.options, whole_rows=False))


def parse_subsplit(subsplit: Subsplit, metric: Metric, log: ParseLog) -> Iterator[ParsedBatch]:
    """Parse a subsplit, and fill in the log. Every batch has ``positions``, which count from the subsplit's start."""
    split, is_whole, origin = subsplit.split, subsplit.batch is None, None
    continues = isinstance(split, FileSplit) and split.file_ranges[0].start > 0
    for batch in split.batches() if subsplit.batch is None else [subsplit.batch]:
        if is_whole and batch.layout.options.skip_bad and (text := getattr(batch.raw, "text_batch", None)):
            # Counting the lines before each split would read the file over and over, so the row counts add them up.
            origin = text.origin
            origin.lines_before = 0
        parsed, before = batch.parse(metric), log.counts.read
        good = np.arange(parsed.rows_read) if parsed.positions is None else parsed.positions
        if parsed.bad is not None and len(parsed.bad):
            log.bad.append(parsed.bad)
            log.skipped.append(before + np.setdiff1d(np.arange(parsed.rows_read), good, assume_unique=True))
        shape = None if parsed.empty.all() else (parsed.points.kind, parsed.points.width)
        id_type = ids.partial_type_of(parsed.ids) if batch.layout.ids_may_widen else pa.null()
        own = RowCounts(subsplit.position, parsed.rows_read, len(good), shape=shape, partial_id_type=id_type)
        log.counts = log.counts.then(own)
        if len(good):
            yield replace(parsed, positions=before + good, bad=None)
    if isinstance(origin, Origin):
        log.counts = replace(log.counts, lines=origin.lines_read, continues=continues)
    elif continues and not log.counts.read:
        log.counts = replace(log.counts, continues=True)


def joined(batches: Sequence[ParsedBatch]) -> ParsedBatch:
    """Consecutive batches from `parse_subsplit` as one."""
    if len(batches) == 1:
        return batches[0]

    def all_of(name: str) -> np.ndarray | None:
        parts = [getattr(batch, name) for batch in batches]
        return None if parts[0] is None else np.concatenate(parts)

    return replace(
        batches[0],
        ids=None if batches[0].ids is None else _joined_ids([batch.ids for batch in batches]),
        points=Points.concatenate([batch.points for batch in batches]),
        short_rows=sum(batch.short_rows for batch in batches),
        rows_read=sum(batch.rows_read for batch in batches),
        **{name: all_of(name) for name in ("empty", "lengths", "positions", "blocking_keys")},  # type: ignore[arg-type]
    )


def _joined_ids(parts: Sequence[pa.Array]) -> pa.Array:
    if len({part.type for part in parts}) > 1:
        kind = ids.id_type_of(functools.reduce(types.merge, map(ids.partial_type_of, parts)))
        parts = [part.cast(kind) for part in parts]
    return arrow.plain(pa.chunked_array(parts))
