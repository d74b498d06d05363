"""Putting a job on its runner: its tasks and scratch folder beforehand, and its progress and litter afterwards."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import apache_beam as beam

from beamjoin import runner
from beamjoin.jobs import Job
from beamjoin.runtime import bulletins, site, workers
from beamjoin.runtime.handover import Handover
from beamjoin.storage import locations

#: An input up to this size has too few blocks to need relays, unless it is compressed unusually well.
_SMALL_BYTES = 256 << 20


def add(job: Job, pipeline: beam.Pipeline) -> None:
    """Add a job to a pipeline of its own, which nobody will watch."""
    _add(job, pipeline, scratch_folder(job, pipeline), watched=False)


def _add(job: Job, pipeline: beam.Pipeline, folder: str | None, watched: bool) -> beam.PCollection:
    input_bytes = sum(source.file_bytes for source in job.sources)
    workers.choose_tasks(pipeline, input_bytes)
    with site.sited(pipeline, folder=folder, relays=input_bytes > _SMALL_BYTES, watched=watched):
        return job.add_to(pipeline)


def run(job: Job, pipeline: beam.Pipeline, folder: str | None = None) -> dict[str, Any] | None:
    """Run a job with this scratch folder, and leave no temporary file. Returns the stats if it ran in this process."""
    collected: Handover[list[dict[str, Any]]] = Handover([])
    try:
        with _outside_notebooks():
            stats = _add(job, pipeline, folder, watched=folder is not None)
            if site.in_process(pipeline):
                stats | "CollectStats" >> beam.Map(_collect, collected)
            runner.run(pipeline, None if folder is None else bulletins.Reader(folder), is_own=True)
    except BaseException:
        job.discard()
        raise
    finally:
        if folder is not None:
            locations.delete_staging(folder)
    return collected.value[0] if collected.value else None


def scratch_folder(job: Job, pipeline: beam.Pipeline) -> str | None:
    """In Beam's temp_location, or else beside an output, which every worker has to reach anyway."""
    if site.in_process(pipeline):
        return None
    outputs = [locations.resolve(path) for path in job.outputs.paths()]
    beside = [os.path.dirname(location) for location in outputs if not locations.is_stream(location)]
    return site.new_folder(site.temp_location(pipeline) or next(iter(beside), None))


def _collect(stats: Any, into: Handover) -> None:
    into.value.append(stats)


@contextmanager
def _outside_notebooks() -> Iterator[None]:
    """In a notebook Beam searches the user's variables for pipelines at every step, with code that pandas 3 breaks."""
    if "IPython" in sys.modules and sys.modules["IPython"].get_ipython() is not None:
        with mock.patch("apache_beam.utils.interactive_utils.is_in_ipython", return_value=False):
            yield
    else:
        yield
