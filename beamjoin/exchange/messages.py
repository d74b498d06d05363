"""Rows on their way from many senders to many receivers, in far fewer messages than senders times receivers.

A sender cuts its rows into one batch for each receiver. A message costs as much as copying some 64 kB, so rows whose
batches would be smaller wait in a buffer for more from the same bundle. If they are still small then, a large job sends
them through a merge stage. That is a grid of about √n by √n keys for n receivers: a sender writes to one row of the
grid, and a receiver hears from one column.
"""

from __future__ import annotations

import threading
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.block import Block
from beamjoin.core.columns import Columns, TakenPoints
from beamjoin.core.runs import order_of, run_starts
from beamjoin.exchange.counters import check_counts
from beamjoin.exchange.store import BlobStore, Ref

#: A batch of this size costs about as much to copy as to send.
BATCH_BYTES = 64 << 10
#: A bundle holds at most about so much of the rows whose batches would be smaller.
BUFFER_BYTES = 64 << 20
#: With so few receivers a merge stage saves nothing.
_FEW_RECEIVERS = 8
_RECEIVER = "receiver"


class Send(NamedTuple):
    """Rows for other steps, which a step yields.

    Attributes:
        channel: What the rows are, such as "keys". They are counted under this name, and read under it.
        to: Each row's receiver, as a whole number from 0 to 2**63 - 1. Receivers need not be numbered densely.
        sender: A number that the receiver sorts its batches by, such as a block id. No result may rest on that order.
        with_sender: Whether the rows are to arrive with the sender in a column ``sender``.
        source: The stored block that the column ``points`` was taken from. If the store is mapped, the message then
            only points into that block.
    """

    channel: str
    rows: Columns
    to: np.ndarray
    sender: int = 0
    with_sender: bool = False
    source: Ref[Block] | None = None


class Hold(NamedTuple):
    """One small value, such as a tuple of references, that is to wait under a key until a step reads its channel."""

    channel: str
    key: int
    value: Any


class Message(NamedTuple):
    """What passes through a shuffle under a receiver's key: a reference to a batch of ``rows``, or a held ``value``."""

    channel: str
    rows: Ref[Columns] | None = None
    value: Any = None
    sender: int = 0
    with_sender: bool = False
    source: Ref[Block] | None = None


class Outbox:
    """One bundle's outgoing rows and values, which it counts and turns into keyed messages. Threads may share it."""

    def __init__(self, store: BlobStore, merges: bool, buffer_bytes: int = BUFFER_BYTES) -> None:
        self._store, self._merges, self._buffer_bytes = store, merges, buffer_bytes
        self._lock, self._buffered, self._size = threading.Lock(), dict[str, list[Send]](), 0
        self.sent = Counter[str]()

    def add(self, given: Send | Hold) -> list[tuple[int, Message]]:
        """The messages that are ready to leave."""
        with self._lock:
            self.sent[given.channel] += 1 if isinstance(given, Hold) else len(given.to)
        if isinstance(given, Hold):
            return [(int(given.key), Message(given.channel, value=given.value))]
        if not len(given.to):
            return []
        order = order_of(given.to)
        if given.rows.nbytes >= BATCH_BYTES * len(run_starts(given.to[order])):
            return self._cut(given, order)
        rows = _with_sender(given.rows.copied(), given)
        with self._lock:
            self._buffered.setdefault(given.channel, []).append(given._replace(rows=rows))
            self._size += rows.nbytes + given.to.nbytes
        return self.flush(self._buffer_bytes)

    def flush(self, least_bytes: int = 0) -> list[tuple[int, Message]]:
        """Empty the buffer, if it holds so much."""
        with self._lock:
            if self._size < least_bytes:
                return []
            buffered, self._buffered, self._size = self._buffered, {}, 0
        messages = []
        for channel, sends in buffered.items():
            sends.sort(key=lambda send: send.sender)
            rows, to = Columns.concatenate([send.rows for send in sends]), np.concatenate([send.to for send in sends])
            order = order_of(to)
            receivers = len(run_starts(to[order]))
            if self._merges and receivers > _FEW_RECEIVERS and rows.nbytes < BATCH_BYTES * receivers:
                rows, to = rows.changed(**{_RECEIVER: to}), _merge_keys(to, receivers, sends[0].sender)
                order = order_of(to)
            messages += self._cut(Send(channel, rows, to, sends[0].sender), order)
        return messages

    def _cut(self, send: Send, order: np.ndarray | slice) -> list[tuple[int, Message]]:
        rows, to = (send.rows.take(order), send.to[order]) if isinstance(order, np.ndarray) else (send.rows, send.to)
        source = send.source if self._store.is_mapped else None
        rows = rows.copied() if source is None else rows.changed(points=rows["points"].index)
        starts = run_starts(to).tolist()
        refs = self._store.put_all(list(map(rows.slice, starts, [*starts[1:], len(to)])), once=True)
        messages = (Message(send.channel, ref, None, send.sender, send.with_sender, source) for ref in refs)
        return list(zip(to[starts].tolist(), messages, strict=True))


def _with_sender(rows: Columns, of: Send | Message) -> Columns:
    return rows.changed(sender=np.full(len(rows), of.sender)) if of.with_sender else rows


def _merge_keys(to: np.ndarray, receivers: int, sender: int) -> np.ndarray:
    """Keys of the merge stage, which are negative. The grid's side is a power of two, so that senders agree on it."""
    side = 1 << (receivers.bit_length() + 1) // 2
    row = zlib.crc32(to[:256].tobytes(), sender % 2**32) % side
    return -(side + row) * side - (seeds.scramble(to, 2) % side).astype(np.int64)


def merged(store: BlobStore, messages: list[Message]) -> Iterator[Send]:
    """What a key of the merge stage has received, addressed to its true receivers."""
    for message, rows in zip(messages, store.get_all([each.rows for each in messages if each.rows]), strict=True):
        yield Send(message.channel, rows.changed(**{_RECEIVER: None}), rows[_RECEIVER], message.sender)


class Inbox:
    """The messages that came for one key. A step reads each channel once, and that counts it as ``received``."""

    def __init__(self, store: BlobStore, key: int, messages: Iterable[Message]) -> None:
        self.key, self.received = key, Counter[str]()
        self._store, self._messages = store, sorted(messages, key=lambda message: message.sender)

    def rows(self, channel: str, threads: int = 1) -> Columns | None:
        """All the rows that were sent here on a channel, if any were."""
        messages = [each for each in self._messages if each.channel == channel]
        parts = self._store.get_all([each.rows for each in messages if each.rows])
        for at, message in enumerate(messages):
            if message.source is not None:
                points = TakenPoints(self._store.get(message.source).points, parts[at]["points"])
                parts[at] = parts[at].changed(points=points)
            parts[at] = _with_sender(parts[at], message)
        self.received[channel] += sum(map(len, parts))
        return Columns.concatenate(parts, threads) if parts else None

    def values(self, channel: str) -> list[Any]:
        values = [each.value for each in self._messages if each.channel == channel]
        self.received[channel] += len(values)
        return values

    def value(self, channel: str) -> Any:
        """The one value that must be waiting here."""
        values = self.values(channel)
        check_counts(channel, 1, len(values))
        return values[0]
