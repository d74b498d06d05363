"""The text formats: CSV and TSV, JSON Lines and JSON arrays, and plain lines."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamjoin.errors import InputError
from beamjoin.values import arrow
from beamjoin.write import cells
from beamjoin.write.format import Encoded, Encoding, unfit, with_columns

#: Rows are encoded in slices that are small enough to stay in the cache.
_SLICE_BYTES = 1 << 20


class _Text(Encoding):
    """What the encodings as text share."""

    def encode(self, table: pa.Table) -> Encoded:
        buffers, guarded = [], 0
        stride = max(1, len(table) * _SLICE_BYTES // max(table.nbytes, 1))
        for start in range(0, len(table), stride):
            columns = table.slice(start, stride).columns
            whole = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in columns]
            data, count = self._rows(table.column_names, whole, first=not start)
            buffers.append(self.packed(data))
            guarded += count
        return Encoded(buffers, guarded)

    @abstractmethod
    def _rows(self, names: list[str], columns: list[pa.Array], first: bool) -> tuple[np.ndarray, int]: ...

    def merged(self, schemas: Sequence[pa.Schema]) -> pa.Schema:
        if all(schema.names == schemas[0].names for schema in schemas):
            return schemas[0]
        return pa.schema({field.name: field for schema in schemas for field in schema}.values())

    def fits(self, schema: pa.Schema, whole: pa.Schema) -> bool:
        return True

    def tail(self, schema: pa.Schema, placed: Sequence[tuple[int, bytes]]) -> bytes:
        # A file of no bytes is not a compressed file.
        return b"" if placed else self.packed(b"")


@dataclass(frozen=True)
class Delimited(_Text):
    """The encoding as CSV or TSV.

    Attributes:
        guard_formulas: Put an apostrophe before text that a spreadsheet would run.
        header: Begin with the columns' names.
        quotes: Without it, the cells must be such that they need none.
    """

    delimiter: str = ","
    guard_formulas: bool = False
    header: bool = True
    quotes: bool = True

    def head(self, schema: pa.Schema, rows: int) -> bytes:
        if not self.header or not len(schema):
            return b""
        names = [arrow.strings([name]) for name in schema.names]
        return self.packed(cells.csv_lines(names, self.delimiter, self.guard_formulas, self.quotes)[0].tobytes())

    def _rows(self, names: list[str], columns: list[pa.Array], first: bool) -> tuple[np.ndarray, int]:
        return cells.csv_lines(columns, self.delimiter, self.guard_formulas, self.quotes)

    def fits(self, schema: pa.Schema, whole: pa.Schema) -> bool:
        return schema.names == whole.names

    def recode(self, data: bytes, note: bytes, schema: pa.Schema, whole: pa.Schema) -> Encoded:
        from pyarrow import csv

        # Arrow would take a byte-order mark in the first cell for the file's.
        data = b"\n" + self.unpacked(data)
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=schema.names, use_threads=False, block_size=len(data)),
            csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(schema.names, pa.large_string()), check_utf8=False),
        )
        return replace(self, guard_formulas=False).encode(with_columns(table, whole))


class Lines(_Text):
    """The encoding as one line of text for each row."""

    def check(self, schema: pa.Schema) -> None:
        if not self.verbatim and schema.types not in ([pa.string()], [pa.large_string()]):
            raise unfit("plain lines hold one column of text", schema)

    def encode(self, table: pa.Table) -> Encoded:
        # Workers may have found more columns than the launcher saw.
        self.check(table.schema)
        return super().encode(table)

    def _rows(self, names: list[str], columns: list[pa.Array], first: bool) -> tuple[np.ndarray, int]:
        if self.verbatim and names == ["lines"]:
            return arrow.byte_parts(columns[0])[1], 0
        if not self.verbatim and cells.contains(columns[0], b"\r\n"):
            raise InputError(
                "a row holds a line break, so it cannot be written as one line; write .jsonl or .csv instead"
            )
        return cells.own_lines(columns[0]), 0


class JsonLines(_Text):
    """The encoding as JSON Lines."""

    def _rows(self, names: list[str], columns: list[pa.Array], first: bool) -> tuple[np.ndarray, int]:
        if not self.verbatim:
            return cells.json_lines(names, columns), 0
        if names == ["lines"]:
            return arrow.byte_parts(columns[0])[1], 0
        text = columns[0]
        if cells.contains(text, b"\r\n"):
            # A row of a JSON array may span lines, and a line break in JSON is only ever white space.
            text = pc.replace_substring_regex(arrow.as_strings(text), r"[\r\n]\s*", " ")
        return cells.own_lines(text), 0


class JsonArray(_Text):
    """The encoding as one JSON array."""

    def head(self, schema: pa.Schema, rows: int) -> bytes:
        return self.packed(b"[")

    def glue(self) -> bytes:
        return self.packed(b",")

    def tail(self, schema: pa.Schema, placed: Sequence[tuple[int, bytes]]) -> bytes:
        return self.packed(b"\n]\n")

    def _rows(self, names: list[str], columns: list[pa.Array], first: bool) -> tuple[np.ndarray, int]:
        if not self.verbatim:
            data = cells.json_lines(names, columns, b",\n", b"")
        else:
            text = pc.binary_slice(columns[0], 0, -1) if names == ["lines"] else columns[0]
            data = cells.own_lines(text, b",\n", b"")
        return data[int(first) :], 0
