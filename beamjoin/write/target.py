"""Where a result goes and in which format, and the checks that a run makes on that before it starts."""

from __future__ import annotations

import glob
import os
import re
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from beamjoin.core import parallel
from beamjoin.errors import LOG, InputError
from beamjoin.read.csv.header import has_names
from beamjoin.storage import locations, patterns
from beamjoin.storage.stores import store_for
from beamjoin.write.format import Encoding
from beamjoin.write.formats import BINARY, COMPRESSIONS, EXTENSIONS, encoding_for

if TYPE_CHECKING:
    from beamjoin.read.source import Source
    from beamjoin.write.mirror import Mirror

#: The names of our shards. No other file in a folder is ever replaced or deleted.
SHARD_NAME = re.compile(r"part-\d{5,}-of-\d{5,}-[0-9a-f]{8}\.[a-z.]+")

_MOST_THREADS = 8


class Target:
    """One output of one run.

    Args:
        path: A file, whose extension gives the format; a folder of shards, ending in ``/``; or None or ``-`` for
            standard output. Without an extension, a stream is CSV and a folder is CSV or ``source_format``.
        schema: The columns, which are written also when there are no rows.
        guard_formulas: In CSV and TSV, put an apostrophe before text that a spreadsheet would run.
        source_format: The input's format, if these are an input's own rows.
        threads: The threads that encode rows, in each worker. None means one for each core.
    """

    def __init__(
        self,
        path: str | None,
        schema: pa.Schema,
        guard_formulas: bool = False,
        source_format: str | None = None,
        threads: int | None = None,
    ) -> None:
        self._aim_at(path)
        self.schema = schema
        self.threads = min(threads or parallel.cores(), _MOST_THREADS)
        format, compression, self.extension = self._choose_format(source_format)
        self.encoding = encoding_for(format, compression, source_format, guard_formulas, has_names(schema))
        self.mirror: Mirror | None = None
        self._left_out: tuple[str, ...] = ()
        try:
            self.encoding.check(schema)
        except InputError as error:
            raise InputError(f"cannot write {self.name}: {error}") from None

    def _aim_at(self, path: str | None) -> None:
        self.name = _name_of(path)
        self.location = locations.resolve(path)
        self.is_folder = self.name.endswith("/")
        self.is_stream = locations.is_stream(self.location)
        self.staging = locations.staging_for(self.location, self.is_folder, locations.new_token())

    @staticmethod
    def for_rows_of(sources: Sequence[Source], path: str, threads: int | None, keep_layout: bool = False) -> Target:
        """The output for the own rows of the first input, which are written unchanged."""
        source = sources[0]
        if keep_layout:
            return _mirror_of(sources, path, threads)
        # SciPy's sparse rows have no place in a .npy file.
        format = {"npz": "parquet" if source.kind == "sparse" else "npy"}.get(source.format, source.format)
        try:
            return Target(path, source.schema, False, format, threads)
        except InputError:
            if not source.folder_columns:
                raise
        own = pa.schema([field for field in source.schema if field.name not in source.folder_columns])
        target = Target(path, own, False, format, threads)
        target._left_out = source.folder_columns
        LOG.warning(
            f"{target.name} has no place for {', '.join(source.folder_columns)}; --keep-layout keeps the folders"
        )
        return target

    @property
    def has_shards(self) -> bool:
        return self.is_folder and self.mirror is None

    def encoding_of(self, name: str) -> Encoding:
        """How the rows of an input's file are written."""
        return self.encoding if self.mirror is None else self.mirror.encoding_of(name)

    def written_of(self, table: pa.Table) -> pa.Table:
        return (
            table.drop_columns([name for name in self._left_out if name in table.column_names])
            if self._left_out
            else table
        )

    def _choose_format(self, source_format: str | None) -> tuple[str, str | None, str]:
        """The format, the compression and the extension that stands for both."""
        stem, packing = os.path.splitext(self.name.rstrip("/").lower())
        if packing in COMPRESSIONS:
            extension = os.path.splitext(stem)[1]
        else:
            extension, packing = packing, ""
        if extension not in EXTENSIONS:
            if not self.is_folder and not self.is_stream:
                raise InputError(
                    f"cannot tell the format of {self.name} from its name; "
                    "end it in .csv, .tsv, .jsonl or .parquet, or in / for a folder of shards"
                )
            inherited = [known for known, format in EXTENSIONS.items() if format == source_format and self.is_folder]
            extension = inherited[0] if inherited else ".csv"
        if packing and EXTENSIONS[extension] in BINARY:
            raise InputError(f"cannot write {self.name}: only text formats are compressed; leave out {packing}")
        return EXTENSIONS[extension], COMPRESSIONS.get(packing), extension + packing


def _mirror_of(sources: Sequence[Source], path: str, threads: int | None) -> Target:
    from beamjoin.read.source import FileSource
    from beamjoin.write.mirror import Mirror

    source = sources[0]
    if not isinstance(source, FileSource) or not path.endswith("/"):
        raise InputError("--keep-layout writes a file for each file of the input, so it needs a folder: -o clean/")
    mirror = Mirror(source)
    # The folder's own name says nothing about the formats in it.
    target = Target(None, source.schema, threads=threads)
    target._aim_at(path)
    target.mirror = mirror
    target.encoding = mirror.encoding_of(source.files[0].name)
    if clash := _first_among(
        [each for one in sources for each in one.paths], [f"{target.location}/{name}" for name in mirror.files]
    ):
        raise InputError(f"writing {path} would overwrite the input {clash}; choose another folder for the output")
    return target


def discard(target: Target) -> None:
    """Remove the temporary files of a run that failed. The output itself is never touched."""
    locations.delete_staging(target.staging)


def check_target(path: str | None, input_paths: Sequence[str]) -> None:
    """Refuse an output that cannot be written, or that would overwrite an input or become part of one.

    ``input_paths`` holds the inputs as the user named them (files, folders and globs), and the files they stand for.
    """
    name, location = _name_of(path), locations.resolve(path)
    if not name:
        raise InputError("an output needs a name, but this one is empty")
    is_folder = name.endswith("/")
    try:
        (_check_local if locations.is_local(location) else _check_remote)(name, location, is_folder)
    except OSError as error:
        raise InputError(f"cannot write {name}: {error.strerror or error}") from None
    replaced = [location]
    if is_folder:
        replaced = [
            f"{location}/{shard}" for shard in locations.names_in(location, "part-") if SHARD_NAME.fullmatch(shard)
        ]
    if clash := _first_among(input_paths, replaced):
        raise InputError(f"writing {name} would overwrite the input {clash}; choose another name for the output")
    if not locations.is_stream(location) and (clash := _first_around(input_paths, location, is_folder)):
        raise InputError(f"{name} would become part of the input {clash}; put the output somewhere else")


def check_distinct(paths: Iterable[str | None]) -> None:
    """Refuse two outputs of one run that are the same file or folder."""
    seen = set()
    for path in paths:
        location = locations.resolve(path)
        if location in seen and not locations.is_stream(location):
            raise InputError(f"two outputs would be written to {path}; give each a name of its own")
        seen.add(location)


def _name_of(path: str | None) -> str:
    return "standard output" if path is None or path == "-" else path


def _check_local(name: str, location: str, is_folder: bool) -> None:
    if os.path.exists(location) and is_folder != os.path.isdir(location):
        cause = "it is a file, not a folder" if is_folder else f"it is a folder; for shards in it, write {name}/"
        raise InputError(f"cannot write {name}: {cause}")
    if locations.is_stream(location):
        return
    folder = location if is_folder else os.path.dirname(location)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {name}: {folder} is not a folder")
    for needed in (folder, location):
        if os.path.exists(needed) and not os.access(needed, os.W_OK):
            raise InputError(f"cannot write {name}: {needed} is read-only")
    locations.probe(folder)


def _check_remote(name: str, location: str, is_folder: bool) -> None:
    # Some of Beam's file systems delete by pattern, and have no way to quote one.
    if glob.has_magic(location):
        raise InputError(f"cannot write {name}: leave *, ? and [ out of its name")
    if store_for(location).has_folders:
        if is_folder and locations.exists(location):
            raise InputError(f"cannot write {name}: it is a file, not a folder")
        if not is_folder and locations.names_in(location):
            raise InputError(f"cannot write {name}: it is a folder; for shards in it, write {name}/")
    locations.probe(location if is_folder else location.rpartition("/")[0])


def _first_among(input_paths: Sequence[str], files: list[str]) -> str | None:
    """The first input that is one of these files, under any name."""
    identities = set(map(_identity, files)) - {None}
    return next((path for path in input_paths if _identity(path) in identities), None) if identities else None


def _identity(path: str) -> tuple[int, int] | str | None:
    if not locations.is_local(path):
        return path
    try:
        # The shell may have pointed standard output at an input.
        file = sys.stdout.fileno() if path == locations.STANDARD_OUTPUT else path
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if os.path.isfile(file) else None


def _first_around(input_paths: Sequence[str], location: str, is_folder: bool) -> str | None:
    """The first input that is a folder or a glob, and would take in the output on the next run."""
    shard = f"{location}/part-00000-of-00001-00000000"
    written = [shard + extension for extension in EXTENSIONS] if is_folder else [location]
    for path in input_paths:
        if locations.is_local(path) and os.path.isfile(path):
            continue
        pattern = locations.resolve(path)
        if glob.has_magic(path) and not os.path.isdir(path):
            if any(patterns.matches(file, pattern) for file in written):
                return path
        elif written[0].startswith(pattern + "/"):
            return path
    return None
