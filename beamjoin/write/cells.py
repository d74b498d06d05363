"""Arrow columns as CSV cells and JSON values, a whole column at a time.

Arrow's own CSV writer quotes every string or none, and Arrow has no JSON writer. So a kernel puts the rows together
and prints the common numbers, and Arrow's string kernels prepare all other values.
"""

from __future__ import annotations

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamjoin.core.points import offsets_of
from beamjoin.kernels import cells as kernel
from beamjoin.values import arrow

_TEXT = pa.large_string()
_FORMULA_STARTS = np.isin(np.arange(256), list(b"=+-@\t\r"))
_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
#: Numbers of these sizes are printed without an exponent.
_LEAST_REAL, _MOST_REAL = 1e-6, 1e10


def csv_lines(
    columns: list[pa.Array], delimiter: str, guard_formulas: bool = False, quotes: bool = True
) -> tuple[np.ndarray, int]:
    """One line for each row, with quotes only where they are needed; and how many cells were guarded."""
    fields: list[kernel.Column] = []
    guarded = 0
    for column in map(_plain, columns):
        before = delimiter.encode() if fields else b""
        if not (field := _number_field(before, column)):
            text = _as_text(column)
            if guard_formulas and not _is_number(column.type):
                text, count = _guard(text)
                guarded += count
            field = _text_field(before, text, is_cell=quotes)
        fields.append(field)
    # A blank line would be no row.
    null = b'""' if len(fields) == 1 else b""
    return kernel.rows(fields, len(columns[0]), b"\n", null, delimiter.encode()), guarded


def json_lines(names: list[str], columns: list[pa.Array], start: bytes = b"", end: bytes = b"\n") -> np.ndarray:
    """One JSON object for each row, between ``start`` and ``end``."""
    fields: list[kernel.Column] = []
    for name, column in zip(names, columns, strict=True):
        before = (b"," if fields else start + b"{") + json.dumps(name, ensure_ascii=False).encode() + b":"
        fields.append(_number_field(before, column) or _text_field(before, _json_values(column)))
    return kernel.rows(fields, len(columns[0]), b"}" + end, b"null", b"")


def own_lines(text: pa.Array, start: bytes = b"", end: bytes = b"\n") -> np.ndarray:
    """Each value as it is, between ``start`` and ``end``."""
    return kernel.rows([_text_field(start, text)], len(text), end, b"", b"")


def _number_field(before: bytes, column: pa.Array) -> kernel.Column | None:
    """The column for the kernel to print, if it can."""
    present = arrow.present(column) if column.null_count else None
    if pa.types.is_integer(column.type) and column.type != pa.uint64():
        return before, "integer", arrow.to_numpy(column).astype(np.int64, copy=False), None, present
    if column.type == pa.float64():
        values = arrow.to_numpy(column)
        sizes = np.abs(values if present is None else values[present])
        if ((sizes < _MOST_REAL) & ((sizes >= _LEAST_REAL) | (sizes == 0))).all():
            return before, "real", values, None, present
    return None


def _text_field(before: bytes, text: pa.Array, is_cell: bool = False) -> kernel.Column:
    offsets, data = arrow.byte_parts(text)
    return before, "cell" if is_cell else "text", data, offsets, arrow.present(text) if text.null_count else None


def _json_objects(names: list[str], columns: list[pa.Array]) -> pa.Array:
    """One JSON object for each row."""
    parts: list[pa.Array | str] = []
    for name, column in zip(names, columns, strict=True):
        parts += [("," if parts else "{") + json.dumps(name, ensure_ascii=False) + ":", _json_values(column)]
    return _concatenate(*parts, "}")


def _concatenate(*parts: pa.Array | str) -> pa.Array:
    """Columns of text and constants end to end, row by row. A null in any column gives a null."""
    return pc.binary_join_element_wise(*(_text(p) if isinstance(p, str) else p for p in parts), _text(""))


def _fill(text: pa.Array, constant: str) -> pa.Array:
    """The column with a constant in place of each null."""
    return pc.coalesce(text, _text(constant)) if text.null_count else text


def _text_bytes(text: pa.Array) -> pa.Buffer:
    """All the values of a large string or large binary array end to end, without a copy."""
    offsets = _offsets(text)
    return (text.buffers()[2] or pa.py_buffer(b""))[int(offsets[0]) : int(offsets[-1])]


def contains(text: pa.Array, characters: bytes) -> bool:
    """Whether any of these characters occurs anywhere in the column: far cheaper than asking of each value."""
    return kernel.contains(arrow.byte_parts(text)[1], characters)


def _text(constant: str) -> pa.Scalar:
    return _strings(np.array([0, len(constant.encode())], np.int64), constant.encode())[0]


def _strings(offsets: np.ndarray, data: bytes) -> pa.Array:
    # Built from buffers because pa.scalar and pa.array import pandas, which takes longer than most outputs do.
    return pa.Array.from_buffers(_TEXT, len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)])


def _offsets(text: pa.Array) -> np.ndarray:
    return np.frombuffer(text.buffers()[1], np.int64, len(text) + 1, 8 * text.offset)


def _with_nulls_of(column: pa.Array, text: pa.Array) -> pa.Array:
    return pc.if_else(column.is_valid(), text, pa.nulls(1, _TEXT)[0]) if column.null_count else text


def _plain(column: pa.Array) -> pa.Array:
    """The column without the encodings that string kernels do not take."""
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary_decode())
    if isinstance(column, pa.ExtensionArray):
        return _plain(column.storage)
    return column.cast(pa.float32()) if pa.types.is_float16(column.type) else column


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _is_binary(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)


def _as_text(column: pa.Array) -> pa.Array:
    """Nested values as JSON, binary ones as hex, and the rest as Arrow prints them. Nulls stay."""
    if pa.types.is_nested(column.type):
        return _with_nulls_of(column, _json_nested(column))
    if _is_binary(column.type):
        data = column.cast(pa.large_binary())
        offsets = _offsets(data)
        return _with_nulls_of(column, _strings(2 * (offsets - offsets[0]), _text_bytes(data).hex().lower()))
    return column.cast(_TEXT)


def _guard(text: pa.Array) -> tuple[pa.Array, int]:
    """Put an apostrophe before each value that a spreadsheet would run, and count them."""
    offsets = _offsets(text)
    starts = offsets[:-1][np.diff(offsets) > 0] - offsets[0]
    if not _FORMULA_STARTS[np.frombuffer(_text_bytes(text), np.uint8)[starts]].any():
        return text, 0
    risky = pc.and_not(pc.match_substring_regex(text, r"^[=+\-@\t\r]"), pc.match_substring_regex(text, _PLAIN_NUMBER))
    return pc.if_else(risky, _concatenate("'", text), text), risky.true_count


def _json_values(column: pa.Array) -> pa.Array:
    if getattr(column.type, "extension_name", None) == "arrow.json":
        return _fill(column.storage.cast(_TEXT), "null")
    column = _plain(column)
    text = _as_text(column)
    if pa.types.is_floating(column.type):
        # JSON has no word for NaN or infinity.
        text = pc.if_else(pc.is_finite(column), text, _text("null"))
    elif not (_is_number(column.type) or pa.types.is_boolean(column.type) or pa.types.is_nested(column.type)):
        text = _json_strings(text)
    return _fill(text, "null")


def _json_strings(text: pa.Array) -> pa.Array:
    offsets, data = arrow.byte_parts(text)
    return arrow.binaries(*kernel.json_strings(data, offsets), arrow.present(text)).view(_TEXT)


def _json_nested(column: pa.Array) -> pa.Array:
    """Structs and maps as objects and lists as arrays, with any text at all where the column is null."""
    kind = column.type
    if pa.types.is_struct(kind):
        if not kind.num_fields:
            return pa.repeat(_text("{}"), len(column))
        return _json_objects([field.name for field in kind], column.flatten())
    if pa.types.is_map(kind):
        entries = column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        keys, values = entries.flatten().flatten()
        members = _concatenate(_json_strings(_as_text(_plain(keys))), ":", _json_values(values))
        return _concatenate("{", _join_runs(members, entries), "}")
    return _concatenate("[", _join_runs(_json_values(column.flatten()), column), "]")


def _join_runs(items: pa.Array, lists: pa.Array) -> pa.Array:
    """For each list, its items' text with commas between."""
    lengths = arrow.to_numpy(pc.list_value_length(lists)) * arrow.present(lists)
    return pc.binary_join(arrow.lists(offsets_of(lengths), items), _text(","))
