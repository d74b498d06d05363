"""Where parcels wait when the workers are in many processes."""

from __future__ import annotations

import functools
import os
import pickle
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any, BinaryIO

import pyarrow as pa

from beamjoin.core import parcels, scratch
from beamjoin.core.parcels import Parcel
from beamjoin.errors import InputError, LostDataError
from beamjoin.storage import locations

#: A parcel with less than this in its buffers costs less in the shuffle than in a file.
LEAST_FILE_BYTES = 16 << 10
#: Beam's Flink runner reads a task's output only once the task has ended, and queues 100 messages of 10 MB.
FLINK_QUEUE_BYTES = 950_000_000

#: A file, and the offset and the size of a buffer in it.
Extent = tuple[str, int, int]

_regions = scratch.Regions[tuple[str, int]]()


class BundleDepot:
    """The depot of one bundle: a folder that all workers reach, or with no folder the shuffle itself.

    A file is written once, under a name that no other attempt uses. It holds only the bytes of arrays. The pickle that
    gives them their meaning travels in the shuffle, so nobody who reaches the folder can make a worker run code.

    Args:
        most_bytes: Fail once the bundle has put more than this into shuffles.
    """

    def __init__(self, folder: str | None, most_bytes: int | None) -> None:
        self._folder, self._most_bytes = folder, most_bytes
        self._sent = 0
        self._pickled: weakref.WeakKeyDictionary[Parcel, int] = weakref.WeakKeyDictionary()

    def park(self, parcel: Parcel) -> tuple[Any, ...] | None:
        if not parcel.spills:
            return None
        reduced = parcels.handles.get(parcel)
        if reduced is None:
            fields, buffers = parcels.taken_apart(parcel)
            stored = self._stored(buffers)
            reduced = _fetch, (type(parcel), fields, stored)
            if any(isinstance(buffer, tuple) for buffer in stored):
                parcels.handles[parcel] = reduced
        self._count(parcel, sum(len(buffer) for buffer in reduced[1][2] if not isinstance(buffer, tuple)))
        return reduced

    def _stored(self, buffers: list[memoryview]) -> list[Extent | bytes]:
        found = [self._find(buffer) for buffer in buffers]
        fresh = [buffer for buffer, extent in zip(buffers, found, strict=True) if extent is None]
        in_file = self._folder is not None and sum(map(len, fresh)) >= LEAST_FILE_BYTES
        stored: Iterator[Extent | bytes] = iter(self._write(fresh)) if in_file else map(bytes, fresh)
        return [extent or next(stored) for extent in found]

    def _find(self, buffer: memoryview) -> Extent | None:
        found = _regions.find(buffer)
        if found is None or os.path.dirname(found[0][0]) != self._folder:
            return None
        (path, start), offset = found
        return path, start + offset, len(buffer)

    def _write(self, buffers: list[memoryview]) -> list[Extent]:
        assert self._folder is not None
        with _ScratchFile(self._folder) as file:
            return file.append(buffers)

    def _count(self, parcel: Parcel, size: int) -> None:
        # Beam also pickles elements that go nowhere, to learn their size. None of ours leaves a bundle thrice.
        self._pickled[parcel] = self._pickled.get(parcel, 0) + 1
        self._sent += size if self._pickled[parcel] <= 2 else 0
        if self._most_bytes is not None and self._sent > self._most_bytes:
            other = "" if self._folder else ", or set --temp_location to a folder that all workers reach"
            raise InputError(
                f"one of Flink's tasks has about {self._most_bytes / 1e6:,.0f} MB to send, and with more Beam would "
                f"stall for ever; raise --parallelism{other}"
            )


class _ScratchFile(ExitStack):
    """Made when it is first written to."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder, self._path = folder, f"{folder}/{locations.new_token()}"
        self._file: BinaryIO | None = None
        self._size = 0

    def append(self, buffers: list[memoryview]) -> list[Extent]:
        if self._file is None:
            self.enter_context(locations.naming_failures(f"scratch data in {self._folder}"))
            make_private(self._folder)
            self._file = self.enter_context(locations.create(self._path))
        extents = []
        for buffer in buffers:
            extents.append((self._path, self._size, len(buffer)))
            padding = bytes(-len(buffer) % scratch.ALIGNMENT)
            self._file.write(buffer)
            self._file.write(padding)
            self._size += len(buffer) + len(padding)
        return extents


class _OneFile(BundleDepot):
    """Parks parcels in one file, each with those inside it in one stretch."""

    def __init__(self, folder: str, file: _ScratchFile) -> None:
        super().__init__(folder, None)
        self._file = file
        self.outer: Parcel | None = None

    def park(self, parcel: Parcel) -> tuple[Any, ...] | None:
        # A parcel that is larger than the outer one is only pointed into, and perhaps by many.
        inside = parcel not in parcels.handles and getattr(parcel, "nbytes", 0) <= getattr(self.outer, "nbytes", 0)
        return None if inside and parcel is not self.outer else super().park(parcel)

    def _write(self, buffers: list[memoryview]) -> list[Extent]:
        return self._file.append(buffers)


def park_together(folder: str, some: Iterable[Parcel]) -> None:
    """Park these now, so that they make one file between them. What is parked already stays where it is."""
    with _ScratchFile(folder) as file:
        earlier = parcels.use(depot := _OneFile(folder, file))
        try:
            for depot.outer in some:
                depot.park(depot.outer)
        finally:
            parcels.use(earlier)


def make_private(folder: str) -> None:
    """Make a local folder that only its owner may enter. A remote one is as private as its bucket."""
    if locations.is_local(folder):
        os.makedirs(folder, mode=0o700, exist_ok=True)


def _fetch(kind: Any, fields: bytes, buffers: list[Extent | bytes]) -> Parcel:
    """Many steps only pass a parcel on, so it is read when it is first looked into."""
    parcel: Parcel = object.__new__(_unread(kind))
    parcels.handles[parcel] = _fetch, (kind, fields, buffers)
    if any(isinstance(buffer, tuple) and not locations.is_local(buffer[0]) for buffer in buffers):
        parcels.remote.add(parcel)
    return parcel


@functools.cache
def _unread(kind: Any) -> type[Parcel]:
    def look_into(parcel: Parcel, name: str) -> Any:
        if name == "__class__":
            return kind
        if name not in ("__reduce_ex__", "spills"):
            _, fields, buffers = parcels.handles[parcel][1]
            # Two threads may both get here, and then read the same.
            object.__getattribute__(parcel, "__dict__").update(pickle.loads(fields, buffers=_views(buffers)))
            object.__setattr__(parcel, "__class__", kind)
            parcels.remote.discard(parcel)
        return object.__getattribute__(parcel, name)

    return type(kind.__name__, (kind,), {"__getattribute__": look_into})


def _views(buffers: list[Extent | bytes]) -> list[Any]:
    starts: dict[str, int] = {}
    stops = Counter[str]()
    for path, offset, size in (buffer for buffer in buffers if isinstance(buffer, tuple)):
        starts[path], stops[path] = min(starts.get(path, offset), offset), max(stops[path], offset + size)
    data = {path: _regions.add(_read(path, start, stops[path]), (path, start)) for path, start in starts.items()}

    def view(path: str, offset: int, size: int) -> memoryview:
        return data[path][offset - starts[path] :][:size]

    return [view(*buffer) if isinstance(buffer, tuple) else buffer for buffer in buffers]


def _read(path: str, start: int, stop: int) -> Any:
    try:
        if locations.is_local(path):
            # Unlike Python's own mapping, Arrow's keeps no descriptor open, and a tile may map thousands of files.
            with pa.memory_map(os.fsencode(path)) as file:
                data = file.read_buffer()[start:stop]
        else:
            data = locations.read_range(path, start, stop)
    except OSError as error:
        raise LostDataError(
            f"cannot read the scratch file {path} ({error.strerror or error}); every worker must reach that folder "
            "under that name, so set --temp_location to one that they share"
        ) from None
    if len(data) != stop - start:
        raise LostDataError(f"the scratch file {path} was cut short")
    return data
