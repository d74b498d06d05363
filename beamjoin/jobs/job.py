"""A command with its inputs and outputs, as the steps of one pipeline."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsIter, AsSingleton

from beamjoin.errors import InputError
from beamjoin.groups.ids import checked_ids
from beamjoin.jobs.commands import COMMANDS, Command, Inputs
from beamjoin.jobs.outputs import Destination, Outputs, Sink
from beamjoin.matching.options import Matching
from beamjoin.metrics import Metric
from beamjoin.read.description import described
from beamjoin.read.source import BAD_ROWS_SCHEMA, Source
from beamjoin.runtime import site, workers
from beamjoin.runtime.handover import Handover
from beamjoin.settings import Settings
from beamjoin.storage import locations
from beamjoin.transforms.read import ReadBlocks, add_all_row_counts
from beamjoin.transforms.write import WriteTables, WriteText
from beamjoin.write.target import Target, discard


@dataclass
class Job:
    """A command (join, cluster, dedup or plan) with everything that it needs. It can be added to one pipeline."""

    command: str
    sources: Sequence[Source]
    metric: Metric
    settings: Settings
    outputs: Outputs
    keep: str = "first"
    matching: Matching = field(default_factory=Matching)
    only_against: bool = False
    #: Is told what will be compared, once nothing about the job has been refused.
    announce: Callable[[str], None] | None = None
    _targets: list[Target] = field(default_factory=list)

    def add_to(self, pipeline: beam.Pipeline) -> beam.PCollection:
        """Add every step to the pipeline. Returns the stats, a singleton."""
        outputs, here = self.outputs, site.in_process(pipeline)
        self.settings = workers.resolve(self.settings, pipeline)
        if not here and (streams := [path for path in outputs.paths() if locations.is_stream(locations.resolve(path))]):
            name = "standard output" if streams[0] == "-" else streams[0]
            raise InputError(f"workers in other processes cannot write to {name}; name a file that they can reach")
        result = self._open(outputs.result, self.result_schema(), self._command.gives_own_rows)
        removed = self._open(outputs.removed, self.removed_schema())
        bad_rows = self._open(outputs.bad_rows, BAD_ROWS_SCHEMA)

        reading = ReadBlocks(self.sources, self.metric, self.settings.threads or 1, here)
        read = pipeline | "Read" >> reading
        inputs = Inputs(reading, read, len(self.sources))
        found = self._command.apply(inputs, self.settings, result, shows_pairs=outputs.report is not None)
        stats = self._checked_stats(inputs, found)

        last = None
        if bad_rows:
            last = _deliver("BadRows", read["bad"], bad_rows, stats, "bad_rows")
        if removed:
            last = _deliver(
                "Removed", found["verdicts"] | "ListRemoved" >> beam.Map(_removed), removed, stats, "removed"
            )
        if result:
            last = _deliver("Result", found["result"], result, stats, self._command.counted_as)
        if outputs.report:
            from beamjoin.transforms.report import WriteReport

            kinds = [source.kind for source in self.sources]
            values, are_chosen = partial(reading.values, read), bool(self.matching.top or self.matching.one_to_one)
            report = WriteReport(outputs.report, self.command, self.metric, kinds, values, are_chosen)
            {"pairs": found["pairs"], "stats": stats} | "WriteReport" >> report
        if outputs.stats:
            # The stats follow the result, so that a script may take them as the sign of success.
            waits = [] if last is None else [AsSingleton(last)]
            stats | "FormatStats" >> beam.Map(_as_json, *waits) | "WriteStats" >> WriteText(outputs.stats)
        if self.announce is not None:
            self.announce(self._description()["compared"])
        return stats

    def discard(self) -> None:
        """Remove the temporary files of a run that failed."""
        for target in self._targets:
            discard(target)

    def result_schema(self) -> pa.Schema:
        return self._command.schema()

    def removed_schema(self) -> pa.Schema:
        new, old = self.sources[0].id_type, self.sources[-1].id_type
        kept_type = new if new == old else pa.string()
        return pa.schema({"id": new, "kept_id": kept_type, self.metric.score_name: pa.float64()})

    @cached_property
    def _command(self) -> Command:
        return COMMANDS[self.command](self.sources, self.metric, self.matching, self.keep, self.only_against)

    def _description(self) -> dict[str, Any]:
        """The stats that say what is compared."""
        return described([source.layout for source in self.sources], self.metric)

    def _checked_stats(self, inputs: Inputs, found: dict[str, Any]) -> beam.PCollection:
        tallies, waits = AsIter(inputs.read["tallies"]), []
        if sides := self._command.with_ids(inputs, found):
            # Flink walks every path through the graph, so this is a branch of its own that meets the stats once.
            rows = found["stats"].pipeline | beam.Impulse() | "CountRows" >> beam.Map(_rows_read, tallies)
            waits.append(AsSingleton(checked_ids(rows, sides, self.settings.threads)))
        return found["stats"] | "CheckRows" >> beam.Map(_completed, self._description(), tallies, *waits)

    def _open(self, destination: Destination | None, schema: pa.Schema, own_rows: bool = False) -> Sink | None:
        """``own_rows`` are the input's, and are written unchanged."""
        if not isinstance(destination, str):
            return destination
        if own_rows:
            target = Target.for_rows_of(self.sources, destination, self.settings.threads, self.outputs.keep_layout)
        else:
            target = Target(destination, schema, self.outputs.guard_formulas, threads=self.settings.threads)
        self._targets.append(target)
        return target


def _deliver(
    name: str, elements: beam.PCollection, sink: Sink, stats: beam.PCollection, expected: str | None
) -> beam.PCollection | None:
    """Returns the singleton that marks the end of the writing, if there is any."""
    if isinstance(sink, Handover):
        elements | f"Collect{name}" >> beam.Map(_collect, sink)
        return None
    return elements | f"Write{name}" >> WriteTables(sink, ready=stats, expected=expected)


def _rows_read(_impulse: bytes, tallies: Any) -> dict[str, Any]:
    return {"rows": sum(tally.good for _, tally in tallies)}


def _completed(
    stats: dict[str, Any], description: dict[str, Any], tallies: Any, _checked: Any = None
) -> dict[str, Any]:
    return add_all_row_counts(stats, tallies) | description


def _collect(element: Any, into: Handover) -> None:
    into.value.append(element)


def _removed(element: tuple[int, Any]) -> tuple[int, Any]:
    first_row, verdict = element
    return first_row, verdict.removed


def _as_json(stats: Any, _written: Any = None) -> str:
    return json.dumps(stats, indent=2) + "\n"
