"""A command with its outputs, as the steps of one pipeline."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.exchange.context import ExecutionContext, in_process
from beamjoin.exchange.counters import Stats
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.local import LocalRef
from beamjoin.groups.ids import check_ids
from beamjoin.jobs.commands import Command
from beamjoin.jobs.outputs import Destination, Outputs, Sink
from beamjoin.read.batches import BAD_ROWS_SCHEMA
from beamjoin.read.description import described
from beamjoin.storage import locations
from beamjoin.transforms import read, write
from beamjoin.write.target import Target, discard


@dataclass
class Job:
    """A command with its outputs. It can be added to one pipeline.

    Attributes:
        announce: Is told what will be compared, once nothing about the job has been refused.
    """

    command: Command
    outputs: Outputs
    announce: Callable[[str], None] | None = None
    _targets: list[Target] = field(default_factory=list)

    def add_to(self, graph: Graph) -> beam.PCollection:
        """Add every step to the graph, and finish it. Returns the PCollection whose one element is the stats."""
        command, outputs, threads = self.command, self.outputs, graph.context.threads
        streams = [path for path in outputs.paths() if locations.is_stream(locations.resolve(path))]
        if streams and not in_process(graph.pipeline):
            name = "standard output" if streams[0] == "-" else streams[0]
            raise InputError(f"workers in other processes cannot write to {name}; name a file that they can reach")
        result = self._open(outputs.result, command.schema(), threads, command.gives_own_rows)
        removed = self._open(outputs.removed, command.removed_schema(), threads)
        bad_rows = self._open(outputs.bad_rows, BAD_ROWS_SCHEMA, threads)

        inputs = read.read(reading := graph.scope("Read"), command.sources, command.metric)
        found = command.add_to(graph.scope(command.name.title()), inputs, result, outputs.report is not None)
        sides = [side for side, source in enumerate(command.sources) if source.id_column]
        if sides and found.ids is not None:
            check_ids(graph.scope("CheckIds"), found.ids, sides)
        description = described([source.layout for source in command.sources], command.metric)
        reading.report(partial(read.with_rows, description))

        commits = []
        for name, sink, elements, expected in (
            ("BadRows", bad_rows, inputs.bad, "bad_rows"),
            ("Removed", removed, found.removed, "removed"),
            ("Result", result, found.result, command.counted_as),
        ):
            if isinstance(sink, LocalRef):
                graph.plain_step(f"Collect{name}", elements, partial(collect, sink))
            elif sink is not None:
                parts = write.staged(writing := graph.scope(f"Write{name}"), sink, elements)
                commits.append(partial(write.committed, writing, sink, parts, expected=expected))
        if outputs.report:
            from beamjoin.transforms.report import sampled

            are_chosen = bool(command.matching.top or command.matching.one_to_one)
            render = sampled(graph.scope("Report"), command.name, command.metric, inputs, found.pairs, are_chosen)

        stats = graph.finish()
        # The stats are written after the result, so that a script may take them as the sign of success.
        for commit in commits:
            stats = commit(stats)
        if outputs.report:
            write.write_text(graph, "WriteReport", outputs.report, render(stats))
        if outputs.stats:
            text = graph.plain_step("FormatStats", stats, _as_json)
            write.write_text(graph, "WriteStats", outputs.stats, text)
        if self.announce is not None:
            self.announce(description["compared"])
        return stats

    def discard(self) -> None:
        """Remove the temporary files of a run that failed."""
        for target in self._targets:
            discard(target)

    def _open(self, to: Destination | None, schema: pa.Schema, threads: int, own_rows: bool = False) -> Sink | None:
        """``own_rows`` are the input's, and are written unchanged."""
        if not isinstance(to, str):
            return to
        if own_rows:
            self._targets.append(Target.for_rows_of(self.command.sources, to, threads, self.outputs.keep_layout))
        else:
            self._targets.append(Target(to, schema, self.outputs.guard_formulas, threads=threads))
        return self._targets[-1]


def collect(into: LocalRef[list[Any]], _context: ExecutionContext, element: Any) -> tuple[()]:
    """The step that appends its elements to a list in this process."""
    into.get().append(element)
    return ()


def _as_json(_context: ExecutionContext, stats: Stats) -> Iterator[str]:
    yield json.dumps(stats, indent=2) + "\n"
