"""Folders with one row in each file, whose id is its path below the folder."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.read import encoding, file_rows
from beamjoin.read.batches import RawBatch, Rows, conform
from beamjoin.read.columns import Names, listed
from beamjoin.read.decision import decide
from beamjoin.read.layout import Layout, Preview
from beamjoin.read.options import ReadOptions
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow, limits
from beamjoin.values.arrow import Faults, Values
from beamjoin.values.cells import parse_cell
from beamjoin.values.numbers import UnfitError, guess_decimal, looks_like_number, parse_number
from beamjoin.values.objects import boxed

_SCHEMA = pa.schema([("id", pa.large_string()), ("text", pa.large_string())])
_FILES_PER_BATCH = 1000
# A stream that unpacks to far more than this is rare, and costs only a larger batch.
_COMPRESSION_RATIO = 8


class DocumentsReader(Reader):
    """The reader for which each file is one row.

    With a curve metric a document is a table with a point in each row, and ``columns`` names its coordinates.
    """

    def inspect(self, files: Sequence[File], kinds: tuple[Kind, ...] | None, shown: str) -> tuple[Layout, pa.Schema]:
        if self.options.curve_by:
            raise InputError("each document is one curve, so leave out --curve-by or --format documents")
        kinds = kinds or (self.options.kind or "text",)
        reader = replace(self, options=replace(self.options, kind="curve")) if kinds == ("curve",) else self
        columns = self.options.columns if reader is self and self.options.columns else ("text",)
        previews = reader.previews_of(files)
        layout, _ = decide(previews, replace(reader.options, columns=columns, means_text=True), kinds)
        id_type = pa.string() if layout.has_ids else pa.int64()
        return replace(layout, options=reader.options, id_type=id_type), _SCHEMA

    def previews(self, file: File) -> Iterator[Preview]:
        ids, _, values = _read([file], self.options, {})
        yield Preview(file.shown, _SCHEMA, [ids, values], is_free_text=True)

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        return self.batches_of([file_range], layout)

    def batches_of(self, file_ranges: Sequence[FileRange], layout: Layout) -> Iterator[RawBatch]:
        held: list[File] = []
        size = 0
        for file, _, _ in file_ranges:
            held.append(file)
            size += file.size * (_COMPRESSION_RATIO if file.name.endswith(access.COMPRESSED_EXTENSIONS) else 1)
            if size >= access.BATCH_BYTES or len(held) == _FILES_PER_BATCH:
                yield _DocumentsBatch(held)
                held, size = [], 0
        if held:
            yield _DocumentsBatch(held)


@dataclass(frozen=True)
class _DocumentsBatch:
    """Some files that are one row each."""

    files: list[File]

    def read(self, layout: Layout) -> Rows:
        faults: Faults = {}
        ids, contents, values = _read(self.files, layout.options, faults)
        rows = file_rows.rows_of(self.files, ids, values, layout, faults)
        if layout.schema is not None:
            rows.table = conform(pa.Table.from_arrays([ids, contents], schema=_SCHEMA), layout.schema, "")
        return rows


def _read(files: list[File], options: ReadOptions, faults: Faults) -> tuple[pa.Array, pa.Array, Values]:
    """The documents' ids, their text, and what is compared."""
    contents: list[bytes | None] = []
    for row, file in enumerate(files):
        try:
            contents.append(_content(file, options))
        except (UnfitError, InputError) as error:
            faults[row] = str(error)
            contents.append(None)
    texts = arrow.from_bytes(contents).view(pa.large_string())
    return file_rows.ids_of(files), texts, _curves(texts, options, faults) if options.kind == "curve" else texts


def _content(file: File, options: ReadOptions) -> bytes:
    blocks: list[bytes] = []
    size = 0
    with access.unpacked(file) as stream:
        while block := stream.read(min(file.size + (64 << 10), 16 << 20)):
            blocks.append(block)
            size += len(block)
            if max(size, file.size) > limits.ROW_BYTES:
                raise UnfitError(limits.ROW_TOO_LARGE)
    data = b"".join(blocks)
    codec, mark = encoding.detect(data, options.encoding)
    data = b"".join(encoding.transcode([data[mark:]], codec))
    if data.count(0, 0, 4096) > 2:
        raise UnfitError("the file is not text")
    data, is_valid = encoding.settle(data, certain=codec is not None, shown="at least one document")
    if not is_valid:
        raise UnfitError(encoding.NOT_UNICODE)
    return data


def _curves(contents: pa.Array, options: ReadOptions, faults: Faults) -> np.ndarray:
    curves = []
    for row, content in enumerate(contents.to_pylist()):
        try:
            curves.append(_curve(content or "", options))
        except (UnfitError, InputError) as error:
            faults.setdefault(row, str(error))
            curves.append(None)
    return boxed(curves)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise UnfitError(str(error)) from None


def _curve(content: str, options: ReadOptions) -> object:
    """A list of points in brackets, or a table of numbers with or without a header."""
    if content.lstrip().startswith("["):
        return parse_cell(content, "curve")
    if max(content.count("\n"), content.count("\r")) > 2 * limits.VERTICES + 2:
        raise UnfitError(f"the curve has more points than the limit of {limits.VERTICES:,}")
    lines = [(number, line) for number, line in enumerate(re.split(r"\r\n?|\n", content), 1) if line.strip()]
    if not lines:
        return None
    delimiter = options.delimiter or next((mark for mark in "\t;," if mark in lines[0][1]), " ")
    table = [line.split() if delimiter == " " else _cells(line, delimiter) for _, line in lines]
    header = [cell.strip('" ') for cell in table[0]]
    has_header = not options.no_header and not any(map(looks_like_number, header))
    names = Names(header if has_header else list(map(str, range(len(header)))), "the file")
    if has_header and len(header) > 2 and not options.columns:
        raise UnfitError(f"name the coordinates with --column, once for each; the columns are {listed(header)}")
    chosen = [index for name in options.columns for index in names.expand(name, None)] or range(len(header))

    decimal = options.decimal or guess_decimal(
        cells[index] for cells in table[:50] for index in chosen if index < len(cells)
    )
    points = []
    for (number, _), cells in list(zip(lines, table, strict=True))[has_header:]:
        try:
            if len(cells) != len(header):
                raise UnfitError(f"there are {len(cells)} cells, but {len(header)} on the first line")
            points.append([parse_number(cells[index], decimal) for index in chosen])
        except UnfitError as error:
            raise UnfitError(f"on line {number}, {error}") from None
    return np.array(points).reshape(-1, len(chosen))
