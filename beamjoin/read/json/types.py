"""Arrow types for JSON values. Where a key's values agree on no type, they are kept as text."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from beamjoin.values import arrow
from beamjoin.values.objects import Numeral, json_text

# An object with more keys than this is a map, and would make a table of mostly nulls.
_MOST_KEYS = 1000
# Deeper than this, writers of Arrow data give up.
_DEEPEST = 16
_EXACT_IN_FLOAT = 1 << 53

# Until every value has been seen, a partial schema of numbers stands for the set of types that could hold them.
_SMALL, _NEGATIVE, _LARGE, _SIGNED, _UNSIGNED = pa.uint32(), pa.int32(), pa.uint16(), pa.int64(), pa.uint64()
_HOLDERS = {
    _SMALL: {_SIGNED, _UNSIGNED, pa.float64()},
    _NEGATIVE: {_SIGNED, pa.float64()},
    _LARGE: {_SIGNED, _UNSIGNED},
    _SIGNED: {_SIGNED},
    _UNSIGNED: {_UNSIGNED},
    pa.float64(): {pa.float64()},
}


def type_of(values: Iterable[Any], depth: int = 0) -> pa.DataType:
    """A partial schema of the type that holds all these values.

    Partial schemas can be merged, and `finish` makes a type of one.
    """
    filled = [value for value in values if value is not None]
    classes = set(map(type, filled))
    if not classes:
        return pa.null()
    if classes == {bool}:
        return pa.bool_()
    if classes <= {int, float, Numeral}:
        integers = [value for value in filled if type(value) is int]
        partial_schemas = [_integer_type(min(integers), max(integers))] if integers else []
        return functools.reduce(merge, partial_schemas + [pa.float64()] * (classes != {int}))
    if classes == {list} and depth < _DEEPEST:
        return pa.list_(type_of((item for value in filled for item in value), depth + 1))
    if classes == {dict} and depth < _DEEPEST:
        keys = dict.fromkeys(key for value in filled for key in value)
        if len(keys) <= _MOST_KEYS or not depth:
            return pa.struct([(key, type_of((value.get(key) for value in filled), depth + 1)) for key in keys])
    return pa.string()


def _integer_type(least: int, most: int) -> pa.DataType:
    if max(-least, most) <= _EXACT_IN_FLOAT:
        return _NEGATIVE if least < 0 else _SMALL
    if least >= -(1 << 63) and most < 1 << 63:
        return _SIGNED if least < 0 else _LARGE
    return _UNSIGNED if least >= 0 and most < 1 << 64 else pa.string()


def merge(one: pa.DataType, other: pa.DataType, depth: int = 0) -> pa.DataType:
    if one == other or pa.types.is_null(other):
        return one
    if pa.types.is_null(one):
        return other
    if one in _HOLDERS and other in _HOLDERS:
        both = _HOLDERS[one] & _HOLDERS[other]
        return next((partial_schema for partial_schema, types in _HOLDERS.items() if types == both), pa.string())
    if pa.types.is_list(one) and pa.types.is_list(other):
        return pa.list_(merge(one.value_type, other.value_type, depth + 1))
    if pa.types.is_struct(one) and pa.types.is_struct(other):
        fields = {each.name: each.type for each in one}
        for each in other:
            fields[each.name] = merge(fields.get(each.name, pa.null()), each.type, depth + 1)
        if len(fields) <= _MOST_KEYS or not depth:
            return pa.struct(fields)
    return pa.string()


def widened(partial_schema: pa.DataType, values: pa.Array) -> pa.DataType | None:
    """The partial schema for values that were parsed as the finished type of another.

    None if that may have changed some.
    """
    if values.null_count == len(values):
        return partial_schema
    if pa.types.is_list(partial_schema):
        item = widened(partial_schema.value_type, arrow.list_parts(values)[1])
        return None if item is None else pa.list_(item)
    if pa.types.is_struct(partial_schema) and partial_schema.num_fields:
        fields = {each.name: widened(each.type, values.field(each.name)) for each in partial_schema}
        return None if any(kind is None for kind in fields.values()) else pa.struct(fields)
    if not arrow.is_number(values.type):
        return values.type
    numbers = arrow.to_numpy(values)[arrow.present(values)]
    if pa.types.is_integer(partial_schema):
        return _integer_type(int(numbers.min()), int(numbers.max()))
    return None if (abs(numbers) >= _EXACT_IN_FLOAT).any() else partial_schema


def finish(partial_schema: pa.DataType) -> pa.DataType:
    if pa.types.is_list(partial_schema):
        return pa.list_(finish(partial_schema.value_type))
    if pa.types.is_struct(partial_schema) and partial_schema.num_fields:
        return pa.struct([(each.name, finish(each.type)) for each in partial_schema])
    if pa.types.is_integer(partial_schema):
        return _UNSIGNED if partial_schema == _UNSIGNED else _SIGNED
    return pa.string() if pa.types.is_null(partial_schema) or pa.types.is_struct(partial_schema) else partial_schema


def as_type(value: Any, kind: pa.DataType) -> Any:
    """A parsed value as ``pa.array`` needs it for a finished type."""
    if value is None:
        return None
    if pa.types.is_string(kind):
        return str(value) if isinstance(value, str) else json_text(value)
    if pa.types.is_list(kind):
        return [as_type(item, kind.value_type) for item in value]
    if pa.types.is_struct(kind):
        return {each.name: as_type(value.get(each.name), each.type) for each in kind}
    return float(value) if pa.types.is_floating(kind) else value
