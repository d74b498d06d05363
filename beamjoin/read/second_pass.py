"""The second pass over an input: some rows of a split, read again rather than kept while the join runs."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from beamjoin.core import parallel
from beamjoin.core.parcels import Parcel
from beamjoin.errors import InputError, LostDataError
from beamjoin.read.batches import Batch, Members
from beamjoin.read.chosen_columns import ChosenColumns
from beamjoin.read.first_pass import InMemory, InputPosition
from beamjoin.read.folders import whole_rows
from beamjoin.read.layout import Layout
from beamjoin.read.splits import FileSplit
from beamjoin.storage.access import File
from beamjoin.values import arrow

#: What is read of a row: some "columns", or the "value" that was compared; or to keep it, the input's own "rows" or
#: their text as "lines". Under ``--curve-by`` these last two give all the points of a curve.
View = Literal["columns", "value", "rows", "lines"]
KEEPING = ("rows", "lines")


@dataclass(frozen=True, eq=False)
class Provenance(Parcel):
    """Where the rows of one subsplit came from.

    Attributes:
        first_row: The number of its first good row.
        read: Its good rows and its bad.
        skipped: The positions of the bad ones.
    """

    position: InputPosition
    split: FileSplit | InMemory
    first_row: int
    read: int
    skipped: np.ndarray

    @property
    def good(self) -> int:
        return self.read - len(self.skipped)


@dataclass(frozen=True, eq=False)
class Selection(Parcel):
    """Rows of one block: positions from ``first_row``, or the packed bits of a mask. Its notes come back with them."""

    first_row: int
    picked: np.ndarray
    mask_size: int | None
    notes: tuple[Any, ...]

    @staticmethod
    def of(first_row: int, picked: np.ndarray, *notes: Any) -> Selection:
        if picked.dtype == bool:
            return Selection(int(first_row), np.packbits(picked), len(picked), notes)
        return Selection(int(first_row), picked, None, notes)

    @property
    def picks_any(self) -> bool:
        return bool(len(self.picked) if self.mask_size is None else self.picked.any())

    def positions(self) -> np.ndarray:
        return self.picked.astype(np.int64) if self.mask_size is None else np.flatnonzero(np.unpackbits(self.picked))


class Want(NamedTuple):
    """A selection, its subsplit, and the rows that were read in the split before that subsplit."""

    selection: Selection
    provenance: Provenance
    read_before: int

    def positions(self, counted: np.ndarray) -> np.ndarray:
        """Where rows, which are counted from the selection's first, lie among all those of the split."""
        provenance, good = self.provenance, counted + (self.selection.first_row - self.provenance.first_row)
        if len(good) and not 0 <= good.min() <= good.max() < provenance.good:
            raise LostDataError(f"the rows selected from row {self.selection.first_row} on are not all of one block")
        return (
            self.read_before
            + good
            + np.searchsorted(provenance.skipped - np.arange(len(provenance.skipped)), good, "right")
        )


class ReadRequest(NamedTuple):
    """All that is wanted of one split, in order. ``read`` counts its good rows and its bad."""

    split: FileSplit | InMemory
    first_row: int
    read: int
    wants: list[Want]

    @property
    def is_long(self) -> bool:
        return isinstance(self.split, FileSplit) and self.split.is_long


def read_requests_of(provenances: list[Provenance], selections: list[Selection]) -> Iterator[ReadRequest]:
    """An read request for each split of these provenances, in order. No split may lack any of its provenances."""
    waiting = deque(sorted((each for each in selections if each.picks_any), key=lambda selection: selection.first_row))
    for _, group in itertools.groupby(
        sorted(provenances, key=lambda provenance: provenance.position), lambda provenance: provenance.position.split
    ):
        own, wants, read = list(group), [], 0
        for provenance in own:
            while waiting and waiting[0].first_row < provenance.first_row + provenance.good:
                wants.append(Want(waiting.popleft(), provenance, read))
            read += provenance.read
        yield ReadRequest(own[0].split, own[0].first_row, read, wants)
    if waiting:
        raise LostDataError(f"row {waiting[0].first_row} was asked for, but was never read")


class _Read(NamedTuple):
    """A batch that has been read again: how many rows it has, and the way to those at some ascending positions."""

    size: int
    take: Callable[[np.ndarray], pa.Table]
    file: File | None = None


@dataclass
class _Gathering:
    """A want whose rows are being collected."""

    selection: Selection
    positions: np.ndarray
    #: How to arrange the rows of ``positions`` as they were asked for, unless they are so already.
    arrangement: np.ndarray | None
    tables: list[pa.Table] = field(default_factory=list)
    done: int = 0

    @staticmethod
    def of(want: Want) -> _Gathering:
        positions, arrangement = want.positions(want.selection.positions()), None
        if (np.diff(positions) <= 0).any():
            positions, arrangement = np.unique(positions, return_inverse=True)
        return _Gathering(want.selection, positions, arrangement)

    def take(self, read: _Read, start: int) -> pa.Table | None:
        """Its rows in a batch whose first row has this position."""
        own = self.positions[self.done : np.searchsorted(self.positions, start + read.size)] - start
        self.done += len(own)
        return read.take(own) if len(own) else None

    def whole(self) -> pa.Table:
        table = pa.concat_tables(self.tables, promote_options="permissive") if self.tables[1:] else self.tables[0]
        return table if self.arrangement is None else _take(table, self.arrangement)


def _take(table: pa.Table, positions: np.ndarray) -> pa.Table:
    try:
        return table.take(arrow.from_numpy(positions))
    except pa.ArrowNotImplementedError:
        # Arrow cannot take from views and a few other types, but it can slice anything.
        runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
        return pa.concat_tables([table.slice(run[0], len(run)) for run in runs]).combine_chunks()


@dataclass(frozen=True)
class Rereading:
    """How to read rows again. The views "columns" and "rows" need a projection."""

    view: View
    chosen: ChosenColumns | None = None

    def tables(self, read_request: ReadRequest, threads: int = 1) -> Iterator[tuple[Any, ...]]:
        """Each selection's first row, rows and notes."""
        for gathering, table, _ in _parts(read_request, self._reads(read_request.split, threads)):
            gathering.tables.append(table)
            if gathering.done == len(gathering.positions):
                yield gathering.selection.first_row, gathering.whole(), *gathering.selection.notes

    def tables_by_file(
        self, read_request: ReadRequest, threads: int = 1
    ) -> Iterator[tuple[int, pa.Table, File | None]]:
        """The selected rows with their own file's columns, under numbers that ascend."""
        split = read_request.split
        assert isinstance(split, FileSplit)
        reader = replace(split.reader, folders=replace(split.reader.folders, are_written=False))

        def reads() -> Generator[_Read]:
            for file_range in split.file_ranges:
                own = (
                    self
                    if self.view == "lines"
                    else Rereading("rows", ChosenColumns.of(reader.own_schema(file_range.file)))
                )
                yield from own._reads(replace(split, reader=reader, file_ranges=(file_range,)), threads)

        if split.layout.options.curve_by is not None and sum(read.size for read in reads()) != read_request.read:
            raise InputError("a curve goes on in the next file, so the files cannot be kept apart with --keep-layout")
        for gathering, table, file in _parts(read_request, reads()):
            yield gathering.selection.first_row + gathering.done - 1, table, file

    def _reads(self, split: FileSplit | InMemory, threads: int) -> Generator[_Read]:
        if isinstance(split, InMemory):
            yield self._read(replace(split.batch, layout=self._layout(split.batch.layout)))
            return
        for read in parallel.in_order(self._read, replace(split, layout=self._layout(split.layout)).batches(), threads):
            yield read._replace(file=split.file_ranges[0].file)

    def _layout(self, layout: Layout) -> Layout:
        if self.view == "value":
            return layout
        options = replace(layout.options, whole_rows=True, raw_only=self.view == "lines")
        return replace(layout, schema=self.chosen.read if self.chosen else pa.schema([]), options=options)

    def _read(self, batch: Batch) -> _Read:
        if batch.layout.options.curve_by is not None and self.view in KEEPING:
            members = batch.raw.read(batch.layout).members
            assert members is not None
            return _Read(len(members.offsets) - 1, partial(self._points, members))
        if self.view == "value":
            table = pa.Table.from_arrays([batch.values()], ["value"])
        elif self.view == "lines":
            table = pa.Table.from_arrays([batch.raw.lines()], ["lines"])  # type: ignore[attr-defined]
        else:
            table = self._with_chosen(whole_rows(batch.raw, batch.layout))
        return _Read(len(table), lambda positions: table if len(positions) == len(table) else _take(table, positions))

    def _points(self, members: Members, curves: np.ndarray) -> pa.Table:
        positions = members.positions(curves)
        if self.view == "lines":
            return pa.Table.from_arrays([members.raw], ["raw"]).take(positions)
        return self._with_chosen(members.table.take(positions))

    def _with_chosen(self, table: pa.Table) -> pa.Table:
        assert self.chosen is not None
        return self.chosen.applied(table)


def _parts(read_request: ReadRequest, reads: Generator[_Read]) -> Iterator[tuple[_Gathering, pa.Table, File | None]]:
    """The wanted rows of each of these batches. It reads no further than the last of them."""
    if not read_request.wants:
        return
    waiting, start = deque(read_request.wants), 0
    gatherings: list[_Gathering] = []
    try:
        with closing(reads):
            for read in reads:
                parallel.check_cancelled()
                while waiting and waiting[0].positions(np.zeros(1, np.int64))[0] < start + read.size:
                    gatherings.append(_Gathering.of(waiting.popleft()))
                for gathering in gatherings:
                    if (table := gathering.take(read, start)) is not None:
                        yield gathering, table, read.file
                gatherings = [each for each in gatherings if each.done < len(each.positions)]
                start += read.size
                if not waiting and not gatherings:
                    break
    except Exception:
        _check_unchanged(read_request.split)
        raise
    _check_unchanged(read_request.split)
    if waiting or gatherings:
        raise LostDataError(f"the rows from row {read_request.first_row} on were fewer when they were read again")


def _check_unchanged(split: FileSplit | InMemory) -> None:
    if isinstance(split, FileSplit):
        split.check_unchanged()
