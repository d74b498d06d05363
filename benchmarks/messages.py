"""Counts the messages, the reads and the largest record of `dedup` with tiny blocks and tiles, at three sizes.

The job is laid out as for a cluster, with relays and a scratch folder. It runs on Beam's local runner, whose buffers
are where the counts are taken.
"""

import json
import tempfile
from collections import Counter
from contextlib import ExitStack
from typing import Any
from unittest import mock

import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner import execution
from beamjoin.runtime import depots

from beamjoin import cli
from beamjoin.phases.estimate_levels.profile import Totals
from benchmarks import store
from benchmarks.paths import DATA

SIZES = (2_000, 8_000, 32_000)
_TINY = {
    "beamjoin.transforms.rows.BLOCK_BYTES": 8 << 10,
    "beamjoin.phases.estimate_levels.plan.SHARD_BYTES": 8 << 10,
    "beamjoin.groups.dedup.WALK_BYTES": 8 << 10,
    "beamjoin.groups.desk.SHARD_ROWS": 256,
    "beamjoin.groups.post.in_process": lambda _: False,
    "beamjoin.read.splits.SPLIT_BYTES": 8 << 10,
    "beamjoin.read.splits._LEAST_BYTES": 4 << 10,
    "beamjoin.transforms.read.FEW_PORTIONS": 16,
    "beamjoin.runtime.depots.LEAST_FILE_BYTES": 256,
    "beamjoin.launch._SMALL_BYTES": 0,
    "beamjoin.runtime.site.in_process": lambda _: False,
    "beamjoin.runner.in_process": lambda _: False,
}


def _size(value: Any) -> int:
    """The bytes of a value that the runner has taken apart as far as it knows the coders."""
    return len(value) if isinstance(value, bytes | str) else sum(map(_size, value)) if isinstance(value, tuple) else 8


def measure(rows: int) -> dict[str, Any]:
    counts, totals_of = Counter[str](), Totals.of
    partition, side_items, read = (
        execution.GroupingBuffer.partition,
        execution.WindowGroupingBuffer.encoded_items,
        depots._read,
    )

    def grouped(buffer: Any, parts: int) -> Any:
        for values in buffer._table.values():
            counts["messages"] += len(values)
            counts["largest_group"] = max(counts["largest_group"], len(values))
            counts["largest_record"] = max(counts["largest_record"], sum(map(_size, values)))
        return partition(buffer, parts)

    def broadcast(buffer: Any) -> Any:
        for item in side_items(buffer):
            counts["largest_side_input"] = max(counts["largest_side_input"], len(item[2]))
            yield item

    def counted_block(block: Any) -> Any:
        counts["blocks"] += 1
        return totals_of(block)

    def counted_read(*arguments: Any) -> Any:
        counts["reads"] += 1
        return read(*arguments)

    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        texts = pq.ParquetFile(DATA / "paragraphs.parquet").read_row_groups(range(4)).slice(0, rows)
        pq.write_table(texts, f"{folder}/rows.parquet", row_group_size=50)
        for name, value in _TINY.items():
            patches.enter_context(mock.patch(name, value))
        patches.enter_context(mock.patch.object(execution.GroupingBuffer, "partition", grouped))
        patches.enter_context(mock.patch.object(execution.WindowGroupingBuffer, "encoded_items", broadcast))
        patches.enter_context(mock.patch.object(depots, "_read", counted_read))
        patches.enter_context(mock.patch.object(Totals, "of", counted_block))
        options = ["--threshold=0.8", "--tile-bytes=32K", f"--stats={folder}/stats.json", f"--temp_location={folder}"]
        assert not cli.main(["dedup", f"{folder}/rows.parquet", "-o", f"{folder}/kept.parquet", "-q", *options])
        with open(f"{folder}/stats.json") as file:
            stats = json.load(file)
    return {"rows": stats["rows"], "tiles": stats["tiles"], **counts}


if __name__ == "__main__":
    for size in SIZES:
        print(result := measure(size), flush=True)
        store.update("messages", str(size), result)
