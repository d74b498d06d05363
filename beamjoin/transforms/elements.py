"""From a PCollection, which has no order, to blocks whose rows are numbered in the order of their ids.

This is a sample sort. Ids picked by their hash split the id space into groups of bounded size; each group is sorted;
and the groups' sizes give each its first row number. Nothing depends on how elements were bundled or when they came.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from beamjoin.core import mail
from beamjoin.core.block import Block, take_ids
from beamjoin.core.columns import Columns, Picked
from beamjoin.core.points import Kind, check_alike
from beamjoin.core.tally import Tally, check_counts
from beamjoin.errors import InputError
from beamjoin.metrics import Metric
from beamjoin.metrics.tokens import hash_sets
from beamjoin.runtime import steps
from beamjoin.runtime.common import combined, summed
from beamjoin.transforms.batches import Batch, GatherBatches, blank_points, column_named
from beamjoin.transforms.rows import WholeRows, block_ranges
from beamjoin.values import arrow

GROUP_BYTES = 32 << 20
# With this many sampled ids to a group, fewer than one group in a million is twice the size aimed at.
_SAMPLES_PER_GROUP = 64


class ToBlocks(beam.PTransform):
    """Turn ``(id, value)`` elements, or Arrow tables of ``id`` and ``value``, into the blocks that the phases take.

    Ids are integers, strings or bytes, and no two are equal. Rows are numbered from 0 in the order of their ids.

    Args:
        metric: Decides how a value is read.
        kind: ``text``, ``set``, ``vector``, ``sparse``, ``bits`` or ``curve``, where the metric would guess wrong.
        block_on: More columns of the tables. Rows are compared only where these are equal, and not blank.
    """

    def __init__(self, metric: Metric, kind: Kind | None = None, block_on: str | Sequence[str] = ()) -> None:
        super().__init__()
        self._numbering = NumberElements(metric, kind, block_on=block_on)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        return self._numbering.expand(elements)["blocks"]


class NumberElements(beam.PTransform):
    """:class:`ToBlocks` as ``blocks``, and as ``rows`` the ``(first_row, WholeRows)`` that ``carry`` asks for.

    It opens no scratch folder of its own, which would be gone before a user's later steps read the blocks.
    """

    def __init__(
        self, metric: Metric, kind: Kind | None, carry: str | None = None, block_on: str | Sequence[str] = ()
    ) -> None:
        super().__init__()
        check_metric(metric, kind)
        self._gather = GatherBatches(metric, kind, carry, [block_on] if isinstance(block_on, str) else list(block_on))
        kind = kind or metric.kinds[0]
        self._blank_kind = metric.points_of_text(arrow.strings([""]))[0].kind if kind == "text" else kind

    @beam.typehints.no_annotations
    def expand(self, elements: beam.PCollection) -> dict[str, beam.PCollection]:
        check_whole_batch(elements)
        batches = elements | "Gather" >> steps.Step(self._gather).with_output_types(Any)
        survey = combined(batches, "Survey", _Surveying(GROUP_BYTES))
        dealt = batches | "Deal" >> steps.Send(_deal, survey, self._blank_kind, also=("counts",))
        numbering = steps.FlatMap(_number, survey, summed(dealt["counts"], "SumCounts"))
        groups = dealt["lots"] | "ByRange" >> beam.GroupByKey()
        numbered = groups | "Number" >> numbering.with_outputs("rows", "counts", main="blocks")
        _ = survey.pvalue | "CheckCounts" >> beam.Map(_check_rows, summed(numbered.counts, "SumNumbered"))
        numbered.blocks.element_type = Block
        numbered.rows.element_type = beam.typehints.Tuple[int, Any]
        return {"blocks": numbered.blocks, "rows": numbered.rows}


def column_of(placed: tuple[int, Any], name: str) -> tuple[int, Any]:
    """From an element of NumberElements' ``rows`` to (first row, table of that one column)."""
    return placed[0], pa.Table.from_arrays([column_named(placed[1].table, name)], [name])


def check_metric(metric: Metric, kind: Kind | None) -> None:
    if not isinstance(metric, Metric):
        raise InputError(f"metric must be a metric such as beamjoin.Jaccard(0.8), got {metric!r}")
    if kind is not None and kind not in metric.kinds:
        raise InputError(f"{metric.name} compares {' or '.join(metric.kinds)}, but kind is {kind!r}")


def check_whole_batch(elements: beam.PCollection) -> None:
    """Refuse a PCollection that would not arrive as one whole, since pairs across its parts would be missed."""
    if not isinstance(elements, beam.PCollection):
        raise InputError(f"expected a PCollection, or a tuple of two, got {type(elements).__name__}")
    if elements.element_type in (str, bytes, int, float):
        raise InputError(f"elements must be (id, value) pairs, but these are {elements.element_type.__name__}")
    if not elements.is_bounded:
        raise InputError("beamjoin compares whole data sets, but this PCollection is unbounded")
    if not elements.windowing.is_default():
        windows = elements.windowing.windowfn
        found = "a trigger" if isinstance(windows, GlobalWindows) else type(windows).__name__
        raise InputError(
            f"beamjoin compares whole data sets in the global window, but this PCollection has {found}; "
            "apply beam.WindowInto(beam.window.GlobalWindows()) first to join across windows"
        )


@dataclass
class _Survey:
    """What is true of all batches together.

    Attributes:
        ids: Sampled ids. At the end it is one array, of those at which the second and later groups start.
        schema: What holds the carried rows of every batch.
    """

    ids: list[pa.Array] = field(default_factory=list)
    batches: int = 0
    rows: int = 0
    short_rows: int = 0
    has_lengths: bool = False
    shape: tuple[Kind, int] | None = None
    schema: pa.Schema | None = None

    def add(self, other: _Survey) -> _Survey:
        types = sorted({str(part.type) for part in self.ids[:1] + other.ids[:1]})
        if len(types) > 1:
            raise InputError(f"the ids of one PCollection must have one type, but there are {' and '.join(types)}")
        if self.shape and other.shape:
            check_alike(*sorted([self.shape, other.shape]))
        self.ids += other.ids
        self.batches, self.rows = self.batches + other.batches, self.rows + other.rows
        self.short_rows += other.short_rows
        self.has_lengths, self.shape = self.has_lengths or other.has_lengths, self.shape or other.shape
        schemas = [schema for schema in (self.schema, other.schema) if schema is not None]
        self.schema = pa.unify_schemas(schemas, promote_options="permissive") if schemas else None
        return self


class _Surveying(beam.CombineFn):
    def __init__(self, group_bytes: int) -> None:
        super().__init__()
        self._group_bytes = group_bytes

    def create_accumulator(self) -> Any:
        return _Survey()

    def add_input(self, survey: Any, batch: Any) -> Any:
        """Picks each id with a chance in proportion to its row's size."""
        tokens = batch.ids.view(pa.string()) if batch.ids.type == pa.binary() else batch.ids
        hashes = hash_sets(arrow.lists(np.arange(len(tokens) + 1), tokens)).values
        picked = np.flatnonzero(hashes / 2.0**64 < batch.sizes() * (_SAMPLES_PER_GROUP / self._group_bytes))
        own = _Survey([take_ids(batch.ids, picked)], 1, len(batch.ids), batch.short_rows, batch.lengths is not None)
        own.shape = None if batch.points is None else (batch.points.kind, batch.points.width)
        own.schema = None if batch.rows is None else batch.rows.schema
        return survey.add(own)

    def merge_accumulators(self, surveys: Iterable[Any]) -> Any:
        total = _Survey()
        for survey in surveys:
            total.add(survey)
        return self.compact(total)

    def compact(self, survey: Any) -> Any:
        return replace(survey, ids=[pa.concat_arrays(survey.ids)]) if survey.ids else survey

    def extract_output(self, survey: Any) -> Any:
        ids = pa.concat_arrays(survey.ids).sort()
        return replace(survey, ids=[take_ids(ids, np.arange(_SAMPLES_PER_GROUP, len(ids), _SAMPLES_PER_GROUP))])


def _deal(batch: Batch, surveys: list[_Survey], blank_kind: Kind) -> Iterator[Any]:
    """Sends a batch's rows to their groups, and counts them."""
    check_counts("surveys", 1, len(surveys))
    survey, count = surveys[0], len(batch.ids)
    splitters = survey.ids[0]
    # The sort is stable, so a splitter comes before the id that equals it.
    order = arrow.to_numpy(pc.sort_indices(pa.concat_arrays([splitters, batch.ids]))).astype(np.int64) - len(splitters)
    groups = np.empty(count, np.int64)
    groups[order[order >= 0]] = np.cumsum(order < 0)[order >= 0]

    points = blank_points(count, *survey.shape or (blank_kind, 1)) if batch.points is None else batch.points
    rows = Columns(
        ids=batch.ids,
        points=Picked(points, np.arange(count)),
        empty=batch.empty,
        lengths=np.zeros(count, np.int64) if batch.lengths is None and survey.has_lengths else batch.lengths,
        blocking_keys=batch.blocking_keys,
        sizes=batch.sizes(),
        whole=None if batch.rows is None else _as_structs(batch.rows, survey.schema),
    )
    sender = zlib.crc32(repr(batch.ids[0].as_py()).encode())
    yield mail.Mail(rows, groups, sender, survey.batches, len(splitters) + 1)
    yield TaggedOutput("counts", Tally(vectors={"rows": np.bincount(groups, minlength=len(splitters) + 1)}))


def _as_structs(table: pa.Table, schema: pa.Schema) -> pa.Array:
    if table.schema != schema:
        table = pa.concat_tables([schema.empty_table(), table], promote_options="permissive")
    return pa.StructArray.from_arrays([column.combine_chunks() for column in table.columns], schema.names)


def _number(group: Any, surveys: list[_Survey], counts: list[Tally]) -> Iterator[Any]:
    """Sorts a group by id, and cuts it into blocks."""
    rows, sizes, survey = mail.opened(group[1]), Tally.total(counts).vectors["rows"], surveys[0]
    check_counts("rows", survey.rows, int(sizes.sum()))
    check_counts("rows", int(sizes[group[0]]), len(rows))
    order = arrow.to_numpy(pc.sort_indices(rows["ids"])).astype(np.int64)
    _check_distinct(take_ids(rows["ids"], order))
    for start, stop in block_ranges(rows["sizes"][order]):
        part, first_row = rows.take(order[start:stop]), int(sizes[: group[0]].sum()) + start
        short_rows = 0 if first_row else survey.short_rows
        yield Block(
            first_row,
            part["ids"],
            part["points"],
            part["empty"],
            part.get("lengths"),
            short_rows,
            part.get("blocking_keys"),
        )
        if survey.schema is not None:
            table = pa.Table.from_arrays(part["whole"].flatten(), schema=survey.schema)
            yield TaggedOutput("rows", (first_row, WholeRows(table)))
    yield TaggedOutput("counts", Tally.of(rows=len(rows)))


def _check_rows(survey: Any, numbered: list[Tally]) -> None:
    check_counts("rows", survey.rows, Tally.total(numbered).sums["rows"])


def _check_distinct(sorted_ids: pa.Array) -> None:
    repeated = sorted_ids[1:].filter(pc.equal(sorted_ids[1:], sorted_ids[:-1]))
    if len(repeated):
        raise InputError(
            f"the id {repeated[0].as_py()!r} is used more than once; "
            "ids give a PCollection its order, so each element needs its own"
        )
