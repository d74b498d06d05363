"""Where large values wait between steps, so that only small references to them pass through Beam's shuffles.

A shuffle is slow, holds several copies of each element in memory, and on Flink limits their size.
"""

from __future__ import annotations

import itertools
import os
import tempfile
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO, Generic, TypeVar, cast

import pyarrow as pa

from beamjoin.core import parallel
from beamjoin.errors import InputError, LostDataError
from beamjoin.exchange import codec
from beamjoin.storage import locations

T = TypeVar("T")

#: Values that are smaller than this together are not worth a file.
LEAST_FILE_BYTES = 16 << 10
_READS_AT_ONCE = 16


@dataclass(frozen=True)
class Ref(Generic[T]):
    """A reference to a stored value: a name with a range of bytes, or the ``inline`` bytes of the value itself."""

    name: str = ""
    start: int = 0
    stop: int = 0
    inline: bytes = b""


class BlobStore(ABC):
    """A store for blocks, pairs, columns and tables. They are immutable, and any thread may put and get them.

    Attributes:
        is_mapped: Whether ``get`` reads only what is then looked at. A message may then point into a stored block
            rather than carry a copy of its points.
    """

    is_mapped: bool

    @abstractmethod
    def put_all(self, values: Sequence[T], once: bool = False) -> list[Ref[T]]:
        """Store values together. ``once`` promises that only one step will get each, so that it may then be freed."""

    @abstractmethod
    def get(self, ref: Ref[T]) -> T: ...

    @abstractmethod
    def clear(self) -> None:
        """Drop all values. No step may need one afterwards."""

    def put(self, value: T, once: bool = False) -> Ref[T]:
        return self.put_all([value], once)[0]

    def get_all(self, refs: Sequence[Ref[T]]) -> list[T]:
        """Remote values are fetched several at a time, as each request takes a while to start."""
        is_remote = not self.is_mapped and any(ref.name for ref in refs)
        return parallel.each(self.get, refs, _READS_AT_ONCE if is_remote else 1)


class InlineStore(BlobStore):
    """The store for workers that share nothing: each value travels inside its reference."""

    is_mapped = False

    def put_all(self, values: Sequence[T], once: bool = False) -> list[Ref[T]]:
        return [Ref(inline=codec.encode(value)) for value in values]

    def get(self, ref: Ref[T]) -> T:
        return cast(T, codec.decode(ref.inline))

    def clear(self) -> None:
        pass


class FolderStore(InlineStore):
    """The store for workers in several processes: a folder that they all reach, on a disk or an object store.

    Each call of ``put_all`` writes one file, under a name that no other attempt uses. Small values travel inline.
    """

    def __init__(self, folder: str, least_bytes: int = LEAST_FILE_BYTES) -> None:
        self.folder, self._least_bytes, self.is_mapped = folder, least_bytes, locations.is_local(folder)

    def put_all(self, values: Sequence[T], once: bool = False) -> list[Ref[T]]:
        if _size_of(values) < self._least_bytes:
            return super().put_all(values)
        name = locations.new_token()
        with locations.naming_failures(f"scratch data in {self.folder}"):
            locations.make_private(self.folder)
            with locations.create(f"{self.folder}/{name}") as file:
                return [Ref(name, start, stop) for start, stop in _write(values, file)]

    def get(self, ref: Ref[T]) -> T:
        if not ref.name:
            return super().get(ref)
        path, start, stop = f"{self.folder}/{ref.name}", ref.start, ref.stop
        try:
            data = _map(path)[start:stop] if self.is_mapped else locations.read_range(path, start, stop)
        except OSError as error:
            raise LostDataError(
                f"cannot read the scratch file {path} ({error.strerror or error}); every worker must reach that folder "
                "under that name, so set --temp_location to one that they share"
            ) from None
        if len(data) != stop - start:
            raise LostDataError(f"the scratch file {path} was cut short")
        try:
            return cast(T, codec.decode(data, f"the scratch file {path}"))
        except InputError as error:  # it is not the user's input
            raise LostDataError(str(error)) from None

    def clear(self) -> None:
        locations.delete_staging(self.folder)


class MemoryStore(BlobStore):
    """The store for a run in one process. It holds the values themselves, and beyond its budgets maps them from disk.

    Args:
        frees: Whether to drop a value that was put ``once`` when it is read. No step may then be run twice.
        budgets: The bytes to hold in memory: of lasting values, and of those that are read once.
    """

    is_mapped = True

    def __init__(self, frees: bool, budgets: tuple[int, int]) -> None:
        self._frees, self._budgets = frees, budgets
        self._lock, self._names = threading.Lock(), map(str, itertools.count())
        #: For each name: the value, whether it is read once, and the bytes that it holds of its budget.
        self._values: dict[str, tuple[object, bool, int]] = {}
        self._held = Counter[bool]()

    def put_all(self, values: Sequence[T], once: bool = False) -> list[Ref[T]]:
        sizes = [_size_of([value]) for value in values]
        with self._lock:
            names = [next(self._names) for _ in values]
            fits = self._held[once] + sum(sizes) <= self._budgets[once] or sum(sizes) < LEAST_FILE_BYTES
            self._held[once] += sum(sizes) * fits
        for name, value, size in zip(names, values if fits else _spilled(values), sizes, strict=True):
            self._values[name] = value, once, size * fits
        return [Ref(name) for name in names]

    def get(self, ref: Ref[T]) -> T:
        with self._lock:
            if ref.name not in self._values:
                raise LostDataError("a step asked for scratch data that was freed: the runner repeated a message")
            value, once, size = self._values[ref.name]
            if once and self._frees:
                del self._values[ref.name]
                self._held[once] -= size
        return cast(T, value)

    def clear(self) -> None:
        with self._lock:
            self._values, self._held = {}, Counter()


def _size_of(values: Sequence[codec.Value]) -> int:
    return sum(value.nbytes for value in values)


def _write(values: Sequence[codec.Value], file: BinaryIO) -> list[tuple[int, int]]:
    """Write the values end to end, and give the range of each."""
    sink, ends = pa.PythonFile(file, "w"), [0]
    for value in values:
        codec.write(value, sink)
        ends.append(sink.tell())
    return list(itertools.pairwise(ends))


def _map(path: str) -> pa.Buffer:
    # Unlike Python's own mapping, Arrow's keeps no descriptor open, and a tile may map thousands of files.
    with pa.memory_map(os.fsencode(path)) as file:
        return file.read_buffer()


def _spilled(values: Sequence[T]) -> list[T]:
    """The same values as views of a file that has no name any more. Its space is free once the last view has gone."""
    try:
        with tempfile.NamedTemporaryFile(prefix="beamjoin-") as file:
            ranges = _write(values, cast(BinaryIO, file))
            file.flush()
            data = _map(file.name)
    except OSError as error:
        advice = "free some space there, or point TMPDIR at a larger disk"
        raise OSError(f"cannot write scratch data in {tempfile.gettempdir()}: {error.strerror}; {advice}") from None
    return [cast(T, codec.decode(data[start:stop])) for start, stop in ranges]
