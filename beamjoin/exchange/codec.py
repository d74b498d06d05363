"""The Arrow form of blocks, pairs, columns and tables. It is an Arrow IPC stream, and holds no pickle.

The schema's metadata has a JSON object under the key ``beamjoin.form``: the ``version``, the ``type`` of the value, and
a block's numbers. A field's metadata says under the same key whether it is a NumPy ``array`` or which kind of points it
holds. A matrix is a column of fixed-size lists, and points with offsets are a column of large lists.
"""

from __future__ import annotations

import json
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from beamjoin.core.block import Block, PairBlock
from beamjoin.core.columns import Column, Columns
from beamjoin.core.points import Points
from beamjoin.errors import InputError
from beamjoin.values import arrow

#: Raise this when a reader of the earlier form would misread the new one.
VERSION = 1
Value: TypeAlias = "Block | PairBlock | Columns | pa.Table"

_KEY, _ARRAY = b"beamjoin.form", b"array"
_RECORDS: dict[str, type] = {"block": Block, "pairs": PairBlock, "columns": Columns}


def write(value: Value, sink: pa.NativeFile) -> None:
    """Append the value to the sink, without copying its arrays first."""
    form: dict[str, Any] = {"version": VERSION, "type": "table"}
    table: pa.Table = value
    if isinstance(value, Block | PairBlock | Columns):
        parts = (value if isinstance(value, Columns) else vars(value)).items()
        form["type"] = next(name for name, kind in _RECORDS.items() if isinstance(value, kind))
        form["numbers"] = {name: int(part) for name, part in parts if isinstance(part, int | np.integer)}
        columns = [_to_arrow(name, part) for name, part in parts if part is not None and name not in form["numbers"]]
        table = pa.RecordBatch.from_arrays([array for _, array in columns], schema=pa.schema(f for f, _ in columns))
    table = table.replace_schema_metadata({**(table.schema.metadata or {}), _KEY: json.dumps(form)})
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)


def encode(value: Value) -> bytes:
    write(value, sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def decode(data: bytes | pa.Buffer, shown: str = "the data") -> Value:
    """The value that was written. Its arrays are read-only views of the data, but for those of booleans."""
    try:
        table = pa.ipc.open_stream(data).read_all()
        metadata = dict(table.schema.metadata or {})
        form = json.loads(metadata.pop(_KEY))
    except (pa.ArrowInvalid, OSError, KeyError, ValueError):
        raise InputError(f"{shown} is damaged, or was not written by beamjoin") from None
    if form["version"] > VERSION:
        raise InputError(f"{shown} has version {form['version']} of beamjoin's Arrow form; upgrade beamjoin to read it")
    if form["type"] == "table":
        return table.replace_schema_metadata(metadata or None)
    if not table.column(0).num_chunks:
        raise InputError(f"{shown} is cut short")
    columns = {field.name: _from_arrow(field, own.chunk(0)) for field, own in zip(table.schema, table, strict=True)}
    return _RECORDS[form["type"]](**columns, **form["numbers"])


def _to_arrow(name: str, column: np.ndarray | Points | pa.Array) -> tuple[pa.Field, pa.Array]:
    if isinstance(column, np.ndarray):
        array, holds = arrow.from_numpy(column), _ARRAY
    elif isinstance(column, Points):
        array, holds = arrow.from_numpy(column.values), column.kind.encode()
        array = array if column.offsets is None else arrow.lists(column.offsets, array)
    else:
        return pa.field(name, column.type), column
    return pa.field(name, array.type, metadata={_KEY: holds}), array


def _from_arrow(field: pa.Field, array: pa.Array) -> Column:
    holds = (field.metadata or {}).get(_KEY)
    if holds is None:
        return array
    if holds == _ARRAY:
        return _matrix(array)
    if pa.types.is_large_list(array.type):
        offsets = arrow.to_numpy(array.offsets) if len(array) else np.zeros(1, np.int64)
        return Points(holds.decode(), _matrix(array.values), offsets)
    return Points(holds.decode(), _matrix(array))


def _matrix(array: pa.Array) -> np.ndarray:
    if pa.types.is_fixed_size_list(array.type):
        return arrow.to_numpy(array.values).reshape(len(array), array.type.list_size)
    return arrow.to_numpy(array)
