"""Excel workbooks, read as the CSV file that Excel would save: every cell is text."""

from __future__ import annotations

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.batches import RawBatch, Rows, TableBatch
from beamjoin.read.columns import Names, decimal_of
from beamjoin.read.csv.header import ROWS_SEARCHED, Header, announce_titles, find_header
from beamjoin.read.layout import Layout, Preview
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow
from beamjoin.values.objects import Numeral, boxed

# A workbook's strings are all held in memory, and its sheets may unpack to a thousand times their size.
_STRINGS_BYTES = 512 << 20
_MOST_RATIO = 200
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")


class XlsxReader(Reader):
    """The reader of Excel files. It takes the first visible sheet that has the user's columns, or else any table."""

    def previews(self, file: File) -> Iterator[Preview]:
        for header, batch in self._tables(file, access.BATCH_BYTES // 64):
            yield Preview(
                file.shown,
                batch.table.schema,
                [arrow.plain(column) for column in batch.table.columns],
                has_header=not header.is_anonymous,
            )

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        for index, (header, batch) in enumerate(self._tables(file_range.file, access.BATCH_BYTES)):
            if not index:
                announce_titles(header, batch.shown)
            if len(batch.table):
                yield batch

    def _tables(self, file: File, size: int) -> Iterator[tuple[Header, TableBatch]]:
        if not file.size:
            return
        with _opened(file) as workbook:
            chosen = self._choose(workbook)
            if chosen is None:
                return
            sheet, header = chosen
            width = len(header.names)
            rows: list[list[str]] = []
            numbers: list[int] = []
            held = 0
            for number, row in itertools.islice(enumerate(_rows(sheet), 1), header.first_row, None):
                if self.options.whole_rows and any(row[width:]):
                    raise InputError(f"{file.shown}, row {number}: a cell lies outside the table; name its column")
                if any(cell.strip() for cell in row):
                    rows.append((row + [""] * width)[:width])
                    numbers.append(number)
                    held += sum(map(len, rows[-1])) + 8 * width
                if held >= size:
                    yield header, _batch(rows, numbers, header, file)
                    rows, numbers, held = [], [], 0
            yield header, _batch(rows, numbers, header, file)

    def _choose(self, workbook: Any) -> tuple[Any, Header] | None:
        found = []
        for sheet in workbook.worksheets:
            rows = list(itertools.islice(_rows(sheet), ROWS_SEARCHED)) if sheet.sheet_state == "visible" else []
            width = max((index + 1 for row in rows for index, cell in enumerate(row) if cell.strip()), default=0)
            header = find_header([(row + [""] * width)[:width] for row in rows], self.options)
            if header is not None:
                has_rows = any(map(any, rows[header.first_row :]))
                found.append(((header.is_confirmed, has_rows, width > 1), sheet, header))
        return max(found, key=lambda each: each[0])[1:] if found else None


@dataclass(frozen=True, eq=False)
class _SheetBatch(TableBatch):
    """Some rows of a sheet, with their cells as they are shown."""

    cells: list[list[str]] = field(default_factory=list)

    def read(self, layout: Layout) -> Rows:
        rows = super().read(layout)
        if layout.joins_numbers:
            # A decimal comma in the cells of text says nothing about the cells of numbers.
            found = map(Names(self.table.schema.names, self.shown).require, layout.wanted[: len(layout.compared)])
            columns = [[row[index] for row in self.cells] for index in found]
            typed = [boxed([cell for cell in column if not isinstance(cell, Numeral)]) for column in columns]
            rows.columns = [*map(boxed, columns), *rows.columns[len(columns) :]]
            rows.decimal = layout.options.decimal or decimal_of(typed, layout.decimal) or ""
        return rows


def _batch(rows: list[list[str]], numbers: list[int], header: Header, file: File) -> TableBatch:
    columns = [arrow.strings([row[index] for row in rows]).cast(pa.string()) for index in range(len(header.names))]
    return _SheetBatch(pa.Table.from_arrays(columns, schema=header.schema), file.shown, numbers, ", row {}", rows)


def _rows(sheet: Any) -> Iterator[list[str]]:
    # Many programs write the sheet's size wrongly, and rows past it would be lost.
    sheet.reset_dimensions()
    return ([_text(cell) for cell in row] for row in sheet.iter_rows())


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value or "")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and abs(value) < 1e15 and value == int(value):
        # The format 000 is how a sheet shows 7 as 007.
        return f"{int(value):0{len(cell.number_format) if not cell.number_format.strip('0') else 1}d}"
    return Numeral(value) if isinstance(value, float) else str(value)


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"reading {file.shown} needs an extra: pip install 'beamjoin[xlsx]'") from None
    with access.opened(file) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                _check_sizes(archive, file)
            with warnings.catch_warnings(action="ignore"):
                workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            yield workbook
        except (InputError, MemoryError):
            raise
        except Exception as error:
            # openpyxl lets through whatever zipfile, zlib, the XML parser or its own code raise on a damaged file.
            raise InputError(f"cannot read {file.shown} as a workbook: {error or type(error).__name__}") from None


def _check_sizes(archive: zipfile.ZipFile, file: File) -> None:
    for member in archive.infolist():
        is_inflated = member.file_size > max(_STRINGS_BYTES // 8, _MOST_RATIO * member.compress_size)
        if is_inflated or (member.file_size > _STRINGS_BYTES and "/worksheets/" not in member.filename):
            raise InputError(
                f"{file.shown} unpacks to {member.file_size >> 20:,} MB, past the limit for a workbook; save it as CSV"
            )
