"""Putting a job on its runner: its context beforehand, and the removal of its temporary files afterwards."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import apache_beam as beam

from beamjoin import runner
from beamjoin.exchange.context import ExecutionContext, in_process, temp_location
from beamjoin.exchange.counters import Stats
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.local import LocalRef
from beamjoin.exchange.status import Listener, StatusReader
from beamjoin.jobs.job import Job, collect
from beamjoin.storage import locations


def context_for(job: Job, pipeline: beam.Pipeline, frees: bool = False) -> ExecutionContext:
    """A cluster's scratch folder is in Beam's temp_location, or else beside an output, which workers reach anyway."""
    input_bytes = sum(source.file_bytes for source in job.command.sources)
    context = ExecutionContext.of(pipeline, job.command.settings.threads, input_bytes)
    outputs = [locations.resolve(path) for path in job.outputs.paths()]
    beside = [os.path.dirname(location) for location in outputs if not locations.is_stream(location)]
    parent = temp_location(pipeline) or next(iter(beside), None)
    return context.with_scratch(pipeline, parent if context.is_distributed else None, frees)


def add(job: Job, pipeline: beam.Pipeline) -> None:
    """Add a job to a pipeline that nobody will watch."""
    job.add_to(Graph(pipeline, context_for(job, pipeline)))


def run(
    job: Job, pipeline: beam.Pipeline, listener: Listener | None = None, context: ExecutionContext | None = None
) -> Stats | None:
    """Run a job in a pipeline of its own, and leave no temporary file. Returns the stats if it ran in this process."""
    context = (context or context_for(job, pipeline, frees=True)).watched(pipeline, listener)
    graph, collected = Graph(pipeline, context), list[Stats]()
    with ExitStack() as afterwards:
        afterwards.callback(context.store.clear)
        try:
            with _below_the_top_level(pipeline):
                stats = job.add_to(graph)
                if in_process(pipeline):
                    graph.plain_step("CollectStats", stats, partial(collect, LocalRef.to(collected, pipeline)))
            reader = None
            if context.status_folder is not None:
                afterwards.callback(locations.delete_staging, context.status_folder)
                reader = StatusReader(context.status_folder, listener)
            runner.run(pipeline, context.status if in_process(pipeline) else reader)
        except BaseException:
            job.discard()
            raise
    return collected[0] if collected else None


@contextmanager
def _below_the_top_level(pipeline: beam.Pipeline) -> Iterator[None]:
    """At each step of the top level Beam tries to import IPython, and in a notebook searches the user's variables.

    That is slow, and pandas 3 breaks it. Beam knows that level by the root transform, of which a copy will do as well.
    """
    pipeline.transforms_stack.append(copy.copy(pipeline.transforms_stack[0]))
    try:
        yield
    finally:
        pipeline.transforms_stack.pop()
