"""What each command does between the blocks that were read and the tables that are written."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.errors import InputError
from beamjoin.exchange.blocks import BlockRef
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.graph import Graph
from beamjoin.forks import cached_property
from beamjoin.groups.cluster import cluster
from beamjoin.groups.dedup import Dedup
from beamjoin.groups.keep import Keep
from beamjoin.jobs.outputs import Sink
from beamjoin.matching.carry import Carried, Carry
from beamjoin.matching.options import Matching
from beamjoin.matching.transform import match
from beamjoin.metrics import Metric
from beamjoin.phases.join import Join, forecast
from beamjoin.read.columns import listed
from beamjoin.read.second_pass import Selection
from beamjoin.read.source import Source
from beamjoin.settings import Settings
from beamjoin.transforms.fetch import fetch
from beamjoin.transforms.read import Inputs
from beamjoin.write.target import Target


class CommandOutputs(NamedTuple):
    """What the steps of a command give.

    Attributes:
        result, removed: The elements for those sinks.
        pairs: The PairBlocks that a report shows.
        ids: BlockRefs or ClusterIds, if the ids are to be checked.
    """

    result: beam.PCollection | None = None
    pairs: Sequence[beam.PCollection] = ()
    ids: beam.PCollection | None = None
    removed: beam.PCollection | None = None


@dataclass(frozen=True)
class Command(ABC):
    """A command with its inputs and all of its options.

    Attributes:
        gives_own_rows: Whether the result is the first input's own rows, which are written unchanged.
    """

    sources: Sequence[Source]
    metric: Metric
    settings: Settings
    matching: Matching = field(default_factory=Matching)
    keep: Keep = field(default_factory=Keep)

    name: ClassVar[str]
    gives_own_rows: ClassVar[bool] = False

    @property
    def counted_as(self) -> str | None:
        """The key of the stats that holds the number of the result's rows, if one does."""
        return "rows"

    @abstractmethod
    def schema(self) -> pa.Schema:
        """Of the result."""

    @abstractmethod
    def add_to(self, graph: Graph, inputs: Inputs, sink: Sink | None, shows_pairs: bool) -> CommandOutputs:
        """Add its steps. Without a sink and without ``shows_pairs``, only the stats are needed."""

    def removed_schema(self) -> pa.Schema:
        new, old, score = self.sources[0].id_type, self.sources[-1].id_type, self.metric.score_name
        return pa.schema({"id": new, "kept_id": new if new == old else pa.string(), score: pa.float64()})

    @cached_property
    def _carried(self) -> Carried | None:
        return Carried.of(self.matching.carry, self.sources, in_pairs=self.name == "join")

    def _with_carried(self, schema: pa.Schema) -> pa.Schema:
        return schema if self._carried is None else self._carried.added_to(schema)

    def _carry(self, inputs: Inputs) -> Carry | None:
        return None if self._carried is None else Carry(self._carried, partial(fetch, inputs))


class PlanCommand(Command):
    """The command that forecasts a join."""

    name = "plan"

    def schema(self) -> pa.Schema:
        return pa.schema([])

    def add_to(self, graph: Graph, inputs: Inputs, sink: Sink | None, shows_pairs: bool) -> CommandOutputs:
        forecast(graph, self.metric, inputs.blocks, self.settings)
        return CommandOutputs()


class JoinCommand(Command):
    """The command that lists the near pairs, or those that the matching options choose."""

    name = "join"

    @property
    def counted_as(self) -> str:
        return "result_rows" if self.matching.is_on else "pairs"

    def schema(self) -> pa.Schema:
        left, right = self.sources[0].id_type, self.sources[-1].id_type
        return self._with_carried(pa.schema({"left_id": left, "right_id": right, self.metric.score_name: pa.float64()}))

    def add_to(self, graph: Graph, inputs: Inputs, sink: Sink | None, shows_pairs: bool) -> CommandOutputs:
        join, blocks, id_types = Join(self.settings), inputs.blocks, [source.id_type for source in self.sources]
        if self.matching.is_on:
            matched = match(graph, join, self.metric, blocks, self.matching, id_types, self._carry(inputs))
            return CommandOutputs(matched.tables, [matched.pairs], blocks.refs)
        mode = "count" if sink is None and not shows_pairs else "pairs"
        result = pairs = join.pairs(graph, self.metric, blocks, mode).blocks
        if isinstance(sink, Target):
            result = graph.plain_step("Tables", pairs, partial(_pair_table, self.metric.score_name))
        return CommandOutputs(result, [pairs], blocks.refs)


class ClusterCommand(Command):
    """The command that gives each row its cluster."""

    name = "cluster"

    def schema(self) -> pa.Schema:
        return self._with_carried(pa.schema(dict.fromkeys(("id", "cluster"), self.sources[0].id_type)))

    def add_to(self, graph: Graph, inputs: Inputs, sink: Sink | None, shows_pairs: bool) -> CommandOutputs:
        found, carry = (
            cluster(graph, Join(self.settings), self.metric, inputs.blocks, self.settings),
            self._carry(inputs),
        )
        tables = found.tables if carry is None else carry.to_rows(graph.scope("Carry"), found.tables)
        return CommandOutputs(tables, found.pairs, found.ids)


class DedupCommand(Command):
    """The command that drops near-duplicates, and reads the rows that stay again."""

    name, gives_own_rows = "dedup", True

    @property
    def counted_as(self) -> str | None:
        # A curve that stays is written as all the rows of its points.
        return "kept" if self.sources[0].layout.options.curve_by is None else None

    def schema(self) -> pa.Schema:
        return self.sources[0].schema

    def add_to(self, graph: Graph, inputs: Inputs, sink: Sink | None, shows_pairs: bool) -> CommandOutputs:
        keep, source, column = self.keep, self.sources[0], None
        if keep.only_against and len(self.sources) == 1:
            raise InputError("--only-against drops the rows that are near a row of OLD, so it needs --against OLD")
        if keep.column is not None:
            if len(source.schema_of([keep.column])) != 1:
                names = listed(source.schema_of().names)
                raise InputError(f"--keep {keep.rule}:{keep.column} must name one column; there are {names}")
            every_row = graph.plain_step("SelectAll", inputs.blocks.refs, _every_new_row)
            column = fetch(inputs, graph.scope("KeepColumn"), every_row, 0, [keep.column])
        found = Dedup(self.metric, self.settings, keep).add_to(graph, Join(self.settings), inputs.blocks, column)
        verbatim = isinstance(sink, Target) and sink.encoding.verbatim
        by_file = isinstance(sink, Target) and sink.mirror is not None
        kept = fetch(inputs, graph.scope("KeptRows"), found.kept, 0, None, "lines" if verbatim else "rows", by_file)
        return CommandOutputs(kept, [found.pairs], inputs.blocks.refs, found.removed)


COMMANDS = {each.name: each for each in (PlanCommand, JoinCommand, ClusterCommand, DedupCommand)}


def _pair_table(score_name: str, _context: ExecutionContext, pairs: PairBlock) -> Iterator[tuple[None, pa.Table]]:
    yield None, pairs.table(score_name)


def _every_new_row(context: ExecutionContext, ref: BlockRef) -> Iterator[Selection]:
    if ref.first_row < RIGHT:
        yield Selection.put(context.store, ref.first_row, np.ones(ref.size, bool))
