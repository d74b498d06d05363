"""CSV and TSV. Every cell is read as text, so nothing is retyped.

A file is never split by offset: only reading from its start tells whether a line end is inside a quoted cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyarrow import csv

from beamjoin.errors import LOG, InputError
from beamjoin.read import encoding, text
from beamjoin.read.batches import RawBatch, Rows, conform
from beamjoin.read.columns import Names, decimal_of
from beamjoin.read.csv import warnings
from beamjoin.read.csv.header import ROWS_SEARCHED, Header, announce_titles, find_header
from beamjoin.read.csv.quoting import Dialect, RowOffsets
from beamjoin.read.layout import PREVIEW_ROWS, Layout, Preview
from beamjoin.read.options import ReadOptions
from beamjoin.read.reader import Reader
from beamjoin.read.text import Head, TextBatch
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow, limits
from beamjoin.values.arrow import Faults
from beamjoin.values.numbers import UnfitError

# Where several fit equally well, the rarer character is the likelier delimiter.
_DELIMITERS = "\t;,|"
_EXCEL_HINT = re.compile(rb'"?sep=([^\r\n"\x80-\xff])"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)
_HEADER_BYTES = 16 << 20


@dataclass(frozen=True)
class _CsvTable:
    """How one file is laid out. Its rows begin `skip` bytes into its text."""

    dialect: Dialect
    header: Header
    skip: int


class DelimitedReader(Reader):
    """The reader of CSV, TSV and other delimited text."""

    def previews(self, file: File) -> Iterator[Preview]:
        head, table = self._sniff(file)
        if table is None:
            return
        schema, has_header = table.header.schema, not table.header.is_anonymous
        yield Preview(file.shown, schema, [pa.nulls(0, pa.string())] * len(schema), has_header=has_header)
        for columns in self._first_rows(file, head, table):
            yield Preview(file.shown, schema, columns, has_header=has_header)

    def dialect_of(self, file: File) -> Dialect | None:
        table = self._sniff(file)[1]
        return None if table is None else table.dialect

    def _text_batches(self, file_range: FileRange, head: Head, table: _CsvTable, size: int) -> Iterator[TextBatch]:
        return text.text_batches(file_range, head, self.options, size, table.dialect.row_end, table.skip)

    def _first_rows(self, file: File, head: Head, table: _CsvTable) -> Iterator[list[pa.Array]]:
        for batch in self._text_batches(FileRange(file), head, table, text.HEAD_BYTES):
            data, is_valid = batch.utf8(announce=False)
            yield [each[:PREVIEW_ROWS] for each in _parse(data, is_valid, table, range(len(table.header.names)), {})[0]]

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        head, table = self._sniff(file_range.file)
        if table is not None:
            announce_titles(table.header, file_range.file.shown)
            layout.check_names(table.header.names, file_range.file.shown)
            decimal = self._decimal(file_range.file, head, table, layout) if layout.joins_numbers else None
            for text_batch in self._text_batches(file_range, head, table, access.BATCH_BYTES):
                yield _CsvBatch(text_batch, table, decimal or "")

    def _decimal(self, file: File, head: Head, table: _CsvTable, layout: Layout) -> str | None:
        """The file's own mark. Where commas part the cells, a comma in one is as likely to group thousands."""
        if self.options.decimal:
            return self.options.decimal
        names, columns = Names(table.header.names, file.shown), next(self._first_rows(file, head, table), [])
        compared = [columns[names.require(each.column)] for each in layout.compared] if columns else []
        return decimal_of(compared, None if table.dialect.delimiter == "," else layout.decimal)

    def _sniff(self, file: File) -> tuple[Head, _CsvTable | None]:
        head = text.read_head(file, self.options)
        if not head.is_whole and text.count_lines(head.data.strip()) < 3:
            head = text.read_head(file, self.options, _HEADER_BYTES)
        data = head.data if head.is_whole else head.data[: text.last_line_end(head.data)]
        if not head.is_whole and not data.strip():
            raise InputError(f"{file.shown}, line 1: found no header in the first {_HEADER_BYTES >> 20} MB")
        encoding.check_is_text(data, file.shown)

        hint = _EXCEL_HINT.match(data)
        skip = hint.end() if hint else 0
        delimiters = self.options.delimiter or (hint[1].decode() if hint else _DELIMITERS)
        is_western = not head.certain and not arrow.is_utf8(data) and encoding.is_western(data)
        start = _Start(data, skip, head.is_whole, is_western)
        tried = [_try(start, delimiter, self.options) for delimiter in delimiters]
        found = [each for each in tried if each is not None]
        if not found:
            return head, None
        table = max(found, key=lambda each: each[0])[1]
        if len(table.header.names) > limits.COLUMNS:
            raise InputError(f"{file.shown} has more columns than the limit of {limits.COLUMNS:,}")
        return head, table


@dataclass(frozen=True)
class _Start:
    """The first lines of a file, of which the first `skip` bytes are no row."""

    data: bytes
    skip: int
    is_whole: bool
    is_western: bool

    def rows(self, dialect: Dialect) -> tuple[list[list[str]], list[int]]:
        """The cells of the first whole rows, and where each of those rows starts and the last one ends."""
        data = self.data[self.skip :]
        if not self.is_whole:
            data = data[: dialect.row_end(data + b" ", insist=False) or None]
        offsets = dialect.offsets(data, dialect.quotes(data).edges)
        rows = []
        for start, stop in zip(offsets.starts[:ROWS_SEARCHED], offsets.stops, strict=False):
            row = encoding.from_western(data[start:stop]) if self.is_western else data[start:stop]
            rows.append([cell.decode(errors="backslashreplace") for cell in dialect.cells(row, strict=False)])
        return rows, [self.skip + start for start in [*offsets.starts[: ROWS_SEARCHED + 1].tolist(), len(data)]]


def _try(start: _Start, delimiter: str, options: ReadOptions) -> tuple[tuple[float, ...], _CsvTable] | None:
    """How convincing a delimiter is, and the table that it makes of a file's first lines."""
    dialect = Dialect(delimiter, is_padded=delimiter == " ", has_quotes=not options.no_quotes)
    rows, starts = start.rows(dialect)
    header = find_header(rows, options)
    if header is None:
        return None
    written = rows[header.first_row - (not header.is_anonymous)]
    if delimiter != "\t" and len(written) > 1 and all(cell[:1] == " " for cell in written[1:]):
        dialect = replace(dialect, is_padded=True)
        rows, starts = start.rows(dialect)
        header = find_header(rows, options) or header

    width = len(header.names)
    body = [row for row in rows[header.first_row :] if any(row)]
    share = sum(len(row) == width for row in body) / len(body) if body else 1
    is_expected = delimiter == ("\t" if options.format == "tsv" else ",")
    # One column of prose with commas in it looks like a title above a table, but a ragged or padded one.
    is_table = width > 1 and (share >= 0.75 and not dialect.is_padded if header.titles else share >= 0.5)
    is_one_tsv_column = width == 1 and delimiter == "\t" and is_expected and not header.titles
    merit = (
        header.is_confirmed,
        is_table and not header.titles,
        is_one_tsv_column,
        is_table,
        -header.titles,
        width > 1,
        share,
        width == 1 and is_expected,
    )
    return merit, _CsvTable(dialect, header, starts[header.first_row])


@dataclass(frozen=True)
class _CsvBatch:
    """Some whole rows of a delimited file."""

    text_batch: TextBatch
    table: _CsvTable
    decimal: str

    def read(self, layout: Layout) -> Rows:
        shown, header = self.text_batch.origin.file.shown, self.table.header.names
        names = Names(header, shown)
        wanted = [names.require(name) for name in layout.wanted]
        included = range(len(header)) if layout.schema is not None else sorted(set(wanted))
        data, is_valid = self.text_batch.utf8()
        faults: Faults = {0: self.text_batch.refusal} if self.text_batch.refusal else {}
        columns, offsets, counts = _parse(data if not faults else b"?", is_valid, self.table, included, faults)
        if (row := warnings.swallowing_row(data, offsets, self.table.dialect, len(header))) is not None:
            self._warn(
                offsets.lines[row], "a quoted cell holds what look like whole rows; if they are, pass --no-quotes"
            )
        if (row := warnings.overfull_row(counts)) is not None:
            self._warn(
                offsets.lines[row], "the row has a cell too many, so an unquoted delimiter may have shifted its cells"
            )
        by_index = dict(zip(included, columns, strict=True))
        return Rows(
            [by_index[index] for index in wanted],
            lambda row: self.text_batch.locate(offsets.lines[row]),
            lambda row: data if self.text_batch.refusal else data[offsets.starts[row] : offsets.stops[row]],
            faults,
            None if layout.schema is None else conform(pa.Table.from_arrays(columns, header), layout.schema, shown),
            decimal=self.decimal,
        )

    def _warn(self, line: int, cause: str) -> None:
        LOG.warning("{}, line {}: {}".format(*self.text_batch.locate(line), cause))


def _parse(
    data: bytes, is_valid: bool, table: _CsvTable, included: Sequence[int], faults: Faults
) -> tuple[list[pa.Array], RowOffsets, list[int]]:
    """The included columns of the rows that are not blank, where those rows are, and their cells if those vary."""
    dialect, width = table.dialect, len(table.header.names)
    quotes = dialect.quotes(data)
    offsets = dialect.offsets(data, quotes.edges)
    offsets = RowOffsets(*(each[offsets.stops > offsets.starts] for each in offsets))
    filled = _filled(data, offsets, dialect)
    # Arrow would drop a byte-order mark at the start of a row, if that row is the first of a batch.
    if is_valid and quotes.are_standard and not dialect.is_padded and not data.startswith(b"\xef\xbb\xbf"):
        columns = _parse_regular(data, dialect, width, included)
        if columns is not None and len(columns[0]) == len(filled):
            if not filled.all():
                columns = [column.filter(arrow.from_numpy(filled)) for column in columns]
            return columns, RowOffsets(*(each[filled] for each in offsets)), []

    offsets = RowOffsets(*(each[filled] for each in offsets))
    rows: list[Sequence[bytes | None]] = []
    for row, (start, stop) in enumerate(zip(offsets.starts.tolist(), offsets.stops.tolist(), strict=True)):
        try:
            rows.append(_cells(data[start:stop], is_valid, dialect, width))
        except UnfitError as error:
            faults.setdefault(row, str(error))
            rows.append([])
    cells = (arrow.from_bytes([row[index] if row else None for row in rows]) for index in included)
    return [column.view(pa.large_string()).cast(pa.string()) for column in cells], offsets, list(map(len, rows))


def _filled(data: bytes, offsets: RowOffsets, dialect: Dialect) -> np.ndarray:
    """Which rows hold more than spaces and delimiters."""
    blanks = b" \t" + dialect.delimiter.encode()
    codes = np.frombuffer(data, np.uint8)
    filled = ~(np.isin(codes[offsets.starts], list(blanks)) & np.isin(codes[offsets.stops - 1], list(blanks)))
    for row in np.flatnonzero(~filled).tolist():
        filled[row] = bool(data[offsets.starts[row] : offsets.stops[row]].strip(blanks))
    return filled


def _parse_regular(data: bytes, dialect: Dialect, width: int, included: Sequence[int]) -> list[pa.Array] | None:
    chosen = [str(index) for index in included]
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))),
            csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=True, quote_char=dialect.has_quotes and '"'
            ),
            csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [arrow.plain(column) for column in table.columns]


def _cells(row: bytes, is_valid: bool, dialect: Dialect, width: int) -> list[bytes]:
    if not is_valid and not arrow.is_utf8(row):
        raise UnfitError(encoding.NOT_UNICODE)
    cells = dialect.cells(row)
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise UnfitError(
            f"the row has {len(cells)} {'cell' if len(cells) == 1 else 'cells'}, but the header has {width} "
            f"(the delimiter is {dialect.delimiter!r}; --delimiter changes it)"
        )
    return cells
