"""From a PCollection, which has no order, to blocks whose rows are numbered in the order of their ids, and back.

This is a sample sort. Ids picked by their hash split the id space into ranges of bounded size; each range is sorted;
and the ranges' sizes give each its first row number. Nothing depends on how elements were bundled or when they came.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamjoin.core.block import RIGHT, Block, take_ids
from beamjoin.core.columns import Columns
from beamjoin.core.points import Kind, Points, check_alike
from beamjoin.errors import InputError
from beamjoin.exchange.blocks import BlockRef
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, check_counts
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.messages import Hold, Inbox, Send
from beamjoin.exchange.pickles import SignedPickles
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import BundleStep, Output
from beamjoin.exchange.store import Ref
from beamjoin.metrics.tokens import hash_sets
from beamjoin.read.columns import Names
from beamjoin.read.second_pass import Selection
from beamjoin.transforms import rows
from beamjoin.transforms.gather import PICKLED, Gather, Gathered
from beamjoin.values import arrow

RANGE_BYTES = 32 << 20
#: With this many sampled ids to a range, fewer than one range in a million is twice the size aimed at.
_SAMPLES_PER_RANGE = 64
_ELEMENTS, _SIZES, _WHOLE, _MASKS = "elements", "sizes of ranges", "whole rows", "keep masks"


class Numbered(NamedTuple):
    """A PCollection as BlockRefs, and (block id, reference to the block's ``whole`` rows) if the Gather keeps those."""

    blocks: beam.PCollection
    whole: beam.PCollection


def numbered(graph: Graph, elements: beam.PCollection, gather: Gather, side: int = 0) -> Numbered:
    """Add the steps from the elements of the input with this number to its blocks. ``gather`` must emit `stored`."""
    kind = gather.kind or gather.metric.kinds[0]
    blank_kind = gather.metric.points_of_text(arrow.strings([""]))[0].kind if kind == "text" else kind
    gathered = graph.step("Gather", elements, gather, outputs=["summary"], counts=False)
    summary = Broadcast.of(_IdSummary.in_counters, graph.total("Ids", gathered["summary"]))
    dealt = graph.step("Deal", gathered.main, _DealBundle(blank_kind), summary).main
    found = exchange(graph, "Number", [dealt], partial(_number, side), reads=[_ELEMENTS, _SIZES], outputs=["whole"])
    return Numbered(found.main, found["whole"])


@dataclass
class _IdSummary:
    """A summary of some gathered elements: their number, their shape, and a sample of their ids.

    Attributes:
        ids: The sample. For the whole input, only those at which the second and later ranges start.
        schema: One that holds the whole rows of all of them.
    """

    ids: pa.Array = field(default_factory=lambda: pa.nulls(0))
    rows: int = 0
    has_lengths: bool = False
    shape: tuple[Kind, int] | None = None
    schema: pa.Schema | None = None

    @staticmethod
    def merge(parts: Sequence[_IdSummary]) -> _IdSummary:
        if len(types := sorted({str(part.ids.type) for part in parts})) > 1:
            raise InputError(f"the ids of one PCollection must have one type, but there are {' and '.join(types)}")
        shapes = sorted({part.shape for part in parts if part.shape})
        for other in shapes[1:]:
            check_alike(shapes[0], other)
        schemas = [part.schema for part in parts if part.schema is not None]
        try:
            schema = pa.unify_schemas(schemas, promote_options="permissive") if schemas else None
        except pa.ArrowException as error:
            raise InputError(f"each field must have one type in all elements: {error}") from None
        ids, count = pa.concat_arrays([part.ids for part in parts]), sum(part.rows for part in parts)
        return _IdSummary(ids, count, any(part.has_lengths for part in parts), next(iter(shapes), None), schema)

    @staticmethod
    def in_counters(counters: Counters) -> _IdSummary:
        whole = counters.summaries.get("ids") or _IdSummary()
        starts = take_ids(whole.ids.sort(), np.arange(_SAMPLES_PER_RANGE, len(whole.ids), _SAMPLES_PER_RANGE))
        return _IdSummary(starts, whole.rows, whole.has_lengths, whole.shape, whole.schema)


def stored(context: ExecutionContext, gathered: Gathered) -> Iterator[tuple[Any, ...] | Output]:
    """Put gathered elements in the store, and pick each id with a chance in proportion to its row's size."""
    columns, short_rows, whole = gathered
    ids, points = columns["ids"], columns.get("points")
    tokens = ids.view(pa.string()) if ids.type == pa.binary() else ids
    hashes = hash_sets(arrow.lists(np.arange(len(ids) + 1), tokens)).values
    picked = np.flatnonzero(hashes / 2.0**64 < columns["sizes"] * (_SAMPLES_PER_RANGE / context.scaled(RANGE_BYTES)))
    shape, schema = None if points is None else (points.kind, points.width), None if whole is None else whole.schema
    summary = _IdSummary(take_ids(ids, picked), len(ids), columns.get("lengths") is not None, shape, schema)
    yield Output("summary", Counters(summaries={"ids": summary}))
    yield short_rows, *context.store.put_all([columns] if whole is None else [columns, whole], once=True)


class _DealBundle(BundleStep):
    """The step that sends rows to their ranges, and at last tells each range how many it has sent to earlier ones."""

    def __init__(self, blank_kind: Kind) -> None:
        self._blank_kind, self._sizes, self._total, self._short_rows = blank_kind, np.zeros(1, np.int64), 0, 0

    def __call__(self, context: ExecutionContext, refs: tuple[Any, ...], summary: _IdSummary) -> Iterator[Send]:
        (columns, *whole), starts = context.store.get_all(refs[1:]), summary.ids
        count = len(columns)
        check_counts("rows", count, min(count, summary.rows))
        # The sort is stable, so a range's first id comes before the id that equals it.
        order = _order_of(pa.concat_arrays([starts, columns["ids"]])) - len(starts)
        ranges = np.empty(count, np.int64)
        ranges[order[order >= 0]] = np.cumsum(order < 0)[order >= 0]
        self._sizes = self._sizes + np.bincount(ranges, minlength=len(starts) + 1)
        self._total, self._short_rows = summary.rows, self._short_rows + refs[0]
        if columns.get("points") is None:
            columns = columns.changed(points=_blank_points(count, *summary.shape or (self._blank_kind, 1)))
        if columns.get("lengths") is None and summary.has_lengths:
            columns = columns.changed(lengths=np.zeros(count, np.int64))
        columns = columns.changed(whole=_as_structs(whole[0], summary.schema) if whole else None)
        yield Send(_ELEMENTS, columns, ranges, zlib.crc32(repr(columns["ids"][0].as_py()).encode()))

    def finish(self, context: ExecutionContext) -> Iterator[Send]:
        if self._total:
            sizes, each = self._sizes, np.ones(len(self._sizes), np.int64)
            counts = Columns(before=sizes.cumsum() - sizes, own=sizes, dealt=each * sizes.sum())
            counts = counts.changed(total=each * self._total, short_rows=each * self._short_rows)
            yield Send(_SIZES, counts, np.arange(len(sizes)))


def _blank_points(count: int, kind: Kind, width: int) -> Points:
    """Placeholders for empty rows."""
    if kind in ("vector", "bits"):
        return Points(kind, np.zeros((count, width), np.uint8))
    forms = {"curve": ((0, width), "f8"), "sparse": ((0, 2), "u8"), "string": ((0,), "u4"), "set": ((0,), "u8")}
    return Points(kind, np.zeros(*forms[kind]), np.zeros(count + 1, np.int64))


def _as_structs(table: pa.Table, schema: pa.Schema) -> pa.Array:
    """A table as one column. An outer struct holds the schema's metadata."""
    if table.schema != schema:
        table = pa.concat_tables([schema.empty_table(), table], promote_options="permissive")
    inner = arrow.structs(table)
    return pa.StructArray.from_arrays([inner], fields=[pa.field("row", inner.type, metadata=schema.metadata)])


def _number(side: int, context: ExecutionContext, inbox: Inbox) -> Iterator[BlockRef | Output]:
    """Sorts a range by id, and cuts it into blocks."""
    found, counts = inbox.rows(_ELEMENTS), inbox.rows(_SIZES)
    check_counts(_SIZES, 1, counts is not None)
    assert counts is not None
    total, before = int(counts["total"][0]), int(counts["before"].sum())
    check_counts("rows", total, int(counts["dealt"].sum()))
    check_counts("rows", int(counts["own"].sum()), len(found or ()))
    if found is None:
        return
    order = _order_of(found["ids"])
    _check_distinct(take_ids(found["ids"], order))
    for start, stop in rows.block_ranges(found["sizes"][order], context.scaled(rows.BLOCK_BYTES)):
        part, short_rows = found.take(order[start:stop]), 0 if before + start else int(counts["short_rows"].sum())
        columns = dict(part.changed(sizes=None, whole=None).items())
        block = Block(side * RIGHT | before + start, **columns, short_rows=short_rows, input_rows=total)
        yield BlockRef.put(context.store, block)
        if (whole := part.get("whole")) is not None:
            table = pa.Table.from_struct_array(whole.field(0)).replace_schema_metadata(whole.type.field(0).metadata)
            yield Output("whole", (block.first_row, context.store.put(table)))


def _order_of(ids: pa.Array) -> np.ndarray:
    return arrow.to_numpy(pc.sort_indices(ids)).astype(np.int64)


def _check_distinct(sorted_ids: pa.Array) -> None:
    repeated = sorted_ids[1:].filter(pc.equal(sorted_ids[1:], sorted_ids[:-1]))
    if len(repeated):
        raise InputError(
            f"the id {repeated[0].as_py()!r} is used more than once; "
            "ids give a PCollection its order, so each element needs its own"
        )


def column_of(name: str, context: ExecutionContext, whole: tuple[int, Ref[pa.Table]]) -> Iterator[tuple[int, pa.Table]]:
    """The step from whole rows to (block id, table of that one column)."""
    table = context.store.get(whole[1])
    yield whole[0], table.select([Names(table.column_names, "an element").require(name)])


def kept(graph: Graph, whole: beam.PCollection, masks: beam.PCollection, pickles: SignedPickles) -> beam.PCollection:
    """From whole rows and each block's Selection to the elements that stay."""
    streams = [graph.step(f"Hold{k}", own, _hold).main for k, own in enumerate([whole, masks])]
    tables = exchange(graph, "Keep", streams, _keep, reads=[_WHOLE, _MASKS], parallel=False).main
    # Beam's own FlatMap takes less time for each element than a step does.
    return graph.apply("Kept", tables, beam.FlatMap(partial(_elements_of, pickles)))


def _hold(_context: ExecutionContext, element: Selection | tuple[int, Ref[pa.Table]]) -> Iterator[Hold]:
    yield Hold(_MASKS if isinstance(element, Selection) else _WHOLE, element[0], element)


def _keep(context: ExecutionContext, inbox: Inbox) -> Iterator[pa.Table]:
    table, staying = context.store.get(inbox.value(_WHOLE)[1]), inbox.value(_MASKS).positions(context.store)
    if len(staying):
        yield table if len(staying) == len(table) else table.take(arrow.from_numpy(staying))


def _elements_of(pickles: SignedPickles, table: Any) -> Any:
    return map(pickles.loads, table[PICKLED].to_pylist()) if PICKLED in table.column_names else [table]
