"""The one way in for files.

An input is opened as a `Source`, whose rows lie in `Split`s. A worker reads a split as `Batch`s, and parses each batch
into a `ParsedBatch` of points.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.forks import cached_property
from beamjoin.read import splits
from beamjoin.read.chosen_columns import ChosenColumns
from beamjoin.read.folders import Folders
from beamjoin.read.formats import data_pattern, detect_format, reader_for
from beamjoin.read.layout import Layout
from beamjoin.read.options import ReadOptions
from beamjoin.read.reader import Reader
from beamjoin.read.splits import FileGroup, Split
from beamjoin.storage.access import File
from beamjoin.storage.listing import Listing

_FIXED_SCHEMAS = ("lines", "documents")
# The launcher opens at most so many large files to learn whether they can be split.
_PROBED_FILES = 8


@dataclass(frozen=True, eq=False)
class Source:
    """An input whose columns and kind are known.

    Attributes:
        format: One of `options.FORMATS`, or "memory".
        schema: Of whole rows. It is that of `schema_of` only if they were asked for.
    """

    format: str
    schema: pa.Schema
    layout: Layout
    _splits: Sequence[Split]

    @property
    def kind(self) -> Kind:
        return self.layout.kind

    @property
    def shows_no_value(self) -> bool:
        return self.layout.shows_no_value

    @property
    def id_column(self) -> str | None:
        return self.layout.id_column

    @property
    def id_type(self) -> pa.DataType:
        """int64 where the rows' numbers are their ids. Under `Layout.ids_may_widen`, the blocks have the last word."""
        return self.layout.id_type

    @property
    def files(self) -> list[File]:
        return []

    @property
    def folder_columns(self) -> tuple[str, ...]:
        """The columns that live in the names of folders such as ``lang=en``."""
        return ()

    @property
    def paths(self) -> list[str]:
        return [file.path for file in self.files]

    @property
    def file_bytes(self) -> int:
        return sum(file.size for file in self.files)

    def schema_of(self, columns: Sequence[str] | None = None) -> pa.Schema:
        """Those of these names, fields and patterns that the input has. Workers may yet find more, or a wider type."""
        return ChosenColumns.of(self.schema, columns).schema

    def splits(self) -> list[Split]:
        """In input order."""
        return list(self._splits)


@dataclass(frozen=True, eq=False)
class FileSource(Source):
    """An input that lies in files. It is small to pickle, however many they are."""

    reader: Reader
    listing: Listing

    @property
    def files(self) -> list[File]:
        return self.listing.files

    @property
    def folder_columns(self) -> tuple[str, ...]:
        return self.reader.folders.outside

    @property
    def shown(self) -> str:
        return self.listing.shown

    @cached_property
    def weight(self) -> int:
        return sum(splits.weight_of(file, self.reader) for file in self.files)

    @cached_property
    def sample_scan(self) -> tuple[pa.Schema, bool]:
        """The schema of whole rows as far as the launcher looks, and whether it is sure to hold for all of them."""
        if self.format in _FIXED_SCHEMAS:
            return self.schema, True
        partial_schema, is_sure = self.reader.sample_scan(self.files, self.shown)
        return self.reader.schema_of(partial_schema, self.shown) if len(partial_schema) else self.schema, is_sure

    def schema_of(self, columns: Sequence[str] | None = None) -> pa.Schema:
        return ChosenColumns.of(self.sample_scan[0], columns).schema

    def is_slow_to_cut(self, split_bytes: int) -> bool:
        """Whether cutting its file groups into splits may be too much for one worker."""
        aim = splits.aim_of(self.weight, split_bytes)
        large = [file for file in self.files if splits.is_large(file, self.reader, aim)]
        return len(large) > _PROBED_FILES or sum(not self.reader.can_split(file) for file in large) > 1

    def file_groups(self, layout: Layout, split_bytes: int) -> Iterator[FileGroup]:
        return splits.file_groups_of(self.files, self.reader, layout, self.weight, split_bytes)

    def splits(self) -> list[Split]:
        return [split for group in self.file_groups(self.layout, splits.SPLIT_BYTES) for split in group.splits()]


def open_source(path: str, options: ReadOptions, kinds: tuple[Kind, ...] | None) -> Source:
    """Open a file, a folder or a glob, looking only at its first rows.

    Args:
        kinds: What the metric can compare, or None if the values are to decide.
    """
    if not path:
        raise InputError("the input's path is empty")
    listing = Listing.of(path, documents=options.format == "documents")
    if pattern := data_pattern(path, listing.files, options):
        listing = Listing.of(pattern, documents=False)
    files = listing.files
    if not files:
        raise InputError(f"there are no files in {path}")
    format = options.format or detect_format(files, options, path)
    reader = reader_for(replace(options, format=format), files, kinds)
    reader = replace(reader, folders=Folders.of(files, reader.previews, format))
    layout, schema = reader.inspect(files, kinds, path)
    source = FileSource(format, reader.folders.added_to(schema), layout, (), reader, listing)
    if reader.needs_sample_scan:
        schema, is_sure = source.sample_scan
        # Unlike `replace`, this keeps the sample scan.
        vars(source).update(schema=schema, layout=reader.scanned(layout, schema, is_sure))
    return source
