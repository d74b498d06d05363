"""What each command does between the blocks that were read and the tables that are written."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import apache_beam as beam
import pyarrow as pa

from beamjoin.core.block import PairBlock
from beamjoin.errors import InputError
from beamjoin.groups.cluster import ClusterBlocks
from beamjoin.groups.dedup import DeduplicateBlocks
from beamjoin.groups.keep import Keep, every_row
from beamjoin.jobs.outputs import Sink
from beamjoin.matching.carry import Carried, CarryToRows
from beamjoin.matching.options import Matching
from beamjoin.matching.transform import MatchBlocks
from beamjoin.metrics import Metric
from beamjoin.phases.join import JoinBlocks, PlanBlocks
from beamjoin.read.columns import listed
from beamjoin.read.source import Source
from beamjoin.settings import Settings
from beamjoin.transforms.read import ReadBlocks
from beamjoin.write.target import Target

SIDES = ("left", "right")


@dataclass(frozen=True)
class Inputs:
    """A job's sources in its pipeline: the transform that reads them, and what that gave."""

    reading: ReadBlocks
    read: dict[str, Any]
    count: int

    @property
    def blocks(self) -> Any:
        return (self.read["left"], self.read["right"]) if self.count == 2 else self.read["left"]

    def fetch(self, side: int, columns: Sequence[str]) -> beam.PTransform:
        return self.reading.fetch(self.read, side, columns)


@dataclass(frozen=True)
class Command(ABC):
    sources: Sequence[Source]
    metric: Metric
    matching: Matching
    keep: str
    only_against: bool

    #: Whether the result is the first input's own rows, which are written unchanged.
    gives_own_rows: ClassVar[bool] = False

    @property
    @abstractmethod
    def counted_as(self) -> str | None:
        """The key of the stats that holds the number of the result's rows, if one does."""

    @abstractmethod
    def schema(self) -> pa.Schema:
        """Of the result."""

    @abstractmethod
    def apply(self, inputs: Inputs, settings: Settings, sink: Sink | None, shows_pairs: bool) -> dict[str, Any]:
        """Gives "stats", and "result" for a sink. ``shows_pairs`` asks for "pairs" too."""

    def with_ids(self, inputs: Inputs, found: dict[str, Any]) -> list[beam.PCollection]:
        """For each input whose ids are its own, and so may repeat: its Blocks, or their Ids."""
        return [inputs.read[name] for name, source in zip(SIDES, self.sources, strict=False) if source.id_column]


class PlanCommand(Command):
    counted_as = "rows"

    def schema(self) -> pa.Schema:
        return pa.schema([])

    def apply(self, inputs: Inputs, settings: Settings, sink: Sink | None, shows_pairs: bool) -> dict[str, Any]:
        return inputs.blocks | "Plan" >> PlanBlocks(self.metric, settings)

    def with_ids(self, inputs: Inputs, found: dict[str, Any]) -> list[beam.PCollection]:
        return []


class JoinCommand(Command):
    @property
    def counted_as(self) -> str:
        return "result_rows" if self.matching.is_on else "pairs"

    @cached_property
    def carried(self) -> Carried | None:
        return Carried.of(self.matching.carry, self.sources, in_pairs=True)

    def schema(self) -> pa.Schema:
        left, right = self.sources[0].id_type, self.sources[-1].id_type
        schema = pa.schema({"left_id": left, "right_id": right, self.metric.score_name: pa.float64()})
        return schema if self.carried is None else self.carried.added_to(schema)

    def apply(self, inputs: Inputs, settings: Settings, sink: Sink | None, shows_pairs: bool) -> dict[str, Any]:
        if self.matching.is_on:
            id_types = [source.id_type for source in self.sources]
            matching = MatchBlocks(self.metric, settings, self.matching, id_types, self.carried, inputs.fetch)
            found = inputs.blocks | "Join" >> matching
            return found | {"result": found["tables"]}
        found = inputs.blocks | "Join" >> JoinBlocks(self.metric, settings, count_only=not sink and not shows_pairs)
        if isinstance(sink, Target):
            return found | {"result": found["pairs"] | "PairTables" >> beam.Map(_pair_table, self.metric.score_name)}
        return found | {"result": found["pairs"]}


class ClusterCommand(Command):
    counted_as = "rows"

    @cached_property
    def carried(self) -> Carried | None:
        return Carried.of(self.matching.carry, self.sources, in_pairs=False)

    def schema(self) -> pa.Schema:
        schema = pa.schema(dict.fromkeys(("id", "cluster"), self.sources[0].id_type))
        return schema if self.carried is None else self.carried.added_to(schema)

    def apply(self, inputs: Inputs, settings: Settings, sink: Sink | None, shows_pairs: bool) -> dict[str, Any]:
        found = inputs.blocks | "Cluster" >> ClusterBlocks(self.metric, settings)
        if self.carried is None:
            return found | {"result": found["clusters"]}
        return found | {"result": found["clusters"] | "Carry" >> CarryToRows(self.carried, inputs.fetch)}

    def with_ids(self, inputs: Inputs, found: dict[str, Any]) -> list[beam.PCollection]:
        return [found["ids"]] if self.sources[0].id_column else []


class DedupCommand(Command):
    """Also gives "verdicts", which list the removed rows."""

    gives_own_rows = True

    @property
    def counted_as(self) -> str | None:
        # A curve that stays is written as all the rows of its points.
        return "kept" if self.sources[0].layout.options.curve_by is None else None

    def schema(self) -> pa.Schema:
        return self.sources[0].schema

    def apply(self, inputs: Inputs, settings: Settings, sink: Sink | None, shows_pairs: bool) -> dict[str, Any]:
        given = {name: inputs.read[side] for name, side in zip(("new", "old"), SIDES[: inputs.count], strict=False)}
        if column := self._ordering_column():
            every = given["new"] | "EveryRow" >> beam.Map(every_row)
            given["column"] = every | "KeepColumn" >> inputs.fetch(0, [column])
        found = given | "Dedup" >> DeduplicateBlocks(self.metric, settings, self.keep, self.only_against)
        verbatim = isinstance(sink, Target) and sink.encoding.verbatim
        by_file = isinstance(sink, Target) and sink.mirror is not None
        return found | {"result": inputs.reading.kept_rows(inputs.read, found["verdicts"], verbatim, by_file)}

    def _ordering_column(self) -> str | None:
        column, source = Keep.of(self.keep).column, self.sources[0]
        if self.only_against and len(self.sources) == 1:
            raise InputError("--only-against drops the rows that are near a row of OLD, so it needs --against OLD")
        if self.only_against and self.keep != "first":
            raise InputError("with --only-against rows do not drop each other, so --keep would decide nothing")
        if column is not None and len(source.schema_of([column])) != 1:
            raise InputError(f"--keep {self.keep} must name one column; there are {listed(source.schema_of().names)}")
        return column


COMMANDS: dict[str, type[Command]] = {
    "plan": PlanCommand,
    "join": JoinCommand,
    "cluster": ClusterCommand,
    "dedup": DedupCommand,
}


def _pair_table(pairs: PairBlock, score_name: str) -> tuple[Any, Any]:
    return None, pairs.table(score_name)
