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
from beamjoin.exchange.context import temp_location
from beamjoin.jobs.job import Job
from beamjoin.storage import access, locations


def run_elsewhere(job: Job, pipeline: beam.Pipeline, display: Display) -> dict[str, Any] | None:
    """Run on workers in other processes. What is meant for this terminal comes back through temporary files."""
    folder = f"{locations.resolve(temp_location(pipeline) or tempfile.gettempdir())}/beamjoin-{locations.new_token()}"
    # Made first, so that the scratch folder is not put beside files in a temporary folder that the workers may lack.
    context = launch.context_for(job, pipeline)
    printing = job.outputs.result == "-"
    printed, stats = f"{folder}/result.csv", job.outputs.stats or f"{folder}/stats.json"
    job.outputs = replace(job.outputs, result=printed if printing else job.outputs.result, stats=stats)
    display.report(f"starting the job on {type(pipeline.runner).__name__}")
    try:
        launch.run(job, pipeline, display.report, context)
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
