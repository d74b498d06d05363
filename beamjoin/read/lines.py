"""Plain text with one row on each line."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from beamjoin.read import text
from beamjoin.read.batches import RawBatch, Rows
from beamjoin.read.encoding import NOT_UNICODE, check_is_text
from beamjoin.read.layout import PREVIEW_ROWS, Layout, Preview
from beamjoin.read.reader import Reader
from beamjoin.read.text import TextBatch
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow
from beamjoin.values.arrow import Faults

_SCHEMA = pa.schema([("text", pa.large_string())])


class LinesReader(Reader):
    """The reader for which each line of text is one row."""

    def can_split(self, file: File) -> bool:
        return text.can_split_lines(file, self.options)

    def previews(self, file: File) -> Iterator[Preview]:
        head = text.read_head(file, self.options)
        check_is_text(head.data, file.shown)
        for text_batch in text.text_batches(FileRange(file), head, self.options, text.HEAD_BYTES):
            lines = _split(text_batch.utf8(announce=False)[0])[:PREVIEW_ROWS].view(pa.large_string())
            yield Preview(file.shown, _SCHEMA, [arrow.valid_text(lines, {})], is_free_text=True)

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        return map(
            _LinesBatch,
            text.text_batches(file_range, text.head_of(file_range.file, self), self.options, access.BATCH_BYTES),
        )


def _split(data: bytes, feeds: bool = False) -> pa.Array:
    return text.lines_of(data, *text.line_offsets(data), feeds)


@dataclass(frozen=True)
class _LinesBatch:
    """Some whole lines of text."""

    text_batch: TextBatch

    def lines(self) -> pa.Array:
        return _split(self.text_batch.utf8()[0], feeds=True)

    def read(self, layout: Layout) -> Rows:
        data, is_valid = self.text_batch.utf8()
        raw = _split(data)
        faults: Faults = {0: self.text_batch.refusal} if self.text_batch.refusal else {}
        lines = raw.view(pa.large_string())
        if not is_valid:
            lines = arrow.valid_text(lines, faults, NOT_UNICODE)
        rows = Rows([lines] * len(layout.wanted), self.text_batch.locate, lambda row: raw[row].as_py(), faults)
        if layout.schema is not None:
            rows.table, rows.raw = pa.Table.from_arrays([lines], schema=_SCHEMA), raw
        return rows
