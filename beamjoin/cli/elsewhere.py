"""Running a command on workers in other processes."""

from __future__ import annotations

import json
import shutil
import tempfile
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beamjoin import launch
from beamjoin.cli.display import Display
from beamjoin.jobs import Job
from beamjoin.runtime import site
from beamjoin.storage import access, locations


def run_elsewhere(job: Job, pipeline: beam.Pipeline, display: Display) -> dict[str, Any] | None:
    """FileGroup on workers in other processes. What is meant for this terminal comes back through temporary files."""
    folder = (
        f"{locations.resolve(site.temp_location(pipeline) or tempfile.gettempdir())}/beamjoin-{locations.new_token()}"
    )
    # Chosen first, since this machine's temporary folder may be one that the workers do not share.
    scratch = launch.scratch_folder(job, pipeline)
    printing = job.outputs.result == "-"
    printed, stats = f"{folder}/result.csv", job.outputs.stats or f"{folder}/stats.json"
    job.outputs = replace(job.outputs, result=printed if printing else job.outputs.result, stats=stats)
    display.report(f"starting the job on {type(pipeline.runner).__name__}")
    try:
        launch.run(job, pipeline, scratch)
        display.stop()
        if printing:
            if not locations.exists(printed):
                raise out_of_reach("the result")
            (file,) = access.list_files(printed, printed, False)
            with access.opened(file) as rows, locations.streaming(locations.STANDARD_OUTPUT) as out:
                shutil.copyfileobj(rows, out, access.BATCH_BYTES)
        return json.loads(locations.read(stats)) if locations.exists(stats) else None
    finally:
        locations.delete_staging(folder)


def out_of_reach(what: str) -> OSError:
    return OSError(f"the workers wrote {what} where this machine cannot read; set --temp_location to a shared folder")
