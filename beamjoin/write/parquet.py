"""Parquet. Arrow writes each segment as a file of its own, and their row groups are then listed in one footer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beamjoin.errors import InputError
from beamjoin.write import thrift
from beamjoin.write.format import Encoded, Encoding, with_columns

_MAGIC = b"PAR1"
_LOOKED_AT = 512
# The numbers of fields in parquet.thrift: of FileMetaData, RowGroup, ColumnChunk and ColumnMetaData.
_ROWS, _ROW_GROUPS = 3, 4
_COLUMNS, _GROUP_OFFSETS, _ORDINAL = 1, (5,), 7
_CHUNK_OFFSETS, _META_DATA = (2,), 3
_PAGE_OFFSETS = (9, 10, 11)


class Parquet(Encoding):
    """The encoding as Parquet, in which a segment is some row groups."""

    segment_bytes = 16 << 20

    def check(self, schema: pa.Schema) -> None:
        _written(schema, None)

    def head(self, schema: pa.Schema, rows: int) -> bytes:
        return _MAGIC

    def encode(self, table: pa.Table) -> Encoded:
        body, footer = _written(table.schema, table, store_schema=False, **_options(table))
        return Encoded([body], note=footer)

    def tail(self, schema: pa.Schema, placed: Sequence[tuple[int, bytes]]) -> bytes:
        groups = [group for start, footer in placed for group in _moved_groups(footer, start - len(_MAGIC))]
        whole = thrift.loads(_written(schema, None)[1])
        whole[_ROWS] = thrift.I64, sum(group[_ROWS][1] for group in groups)
        whole[_ROW_GROUPS] = thrift.LIST, (thrift.STRUCT, groups)
        footer = thrift.dumps(whole)
        return footer + len(footer).to_bytes(4, "little") + _MAGIC

    def recode(self, data: bytes, note: bytes, schema: pa.Schema, whole: pa.Schema) -> Encoded:
        import pyarrow.parquet as pq

        alone = pa.BufferReader(_MAGIC + data + self.tail(schema, [(len(_MAGIC), note)]))
        with _refusing():
            return self.encode(with_columns(pq.ParquetFile(alone).read(use_threads=False), whole).cast(whole))


def _options(table: pa.Table) -> dict[str, Any]:
    """Dictionaries where values repeat, and no attempt to compress scores."""
    coded, codecs = [], {}
    for field, column in zip(table.schema, table.slice(0, _LOOKED_AT).columns, strict=True):
        if _repeats(column):
            coded.append(field.name)
        codecs[field.name] = "none" if field.type == pa.float64() and field.name not in coded[-1:] else "snappy"
    # A codec is named for each leaf, whose path is the column's name only in a flat table.
    is_flat = not any(kind.num_fields or isinstance(kind, pa.BaseExtensionType) for kind in table.schema.types)
    return {"use_dictionary": coded, "compression": codecs if is_flat else "snappy"}


def _repeats(column: pa.ChunkedArray) -> bool:
    try:
        return pa.types.is_dictionary(column.type) or 2 * len(pc.unique(column)) <= len(column)
    except pa.ArrowNotImplementedError:
        return False


def _written(schema: pa.Schema, table: pa.Table | None, **options: Any) -> tuple[pa.Buffer, bytes]:
    """A file's row groups, and its footer."""
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    with (
        _refusing(),
        pq.ParquetWriter(sink, schema, write_page_index=False, write_batch_size=8192, **options) as writer,
    ):
        if table is not None:
            writer.write_table(table)
    data = sink.getvalue()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4].to_pybytes(), "little")
    return data[len(_MAGIC) : footer], data[footer:-8].to_pybytes()


def _moved_groups(footer: bytes, shift: int) -> Iterator[thrift.Struct]:
    def move(struct: thrift.Struct, fields: tuple[int, ...]) -> None:
        for field in fields:
            # An offset of 0 is one that is not used.
            if field in struct and struct[field][1]:
                struct[field] = thrift.I64, struct[field][1] + shift

    for group in thrift.loads(footer)[_ROW_GROUPS][1][1]:
        group.pop(_ORDINAL, None)
        move(group, _GROUP_OFFSETS)
        for chunk in group[_COLUMNS][1][1]:
            move(chunk, _CHUNK_OFFSETS)
            move(chunk[_META_DATA][1], _PAGE_OFFSETS)
        yield group


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"Parquet cannot hold these rows ({error}); write .jsonl instead") from error
