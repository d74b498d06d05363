"""Columns that live in the names of folders, as in ``lang=en/year=2024/part-0.parquet``, for files of any format."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.batches import RawBatch, Rows, conform, converted
from beamjoin.read.columns import Names, fold
from beamjoin.read.layout import Layout, Preview
from beamjoin.storage.access import File, FileRange, readable
from beamjoin.values import arrow

_NULL = "__HIVE_DEFAULT_PARTITION__"
# Only what would be written in the same way again, so that 007 keeps its zeros.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def _folder_of(file: File) -> str:
    return file.name.rpartition("/")[0]


def _cells_of(folder: str) -> dict[str, str | None]:
    pairs = [part.partition("=") for part in readable(folder).split("/")]
    return {unquote(key): None if text == _NULL else unquote(text) for key, sign, text in pairs if key and sign}


@dataclass(frozen=True)
class Folders:
    """An input's folder columns. Where a row has a value of its own under such a name, it keeps that.

    Attributes:
        outside: The names of those that the files themselves lack.
        are_written: Whole rows have them. They need not if they go into folders of the same names.
    """

    fields: tuple[pa.Field, ...] = ()
    outside: tuple[str, ...] = ()
    is_json: bool = False
    are_written: bool = True

    @staticmethod
    def of(files: Sequence[File], previews: Callable[[File], Iterator[Preview]], format: str) -> Folders:
        are_integers: dict[str, bool] = {}
        for folder in dict.fromkeys(map(_folder_of, files)):
            for name, text in _cells_of(folder).items():
                are_integers[name] = are_integers.get(name, True) and (text is None or bool(_INTEGER.fullmatch(text)))
        if not are_integers:
            return Folders()
        schemas = (preview.schema for file in files for preview in itertools.islice(previews(file), 1))
        own = {fold(name) for name in next((schema.names for schema in schemas if len(schema)), ())}
        fields = tuple(pa.field(name, pa.int64() if whole else pa.string()) for name, whole in are_integers.items())
        outside = tuple(name for name in are_integers if fold(name) not in own)
        return Folders(fields, outside, format in ("json", "jsonl"))

    def added_to(self, schema: pa.Schema) -> pa.Schema:
        own = set(map(fold, schema.names))
        return pa.schema([*schema, *(each for each in self.fields if fold(each.name) not in own)], schema.metadata)

    def shown_in(self, preview: Preview, file: File, named: Iterable[str]) -> Preview:
        """The preview with those of the columns that the user has named."""
        names = set(map(fold, named)) - set(map(fold, preview.schema.names))
        fields = [each for each in self.fields if each.name in self.outside and fold(each.name) in names]
        if not fields or not len(preview.schema):
            return preview
        cells = self._cells(file)
        columns = [_repeated(cells[each.name], each.type, len(preview.columns[0])) for each in fields]
        return replace(
            preview,
            schema=pa.schema([*preview.schema, *fields]),
            columns=[*preview.columns, *columns],
            aside=preview.aside | {each.name for each in fields},
        )

    def batches(
        self,
        batches_of: Callable[[Sequence[FileRange], Layout], Iterator[RawBatch]],
        file_ranges: Sequence[FileRange],
        layout: Layout,
    ) -> Iterator[RawBatch]:
        """A reader's batches, with the columns of their folders."""
        if not self.fields:
            yield from batches_of(file_ranges, layout)
            return
        if not (inner := layout.without(self.outside)).compared:
            raise InputError("a folder's name gives all its rows one value; compare a column of the files with it")
        for _, group in itertools.groupby(file_ranges, lambda file_range: _folder_of(file_range.file)):
            own = list(group)
            for batch in batches_of(own, inner):
                yield InFolder(batch, self, self._cells(own[0].file), own[0].file.shown)

    def _cells(self, file: File) -> dict[str, Any]:
        texts = _cells_of(_folder_of(file))
        found = ((each, texts.get(each.name)) for each in self.fields)
        return {each.name: int(text) if text and each.type == pa.int64() else text for each, text in found}


def _repeated(cell: str | int | None, kind: pa.DataType, count: int) -> pa.Array:
    if cell is None:
        return pa.nulls(count, kind)
    if isinstance(cell, int):
        return arrow.from_numpy(np.full(count, cell, np.int64))
    data = cell.encode()
    return arrow.binaries(np.arange(count + 1) * len(data), data * count).view(pa.large_string()).cast(kind)


@dataclass(frozen=True, eq=False)
class InFolder:
    """A batch, and the values that its folders give all of its rows."""

    batch: Any
    folders: Folders
    cells: dict[str, Any]
    shown: str

    @property
    def text_batch(self) -> Any:
        return getattr(self.batch, "text_batch", None)

    def read(self, layout: Layout) -> Rows:
        rows = self.batch.read(layout.without(self.folders.outside))
        count, own = len(rows.columns[0]), iter(rows.columns)
        types = {each.name: each.type for each in self.folders.fields if each.name in self.folders.outside}
        rows.columns = [
            _repeated(self.cells[name], types[name], count) if name in types else next(own) for name in layout.wanted
        ]
        if rows.raw is not None:
            rows.raw = self._with_members(rows.raw, b"")
        if rows.table is not None and layout.schema is not None and not layout.options.raw_only:
            rows.table = self._filled(rows.table, layout.schema)
        return rows

    def whole(self, layout: Layout) -> pa.Table:
        assert layout.schema is not None
        return self._filled(whole_rows(self.batch, layout.without(self.folders.outside)), layout.schema)

    def lines(self) -> pa.Array:
        return self._with_members(self.batch.lines(), b"\n")

    def _filled(self, table: pa.Table, schema: pa.Schema) -> pa.Table:
        """The rows under this schema, with the folders' values wherever they have none."""
        import pyarrow.compute as pc

        table, names = conform(table, schema, self.shown), Names(schema.names, self.shown)
        for field in self.folders.fields if self.folders.are_written else ():
            index, cell = names.find(field.name), self.cells[field.name]
            if index is not None and cell is not None and (own := table.column(index)).null_count:
                column = converted(_repeated(cell, field.type, len(table)), schema.field(index), self.shown)
                column = column if own.null_count == len(own) else pc.coalesce(own, column)
                table = table.set_column(index, schema.field(index), column)
        return table

    def _with_members(self, lines: pa.Array, end: bytes) -> pa.Array:
        """Rows of JSON with the folders' values as the last members of each object that lacks them."""
        if not (self.folders.are_written and self.folders.is_json):
            return lines
        import pyarrow.compute as pc

        for name, cell in self.cells.items():
            if cell is None:
                continue
            member = json.dumps({name: cell}, ensure_ascii=False)[1:].encode()
            lacks = _matching(lines, r"^(\xef\xbb\xbf)?\s*\{")
            # Parsing is slow, so only the rows that may spell the key are parsed.
            spelt = r'"' + name + r'"\s*:' if re.fullmatch(r"\w+", name, re.ASCII) else ""
            for row in np.flatnonzero(lacks & _matching(lines, spelt)).tolist():
                lacks[row] = _lacks(lines[row].as_py(), name)
            opened = pc.binary_slice(pc.ascii_rtrim_whitespace(lines.view(pa.large_string())).view(lines.type), 0, -1)
            alone, later, nothing = arrow.from_bytes([member + end, b", " + member + end, b""])
            tails = pc.if_else(arrow.from_numpy(_matching(opened, r"^[^{]*\{\s*$")), alone, later)
            lines = pc.if_else(arrow.from_numpy(lacks), pc.binary_join_element_wise(opened, tails, nothing), lines)
        return lines


def whole_rows(batch: Any, layout: Layout) -> pa.Table:
    """A batch's rows with the columns of ``layout.schema``. Some batches can give them without the compared values."""
    table = batch.whole(layout) if hasattr(batch, "whole") else batch.read(layout).table
    assert table is not None
    return table


def _matching(lines: pa.Array, pattern: str) -> np.ndarray:
    import pyarrow.compute as pc

    return arrow.to_numpy(pc.match_substring_regex(lines, pattern))


def _lacks(line: bytes, key: str) -> bool:
    try:
        return key not in json.loads(line)
    except (ValueError, RecursionError):
        return False  # It is a bad row, which is never written.
