"""What a pipeline's steps need to know about where they run, and the life of its scratch folder."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, FlinkRunnerOptions, GoogleCloudOptions
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor

from beamjoin.runtime import depots
from beamjoin.storage import locations

#: One worker can take a small result from each of so many tasks.
FEW_TASKS = 64
_LOCAL_RUNNERS = ("FnApiRunner", "SwitchingDirectRunner", "BundleBasedDirectRunner")
# Spark's portable runner shares Flink's client, and with it the queue.
_QUEUEING_RUNNERS = ("FlinkRunner", "PortableRunner", "SparkRunner")


@dataclass(frozen=True)
class Site:
    """Attributes:
    folder: Where workers in several processes park their parcels. With None, arrays travel in the shuffle.
    most_bytes: The most that one bundle can put into shuffles, if the runner has such a limit.
    relays: Whether there may be so many senders that mail needs relays, which cost a stage each.
    watched: Whether a launcher reads the workers' progress from the folder.
    """

    folder: str | None = None
    most_bytes: int | None = None
    relays: bool = True
    watched: bool = False


_sites: weakref.WeakKeyDictionary[beam.Pipeline, Site] = weakref.WeakKeyDictionary()


def site_of(pipeline: beam.Pipeline) -> Site:
    """The site of the steps that are being added to the pipeline."""
    return _sites.get(pipeline) or Site(most_bytes=depots.FLINK_QUEUE_BYTES if has_queue(pipeline) else None)


def is_local(pipeline: beam.Pipeline) -> bool:
    """Whether the runner is one of Beam's for a single machine."""
    return type(pipeline.runner).__name__ in _LOCAL_RUNNERS


def has_queue(pipeline: beam.Pipeline) -> bool:
    return type(pipeline.runner).__name__ in _QUEUEING_RUNNERS


def has_many_tasks(pipeline: beam.Pipeline) -> bool:
    """Whether a step may run as more than FEW_TASKS bundles."""
    tasks = pipeline.options.view_as(FlinkRunnerOptions).parallelism or -1
    return not is_local(pipeline) and not (has_queue(pipeline) and 0 < tasks <= FEW_TASKS)


def in_process(pipeline: beam.Pipeline) -> bool:
    """Whether every step will run in this process."""
    mode = pipeline.options.view_as(DirectOptions).direct_running_mode
    return type(pipeline.runner).__name__ == "FnApiRunner" and mode == "in_memory"


def temp_location(pipeline: beam.Pipeline) -> str | None:
    return pipeline.options.view_as(GoogleCloudOptions).temp_location


def new_folder(parent: str | None) -> str | None:
    """A name for one job's scratch folder."""
    return None if parent is None else f"{locations.resolve(parent)}/.beamjoin-{locations.new_token()}"


@contextmanager
def sited(pipeline: beam.Pipeline, **fields: Any) -> Iterator[None]:
    """Give the steps that are added meanwhile a site, and add one that removes its folder once they have all ended.

    No PCollection that is used afterwards may hold parcels.
    """
    earlier, site = _Ends.of(pipeline).made if fields.get("folder") else [], replace(site_of(pipeline), **fields)
    _sites[pipeline] = site
    try:
        yield
    finally:
        del _sites[pipeline]
    if site.folder is not None:
        now = _Ends.of(pipeline)
        _ = tuple(end for end in now.made if end not in now.used and end not in earlier) | _RemoveScratch(site.folder)


class _Ends(PipelineVisitor):
    """A pipeline's PCollections, and those of them that some step reads."""

    def __init__(self) -> None:
        self.made: list[beam.PCollection] = []
        self.used: set[beam.PCollection] = set()

    @staticmethod
    def of(pipeline: beam.Pipeline) -> _Ends:
        pipeline.visit(ends := _Ends())
        return ends

    def visit_transform(self, step: AppliedPTransform) -> None:
        self.made += [output for output in step.outputs.values() if isinstance(output, beam.PCollection)]
        self.used.update(step.inputs, (side.pvalue for side in step.side_inputs))


class _RemoveScratch(beam.PTransform):
    """Inside the pipeline, because the launcher of a template has long gone by then."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def default_label(self) -> str:
        return "RemoveScratch"

    def expand(self, ends: Any) -> Any:
        waits = [end | f"Wait{k}" >> beam.FlatMap(_nothing).with_output_types(bytes) for k, end in enumerate(ends)]
        removal = beam.Map(_remove, self._folder, *map(beam.pvalue.AsList, waits))
        return ends[0].pipeline | beam.Impulse() | "Remove" >> removal


def _nothing(_element: Any) -> tuple[()]:
    return ()


def _remove(_impulse: bytes, folder: str, *_waits):  # type: ignore[no-untyped-def]
    locations.delete_staging(folder)
