"""The steps that read selected rows of a source again, once the join has said which."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa

from beamjoin.core.block import RIGHT
from beamjoin.errors import LostDataError
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.messages import Hold, Inbox
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.read.chosen_columns import ChosenColumns
from beamjoin.read.first_pass import InputPosition, RowCounts, starts_of
from beamjoin.read.reader import Reader
from beamjoin.read.second_pass import KEEPING, Provenance, ReadRequest, Rereading, Selection, View, requests_of
from beamjoin.read.source import FileSource
from beamjoin.read.splits import FileSplit
from beamjoin.transforms.read import Inputs

_CHANNELS = _PROVENANCES, _SELECTIONS = "provenances", "selections"
_MOST_PARTIAL_SCHEMAS = 64


def fetch(
    inputs: Inputs,
    graph: Graph,
    selections: beam.PCollection,
    side: int,
    columns: Sequence[str] | None = None,
    view: View = "columns",
    by_file: bool = False,
) -> beam.PCollection:
    """From Selections in the input with this number to (first row, table, *notes). One that picks no row gives nothing.

    All tables have one schema: ``Source.schema_of(columns)``, with whatever workers find beyond the rows that the
    launcher saw. ``by_file`` gives (order, table, file) instead, with the rows of one file and that file's own columns.
    """
    source, has_schema = inputs.sources[side], view in ("rows", "columns") and not by_file
    # A selection meets its provenance under this field of their position. Under none, all meet and stay in order.
    field = "split_group" if inputs.are_grouped else "split" if graph.context.is_distributed else None
    scan = None
    if has_schema and isinstance(source, FileSource) and not source.sample_scan[1]:
        scan = _PartialSchemas(source.reader, source.shown, [])
    hold = partial(_hold_provenance, side, field, scan)
    held = graph.step("HoldProvenances", inputs.provenances, hold, outputs=["schemas"], parallel=scan is not None)
    index = [Broadcast(partial(_index, side, field), (inputs.counts,))] if field else []
    streams = [held.main, graph.step("HoldSelections", selections, _hold_selection, *index).main]
    if inputs.are_grouped:
        streams = [exchange(graph, "Forward", streams, _to_splits, reads=_CHANNELS).main]

    steps = _Fetching(view, source.schema_of() if has_schema else None, columns, by_file, source.file_bytes)
    found = [Broadcast.of(_PartialSchemas.whole, graph.total("Schemas", held["schemas"]))] if scan else []
    requests = exchange(graph, "Request", streams, steps.request, *found, reads=_CHANNELS, parallel=False).main
    return graph.step("Read", requests, steps.read, parallel=True).main


class _KeyRanges(NamedTuple):
    """The first rows of some ranges of rows, ascending, and the key of each range."""

    starts: list[int]
    keys: list[int]


def _key_of(position: InputPosition, field: str | None) -> int:
    return getattr(position, field) if field else 0


def _index(side: int, field: str, counts: Iterable[RowCounts]) -> _KeyRanges:
    own = [(start.good, each.position) for each, start in starts_of(counts) if each.side == side and each.good]
    return _KeyRanges([start for start, _ in own], [_key_of(position, field) for _, position in own])


def _hold_provenance(
    side: int, field: str | None, scan: _PartialSchemas | None, _context: ExecutionContext, provenance: Provenance
) -> Iterator[Hold | Output]:
    position, split = provenance.position, provenance.split
    if position.own // RIGHT != side:
        return
    yield Hold(_PROVENANCES, _key_of(position, field), provenance)
    if scan is not None and position.own == position.split and isinstance(split, FileSplit):
        found = (schema for each in split.file_ranges for schema in scan.reader.partial_schemas(each))
        own = scan._replace(numbered=[(position.own, scan.reader.merge(found, scan.shown))])
        yield Output("schemas", Counters(summaries={"schemas": own}))


def _hold_selection(
    _context: ExecutionContext, selection: Selection, index: _KeyRanges | None = None
) -> Iterator[Hold]:
    key = 0 if index is None else index.keys[bisect.bisect_right(index.starts, selection.first_row) - 1]
    yield Hold(_SELECTIONS, key, selection)


def _to_splits(context: ExecutionContext, inbox: Inbox) -> Iterator[Hold]:
    provenances = sorted(inbox.values(_PROVENANCES), key=lambda each: each.position)
    index = _KeyRanges([each.first_row for each in provenances], [each.position.split for each in provenances])
    yield from (Hold(_PROVENANCES, each.position.split, each) for each in provenances)
    for selection in inbox.values(_SELECTIONS):
        yield from _hold_selection(context, selection, index)


@dataclass(frozen=True)
class _Fetching:
    """The two steps that read. The second takes several splits at once, and the first reads a long split by itself."""

    view: View
    schema: pa.Schema | None
    columns: Sequence[str] | None
    by_file: bool
    total_bytes: int

    def request(self, context: ExecutionContext, inbox: Inbox, scanned: pa.Schema | None = None) -> Iterator[Any]:
        schema, (provenances, selections) = scanned or self.schema, map(inbox.values, _CHANNELS)
        chosen = None if schema is None else ChosenColumns.of(schema, self.columns)
        masked, good = sum(each.mask_size or 0 for each in selections), sum(each.good for each in provenances)
        if self.view in KEEPING and masked != good:
            raise LostDataError(f"{good:,} rows of a split were read, but the keep masks of {masked:,} came back")
        for request in requests_of(provenances, selections):
            if request.is_long:  # its rows are too many to hold at once
                yield from ((None, result) for result in self._tables(context, chosen, request, context.threads))
            else:
                yield chosen, request

    def read(self, context: ExecutionContext, element: tuple[ChosenColumns | None, Any]) -> Iterable[Any]:
        chosen, given = element
        return self._tables(context, chosen, given, 1) if isinstance(given, ReadRequest) else [given]

    def _tables(
        self, context: ExecutionContext, chosen: ChosenColumns | None, request: ReadRequest, threads: int
    ) -> Iterator[tuple[Any, ...]]:
        rereading = Rereading(context.store, context.status, self.view, chosen)
        yield from (rereading.tables_by_file if self.by_file else rereading.tables)(request, threads)
        if isinstance(request.split, FileSplit) and self.view in KEEPING:
            context.status.advance("reading rows again", request.split.file_bytes, self.total_bytes)


class _PartialSchemas(NamedTuple):
    """A summary of the columns of some splits: their distinct partial schemas, each after its first split's number."""

    reader: Reader
    shown: str
    numbered: list[tuple[int, pa.Schema]]

    @staticmethod
    def merge(parts: Sequence[_PartialSchemas]) -> _PartialSchemas:
        distinct: list[tuple[int, pa.Schema]] = []
        for number, schema in sorted((each for part in parts for each in part.numbered), key=lambda each: each[0]):
            if not any(schema.equals(known) for _, known in distinct):
                distinct.append((number, schema))
        if len(distinct) > _MOST_PARTIAL_SCHEMAS:
            late = distinct[_MOST_PARTIAL_SCHEMAS // 2 :]
            merged = parts[0].reader.merge((schema for _, schema in late), parts[0].shown)
            distinct[_MOST_PARTIAL_SCHEMAS // 2 :] = [(late[0][0], merged)]
        return parts[0]._replace(numbered=distinct)

    @staticmethod
    def whole(counters: Counters) -> pa.Schema | None:
        """The schema of all rows, with the columns in the order of their first rows."""
        reader, shown, numbered = counters.summaries["schemas"]
        merged = reader.merge((schema for _, schema in numbered), shown)
        return reader.schema_of(merged, shown) if len(merged) else None
