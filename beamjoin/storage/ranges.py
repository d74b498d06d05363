"""A remote file as a stream that fetches what is read, and little more."""

from __future__ import annotations

import io
import threading
from collections import OrderedDict
from typing import Any

from beamjoin.storage.stores import Entry, store_for

_CACHE_BYTES = 64 << 20
_CACHE_FILES = 4096
_LEAST_BYTES = 16 << 10
#: Decompressors read in steps of up to this size. A run of such steps is fetched ahead, by as much as it has read.
_STEP_BYTES = 64 << 10
_MOST_AHEAD = 8 << 20


class _Cache:
    """The ranges that were fetched last, since a file's first bytes are looked at several times before it is read."""

    def __init__(self) -> None:
        self._files: OrderedDict[Entry, dict[int, bytes]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def find(self, file: Entry, position: int) -> tuple[memoryview, int]:
        """The known bytes from a position on; if there are none, also where the next known ones begin."""
        with self._lock:
            ranges = list(self._files.get(file, {}).items())
        for start, data in ranges:
            if start <= position < start + len(data):
                return memoryview(data)[position - start :], position
        return memoryview(b""), min((start for start, _ in ranges if start > position), default=file.size)

    def add(self, file: Entry, start: int, data: bytes) -> None:
        with self._lock:
            ranges = self._files.setdefault(file, {})
            self._files.move_to_end(file)
            self._bytes += len(data) - len(ranges.get(start, b""))
            ranges[start] = data
            # One large file must not push out the beginnings of those that are still to be read.
            while len(ranges) > 64 or (len(ranges) > 1 and sum(map(len, ranges.values())) > _CACHE_BYTES // 4):
                self._bytes -= len(ranges.pop(next((at for at in ranges if at and at != start), 0)))
            while self._bytes > _CACHE_BYTES or len(self._files) > _CACHE_FILES:
                self._bytes -= sum(map(len, self._files.popitem(last=False)[1].values()))

    def clear(self) -> None:
        with self._lock:
            self._files.clear()
            self._bytes = 0


cache = _Cache()


class RemoteFile(io.RawIOBase):
    """A remote file that is read by ranges. As in a buffered file, a read is short only at the end."""

    def __init__(self, file: Entry) -> None:
        self._file = file
        self._position = 0
        self._stepped = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("cannot seek before the beginning of a file")
        if position != self._position:
            self._position, self._stepped = position, 0
        return position

    def read(self, size: int | None = -1) -> bytes:
        stop = self._file.size if size is None or size < 0 else min(self._position + size, self._file.size)
        self._stepped = self._stepped + stop - self._position if stop - self._position <= _STEP_BYTES else 0
        blocks = []
        while self._position < stop:
            known, next_known = cache.find(self._file, self._position)
            if not known:
                ahead = max(_LEAST_BYTES, min(self._stepped, _MOST_AHEAD))
                known = self._fetch(min(max(stop, self._position + ahead), next_known))
            blocks.append(known[: stop - self._position])
            self._position += len(blocks[-1])
        return b"".join(blocks)

    def _fetch(self, stop: int) -> memoryview:
        data = store_for(self._file.path).read(self._file.path, self._position, stop)
        if len(data) != stop - self._position:
            raise OSError(f"{self._file.path} has become shorter since the job started")
        cache.add(self._file, self._position, data)
        return memoryview(data)

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        data = self.read(len(target))
        target[: len(data)] = data
        return len(data)
