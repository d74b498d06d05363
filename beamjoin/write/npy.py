"""NumPy's format, for one column of equally long vectors."""

from __future__ import annotations

import io

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.values import arrow
from beamjoin.write.format import Encoded, Encoding, unfit


class Npy(Encoding):
    """The encoding as a .npy file."""

    streams = False

    def check(self, schema: pa.Schema) -> None:
        _layout(schema)

    def head(self, schema: pa.Schema, rows: int) -> bytes:
        dtype, shape = _layout(schema)
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": dtype.str, "fortran_order": False, "shape": (rows, *shape)}
        )
        return self.packed(header.getvalue())

    def encode(self, table: pa.Table) -> Encoded:
        return Encoded([self.packed(_numbers(chunk).view(np.uint8)) for chunk in table.column(0).chunks])

    def fits(self, schema: pa.Schema, whole: pa.Schema) -> bool:
        return _layout(schema) == _layout(whole)

    def recode(self, data: bytes, note: bytes, schema: pa.Schema, whole: pa.Schema) -> Encoded:
        numbers = np.frombuffer(self.unpacked(data), _layout(schema)[0])
        return Encoded([self.packed(numbers.astype(_layout(whole)[0]).view(np.uint8))])


def _layout(schema: pa.Schema) -> tuple[np.dtype, tuple[int, ...]]:
    """The number type, and the shape of one row."""
    kind, shape = schema.types[0] if len(schema) == 1 else pa.null(), []
    while pa.types.is_fixed_size_list(kind):
        shape.append(kind.list_size)
        kind = kind.value_type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return arrow.to_numpy(pa.nulls(0, kind)).dtype, tuple(shape)
    raise unfit("a .npy file holds one column of equally long vectors", schema)


def _numbers(column: pa.Array) -> np.ndarray:
    while pa.types.is_fixed_size_list(column.type) and not column.null_count:
        column = column.flatten()
    if column.null_count:
        raise InputError("a row holds a null, which a .npy file cannot; write .parquet instead")
    return arrow.to_numpy(column)
