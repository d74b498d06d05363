"""The few file operations that writing needs: the operating system's for a local path, else a store's."""

from __future__ import annotations

import contextlib
import ctypes
import os
import re
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from typing import BinaryIO

from beamjoin.storage import terminal
from beamjoin.storage.stores import store_for

STANDARD_OUTPUT = "/dev/stdout"

_SCHEME = re.compile(r"[a-zA-Z][-a-zA-Z0-9+.]+://")
_DESCRIPTOR = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+")
_MOST_LINKS = 40
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def is_local(path: str) -> bool:
    return not _SCHEME.match(path)


def resolve(path: str | None) -> str:
    """Where a name leads, in a form that means the same in any working directory, with no final slash."""
    if path is None or path == "-":
        return STANDARD_OUTPUT
    path = path.removeprefix("file://")
    if not is_local(path):
        return path.rstrip("/")
    # A link to a descriptor is not followed: behind it may lie a file that the shell has opened for us.
    link = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        if _DESCRIPTOR.fullmatch(link):
            return link
        if not os.path.islink(link):
            break
        link = os.path.abspath(os.path.join(os.path.dirname(link), os.readlink(link)))
    return os.path.realpath(path)


def is_stream(location: str) -> bool:
    """Whether a resolved name is a descriptor, a device or a FIFO: something to write to and never to replace."""
    if _DESCRIPTOR.fullmatch(location):
        return True
    if not is_local(location) or not os.path.exists(location):
        return False
    mode = os.stat(location).st_mode
    return not stat.S_ISREG(mode) and not stat.S_ISDIR(mode)


def staging_for(location: str, is_folder: bool, token: str) -> str:
    """A hidden folder for an output's unfinished files, from which a rename reaches the output."""
    name = f".beamjoin-{token}"
    if is_stream(location):
        return os.path.join(tempfile.gettempdir(), name)
    parent = location.rpartition("/")[0]
    if is_folder and not (is_local(location) and _can_move(location)):
        parent = location
    return f"{parent}/{name}"


def _can_move(folder: str) -> bool:
    if not os.path.exists(folder):
        return True
    parent = os.path.dirname(folder)
    return not os.path.ismount(folder) and os.access(parent, os.W_OK) and not os.path.samefile(folder, os.curdir)


def new_token() -> str:
    return uuid.uuid4().hex[:16]


def make_private(folder: str) -> None:
    """Make a local folder that only its owner may enter. A remote one is as private as its bucket."""
    if is_local(folder):
        os.makedirs(folder, mode=0o700, exist_ok=True)


def create(path: str) -> BinaryIO:
    if is_local(path):
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return open(path, "wb")
    return store_for(path).create(path)


def read(path: str) -> bytes:
    return read_range(path, 0, None)


def read_range(path: str, start: int, stop: int | None) -> bytes:
    """Some bytes of a file, or as many of them as it has. A remote file is asked for just these."""
    if not is_local(path):
        return store_for(path).read(path, start, stop)
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(-1 if stop is None else stop - start)


def exists(path: str) -> bool:
    """Whether there is such a file."""
    return os.path.isfile(path) if is_local(path) else store_for(path).entry(path) is not None


def last_updated(path: str) -> float:
    return os.path.getmtime(path) if is_local(path) else store_for(path).last_updated(path)


def sizes_in(folder: str, start: str = "") -> dict[str, int]:
    """The files directly in a folder whose names begin so, with their sizes."""
    if is_local(folder):
        sizes = {}
        for name in names_in(folder, start):
            with contextlib.suppress(FileNotFoundError):
                sizes[name] = os.path.getsize(f"{folder}/{name}")
        return sizes
    found = store_for(folder).below(folder, start, enter=lambda _: False)
    named = {entry.path[len(folder) + 1 :]: entry.size for entry in found}
    return {name: size for name, size in named.items() if "/" not in name and name.startswith(start)}


def names_in(folder: str, start: str = "") -> list[str]:
    if is_local(folder):
        return [name for name in os.listdir(folder) if name.startswith(start)] if os.path.isdir(folder) else []
    return list(sizes_in(folder, start))


def files_below(folder: str) -> set[str]:
    """The files at any depth of a folder, by their paths from there."""
    if is_local(folder):
        found = (f"{inner}/{name}" for inner, _, names in os.walk(folder) for name in names)
    else:
        found = (entry.path for entry in store_for(folder).below(folder))
    return {path[len(folder) + 1 :] for path in found}


def move(sources: list[str], folder: str, names: list[str]) -> None:
    """Move files into a folder, under names that are not in use there."""
    destinations = [f"{folder}/{name}" for name in names]
    if is_local(folder):
        for parent in {folder, *map(os.path.dirname, destinations)}:
            os.makedirs(parent, exist_ok=True)
        for source, destination in zip(sources, destinations, strict=True):
            os.rename(source, destination)
    elif sources:
        store_for(folder).rename(sources, destinations)


def delete(paths: list[str]) -> None:
    if paths and not is_local(paths[0]):
        store_for(paths[0]).delete(paths)
        return
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            os.remove(path)


def delete_staging(folder: str) -> None:
    """Remove a staging folder as far as possible. What is left is no reason to fail."""
    if is_local(folder):
        shutil.rmtree(folder, ignore_errors=True)
        return
    with contextlib.suppress(OSError):
        store_for(folder).delete_folder(folder)


def probe(folder: str) -> None:
    """Write a file in a folder and remove it again, which alone shows that one may. Raises OSError if not."""
    staging = f"{folder}/.beamjoin-{new_token()}"
    if is_local(folder):
        os.mkdir(staging)
        os.rmdir(staging)
        return
    with create(f"{staging}/probe") as file:
        file.write(b"\n")
    store_for(folder).delete_folder(staging)


def exchange(one: str, other: str) -> bool:
    """Swap two local folders in one step, and say whether the system could."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return swap is not None and swap(_AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other), _RENAME_EXCHANGE) == 0


@contextlib.contextmanager
def replacing(location: str, staging: str) -> Iterator[BinaryIO]:
    """A file that takes the place of ``location`` if the block ends well. A stream is written to instead."""
    if is_stream(location):
        with streaming(location) as stream:
            yield stream
        return
    partial_schema = f"{staging}/{new_token()}"
    with create(partial_schema) as file:
        yield file
    replace(partial_schema, location)


def replace(partial_schema: str, location: str) -> None:
    """Put a file in the place of another, which need not exist."""
    if is_local(location):
        with contextlib.suppress(OSError):
            shutil.copymode(location, partial_schema)
        os.makedirs(os.path.dirname(location), exist_ok=True)
        os.replace(partial_schema, location)
        return
    store = store_for(location)
    if not (store.has_folders and exists(location)):
        store.rename([partial_schema], [location])
        return
    # Unlike an object store, HDFS does not rename onto a name that is in use.
    earlier = f"{location}.earlier-{new_token()}"
    store.rename([location], [earlier])
    try:
        store.rename([partial_schema], [location])
    except BaseException:
        store.rename([earlier], [location])
        raise
    delete([earlier])


@contextlib.contextmanager
def streaming(location: str) -> Iterator[BinaryIO]:
    """A stream whose reader may leave early, as ``head`` does. A terminal gets no control characters."""
    if location != STANDARD_OUTPUT:
        with contextlib.suppress(BrokenPipeError), open(location, "ab") as file, terminal.guarded(file) as stream:
            yield stream
        return
    try:
        sys.stdout.flush()
        with terminal.guarded(sys.stdout.buffer) as stream:
            yield stream
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python flushes standard output as it exits, and would complain once more.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise


@contextlib.contextmanager
def naming_failures(name: str) -> Iterator[None]:
    """Make a failure such as a full disk name the user's output, and not a temporary file."""
    try:
        yield
    except OSError as error:
        named = OSError(f"cannot write {name}: {error.strerror or error}")
        named.errno = error.errno
        raise named from error
