"""Reading chosen rows of a source again, once the join has said which."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsIter

from beamjoin.core import progress
from beamjoin.core.block import RIGHT
from beamjoin.errors import LostDataError
from beamjoin.read import first_pass
from beamjoin.read.chosen_columns import ChosenColumns
from beamjoin.read.first_pass import RowCounts
from beamjoin.read.reader import Reader
from beamjoin.read.second_pass import KEEPING, Provenance, ReadRequest, Rereading, Selection, View, read_requests_of
from beamjoin.read.source import FileSource, Source
from beamjoin.read.splits import FileSplit
from beamjoin.runtime import steps
from beamjoin.runtime.common import combined

_PHASE = "reading rows again"
_MOST_PARTIAL_SCHEMAS = 64

#: The first rows of some runs of rows, in order, and the key of each run.
_Index = tuple[list[int], list[int]]


class WithAllRowCounts(steps.SitedFn):
    """FlatMap with a side input of keyed row counts, of which it makes something once rather than for each element."""

    def __init__(
        self, prepare: Callable[[Iterable[RowCounts]], Any], function: Callable[[Any, Any], Iterable[Any]]
    ) -> None:
        self._prepare, self._function = prepare, function
        self._prepared: Any = None

    def process(self, element: Any, all_row_counts: Iterable[Any]) -> Iterator[Any]:
        if self._prepared is None:
            self._prepared = self._prepare(row_counts for _, row_counts in all_row_counts)
        yield from self._function(element, self._prepared)


class FetchRows(beam.PTransform):
    """See ``ReadBlocks.fetch``.

    Args:
        hops: How selections find their splits. With 0 they all meet in one group, which keeps the rows in order. With 1
            the row counts name each one's split. With 2 they name its split group, where it learns its split.
    """

    def __init__(
        self,
        source: Source,
        side: int,
        provenances: beam.PCollection,
        all_row_counts: beam.PCollection,
        threads: int,
        hops: int,
        view: View,
        columns: Sequence[str] | None = None,
        by_file: bool = False,
    ) -> None:
        super().__init__()
        self._side, self._provenances, self._all_row_counts, self._threads, self._hops = (
            side,
            provenances,
            all_row_counts,
            threads,
            hops,
        )
        has_schema = view in ("rows", "columns") and not by_file
        schema = source.schema_of() if has_schema else None
        self._fetcher = _Fetcher(view, schema, columns, by_file, source.file_bytes)
        self._sample_scan = None
        if has_schema and isinstance(source, FileSource) and not source.sample_scan[1]:
            self._sample_scan = _SampleScan(source.reader, source.shown)

    @beam.typehints.no_annotations
    def expand(self, selections: beam.PCollection) -> beam.PCollection:
        side, hops = self._side, self._hops
        provenances = self._provenances | "Homes" >> steps.FlatMap(_keyed_provenance, side, hops, gives=steps.KEYED)
        if hops:
            addressing = WithAllRowCounts(functools.partial(_index, side, hops), _keyed_selection)
            keying = steps.Step(addressing, AsIter(self._all_row_counts)).with_output_types(steps.KEYED)
        else:
            keying = steps.FlatMap(_keyed_selection, ([0], [0]), gives=steps.KEYED)
        groups = (
            (provenances, selections | "Address" >> keying) | "Both" >> beam.Flatten() | "Gather" >> beam.GroupByKey()
        )
        if hops == 2:
            groups = groups | "Forward" >> steps.FlatMap(_by_split, gives=steps.KEYED) | "BySplit" >> beam.GroupByKey()

        found = []
        if self._sample_scan is not None:
            partial_schemas = self._provenances | "Survey" >> steps.FlatMap(
                _partial_schemas, side, self._sample_scan, threads=self._threads
            )
            found = [combined(partial_schemas, "MergeDrafts", self._sample_scan)]
        # A long split's rows are too many to hold at once, so they are read here, and only pass through the next step.
        read_requests = groups | "Errands" >> steps.FlatMap(self._fetcher.read_requests, self._threads, *found)
        return read_requests | "Read" >> steps.FlatMap(self._fetcher.finish, threads=self._threads)


def _keyed_provenance(provenance: Any, side: int, hops: int) -> Iterator[Any]:
    if provenance.position.own // RIGHT == side:
        yield (0, provenance.position.split, provenance.position.split_group)[hops], provenance


def _index(side: int, hops: int, all_row_counts: Iterable[RowCounts]) -> _Index:
    own = [
        (row_counts, start)
        for row_counts, start in first_pass.starts_of(all_row_counts)
        if row_counts.side == side and row_counts.good
    ]
    keys = [row_counts.position.split if hops == 1 else row_counts.position.split_group for row_counts, _ in own]
    return [start.good for _, start in own], keys


def _key_of(selection: Selection, index: _Index) -> int:
    return index[1][bisect.bisect_right(index[0], selection.first_row) - 1]


def _keyed_selection(element: Any, index: Any) -> Iterator[Any]:
    selection = Selection.of(*element)
    yield _key_of(selection, index), selection


def _sorted_out(members: Iterable[Any]) -> tuple[list[Provenance], list[Selection]]:
    members = list(members)
    return [each for each in members if isinstance(each, Provenance)], [
        each for each in members if not isinstance(each, Provenance)
    ]


def _by_split(group: Any) -> Iterator[Any]:
    provenances, selections = _sorted_out(group[1])
    provenances.sort(key=lambda provenance: provenance.position)
    index = (
        [provenance.first_row for provenance in provenances],
        [provenance.position.split for provenance in provenances],
    )
    yield from ((provenance.position.split, provenance) for provenance in provenances)
    yield from ((_key_of(selection, index), selection) for selection in selections)


@dataclass(frozen=True)
class _Fetcher:
    view: View
    schema: pa.Schema | None
    columns: Sequence[str] | None
    by_file: bool
    total: int

    def read_requests(self, group: Any, threads: int, scanned: Any = ()) -> Iterator[Any]:
        schema = next(filter(len, scanned), self.schema)
        rereading = Rereading(self.view, None if schema is None else ChosenColumns.of(schema, self.columns))
        provenances, selections = _sorted_out(group[1])
        judged, good = (
            sum(each.mask_size or 0 for each in selections),
            sum(provenance.good for provenance in provenances),
        )
        if self.view in KEEPING and judged != good:
            raise LostDataError(f"{good:,} rows of a split were read, but {judged:,} verdicts came back to them")
        for read_request in read_requests_of(provenances, selections):
            if read_request.is_long:
                yield from ((None, result) for result in self._run(rereading, read_request, threads))
            else:
                yield rereading, read_request

    def finish(self, element: Any) -> Iterable[Any]:
        rereading, rest = element
        return [rest] if rereading is None else self._run(rereading, rest, 1)

    def _run(self, rereading: Rereading, read_request: ReadRequest, threads: int) -> Iterator[Any]:
        yield from (rereading.tables_by_file if self.by_file else rereading.tables)(read_request, threads)
        if isinstance(read_request.split, FileSplit) and self.view in KEEPING:
            progress.advance(_PHASE, read_request.split.file_bytes, self.total)


def _partial_schemas(provenance: Any, side: int, sample_scan: Any) -> Iterator[Any]:
    if provenance.position.own == provenance.position.split and provenance.position.own // RIGHT == side:
        partial_schemas = (
            partial_schema
            for file_range in provenance.split.file_ranges
            for partial_schema in sample_scan.reader.partial_schemas(file_range)
        )
        yield provenance.position.own, sample_scan.reader.merge(partial_schemas, sample_scan.shown)


class _SampleScan(beam.CombineFn):
    """The schema of all rows, from each split's number and partial schema.

    Columns come in the order of their first rows.
    """

    def __init__(self, reader: Reader, shown: str) -> None:
        super().__init__()
        self.reader, self.shown = reader, shown

    def create_accumulator(self) -> Any:
        return []

    def add_input(self, held: Any, numbered: Any) -> Any:
        return self.merge_accumulators([held, [numbered]])

    def merge_accumulators(self, accumulators: Any) -> Any:
        distinct: list[tuple[int, pa.Schema]] = []
        for number, partial_schema in sorted(
            (each for held in accumulators for each in held), key=lambda each: each[0]
        ):
            if not any(partial_schema.equals(known) for _, known in distinct):
                distinct.append((number, partial_schema))
        if len(distinct) > _MOST_PARTIAL_SCHEMAS:
            late = distinct[_MOST_PARTIAL_SCHEMAS // 2 :]
            distinct[_MOST_PARTIAL_SCHEMAS // 2 :] = [
                (late[0][0], self.reader.merge((each for _, each in late), self.shown))
            ]
        return distinct

    def extract_output(self, held: Any) -> Any:
        partial_schema = self.reader.merge((partial_schema for _, partial_schema in held), self.shown)
        return self.reader.schema_of(partial_schema, self.shown) if len(partial_schema) else partial_schema
