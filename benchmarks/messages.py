"""Counts the messages, the reads and the largest record of `dedup` with tiny blocks and tiles, at three sizes.

The job is laid out as for a cluster, with the merge stage and a scratch folder. It runs on Beam's local runner, whose
buffers are where the counts are taken.
"""

import json
import tempfile
from collections import Counter
from contextlib import ExitStack
from typing import Any
from unittest import mock

import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner import execution

from beamjoin import cli
from beamjoin.exchange.store import FolderStore
from beamjoin.phases.estimate_levels.profile import Totals
from benchmarks import store
from benchmarks.paths import DATA

SIZES = (2_000, 8_000, 32_000)
#: Blocks of at most 32 kB, and shards of 16 kB.
_TINY = ["--experiments=beamjoin_shrink=1024", "--tile-bytes=32K"]


def _size(value: Any) -> int:
    """The bytes of a value that the runner has taken apart as far as it knows the coders."""
    return len(value) if isinstance(value, bytes | str) else sum(map(_size, value)) if isinstance(value, tuple) else 8


def measure(rows: int) -> dict[str, Any]:
    counts, block_ids, totals_of = Counter[str](), set[int](), Totals.of
    partition, side_items, read = (
        execution.GroupingBuffer.partition,
        execution.WindowGroupingBuffer.encoded_items,
        FolderStore.get,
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
        block_ids.add(block.first_row)
        return totals_of(block)

    def counted_read(folder: FolderStore, ref: Any) -> Any:
        counts["reads"] += bool(ref.name)
        return read(folder, ref)

    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        texts = pq.ParquetFile(DATA / "paragraphs.parquet").read_row_groups(range(4)).slice(0, rows)
        pq.write_table(texts, f"{folder}/rows.parquet", row_group_size=50)
        patches.enter_context(mock.patch.object(execution.GroupingBuffer, "partition", grouped))
        patches.enter_context(mock.patch.object(execution.WindowGroupingBuffer, "encoded_items", broadcast))
        patches.enter_context(mock.patch.object(FolderStore, "get", counted_read))
        patches.enter_context(mock.patch.object(Totals, "of", counted_block))
        options = ["--threshold=0.8", *_TINY, f"--stats={folder}/stats.json", f"--temp_location={folder}"]
        assert not cli.main(["dedup", f"{folder}/rows.parquet", "-o", f"{folder}/kept.parquet", "-q", *options])
        with open(f"{folder}/stats.json") as file:
            stats = json.load(file)
    return {"rows": stats["rows"], "tiles": stats["tiles"], "blocks": len(block_ids), **counts}


if __name__ == "__main__":
    for size in SIZES:
        print(result := measure(size), flush=True)
        store.update("messages", str(size), result)
