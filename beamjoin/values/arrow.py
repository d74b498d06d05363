"""Between Arrow and NumPy, through buffers.

``pa.array``, ``pa.scalar`` and ``Array.to_numpy`` import pandas wherever it is installed, which takes longer than
reading most inputs. These functions do not.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from beamjoin.core.points import offsets_of

#: A column of users' values. A NumPy array has one value in each row, and holds Python objects if they are irregular.
Values: TypeAlias = "pa.Array | np.ndarray"

#: Why rows cannot be used, by their position. The first cause found for a row stands.
Faults: TypeAlias = dict[int, str]


def blame(faults: Faults, rows: np.ndarray, cause: str) -> None:
    for row in rows.tolist():
        faults.setdefault(row, cause)


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_binary(kind: pa.DataType) -> bool:
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind)


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def holds_floats(values: Values) -> bool:
    """Whether the column's type is floats, or lists of them."""
    if isinstance(values, np.ndarray):
        return values.dtype.kind == "f"
    kind = stored(values[:0]).type
    while is_list(kind):
        kind = kind.value_type
    return pa.types.is_floating(kind)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type that holds the same values without dictionaries and views, on which few kernels work."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    if is_list(kind) and (item := plain_type(kind.value_type)) != kind.value_type:
        return pa.list_(item, kind.list_size) if pa.types.is_fixed_size_list(kind) else pa.large_list(item)
    return kind


def plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array of `plain_type`."""
    if isinstance(array, pa.ChunkedArray):
        if array.num_chunks == 1:
            return plain(array.chunk(0))
        chunks = [plain(chunk) for chunk in array.chunks]
        return pa.concat_arrays(chunks) if chunks else pa.nulls(0, plain_type(array.type))
    if pa.types.is_dictionary(array.type):
        return plain(array.dictionary).take(array.indices)
    if pa.types.is_list_view(array.type) or pa.types.is_large_list_view(array.type):
        lengths = np.where(present(array), to_numpy(array.sizes), 0)
        return lists(offsets_of(lengths), plain(array.flatten()), present(array))
    wanted = plain_type(array.type)
    return array if wanted == array.type else array.cast(wanted)


def stored(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """`plain`, and without an extension type such as a tensor's."""
    array = plain(array)
    return plain(array.storage) if isinstance(array, pa.ExtensionArray) else array


def _bits(buffer: pa.Buffer, start: int, count: int) -> np.ndarray:
    packed = np.frombuffer(buffer, np.uint8)[start // 8 : (start + count + 7) // 8]
    return np.unpackbits(packed, bitorder="little")[start % 8 : start % 8 + count].view(bool)


def _bitmap(mask: np.ndarray | None) -> pa.Buffer | None:
    return None if mask is None or mask.all() else pa.py_buffer(np.packbits(mask, bitorder="little"))


def present(array: pa.Array) -> np.ndarray:
    """Which values are not null."""
    if array.null_count in (0, len(array)):
        return np.full(len(array), array.null_count == 0)
    return _bits(array.buffers()[0], array.offset, len(array))


def to_numpy(array: pa.Array) -> np.ndarray:
    """Numbers or booleans, without a copy where possible. A null's place holds anything."""
    if pa.types.is_decimal(array.type) or pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    if pa.types.is_boolean(array.type):
        return _bits(array.buffers()[1], array.offset, len(array)) if len(array) else np.zeros(0, bool)
    letter = "f" if pa.types.is_floating(array.type) else "i" if pa.types.is_signed_integer(array.type) else "u"
    dtype = np.dtype(f"{letter}{array.type.bit_width // 8}")
    if not len(array):
        return np.zeros(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def from_numpy(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """Numbers, booleans or strings. Each further axis becomes a list of fixed size."""
    if values.ndim > 1:
        items = from_numpy(values.reshape(values.shape[0] * values.shape[1], *values.shape[2:]))
        kind = pa.list_(items.type, values.shape[1])
        return pa.Array.from_buffers(kind, len(values), [_bitmap(valid)], children=[items])
    if values.dtype.kind in "UT":
        return strings(values.tolist())
    if values.dtype.kind == "S":
        # NumPy hides trailing zero bytes, but they are part of a fingerprint.
        data = pa.py_buffer(np.ascontiguousarray(values).view(np.uint8))
        return pa.Array.from_buffers(pa.binary(values.itemsize), len(values), [None, data])
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    data = pa.py_buffer(np.packbits(values, bitorder="little") if values.dtype == bool else values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [_bitmap(valid), data])


def binaries(offsets: np.ndarray, data: bytes | np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    buffers = [_bitmap(valid), pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def from_bytes(values: Sequence[bytes | None]) -> pa.Array:
    lengths = np.array([-1 if value is None else len(value) for value in values], np.int64)
    return binaries(offsets_of(np.maximum(lengths, 0)), b"".join(filter(None, values)), lengths >= 0)


def strings(values: Sequence[str | None]) -> pa.Array:
    """Large strings. A lone surrogate is kept, as invalid UTF-8, for `valid_text` to find."""
    encoded = [None if value is None else value.encode("utf-8", "surrogatepass") for value in values]
    return from_bytes(encoded).view(pa.large_string())


def lists(offsets: np.ndarray, items: pa.Array, valid: np.ndarray | None = None) -> pa.Array:
    buffers = [_bitmap(valid), pa.py_buffer(offsets)]
    return pa.Array.from_buffers(pa.large_list(items.type), len(offsets) - 1, buffers, children=[items])


def _offsets(array: pa.Array, width: int | None, large: bool) -> np.ndarray:
    if width is not None:
        return (array.offset + np.arange(len(array) + 1)) * width
    if not len(array):
        return np.zeros(1, np.int64)
    dtype = np.dtype(np.int64 if large else np.int32)
    offsets = np.frombuffer(array.buffers()[1], dtype, len(array) + 1, array.offset * dtype.itemsize)
    return offsets.astype(np.int64, copy=False)


def list_parts(array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """The offsets, from 0, and the items of a list array. A null may still cover items."""
    width = array.type.list_size if pa.types.is_fixed_size_list(array.type) else None
    offsets = _offsets(array, width, pa.types.is_large_list(array.type))
    return offsets - offsets[0], array.values.slice(int(offsets[0]), int(offsets[-1] - offsets[0]))


def byte_parts(array: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets, from 0, and the bytes of a string or binary array."""
    width = array.type.byte_width if pa.types.is_fixed_size_binary(array.type) else None
    offsets = _offsets(array, width, array.type in (pa.large_string(), pa.large_binary()))
    data = np.frombuffer(array.buffers()[-1] or b"", np.uint8)
    return offsets - offsets[0], data[offsets[0] : offsets[-1]]


def as_strings(array: pa.Array) -> pa.Array:
    """Strings or binary values as large strings, unchecked."""
    return binaries(*byte_parts(array), present(array)).view(pa.large_string())


def cast_as_spelt(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """A cast that raises ArrowInvalid rather than read text such as 007 or 0x7 as the integer 7."""
    cast = array.cast(kind)
    if is_text(array.type) and pa.types.is_integer(kind) and cast.cast(array.type) != array:
        raise pa.ArrowInvalid("as integers, the values would be spelt otherwise")
    return cast


def valid_text(array: pa.Array, faults: Faults, cause: str = "the text is not valid Unicode") -> pa.Array:
    """The strings, with null for each one that is not UTF-8."""
    try:
        array.validate(full=True)
    except pa.ArrowInvalid:
        values = as_strings(array).view(pa.large_binary()).to_pylist()
        for row, value in enumerate(values):
            if value is not None and not is_utf8(value):
                faults.setdefault(row, cause)
                values[row] = None
        return from_bytes(values).view(pa.large_string()).cast(array.type)
    return array


def is_utf8(data: bytes) -> bool:
    try:
        binaries(np.array([0, len(data)], np.int64), data).view(pa.large_string()).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def owners(offsets: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The rows that hold any of the marked items."""
    return np.unique(np.searchsorted(offsets, np.flatnonzero(marked), side="right") - 1)


def structs(table: pa.Table) -> pa.StructArray:
    """A table as one column, with a struct for each row."""
    return pa.StructArray.from_arrays([column.combine_chunks() for column in table.columns], fields=list(table.schema))
