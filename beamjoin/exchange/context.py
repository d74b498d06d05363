"""What a step needs to know about the run that it is part of."""

from __future__ import annotations

from dataclasses import dataclass, replace

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions, DirectOptions, GoogleCloudOptions, WorkerOptions

from beamjoin.core import parallel
from beamjoin.errors import InputError
from beamjoin.exchange import flink, store
from beamjoin.exchange.local import LocalRef
from beamjoin.exchange.status import Listener, Status, StatusFile
from beamjoin.exchange.store import BlobStore, FolderStore, InlineStore, MemoryStore
from beamjoin.settings import MEMORY_BYTES, READ_ONCE_BYTES, Settings
from beamjoin.storage import locations

#: ``--experiments=beamjoin_shrink=N`` builds the graph of a large job on a cluster, with every size divided by N.
SHRINK = "beamjoin_shrink"
#: One worker can take a small result from each of so many tasks.
FEW_TASKS = 64
#: An input is small up to the first size. It is large from the second on, or from the first if there are many tasks.
SMALL_BYTES, LARGE_BYTES = 256 << 20, 4 << 30

_ONE_MACHINE = ("FnApiRunner", "SwitchingDirectRunner", "BundleBasedDirectRunner")
_FLUSH_TIMER = "Beam's flush timer then drops elements without failing the job"


@dataclass(frozen=True)
class ExecutionContext:
    """A run's store, status, threads and scale. It is small, and every step gets it as its first argument.

    Attributes:
        threads: The threads that one worker may use.
        workers: The size of the cluster, or 1.
        is_distributed: Whether a step may run as several bundles, in any order.
        is_small: Whether one worker can hold all the links and ids. An input of unknown size is not small.
        is_large: Whether there may be so many senders or receivers that messages and counters must be merged on their
            way, which costs a stage each time.
        shrink: What ``scaled`` divides by.
        queue_bytes: The most that one bundle may send inline, if the runner has such a limit.
        folder: The scratch folder, if the store is one.
        status_folder: Where workers in other processes report to a launcher that is watching.
        memory, local_status: The store and the status of a run in this process.
    """

    threads: int = 1
    workers: int = 1
    is_distributed: bool = False
    is_small: bool = False
    is_large: bool = False
    shrink: int = 1
    queue_bytes: int | None = None
    folder: str | None = None
    status_folder: str | None = None
    memory: LocalRef[MemoryStore] | None = None
    local_status: LocalRef[Status] | None = None

    @staticmethod
    def of(pipeline: beam.Pipeline, threads: int | None = None, input_bytes: int | None = None) -> ExecutionContext:
        """For an input of this size, with the inline store. Refuses options under which Beam loses data."""
        options, shrink = pipeline.options, _shrink(pipeline)
        _refuse_lossy(pipeline)
        machines = options.view_as(WorkerOptions)
        workers = machines.max_num_workers or machines.num_workers or flink.tasks(pipeline)
        # One machine is one worker, whatever its cores, so that the number of threads never changes the pairs.
        is_one_machine = type(pipeline.runner).__name__ in _ONE_MACHINE
        if input_bytes is not None:
            flink.choose_tasks(pipeline, workers or 1, input_bytes)
        few_tasks = is_one_machine or (flink.runs(pipeline) and 0 < (flink.tasks(pipeline) or workers) <= FEW_TASKS)
        is_large = not few_tasks if input_bytes is None else input_bytes > (LARGE_BYTES if few_tasks else SMALL_BYTES)
        return ExecutionContext(
            # A cluster runs a bundle on each core already.
            threads=threads or (parallel.cores() if is_one_machine else 1),
            workers=1 if is_one_machine else workers or 1,
            is_distributed=bool(shrink) or not in_process(pipeline),
            is_small=not shrink and input_bytes is not None and input_bytes <= SMALL_BYTES,
            is_large=bool(shrink) or is_large,
            shrink=shrink or 1,
            queue_bytes=flink.QUEUE_BYTES if flink.runs(pipeline) else None,
        )

    def with_scratch(self, pipeline: beam.Pipeline, parent: str | None, frees: bool = False) -> ExecutionContext:
        """With a store of its own: a new folder in ``parent``, or else this process's memory if all steps run here."""
        if parent is not None:
            return replace(self, folder=f"{locations.resolve(parent)}/.beamjoin-{locations.new_token()}")
        if not in_process(pipeline):
            return self
        frees &= not pipeline.options.view_as(DirectOptions).direct_runner_bundle_repeat
        budgets = self.scaled(MEMORY_BYTES), self.scaled(READ_ONCE_BYTES)
        return replace(self, memory=LocalRef.to(MemoryStore(frees, budgets), pipeline))

    def watched(self, pipeline: beam.Pipeline, listener: Listener | None) -> ExecutionContext:
        """For a launcher that waits for the run: in this process it can cancel it, and it hears of its progress."""
        if in_process(pipeline):
            return replace(self, local_status=LocalRef.to(Status(listener), pipeline))
        return replace(self, status_folder=self.folder and f"{self.folder}-status")

    @property
    def store(self) -> BlobStore:
        if self.memory is not None:
            return self.memory.get()
        return InlineStore() if self.folder is None else FolderStore(self.folder, self.scaled(store.LEAST_FILE_BYTES))

    @property
    def status(self) -> Status:
        if self.local_status is not None:
            return self.local_status.get()
        return Status() if self.status_folder is None else StatusFile.of(self.status_folder)

    @property
    def is_inline(self) -> bool:
        return self.memory is None and self.folder is None

    def scaled(self, size: int) -> int:
        """A size that decides how work is cut up, as this run is to use it."""
        return max(size // self.shrink, 1)

    def resolve(self, settings: Settings) -> Settings:
        """The settings with the threads, the partitions and the cap on tiles filled in."""
        settings = replace(settings, threads=self.threads, partitions=settings.partitions or self.workers)
        cap = flink.INLINE_TILE_BYTES if self.queue_bytes and self.is_inline else settings.tile_cap
        return replace(settings, tile_bytes=settings.tile_bytes or cap)


def in_process(pipeline: beam.Pipeline) -> bool:
    """Whether every step will run in this process."""
    mode = pipeline.options.view_as(DirectOptions).direct_running_mode
    return type(pipeline.runner).__name__ == "FnApiRunner" and mode == "in_memory"


def temp_location(pipeline: beam.Pipeline) -> str | None:
    return pipeline.options.view_as(GoogleCloudOptions).temp_location


def _shrink(pipeline: beam.Pipeline) -> int:
    given = pipeline.options.view_as(DebugOptions).lookup_experiment(SHRINK)
    if given is not None and not (str(given).isdecimal() and int(given)):
        raise InputError(f"the experiment {SHRINK} takes a whole number from 1, as in {SHRINK}=1000; got {given!r}")
    return int(given or 0)


def _refuse_lossy(pipeline: beam.Pipeline) -> None:
    if pipeline.options.view_as(DirectOptions).direct_running_mode == "multi_threading":
        raise InputError(f"direct_running_mode=multi_threading is refused: {_FLUSH_TIMER}. Use --threads instead")
    if pipeline.options.view_as(DebugOptions).lookup_experiment("data_buffer_time_limit_ms") not in (None, "0"):
        raise InputError(f"the experiment data_buffer_time_limit_ms is refused: {_FLUSH_TIMER}. Leave it out")
