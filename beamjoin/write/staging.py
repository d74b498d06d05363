"""One bundle's tables on their way into parts."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import pyarrow as pa

from beamjoin.write.parts import Order, Part, PartWriter, Ready, encode
from beamjoin.write.target import Target

#: The size that parts, and so the shards of a folder, aim at.
PART_BYTES = 256 << 20
_MOST_TABLES = 4096
_UNORDERED: Order = ("", 0)


class Stager:
    """The stager of one bundle. It encodes tables on the target's threads, and gives each part once it is full.

    Args:
        alone: No other bundle stages for this target. A part that is in order may then be a whole file of the output,
            so it grows for as long as that holds.
    """

    def __init__(self, target: Target, alone: bool = False) -> None:
        self._target, self._alone = target, alone
        self._pool = ThreadPoolExecutor(target.threads) if target.threads > 1 else None
        self._encoding: deque[tuple[Future[Ready], bool]] = deque()
        self._gathered: list[pa.Table] = []
        self._bytes = 0
        self._writer: PartWriter | None = None

    def add(self, order: int | Order | None, table: pa.Table) -> Iterator[Part]:
        if not len(table):
            return
        if order is not None:
            yield from self._submit((order[0], int(order[1])) if isinstance(order, tuple) else ("", int(order)), table)
            return
        if self._gathered and not table.schema.equals(self._gathered[0].schema):
            yield from self._flush()
        self._gathered.append(table)
        self._bytes += table.nbytes
        if self._bytes >= self._target.encoding.segment_bytes or len(self._gathered) >= _MOST_TABLES:
            yield from self._flush()

    def finish(self) -> Iterator[Part]:
        yield from self._flush()
        yield from self._drain(0)
        self.close()
        if self._writer is not None:
            yield self._writer.close()

    def close(self) -> None:
        """Stop the threads."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def _flush(self) -> Iterator[Part]:
        tables, self._gathered, self._bytes = self._gathered, [], 0
        if tables:
            yield from self._submit(None, pa.concat_tables(tables))

    def _submit(self, order: Order | None, table: pa.Table) -> Iterator[Part]:
        count = max(1, table.nbytes // (2 * self._target.encoding.segment_bytes))
        stride = -(-len(table) // count)
        for start in range(0, len(table), stride):
            arguments = self._target, order or _UNORDERED, table.slice(start, stride)
            # Only their positions in one part keep the segments of one table in order.
            continues = order is not None and start > 0
            if self._pool is None:
                yield from self._append(encode(*arguments), continues)
            else:
                self._encoding.append((self._pool.submit(encode, *arguments), continues))
                yield from self._drain(2 * self._target.threads)

    def _drain(self, most: int) -> Iterator[Part]:
        while len(self._encoding) > most or (self._encoding and self._encoding[0][0].done()):
            ready, continues = self._encoding.popleft()
            yield from self._append(ready.result(), continues)

    def _append(self, ready: Ready, continues: bool) -> Iterator[Part]:
        if self._writer is not None and not continues and self._is_full(self._writer, ready):
            yield self._writer.close()
            self._writer = None
        if self._writer is None:
            self._writer = PartWriter(self._target, ready)
        else:
            self._writer.add(ready)

    def _is_full(self, writer: PartWriter, ready: Ready) -> bool:
        if self._alone and writer.is_finished and not self._target.has_shards:
            return ready.order[0] != writer.last[0]
        return writer.size >= PART_BYTES
