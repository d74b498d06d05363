"""The first pass over an input: from portions, which are what one thread parses, to blocks that lack their numbers."""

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
from beamjoin.read.chunk import Chunk, Piece
from beamjoin.read.json import ids, types
from beamjoin.read.layout import Layout
from beamjoin.read.splits import FileSplit
from beamjoin.read.text import Origin
from beamjoin.values import arrow

if TYPE_CHECKING:
    from beamjoin.metrics import Metric


class Place(NamedTuple):
    """Where a portion lies. Each number has the bit ``RIGHT`` in the second input, and ascends in input order.

    Attributes:
        own: The portion's own number.
        split: That of the first portion of its split.
        stretch: Shared by about the square root of all portions.
    """

    own: int
    split: int
    stretch: int


@dataclass(frozen=True, eq=False)
class InMemory(Parcel):
    """A split of one piece of data in memory, which is never copied."""

    spills: ClassVar[bool] = False
    piece: Piece

    def pieces(self) -> Iterator[Piece]:
        yield self.piece


@dataclass(frozen=True, eq=False)
class Portion:
    """A split, or one piece of a long split."""

    place: Place
    split: FileSplit | InMemory
    piece: Piece | None = None


@dataclass(frozen=True, eq=False)
class Dealt(Parcel):
    """A portion with a piece, on its way to another worker."""

    portion: Portion


@dataclass(frozen=True)
class Tally:
    """What some consecutive portions held.

    Attributes:
        lines: Their lines in their last file, where that is needed to place bad rows.
        continues: They lie wholly in a file that earlier portions began.
        id_draft: Of their ids, where those may widen.
    """

    place: Place
    read: int = 0
    good: int = 0
    lines: int = 0
    continues: bool = False
    shape: tuple[Kind, int] | None = None
    id_draft: pa.DataType = field(default_factory=pa.null)

    @property
    def side(self) -> int:
        return int(self.place.own >= RIGHT)

    @property
    def id_type(self) -> pa.DataType | None:
        """None if the layout's holds."""
        return None if pa.types.is_null(self.id_draft) else ids.id_type_of(self.id_draft)

    def then(self, later: Tally) -> Tally:
        """The tally of these rows and those that follow them."""
        if self.shape and later.shape:
            try:
                check_alike(self.shape, later.shape)
            except InputError as error:
                raise InputError(f"the {('first', 'second')[later.side]} input: {error}") from None
        lines, continues = later.lines + self.lines * later.continues, self.continues and later.continues
        shape, id_draft = self.shape or later.shape, types.merge(self.id_draft, later.id_draft)
        return Tally(self.place, self.read + later.read, self.good + later.good, lines, continues, shape, id_draft)


def in_order(tallies: Iterable[Tally]) -> list[Tally]:
    return sorted(tallies, key=lambda tally: tally.place)


def starts_of(tallies: Iterable[Tally], start: Tally | None = None) -> Iterator[tuple[Tally, Tally]]:
    """Each of these tallies in order, with that of all before it in its own input.

    A start's ``id_draft`` is that of the whole input, since later ids may widen the type of earlier ones.
    """
    ordered = in_order(tallies)
    for tally in ordered:
        if start is None or start.side != tally.side:
            id_draft = functools.reduce(types.merge, (each.id_draft for each in ordered if each.side == tally.side))
            start = Tally(tally.place, shape=start.shape if start else None, id_draft=id_draft)
        yield tally, start
        start = start.then(tally)


@dataclass(eq=False)
class Account:
    """What became of a portion's rows, beside its chunks.

    Attributes:
        skipped: The positions of the bad rows among those read.
        bad: The bad rows. In a portion that continues a file, their lines are counted from the portion's start.
    """

    tally: Tally
    skipped: list[np.ndarray] = field(default_factory=list)
    bad: list[pa.Table] = field(default_factory=list)


def for_first_pass(layout: Layout) -> Layout:
    return replace(layout, schema=None, options=replace(layout.options, whole_rows=False))


def chunks_of(portion: Portion, metric: Metric, account: Account) -> Iterator[Chunk]:
    """Parse a portion, and keep its account. ``positions`` count from the portion's start, and are always there."""
    split = portion.split
    continues = isinstance(split, FileSplit) and split.spans[0].start > 0
    origin = None
    for piece in split.pieces() if portion.piece is None else [portion.piece]:
        parallel.check_cancelled()
        if portion.piece is None and piece.layout.options.skip_bad and (slab := getattr(piece.batch, "slab", None)):
            # Counting the lines before each split would read the file over and over, so the tallies add them up.
            origin = slab.origin
            origin.lines_before = 0
        chunk, before = piece.parse(metric), account.tally.read
        good = np.arange(chunk.rows_read) if chunk.positions is None else chunk.positions
        if chunk.bad is not None and len(chunk.bad):
            account.bad.append(chunk.bad)
            account.skipped.append(before + np.setdiff1d(np.arange(chunk.rows_read), good, assume_unique=True))
        shape = None if chunk.empty.all() else (chunk.points.kind, chunk.points.width)
        id_draft = ids.draft_of(chunk.ids) if piece.layout.ids_may_widen else pa.null()
        own = Tally(portion.place, chunk.rows_read, len(good), shape=shape, id_draft=id_draft)
        account.tally = account.tally.then(own)
        if len(good):
            yield replace(chunk, positions=before + good, bad=None)
    if isinstance(origin, Origin):
        account.tally = replace(account.tally, lines=origin.lines_read, continues=continues)
    elif continues and not account.tally.read:
        account.tally = replace(account.tally, continues=True)


def joined(chunks: Sequence[Chunk]) -> Chunk:
    """Consecutive chunks from `chunks_of` as one."""
    if len(chunks) == 1:
        return chunks[0]

    def all_of(name: str) -> np.ndarray | None:
        parts = [getattr(chunk, name) for chunk in chunks]
        return None if parts[0] is None else np.concatenate(parts)

    return replace(
        chunks[0],
        ids=None if chunks[0].ids is None else _joined_ids([chunk.ids for chunk in chunks]),
        points=Points.concatenate([chunk.points for chunk in chunks]),
        short_rows=sum(chunk.short_rows for chunk in chunks),
        rows_read=sum(chunk.rows_read for chunk in chunks),
        **{name: all_of(name) for name in ("empty", "lengths", "positions", "blocking_keys")},  # type: ignore[arg-type]
    )


def _joined_ids(parts: Sequence[pa.Array]) -> pa.Array:
    if len({part.type for part in parts}) > 1:
        kind = ids.id_type_of(functools.reduce(types.merge, map(ids.draft_of, parts)))
        parts = [part.cast(kind) for part in parts]
    return arrow.plain(pa.chunked_array(parts))
