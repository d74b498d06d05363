"""What each format provides."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from beamjoin.core.points import Kind
from beamjoin.read.batches import RawBatch, whole_schema
from beamjoin.read.decision import decide
from beamjoin.read.folders import Folders
from beamjoin.read.layout import Layout, Preview
from beamjoin.read.options import ReadOptions
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange

#: The launcher looks at no more files than this for the columns of whole rows. Workers look at the rest.
SAMPLED_FILES = 32


@dataclass(frozen=True)
class Reader(ABC):
    """The reader of the files of one format.

    A *partial schema* is what some rows show of the schema of all rows. Partial schemas can be merged, and the last one
    is finished.
    """

    options: ReadOptions
    #: Readers are equal only if they are copies of one another, so what is cached for a reader lasts for one job.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    folders: Folders = field(default_factory=Folders, compare=False)

    @abstractmethod
    def previews(self, file: File) -> Iterator[Preview]:
        """The file's rows, a few at a time. Usually only the first preview is taken."""

    def previews_of(self, files: Sequence[File]) -> Iterator[Preview]:
        """Those of each file in turn, with the folder columns that the user named."""
        for file in files:
            yield from (self.folders.shown_in(preview, file, self.options.named) for preview in self.previews(file))

    @abstractmethod
    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        """Every row of the file range, in order, with as little work as that needs."""

    def batches_of(self, file_ranges: Sequence[FileRange], layout: Layout) -> Iterator[RawBatch]:
        for file_range in file_ranges:
            yield from self.batches(file_range, layout)

    def can_split(self, file: File) -> bool:
        """Whether `batches` can start in the middle of this file."""
        return False

    def file_ranges(self, file: File, size: int) -> Iterator[FileRange]:
        """The file in file ranges of about so many bytes, as far as it can be split."""
        count = -(-file.size // size) if self.can_split(file) else 1
        for index in range(count):
            stop = None if index + 1 == count else file.size * (index + 1) // count
            yield FileRange(file, file.size * index // count, stop)

    def compression_ratio(self, file: File) -> int:
        """About how many times its size the file has once it is unpacked, judged without opening it."""
        return 4 if file.name.lower().endswith(access.COMPRESSED_EXTENSIONS) else 1

    def inspect(self, files: Sequence[File], kinds: tuple[Kind, ...] | None, shown: str) -> tuple[Layout, pa.Schema]:
        """How to read these files, and the columns of their first rows."""
        return decide(self.previews_of(files), self.options, kinds)

    @property
    def needs_sample_scan(self) -> bool:
        """Whether the schema of whole rows is wanted as the input is opened."""
        return self.options.whole_rows

    def sample_scan(self, files: Sequence[File], shown: str) -> tuple[pa.Schema, bool]:
        """The partial schema of a bounded part of these files, and whether that part is all of them."""
        partial_schemas = (each for file in files[:SAMPLED_FILES] for each in self.partial_schemas(FileRange(file)))
        return self.merge(partial_schemas, shown), len(files) <= SAMPLED_FILES

    def scanned(self, layout: Layout, schema: pa.Schema, is_sure: bool) -> Layout:
        """The layout, with what a sample scan's schema adds to the preview."""
        return layout

    def schema_of(self, partial_schema: pa.Schema, shown: str) -> pa.Schema:
        """Of the input's whole rows, from the partial schema of them all."""
        return self.folders.added_to(self.finish(partial_schema, shown))

    def own_schema(self, file: File) -> pa.Schema:
        """The columns that this one file holds, with its metadata."""
        return self.finish(self.merge(self.partial_schemas(FileRange(file)), file.shown), file.shown)

    def partial_schemas(self, file_range: FileRange) -> Iterator[pa.Schema]:
        if not file_range.start and (preview := next(self.previews(file_range.file), None)) is not None:
            yield preview.schema

    def merge(self, partial_schemas: Iterable[pa.Schema], shown: str) -> pa.Schema:
        """The columns of all these partial schemas, in the order in which they first appear."""
        filled = [partial_schema for partial_schema in partial_schemas if len(partial_schema)] or [pa.schema([])]
        if all(partial_schema.equals(filled[0]) for partial_schema in filled):
            return filled[0]
        return whole_schema(filled, shown).with_metadata(filled[0].metadata or {})

    def finish(self, partial_schema: pa.Schema, shown: str) -> pa.Schema:
        return partial_schema
