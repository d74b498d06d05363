"""All that exists only for Flink. docs/deploy.md has the settings of the cluster itself.

Three of its habits also shape the graph on every runner:

* It refuses a Flatten whose input also feeds another step. So each stream of messages has one reader.
* It starts a new stage at each side input, so whatever such a step reads must be a reference and not an array.
* Flink 1 walks every path through a graph before it starts the job, and a step that reads two branches of one stream
  adds up their paths. So what waits for a later step travels with the other messages where it can.
"""

from __future__ import annotations

from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import FlinkRunnerOptions, PipelineOptions, StandardOptions, WorkerOptions

from beamjoin.errors import InputError
from beamjoin.exchange.store import Ref

#: Beam's runner reads a task's output only once the task has ended, and queues 100 messages of 10 MB.
QUEUE_BYTES = 950_000_000
#: With no scratch folder a tile is one record of Flink's, and must fit a sort buffer.
INLINE_TILE_BYTES = 16 << 20
_SWITCHES = "--disable_metrics --faster_copy --force_slot_sharing_group --object_reuse --operator_chaining"
_WITH_VALUES = """--execution_mode_for_batch --execution_retry_delay --flink_conf_dir --max_bundle_size
    --max_bundle_time_mills --number_of_execution_retries --state_backend --state_backend_storage_path"""
#: Options for batch jobs that only Flink's job server declares, and whether each takes a value.
FLAGS = dict.fromkeys(_SWITCHES.split(), False) | dict.fromkeys(_WITH_VALUES.split(), True)

_NAMES = ("flink", "flinkrunner", "portable", "portablerunner")
# Spark's portable runner shares Flink's client, and with it the queue.
_RUNNERS = ("FlinkRunner", "PortableRunner", "SparkRunner")
#: Each task of each stage takes a while to start, so a worker gets another only for so much more input.
_INPUT_FOR_A_WORKER, _TASKS_FOR_A_WORKER = 256 << 20, 3
#: A task sends references and small messages of about a twentieth of its input, which must fit the queue.
_INPUT_FOR_A_TASK = 2 << 30
_MOST_TASKS = 1 << 15


def runs(pipeline: beam.Pipeline) -> bool:
    return type(pipeline.runner).__name__ in _RUNNERS


def default_flags(options: PipelineOptions, flags: Sequence[str]) -> list[str]:
    """Make each step's output wait on disk, so that a job may have more tasks than the cluster has slots."""
    is_flink = (options.view_as(StandardOptions).runner or "").lower() in _NAMES
    is_set = any("--execution_mode_for_batch" in flag for flag in flags)
    return ["--execution_mode_for_batch=BATCH_FORCED"] if is_flink and not is_set else []


def tasks(pipeline: beam.Pipeline) -> int:
    """How many parallel instances each step has, or 0 if the options do not say."""
    return max(pipeline.options.view_as(FlinkRunnerOptions).parallelism or 0, 0)


def choose_tasks(pipeline: beam.Pipeline, workers: int, input_bytes: int) -> None:
    """Set a job's tasks, unless the user has. Keys are dealt to tasks by hash, so it takes several for each worker."""
    if runs(pipeline) and not tasks(pipeline):
        each = min(input_bytes // (workers * _INPUT_FOR_A_WORKER) + 1, _TASKS_FOR_A_WORKER)
        chosen = min(max(workers * each, input_bytes // _INPUT_FOR_A_TASK + 1), _MOST_TASKS)
        pipeline.options.view_as(FlinkRunnerOptions).parallelism = chosen
        pipeline.options.view_as(WorkerOptions).num_workers = workers


class QueueGuard:
    """A count of the inline bytes that one step emits in one bundle. It fails before they would overflow the queue."""

    def __init__(self, limit: int, has_folder: bool) -> None:
        self._limit, self._has_folder, self._sent = limit, has_folder, 0

    def count(self, element: object) -> None:
        self._sent += _inline_bytes(element)
        if self._sent > self._limit:
            other = "" if self._has_folder else ", or set --temp_location to a folder that all workers reach"
            raise InputError(
                f"one of Flink's tasks has about {self._limit / 1e6:,.0f} MB to send, and with more Beam would "
                f"stall for ever; raise --parallelism{other}"
            )


def _inline_bytes(value: object) -> int:
    if isinstance(value, Ref):
        return len(value.inline)
    if isinstance(value, tuple):
        return sum(map(_inline_bytes, value))
    return 0
