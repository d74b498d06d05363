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
from beamjoin.core.columns import Columns
from beamjoin.errors import InputError, LostDataError
from beamjoin.exchange.status import Status
from beamjoin.exchange.store import BlobStore, Ref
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
class Provenance:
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


class Selection(NamedTuple):
    """Some rows of one block that are to be read again.

    Attributes:
        picked: Their positions from ``first_row``, or else the packed bits of a mask of ``mask_size`` rows.
        notes: Whatever is to come back with the rows.
    """

    first_row: int
    picked: Ref[Columns]
    mask_size: int | None
    picks_any: bool
    notes: tuple[Any, ...]

    @staticmethod
    def put(store: BlobStore, first_row: int, picked: np.ndarray, *notes: Any) -> Selection:
        is_mask = picked.dtype == bool
        ref = store.put(Columns(picked=np.packbits(picked) if is_mask else picked), once=True)
        picks_any = bool(picked.any() if is_mask else len(picked))
        return Selection(int(first_row), ref, len(picked) if is_mask else None, picks_any, notes)

    def positions(self, store: BlobStore) -> np.ndarray:
        picked = store.get(self.picked)["picked"]
        return picked.astype(np.int64) if self.mask_size is None else np.flatnonzero(np.unpackbits(picked))


class SplitSelection(NamedTuple):
    """A selection with its subsplit, and the rows that were read in the split before that subsplit."""

    selection: Selection
    provenance: Provenance
    read_before: int

    def positions(self, counted: np.ndarray) -> np.ndarray:
        """Where rows, which are counted from the selection's first, lie among all those of the split."""
        good, skipped = counted + (self.selection.first_row - self.provenance.first_row), self.provenance.skipped
        if len(good) and not 0 <= good.min() <= good.max() < self.provenance.good:
            raise LostDataError(f"the rows selected from row {self.selection.first_row} on are not all of one block")
        return self.read_before + good + np.searchsorted(skipped - np.arange(len(skipped)), good, "right")


class ReadRequest(NamedTuple):
    """All the selections in one split, in order. ``read`` counts the split's good rows and its bad."""

    split: FileSplit | InMemory
    first_row: int
    read: int
    selections: list[SplitSelection]

    @property
    def is_long(self) -> bool:
        return isinstance(self.split, FileSplit) and self.split.is_long


def requests_of(provenances: list[Provenance], selections: list[Selection]) -> Iterator[ReadRequest]:
    """A request for each split of these provenances, in order. No split may lack any of its provenances."""
    waiting = deque(sorted((each for each in selections if each.picks_any), key=lambda each: each.first_row))
    ordered = sorted(provenances, key=lambda each: each.position)
    for _, group in itertools.groupby(ordered, lambda each: each.position.split):
        own, selected, read = list(group), [], 0
        for provenance in own:
            while waiting and waiting[0].first_row < provenance.first_row + provenance.good:
                selected.append(SplitSelection(waiting.popleft(), provenance, read))
            read += provenance.read
        yield ReadRequest(own[0].split, own[0].first_row, read, selected)
    if waiting:
        raise LostDataError(f"row {waiting[0].first_row} was asked for, but was never read")


class _RereadBatch(NamedTuple):
    """A batch that has been read again: how many rows it has, and the way to those at some ascending positions."""

    size: int
    take: Callable[[np.ndarray], pa.Table]
    file: File | None = None


@dataclass
class _Gathering:
    """A selection whose rows are being collected."""

    selection: Selection
    positions: np.ndarray
    #: How to arrange the rows of ``positions`` as they were asked for, unless they are so already.
    arrangement: np.ndarray | None
    tables: list[pa.Table] = field(default_factory=list)
    done: int = 0

    @staticmethod
    def of(selected: SplitSelection, store: BlobStore) -> _Gathering:
        positions, arrangement = selected.positions(selected.selection.positions(store)), None
        if (np.diff(positions) <= 0).any():
            positions, arrangement = np.unique(positions, return_inverse=True)
        return _Gathering(selected.selection, positions, arrangement)

    def take(self, read: _RereadBatch, start: int) -> pa.Table | None:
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
    """The way in which one step reads rows again. The views "columns" and "rows" need ``chosen`` columns."""

    store: BlobStore
    status: Status
    view: View
    chosen: ChosenColumns | None = None

    def tables(self, request: ReadRequest, threads: int = 1) -> Iterator[tuple[Any, ...]]:
        """Each selection's first row, rows and notes."""
        for gathering, table, _ in self._parts(request, self._reads(request.split, threads)):
            gathering.tables.append(table)
            if gathering.done == len(gathering.positions):
                yield gathering.selection.first_row, gathering.whole(), *gathering.selection.notes

    def tables_by_file(self, request: ReadRequest, threads: int = 1) -> Iterator[tuple[int, pa.Table, File | None]]:
        """The selected rows with their own file's columns, under numbers that ascend."""
        split = request.split
        assert isinstance(split, FileSplit)
        reader = replace(split.reader, folders=replace(split.reader.folders, are_written=False))

        def reads() -> Generator[_RereadBatch]:
            for file_range in split.file_ranges:
                chosen = None if self.view == "lines" else ChosenColumns.of(reader.own_schema(file_range.file))
                one_file = replace(split, reader=reader, file_ranges=(file_range,))
                yield from replace(self, chosen=chosen)._reads(one_file, threads)

        if split.layout.options.curve_by is not None and sum(read.size for read in reads()) != request.read:
            raise InputError("a curve goes on in the next file, so the files cannot be kept apart with --keep-layout")
        for gathering, table, file in self._parts(request, reads()):
            yield gathering.selection.first_row + gathering.done - 1, table, file

    def _reads(self, split: FileSplit | InMemory, threads: int) -> Generator[_RereadBatch]:
        if isinstance(split, InMemory):
            yield from (self._read(replace(each, layout=self._layout(each.layout))) for each in split.batches())
            return
        for read in parallel.in_order(self._read, replace(split, layout=self._layout(split.layout)).batches(), threads):
            yield read._replace(file=split.file_ranges[0].file)

    def _layout(self, layout: Layout) -> Layout:
        if self.view == "value":
            return layout
        options = replace(layout.options, whole_rows=True, raw_only=self.view == "lines")
        return replace(layout, schema=self.chosen.read if self.chosen else pa.schema([]), options=options)

    def _read(self, batch: Batch) -> _RereadBatch:
        if batch.layout.options.curve_by is not None and self.view in KEEPING:
            members = batch.raw.read(batch.layout).members
            assert members is not None
            return _RereadBatch(len(members.offsets) - 1, partial(self._points, members))
        if self.view == "value":
            table = pa.Table.from_arrays([batch.values()], ["value"])
        elif self.view == "lines":
            table = pa.Table.from_arrays([batch.raw.lines()], ["lines"])  # type: ignore[attr-defined]
        else:
            table = self._with_chosen(whole_rows(batch.raw, batch.layout))
        return _RereadBatch(len(table), lambda index: table if len(index) == len(table) else _take(table, index))

    def _points(self, members: Members, curves: np.ndarray) -> pa.Table:
        positions = members.positions(curves)
        if self.view == "lines":
            return pa.Table.from_arrays([members.raw], ["raw"]).take(positions)
        return self._with_chosen(members.table.take(positions))

    def _with_chosen(self, table: pa.Table) -> pa.Table:
        assert self.chosen is not None
        return self.chosen.applied(table)

    def _parts(
        self, request: ReadRequest, reads: Generator[_RereadBatch]
    ) -> Iterator[tuple[_Gathering, pa.Table, File | None]]:
        """The selected rows of each of these batches. It reads no further than the last of them."""
        if not request.selections:
            return
        waiting, start = deque(request.selections), 0
        gatherings: list[_Gathering] = []
        try:
            with closing(reads):
                for read in reads:
                    self.status.check()
                    while waiting and waiting[0].positions(np.zeros(1, np.int64))[0] < start + read.size:
                        gatherings.append(_Gathering.of(waiting.popleft(), self.store))
                    for gathering in gatherings:
                        if (table := gathering.take(read, start)) is not None:
                            yield gathering, table, read.file
                    gatherings = [each for each in gatherings if each.done < len(each.positions)]
                    start += read.size
                    if not waiting and not gatherings:
                        break
        except Exception:
            _check_unchanged(request.split)
            raise
        _check_unchanged(request.split)
        if waiting or gatherings:
            raise LostDataError(f"the rows from row {request.first_row} on were fewer when they were read again")


def _check_unchanged(split: FileSplit | InMemory) -> None:
    if isinstance(split, FileSplit):
        split.check_unchanged()
