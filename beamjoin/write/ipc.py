"""Arrow's own format. Its segments are little more than the tables' memory, so one worker puts the file together."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import BinaryIO

import pyarrow as pa

from beamjoin.write.format import Encoded, Encoding, with_columns


@dataclass(frozen=True)
class Arrow(Encoding):
    """The encoding as Arrow IPC. ``as_stream`` chooses the form without a footer, which Hugging Face's folders hold."""

    as_stream: bool = False
    streams = False

    def encode(self, table: pa.Table) -> Encoded:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return Encoded([sink.getvalue()])

    def write(self, file: BinaryIO, schema: pa.Schema, segments: Iterable[bytes]) -> None:
        if not self.as_stream:
            # The form with a footer allows each column only one dictionary.
            schema = pa.schema(map(_without_dictionaries, schema), schema.metadata)
        with (pa.ipc.new_stream if self.as_stream else pa.ipc.new_file)(pa.PythonFile(file, "w"), schema) as writer:
            for data in segments:
                writer.write_table(with_columns(pa.ipc.open_stream(data).read_all(), schema).cast(schema))


def _without_dictionaries(field: pa.Field) -> pa.Field:
    kind = field.type
    if pa.types.is_dictionary(kind):
        return field.with_type(kind.value_type)
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(map(_without_dictionaries, kind)))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        make = pa.list_ if pa.types.is_list(kind) else pa.large_list
        return field.with_type(make(_without_dictionaries(kind.value_field)))
    return field
