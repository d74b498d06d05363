"""JSON Lines, and files that hold one JSON array."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.read import text
from beamjoin.read.batches import RawBatch, Rows
from beamjoin.read.columns import Names, fold
from beamjoin.read.json import ids, syntax, types
from beamjoin.read.json.rows import JsonRows
from beamjoin.read.layout import PREVIEW_ROWS, Layout, Preview
from beamjoin.read.options import BadRowError
from beamjoin.read.reader import Reader
from beamjoin.read.text import Head, TextBatch
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow, limits
from beamjoin.values.arrow import Faults
from beamjoin.values.objects import boxed

# An input up to this size is read through for the type of its ids. A larger one is judged by its first rows.
_SCANNED_BYTES = 4 << 20
# The launcher reads no more than this for the keys of whole rows. Workers read the rest.
_SAMPLED_BYTES = 8 << 20
_SAMPLED_FILES = 100
_SAMPLE_BYTES = 64 << 10
_FEWEST_SAMPLED = 20
_SPREAD_OBJECT = re.compile(rb"\s*\{[ \t]*[\r\n]+\s*\"")


class JsonReader(Reader):
    """The reader of JSON Lines, and of files that are one JSON array."""

    def can_split(self, file: File) -> bool:
        return text.can_split_lines(file, self.options) and not self._is_array(text.read_head(file, self.options))

    def previews(self, file: File) -> Iterator[Preview]:
        head = text.read_head(file, self.options)
        if _SPREAD_OBJECT.match(head.data):
            raise InputError(f"{file.shown} spreads an object over lines; it needs one on each line, or a JSON array")
        outside = set(map(fold, self.folders.outside))
        wanted = [name for name in self.options.named if fold(name) not in outside]
        objects: list[dict[str, Any]] = []
        partial_schema, size, refusal = pa.null(), 0, None
        for rows in itertools.chain(self._rows(file, head, _SAMPLE_BYTES), [None]):
            if rows is not None:
                faults: Faults = {}
                found = list(itertools.islice(rows.objects(_is_bare(rows), faults), PREVIEW_ROWS))
                if faults and refusal is None and not self.options.skip_bad:
                    refusal = BadRowError("{}, line {}: {}".format(*rows.locate(min(faults)), faults[min(faults)]))
                objects += found
                partial_schema, size = types.merge(partial_schema, types.type_of(found)), size + len(rows.data)
            schema = _schema_of(partial_schema, file.shown)
            # Any row may leave a key out, so one that the user named is looked for a little further.
            has_wanted = len(schema) > 0 and all(map(Names(schema.names, file.shown).has, wanted))
            if refusal is not None and not has_wanted:
                raise refusal
            if rows is None or size >= _SCANNED_BYTES or (has_wanted and len(objects) >= _FEWEST_SAMPLED):
                yield Preview(file.shown, schema, [boxed([each.get(key) for each in objects]) for key in schema.names])
                objects, size = [], 0

    def inspect(self, files: Sequence[File], kinds: tuple[Kind, ...] | None, shown: str) -> tuple[Layout, pa.Schema]:
        layout, schema = super().inspect(files, kinds, shown)
        if layout.id_column is None:
            return layout, schema
        layout = replace(layout, id_type=ids.id_type_of(layout.id_type))
        if self.needs_sample_scan or layout.id_type == pa.string() or sum(file.size for file in files) > _SCANNED_BYTES:
            return layout, schema
        partial_schema, is_sure = self.sample_scan(files, shown)
        return self.scanned(layout, self.finish(partial_schema, shown), is_sure), schema

    @property
    def needs_sample_scan(self) -> bool:
        return self.options.whole_rows and not self.options.raw_only

    def scanned(self, layout: Layout, schema: pa.Schema, is_sure: bool) -> Layout:
        return ids.typed_by(layout, schema, is_sure)

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        if (opening := _opening(self, file_range.file)) is None:
            return
        head, in_array, is_bare, names = opening
        layout.check_names(names.names, file_range.file.shown)
        keys = [name if (index := names.find(name)) is None else names.names[index] for name in layout.wanted]
        for text_batch in self._text_batches(file_range, head, in_array, access.BATCH_BYTES):
            yield _JsonBatch(text_batch, in_array, is_bare, keys)

    def sample_scan(self, files: Sequence[File], shown: str) -> tuple[pa.Schema, bool]:
        partial_schemas, read = [], 0
        for number, file in enumerate(files):
            for partial_schema, size in self._partial_schemas(FileRange(file), _SCANNED_BYTES):
                partial_schemas.append(partial_schema)
                if (read := read + size) > _SAMPLED_BYTES:
                    return self.merge(partial_schemas, shown), False
            if number + 1 == _SAMPLED_FILES < len(files):
                return self.merge(partial_schemas, shown), False
        return self.merge(partial_schemas, shown), True

    def partial_schemas(self, file_range: FileRange) -> Iterator[pa.Schema]:
        return (partial_schema for partial_schema, _ in self._partial_schemas(file_range, access.BATCH_BYTES))

    def merge(self, partial_schemas: Iterable[pa.Schema], shown: str) -> pa.Schema:
        merged = functools.reduce(types.merge, (pa.struct(list(each)) for each in partial_schemas), pa.struct([]))
        return pa.schema(_within_limit(merged, shown))

    def finish(self, partial_schema: pa.Schema, shown: str) -> pa.Schema:
        return _schema_of(pa.struct(list(partial_schema)), shown)

    def _is_array(self, head: Head) -> bool:
        """A file that begins with a bracket is one array, unless its first line is whole and it could be a row."""
        data = head.data.lstrip(syntax.WHITE_SPACE)
        if not data.startswith(b"["):
            return False
        if data[1:].lstrip(syntax.WHITE_SPACE).startswith(b"{"):
            return True
        brackets, depths, _ = syntax.Scanner().scan(data)
        end = int(brackets[depths == 0][0]) if (depths == 0).any() else len(data)
        if 0 < text.first_line_end(data) <= end:
            return True
        return self.options.format == "json" and not data[end + 1 :].strip()

    def _text_batches(self, file_range: FileRange, head: Head, in_array: bool, size: int) -> Iterator[TextBatch]:
        if in_array:
            return syntax.array_text_batches(file_range.file, head, size)
        return text.text_batches(file_range, head, self.options, size)

    def _rows(self, file: File, head: Head, size: int) -> Iterator[JsonRows]:
        in_array = self._is_array(head)
        return (JsonRows(each, in_array) for each in self._text_batches(FileRange(file), head, in_array, size))

    def _partial_schemas(self, file_range: FileRange, size: int) -> Iterator[tuple[pa.Schema, int]]:
        """The partial schema and the size of each batch of the file range."""
        if (opening := _opening(self, file_range.file)) is not None:
            for text_batch in self._text_batches(file_range, opening.head, opening.in_array, size):
                partial_schema = _partial_schema_of(JsonRows(text_batch, opening.in_array), opening.is_bare)
                yield pa.schema(_within_limit(partial_schema, file_range.file.shown)), len(text_batch.data)


class _Opening(NamedTuple):
    """What a file's first rows show. ``names`` are their keys."""

    head: Head
    in_array: bool
    is_bare: bool
    names: Names


@functools.lru_cache(maxsize=8)
def _opening(reader: JsonReader, file: File) -> _Opening | None:
    head = text.read_head(file, reader.options)
    first = next((rows for rows in reader._rows(file, head, _SAMPLE_BYTES) if len(rows)), None)
    if first is None:
        return None
    is_bare = _is_bare(first)
    known = dict.fromkeys(key for each in itertools.islice(first.objects(is_bare, {}), 20) for key in each)
    return _Opening(head, reader._is_array(head), is_bare, Names(list(known), file.shown))


def _is_bare(rows: JsonRows) -> bool:
    """Whether most of the first rows are lists or strings rather than objects."""
    firsts = [rows.text(row)[:1] for row in range(min(len(rows), 20))]
    return firsts.count(b"[") + firsts.count(b'"') > firsts.count(b"{")


def _within_limit(partial_schema: pa.DataType, shown: str) -> list[pa.Field]:
    if partial_schema.num_fields > limits.COLUMNS:
        raise InputError(f"the rows of {shown} have more than {limits.COLUMNS:,} different keys")
    return list(partial_schema) if partial_schema.num_fields else []


def _schema_of(partial_schema: pa.DataType, shown: str) -> pa.Schema:
    return pa.schema([(each.name, types.finish(each.type)) for each in _within_limit(partial_schema, shown)])


def _partial_schema_of(rows: JsonRows, is_bare: bool) -> pa.DataType:
    """The fast parsers are given the types of the first rows, and tell whether all rows have just those.

    Left to infer, Arrow would take text for dates and large integers for floats.
    """
    sampled = min(100, max(5, len(rows) * _SAMPLE_BYTES // max(len(rows.data), 1)))
    partial_schema = types.type_of(itertools.islice(rows.objects(is_bare, {}), sampled))
    if len(rows) <= sampled:
        return partial_schema
    has_keys = partial_schema.num_fields and not is_bare
    table = rows.regular(_schema_of(partial_schema, ""), others="error") if has_keys else None
    widened = None if table is None else types.widened(partial_schema, arrow.plain(table.to_struct_array()))
    return types.type_of(rows.objects(is_bare, {})) if widened is None else widened


@dataclass(frozen=True)
class _JsonBatch:
    """Some whole rows of JSON. `keys` spells the layout's wanted columns as this file does."""

    text_batch: TextBatch
    in_array: bool
    is_bare: bool
    keys: list[str]

    def read(self, layout: Layout) -> Rows:
        rows = JsonRows(self.text_batch, self.in_array, announce=True)
        faults: Faults = {}
        table = self._regular(rows, layout)
        if table is None and layout.ids_may_widen:
            table = self._regular(rows, replace(layout, id_type=pa.string()))
        objects = None
        if table is not None:
            columns = [arrow.plain(table.column(key)) for key in self.keys]
        else:
            objects = list(rows.objects(self.is_bare, faults))
            columns = [boxed([each.get(key) for each in objects]) for key in self.keys]
            if layout.id_column is not None:
                columns[-1] = ids.column_of(columns[-1], layout, faults)

        result = Rows(columns, rows.locate, rows.text, faults)
        if layout.schema is not None:
            result.raw = rows.raw()
            if layout.options.raw_only:
                result.table = pa.Table.from_arrays([result.raw], ["raw"])
            else:
                result.table = self._whole(rows, objects, layout.schema)
        return result

    def lines(self) -> pa.Array:
        return JsonRows(self.text_batch, self.in_array).raw(feeds=True)

    def whole(self, layout: Layout) -> pa.Table:
        return self._whole(JsonRows(self.text_batch, self.in_array), None, layout.schema)

    def _regular(self, rows: JsonRows, layout: Layout) -> pa.Table | None:
        """The wanted columns, if all rows have the types that the layout expects."""
        expected = list(zip(self.keys, layout.expected, strict=True))
        fields = dict(expected)
        is_consistent = all(kind is not None and fields[key] == kind for key, kind in expected)
        return rows.regular(pa.schema(fields)) if is_consistent and not self.is_bare else None

    def _whole(self, rows: JsonRows, objects: list[dict[str, Any]] | None, schema: pa.Schema) -> pa.Table:
        table = None if self.is_bare else rows.regular(schema)
        if table is not None:
            return table
        objects = objects or list(rows.objects(self.is_bare, {}))
        columns = [
            pa.array([types.as_type(each.get(column.name), column.type) for each in objects], column.type)
            for column in schema
        ]
        return pa.Table.from_arrays(columns, schema=schema)
