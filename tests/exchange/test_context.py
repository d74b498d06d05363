"""What a runner and its options mean for a job: tasks, tiles, the queue's limit, and the status of other processes."""

import pytest
from apache_beam.options.pipeline_options import FlinkRunnerOptions

from beamjoin import runner
from beamjoin.errors import LOG, InputError
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.flink import QueueGuard
from beamjoin.exchange.messages import Message
from beamjoin.exchange.status import StatusFile, StatusReader
from beamjoin.exchange.store import Ref
from beamjoin.settings import Settings

GB = 1 << 30


@pytest.mark.parametrize(
    ("flags", "size", "tasks", "partitions"),
    [
        ("--num_workers=2", 1000, 2, 2),
        ("--num_workers=2", 3 * GB, 6, 2),
        ("--num_workers=1000", 8000 * GB, 4001, 1000),
        ("", 100 * GB, 51, 1),
        ("--num_workers=2 --parallelism=5", 100 * GB, 5, 2),
        ("--parallelism=5", 100 * GB, 5, 5),
    ],
)
def test_flinks_tasks_follow_the_input_and_change_no_partitions(flags, size, tasks, partitions):
    pipeline = runner.new_pipeline(["--runner=PortableRunner", *flags.split()])
    assert ExecutionContext.of(pipeline, input_bytes=size).resolve(Settings()).partitions == partitions
    assert pipeline.options.view_as(FlinkRunnerOptions).parallelism == tasks


def test_tiles_are_small_only_where_they_are_flinks_records():
    pipeline = runner.new_pipeline(["--runner=PortableRunner", "--num_workers=2"])
    context = ExecutionContext.of(pipeline)
    assert context.resolve(Settings()).tile_cap == 16 << 20
    assert context.resolve(Settings(tile_bytes=GB)).tile_cap == GB
    assert context.with_scratch(pipeline, "/shared").resolve(Settings()).tile_cap == Settings(partitions=2).tile_cap


def test_a_bundle_that_would_overflow_the_queue_fails_and_says_what_to_change():
    guard, element = QueueGuard(1_000_000, has_folder=False), (0, Message("rows", Ref(inline=bytes(800_000))))
    guard.count(element)
    with pytest.raises(InputError, match=r"raise --parallelism, or set --temp_location"):
        guard.count(element)


@pytest.mark.parametrize("value", ["", "=0", "=many"])
def test_shrink_takes_a_number(value):
    with pytest.raises(InputError, match="takes a whole number from 1"):
        ExecutionContext.of(runner.new_pipeline([f"--experiments=beamjoin_shrink{value}"]))


def test_the_launcher_adds_up_the_workers_progress(tmp_path, caplog):
    reader = StatusReader(str(tmp_path), lambda *state: heard.append(state))
    for done in (10, 20):
        with (status := StatusFile(str(tmp_path))).bundle():
            status.advance("hashing", 50, 100)
            status.expect("joining", 50)
            status.advance("joining", done)
            LOG.warning("odd")
    status.fail(InputError("bad row"))
    heard = []
    caplog.clear()
    reader.read()
    assert (heard, caplog.messages) == ([("joining", 30, 100)], ["odd"])
    assert reader.failure == "beamjoin.errors.InputError: bad row"
