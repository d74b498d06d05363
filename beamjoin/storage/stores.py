"""Beam's file systems, without their patterns, their buffers and their new client for each call."""

from __future__ import annotations

import functools
import io
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple, cast

from beamjoin.errors import Cancelled
from beamjoin.forks import taken_by_forks

#: How many requests one operation has under way.
REQUESTS = 8
_EXTRAS = {"gs": "gcp", "s3": "aws", "azfs": "azure", "hdfs": "hadoop"}


class Entry(NamedTuple):
    """A file in a listing. Its stamp changes whenever it is written."""

    path: str
    size: int
    stamp: str


class Unavailable(OSError):
    """The error when a file system is not installed, or not set up."""


class Store:
    """Any file system of Beam's. Paths are never patterns, and every failure is an OSError."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self.has_folders: bool = system.has_dirs()

    def entry(self, path: str) -> Entry | None:
        """The file of exactly this name. Some file systems give a folder as an empty file."""
        with asking():
            return _entry(self._system.metadata(path)) if self._system.exists(path) else None

    def below(self, folder: str, start: str = "", enter: Callable[[str], bool] = lambda _: True) -> list[Entry]:
        """The files at any depth of a folder, and none if it is missing.

        ``start`` and ``enter`` only save work. They say that the wanted paths go on from the folder with ``start``, and
        lie in subfolders for whose paths ``enter`` is true.
        """
        with asking():
            found = list(self._walk(folder, start, enter))
        # Some tools mark a folder with an empty object.
        folders = {entry.path[:end] for entry in found for end in _slashes(entry.path, len(folder) + 1)}
        return [
            entry
            for entry in found
            if entry.size or not (entry.path in folders or entry.path.endswith(("/", "_$folder$")))
        ]

    def _walk(self, folder: str, start: str, enter: Callable[[str], bool]) -> Iterator[Entry]:
        try:
            listed = list(map(_entry, self._system._list(f"{folder}/{'' if self.has_folders else start}")))
        except OSError:
            if self.has_folders and not self._system.exists(f"{folder}/"):
                return
            raise
        yield from listed
        # A file system with folders lists one level, and gives its folders as empty files.
        for entry in listed if self.has_folders else ():
            if not entry.size and enter(entry.path):
                yield from self._walk(entry.path, "", enter)

    def last_updated(self, path: str) -> float:
        with asking():
            return self._system.last_updated(path)

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Exactly these bytes, or as many of them as the file has."""
        with asking(), self._open(path) as file:
            if stop is None and not start:
                return file.read()
            raw, blocks = getattr(file, "raw", file), []
            stop = raw.seek(0, os.SEEK_END) if stop is None else stop
            raw.seek(start)
            while start < stop and (block := raw.read(stop - start)):
                blocks.append(block)
                start += len(block)
            return b"".join(blocks)

    def _open(self, path: str) -> Any:
        return self._system.open(path, "application/octet-stream", "uncompressed")

    def create(self, path: str) -> BinaryIO:
        with asking():
            return cast(BinaryIO, _Writing(self._system.create(path, "application/octet-stream", "uncompressed")))

    def rename(self, sources: list[str], destinations: list[str]) -> None:
        with asking():
            self._system.rename(sources, destinations)

    def delete(self, paths: list[str]) -> None:
        with asking():
            self._system.delete(paths)

    def delete_folder(self, folder: str) -> None:
        if found := self.below(folder):
            self.delete([entry.path for entry in found])
        if self.has_folders and self.entry(folder):
            self.delete([folder])


@contextmanager
def asking() -> Iterator[None]:
    """Makes a client's failure an OSError. Each has errors of its own, and Beam buries some of them in a dict."""
    try:
        yield
    except (MemoryError, Cancelled):
        raise
    except Exception as error:
        details = getattr(error, "exception_details", None)
        if isinstance(error, OSError) and not details:
            raise
        raise OSError(str(next(iter(details.values())) if isinstance(details, dict) else error)) from error


class _Writing(io.RawIOBase):
    """A remote file that is being written. Some clients fail only when it is written to or closed."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        with asking():
            self._file.write(data)
        return memoryview(data).nbytes

    def close(self) -> None:
        if not self.closed:
            super().close()
            with asking():
                self._file.close()


class _Azure(Store):
    """Azure Blob Storage, with one client for all requests."""

    def __init__(self, system: Any) -> None:
        super().__init__(system)
        system._blobstorageIO = functools.cache(system._blobstorageIO)


class _Gcs(Store):
    """Google Cloud Storage, with one client for all requests."""

    def __init__(self, system: Any) -> None:
        super().__init__(system)
        system._gcsIO = functools.cache(system._gcsIO)

    def _open(self, path: str) -> Any:
        # Each request is for at least the buffer's size.
        return self._system._gcsIO().open(path, "rb", read_buffer_size=1)

    def delete(self, paths: list[str]) -> None:
        # Beam's own method takes each path for a pattern, and sends three requests for it.
        with asking():
            if failed := [(path, code) for path, code in self._system._gcsIO().delete_batch(paths) if code]:
                raise OSError("cannot delete {}: status {}".format(*failed[0]))


class _Hdfs(Store):
    """Hadoop's file system."""

    def _walk(self, folder: str, start: str, enter: Callable[[str], bool]) -> Iterator[Entry]:
        # Beam lists one level, and does not say which entries are folders.
        if (self._status(f"{folder}/") or {}).get("type") != "DIRECTORY":
            return
        for name, status in self._system._hdfs_client.list(self._inner(f"{folder}/"), status=True):
            if status["type"] != "DIRECTORY":
                yield _hdfs_entry(f"{folder}/{name}", status)
            elif name.startswith(start) and enter(f"{folder}/{name}"):
                yield from self._walk(f"{folder}/{name}", "", enter)

    def entry(self, path: str) -> Entry | None:
        with asking():
            status = self._status(path)
        return _hdfs_entry(path, status) if status and status["type"] != "DIRECTORY" else None

    def create(self, path: str) -> BinaryIO:
        if self.entry(path):
            self.delete([path])
        return super().create(path)

    def rename(self, sources: list[str], destinations: list[str]) -> None:
        with asking():
            for folder in {path.rpartition("/")[0] for path in destinations}:
                self._system._hdfs_client.makedirs(self._inner(f"{folder}/"))
        super().rename(sources, destinations)

    def delete_folder(self, folder: str) -> None:
        self.delete([folder])

    def _inner(self, path: str) -> str:
        return self._system._parse_url(path)[1]

    def _status(self, path: str) -> Any:
        return self._system._hdfs_client.status(self._inner(path), strict=False)


def _entry(metadata: Any) -> Entry:
    return Entry(metadata.path, metadata.size_in_bytes, f"{metadata.size_in_bytes} {metadata.last_updated_in_seconds}")


def _hdfs_entry(path: str, status: dict[str, Any]) -> Entry:
    return Entry(path, status["length"], f"{status['length']} {status['modificationTime']}")


def _slashes(path: str, start: int) -> Iterator[int]:
    while (start := path.find("/", start) + 1) > 0:
        yield start - 1


_stores: dict[tuple[str, int], tuple[Any, Store]] = {}
_connecting = taken_by_forks(threading.RLock())


def store_for(path: str) -> Store:
    """This process's one client for a path's file system, set up by the options of the latest pipeline."""
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.value_provider import RuntimeValueProvider

    key = path.partition(":")[0], os.getpid()
    options = FileSystems._pipeline_options or RuntimeValueProvider.runtime_options
    with _connecting:
        if key not in _stores or _stores[key][0] is not options:
            _stores[key] = options, _connect(key[0], options)
        return _stores[key][1]


def _connect(scheme: str, options: Any) -> Store:
    from apache_beam.io.filesystem import FileSystem
    from apache_beam.options.pipeline_options import PipelineOptions

    extras = f"[{_EXTRAS[scheme]}]" if scheme in _EXTRAS else "[gcp], [aws], [azure] or [hadoop]"
    missing = Unavailable(f"Beam has no file system for {scheme}://; install apache-beam{extras}")
    kind = next((each for each in FileSystem.get_all_subclasses() if each.scheme() == scheme), None)
    if kind is None:
        raise missing
    options = options or PipelineOptions([])
    try:
        if scheme == "s3":
            from beamjoin.storage.s3 import S3

            return S3(kind(options), options)
        return {"azfs": _Azure, "gs": _Gcs, "hdfs": _Hdfs}.get(scheme, Store)(kind(options))
    except ImportError:
        raise missing from None
    except ValueError as error:
        advice = "; pass --hdfs_host, --hdfs_port and --hdfs_user" if scheme == "hdfs" else ""
        raise Unavailable(f"{scheme}:// is not set up: {error}{advice}") from None
