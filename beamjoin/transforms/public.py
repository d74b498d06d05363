"""The transforms for a user's own pipeline: SimilarityJoin, Cluster, Deduplicate and ToBlocks.

Each takes bounded PCollections in the global window. An element is an ``(id, value)`` pair, a row with named fields, an
Arrow table or record batch, or a block from ``ToBlocks``. Ids are integers, strings or bytes, distinct within a
PCollection, and give it its order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import apache_beam as beam
import pyarrow as pa
from apache_beam.typehints import typehints
from apache_beam.typehints.row_type import RowTypeConstraint

from beamjoin.core.block import Block, PairBlock
from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.exchange.blocks import BlockRef, Blocks, stored
from beamjoin.exchange.context import ExecutionContext, temp_location
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.pickles import SignedPickles
from beamjoin.groups.cluster import cluster
from beamjoin.groups.dedup import Dedup
from beamjoin.groups.keep import Keep
from beamjoin.matching.options import Matching
from beamjoin.matching.transform import match
from beamjoin.metrics import Metric
from beamjoin.phases.join import Join
from beamjoin.read.options import names_of
from beamjoin.settings import Settings
from beamjoin.transforms import elements, shapes
from beamjoin.transforms.gather import Gather
from beamjoin.transforms.shapes import CheckedInput, Fields

ColumnNames: TypeAlias = str | Sequence[str] | None


class Pair(NamedTuple):
    """Two near rows, with their similarity or distance. A left row that has no partner comes with None for both."""

    left_id: Any
    right_id: Any
    score: float


class Member(NamedTuple):
    """A row, and the id of the first row of its cluster."""

    id: Any
    cluster: Any


class Removal(NamedTuple):
    """A dropped row, the earliest survivor that it is near, and their similarity or distance."""

    id: Any
    kept_id: Any
    score: float


class _OnElements(beam.PTransform):
    """What the transforms share: their arguments, and the way from elements to blocks and back."""

    _most_inputs = 2

    def __init__(
        self, metric: Metric, *, kind: Kind | None = None,
        column: ColumnNames = None, id_column: str | None = None, block_on: ColumnNames = None,
        right_column: ColumnNames = None, right_id_column: str | None = None, right_block_on: ColumnNames = None,
        as_blocks: bool = False, with_details: bool = False, **settings: Any,
    ) -> None:  # fmt: skip
        super().__init__()
        if not isinstance(metric, Metric):
            raise InputError(f"metric must be a metric such as beamjoin.Jaccard(0.8), got {metric!r}")
        if kind is not None and kind not in metric.kinds:
            raise InputError(f"{metric.name} compares {' or '.join(metric.kinds)}, but kind is {kind!r}")
        left = Fields(names_of(column), id_column, names_of(block_on))
        right = Fields(names_of(right_column), right_id_column, names_of(right_block_on))
        if right.block_on and len(right.block_on) != len(left.block_on):
            raise InputError("right_block_on needs one name for each of block_on, in the same order")
        self._names_right = right != Fields()
        right = Fields(right.columns or left.columns, right.id_column or id_column, right.block_on or left.block_on)
        self._metric, self._kind, self._fields, self._settings = metric, kind, [left, right], Settings(**settings)
        self._as_blocks, self._with_details, self._pickles = as_blocks, with_details, SignedPickles()

    def display_data(self) -> dict[str, Any]:
        shown = {"metric": self._metric.name, "bound": float(self._metric.bound)} | asdict(self._settings)
        if "text" in self._metric.kinds:
            shown["tokens"] = self._metric.tokens
        # Display data holds neither None nor an integer beyond 63 bits.
        return {name: value for name, value in shown.items() if value is not None} | {"seed": str(self._settings.seed)}

    @beam.typehints.no_annotations
    def expand(self, inputs: beam.PCollection | tuple[beam.PCollection, beam.PCollection]) -> Any:
        sides = list(inputs) if isinstance(inputs, tuple) else [inputs]
        if not 1 <= len(sides) <= self._most_inputs:
            wanted = "one PCollection" if self._most_inputs == 1 else "one PCollection or a tuple of two"
            raise InputError(f"{type(self).__name__} takes {wanted}, got {len(sides)}")
        if self._names_right and len(sides) == 1:
            raise InputError("a column was named for the second input, but there is only one input")
        checked = list(map(shapes.checked, sides, self._fields))
        pipeline = sides[0].pipeline
        context = ExecutionContext.of(pipeline, self._settings.threads).with_scratch(pipeline, temp_location(pipeline))
        outputs = self._add_to(graph := Graph(pipeline, context), checked)
        outputs["stats"] = graph.finish()
        return outputs if self._with_details else next(iter(outputs.values()))

    def _add_to(self, graph: Graph, sides: list[CheckedInput]) -> dict[str, beam.PCollection]:
        """The main output first. None may hold a reference, as the store is empty by the time that users read it."""
        raise NotImplementedError

    def _numbered(
        self, graph: Graph, sides: list[CheckedInput], keeps: Literal["elements", "tables"] | None = None
    ) -> tuple[Blocks, beam.PCollection | None]:
        """The blocks of all inputs, and the whole rows of the first if they are to be kept."""
        blocks, whole = [], None
        for k, (side, fields, declared, _) in enumerate(sides):
            if side.element_type is Block:
                if fields != Fields():
                    raise InputError("blocks no longer have their rows' columns, so name those to ToBlocks")
                blocks.append(stored(graph, side, k))
                continue
            kept = None if k else keeps
            gather = Gather(self._metric, self._kind, fields, declared, kept, self._pickles, elements.stored)
            found = elements.numbered(graph.scope(f"Blocks{k}"), side, gather, k)
            blocks.append(found.blocks)
            whole = whole if k else found.whole
        return Blocks.of(graph, blocks), whole

    def _emit(self, graph: Graph, results: beam.PCollection, row: Any, types: list[Any]) -> beam.PCollection:
        """Arrow tables, or their rows, with a schema that is as exact as the input's type hints."""
        emit = partial(_as_results, self._metric.score_name, None if self._as_blocks else row)
        hint = pa.Table if self._as_blocks else RowTypeConstraint.from_fields([*zip(row._fields, types, strict=True)])
        return graph.apply(f"{row.__name__}s", results, beam.FlatMap(emit).with_output_types(hint))


def _as_results(score_name: str, row: Any, result: Any) -> Any:
    table = result.table(score_name) if isinstance(result, PairBlock) else result[1]
    return [table] if row is None else map(row, *(column.to_pylist() for column in table.columns))


class SimilarityJoin(_OnElements):
    """Every near pair within one PCollection, or between the two of a ``(left, right)`` tuple.

    Gives :class:`Pair` rows, each pair once and in no fixed order. Every pair meets the metric's bound, and each true
    pair is found with probability at least ``recall``.

    Args:
        metric: Such as ``beamjoin.Jaccard(0.8)``.
        top: Keep only each left element's so many best partners. In a self-join every element is a left one.
        one_to_one: Take the pairs from the best down, and keep one if neither of its elements has a partner yet.
        keep_unmatched: A left element that is in no pair comes once, with None for ``right_id`` and the score.
        kind: ``text``, ``set``, ``vector``, ``sparse``, ``bits`` or ``curve``, where the metric would guess wrong.
        column, right_column: The field to compare, or several. By default ``value``, or the only one that is left.
        id_column, right_id_column: The field with the id. By default ``id``, or the only one that is left.
        block_on, right_block_on: Compare only rows that agree in these fields.
        as_blocks: Give Arrow tables of ``left_id``, ``right_id`` and ``similarity`` or ``distance``, not rows.
        with_details: Give a dict of PCollections: ``pairs``, and ``stats``, which holds one dict.
        **settings: The fields of :class:`beamjoin.settings.Settings`, such as ``recall`` and ``partitions``.
    """

    def __init__(
        self, metric: Metric, *, top: int | None = None, one_to_one: bool = False, keep_unmatched: bool = False,
        **options: Any,
    ) -> None:  # fmt: skip
        super().__init__(metric, **options)
        self._matching = Matching(top, one_to_one, keep_unmatched)

    def display_data(self) -> dict[str, Any]:
        return super().display_data() | {name: value for name, value in asdict(self._matching).items() if value}

    def _add_to(self, graph: Graph, sides: list[CheckedInput]) -> dict[str, beam.PCollection]:
        (blocks, _), join, partner = self._numbered(graph, sides), Join(self._settings), [sides[-1].id_type, float]
        if self._matching.is_on:
            found = match(graph, join, self._metric, blocks, self._matching).tables
        else:
            found = join.pairs(graph, self._metric, blocks).blocks
        if self._matching.keep_unmatched:
            partner = [hint if hint is Any else typehints.Optional[hint] for hint in partner]
        return {"pairs": self._emit(graph, found, Pair, [sides[0].id_type, *partner])}


class Cluster(_OnElements):
    """The connected components of the near pairs: one :class:`Member` row for every element.

    The arguments are those of :class:`SimilarityJoin` from ``kind`` on. ``with_details`` gives
    ``clusters`` and ``stats``.
    """

    _most_inputs = 1

    def _add_to(self, graph: Graph, sides: list[CheckedInput]) -> dict[str, beam.PCollection]:
        found = cluster(graph, Join(self._settings), self._metric, self._numbered(graph, sides)[0], self._settings)
        return {"clusters": self._emit(graph, found.tables, Member, [sides[0].id_type] * 2)}


class Deduplicate(_OnElements):
    """The elements that stay when each one near an earlier survivor is dropped. They come out as they went in.

    Given a ``(new, old)`` tuple, it also drops the new elements that are near an old one, or with ``only_against`` only
    those. ``keep`` is ``first``, for the order of the ids; ``longest``; or ``max:C`` or ``min:C`` of the field C. The
    other arguments are those that :class:`Cluster` shares with :class:`SimilarityJoin`. ``with_details`` gives
    ``kept``, ``removed`` (:class:`Removal` rows) and ``stats``.
    """

    def __init__(self, metric: Metric, *, keep: str = "first", only_against: bool = False, **options: Any) -> None:
        super().__init__(metric, **options)
        self._keep, self._shown = Keep.of(keep, only_against), {"keep": keep, "only_against": only_against}
        self._fields[0] = replace(self._fields[0], keep=self._keep.column)

    def display_data(self) -> dict[str, Any]:
        return super().display_data() | self._shown

    def _add_to(self, graph: Graph, sides: list[CheckedInput]) -> dict[str, beam.PCollection]:
        if (hint := sides[0].elements.element_type) is Block:
            raise InputError("Deduplicate gives back its input's elements, so apply it to them and not to their blocks")
        blocks, whole = self._numbered(graph, sides, "tables" if self._as_blocks else "elements")
        name = self._keep.column
        column = None if name is None else graph.plain_step("KeepColumn", whole, partial(elements.column_of, name))
        found = Dedup(self._metric, self._settings, self._keep).add_to(graph, Join(self._settings), blocks, column)
        outputs = {"kept": elements.kept(graph, whole, found.kept, self._pickles)}
        outputs["kept"].element_type = pa.Table if self._as_blocks or hint is pa.RecordBatch else hint or typehints.Any
        if self._with_details:
            new, old = sides[0].id_type, sides[-1].id_type
            types = [new, new if new == old else Any, float]
            outputs["removed"] = self._emit(graph, found.removed, Removal, types)
        return outputs


class ToBlocks(_OnElements):
    """From elements to the blocks that the four phases take, with the rows numbered from 0 in the order of their ids.

    The arguments are those of :class:`SimilarityJoin`.
    """

    _most_inputs = 1

    def __init__(
        self, metric: Metric, kind: Kind | None = None, block_on: ColumnNames = (), *,
        column: ColumnNames = None, id_column: str | None = None,
    ) -> None:  # fmt: skip
        super().__init__(metric, kind=kind, column=column, id_column=id_column, block_on=block_on)

    def _add_to(self, graph: Graph, sides: list[CheckedInput]) -> dict[str, beam.PCollection]:
        blocks = graph.step("Get", self._numbered(graph, sides)[0].refs, _get_block).main
        blocks.element_type = Block
        return {"blocks": blocks}


def _get_block(context: ExecutionContext, ref: BlockRef) -> Iterator[Block]:
    yield ref.get(context.store)
