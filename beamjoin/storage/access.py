"""Listing, opening and decompressing files, on this machine or on any file system that Beam knows."""

from __future__ import annotations

import glob
import lzma
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple, cast

import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.storage import patterns, ranges
from beamjoin.storage.locations import is_local
from beamjoin.storage.stores import Entry, store_for

#: The size that batches aim at: large enough to hide Python's costs, and small enough for any shuffle.
BATCH_BYTES = 7 << 20

_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b\x08"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
}
COMPRESSED_EXTENSIONS = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")


class File(NamedTuple):
    """A file of an input.

    ``name`` is its path below the input's folder, ``shown`` its path in messages, and ``stamp`` what
    :func:`stamp` gave when it was listed.
    """

    path: str
    size: int
    name: str
    shown: str
    stamp: str = ""

    @property
    def is_local(self) -> bool:
        return is_local(self.path)


class FileRange(NamedTuple):
    """The rows of a file that begin in a range of its bytes. A ``stop`` of None is the file's end."""

    file: File
    start: int = 0
    stop: int | None = None


def readable(name: str) -> str:
    """A file's name as valid Unicode, with an escape for each byte that is not UTF-8."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def absolute(path: str) -> str:
    """The path as any process on this machine can use it."""
    path = path.removeprefix("file://")
    if not is_local(path):
        return path
    return os.path.join(os.getcwd(), path if os.path.lexists(path) else os.path.expanduser(path))


def list_files(path: str, shown: str, documents: bool) -> list[File]:
    """The files that an absolute file, folder or pattern names, in name order.

    A folder leaves out names that begin with a dot and, unless it holds documents, markers such as ``_SUCCESS``.
    """
    try:
        root, entries, is_folder = _list_local(path, shown) if is_local(path) else _list_remote(path)
    except OSError as error:
        raise InputError(f"cannot list {shown}: {error.strerror or error}") from None
    if not entries and not is_folder:
        raise InputError(f"no file matches {shown}" if patterns.WILDCARD.search(shown) else f"{shown} does not exist")
    if entries and entries[0].path == path:
        return [File(path, entries[0].size, os.path.basename(path), shown, entries[0].stamp)]

    hidden = re.compile(r"(^|/)\." if documents else r"(^|/)(\.|_[^=/]*(/|$))")
    shown_root = os.path.join(shown, "") if is_folder else patterns.folder_of(shown)
    names = {found: found.path[len(root) :].lstrip("/") for found in sorted(entries)}
    return [
        File(found.path, found.size, name, shown_root + name, found.stamp)
        for found, name in names.items()
        if not (is_folder and hidden.search(name))
    ]


def _local_entry(path: str) -> Entry:
    status = os.stat(path)
    return Entry(path, status.st_size, f"{status.st_size} {status.st_mtime_ns}")


def _list_local(path: str, shown: str) -> tuple[str, list[Entry], bool]:
    if os.path.isdir(path):
        return path, list(_walk(path, {os.path.realpath(path)})), True
    if os.path.exists(path) or shown == "-":
        if shown == "-" or not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError(f"{shown} is a pipe or a device, but an input is read more than once: save it to a file")
        return path, [_local_entry(path)], False
    # Only what the user typed is a pattern: the working directory may have brackets in its name.
    typed = patterns.WILDCARD.search(shown)
    fixed = len(path) - len(shown) + typed.start() if typed else len(path)
    root = path[: path.rfind("/", 0, fixed) + 1]
    found = set(glob.iglob(glob.escape(root) + path[len(root) :], recursive=True))
    return root, [_local_entry(match) for match in found if os.path.isfile(match)], False


def _walk(folder: str, above: set[str]) -> Iterator[Entry]:
    with os.scandir(folder) as listing:
        entries = [entry for entry in listing if not entry.name.startswith(".")]
    for entry in entries:
        if entry.is_file():
            yield _local_entry(entry.path)
        elif entry.is_dir() and (real := os.path.realpath(entry.path)) not in above:
            yield from _walk(entry.path, above | {real})


def _list_remote(path: str) -> tuple[str, list[Entry], bool]:
    """As on this machine, a name is a pattern only if no file or folder has it."""
    store = store_for(path)
    # Not every file system's stamps tell apart two writes within a second.
    ranges.cache.clear()
    exact = None if path.endswith("/") else store.entry(path)
    if exact and exact.size:
        return path, [exact], False
    if inside := store.below(path.rstrip("/"), enter=lambda folder: not folder.rpartition("/")[2].startswith(".")):
        return path, inside, True
    if exact or not patterns.WILDCARD.search(path):
        return path, [exact] if exact else [], False
    root = patterns.folder_of(path)
    start, pattern = patterns.fixed_start(path)[len(root) :], path[len(root) :]
    found = store.below(root[:-1], start, lambda folder: patterns.may_hold(folder[len(root) :], pattern))
    return root, [entry for entry in found if patterns.matches(entry.path[len(root) :], pattern)], False


def stamp(file: File) -> str:
    """Something that changes whenever the file does. It is empty once the file is gone."""
    try:
        now = _local_entry(file.path) if file.is_local else store_for(file.path).entry(file.path)
    except FileNotFoundError:
        return ""
    return now.stamp if now else ""


@contextmanager
def opened(file: File) -> Iterator[BinaryIO]:
    """The file's bytes as they are stored. Of a remote file, only about what is read is fetched."""
    try:
        remote = None if file.is_local else ranges.RemoteFile(Entry(file.path, file.size, file.stamp))
        with cast(BinaryIO, remote) or open(file.path, "rb") as stream:
            yield stream
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"cannot read {file.shown}: {error.strerror or error}") from None


def _compression_of(stream: BinaryIO) -> str | None:
    magic = stream.read(10)
    stream.seek(0)
    return next((name for name, pattern in _COMPRESSIONS.items() if pattern.match(magic)), None)


def compression_of(file: File) -> str | None:
    with opened(file) as stream:
        return _compression_of(stream)


def is_compressed(file: File) -> bool:
    return compression_of(file) is not None


@contextmanager
def unpacked(file: File) -> Iterator[Any]:
    """The file's bytes, decompressed if they begin as a compressed stream does, whatever the file's name."""
    with opened(file) as stream:
        compression = _compression_of(stream)
        if compression is None:
            yield stream
            return
        is_xz = compression == "xz"
        try:
            with lzma.LZMAFile(stream) if is_xz else pa.CompressedInputStream(stream, compression) as unpacking:
                yield unpacking
        except (OSError, EOFError, lzma.LZMAError, pa.ArrowInvalid) as error:
            raise InputError(f"cannot decompress {file.shown}, which is damaged or cut short: {error}") from None
