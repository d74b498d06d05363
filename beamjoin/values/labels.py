"""Values that only name or group a row, and so are compared as text: the integer 7 is "7"."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa

from beamjoin.metrics.tokens import hash_sets
from beamjoin.values import arrow
from beamjoin.values.arrow import Faults, Values
from beamjoin.values.numbers import excerpt
from beamjoin.values.objects import BINARY, COLLECTIONS, Numeral, is_missing

_ODD = np.uint64(0x9E3779B97F4A7C15)


def labels(values: Values, faults: Faults) -> pa.Array:
    """Single values as large strings. A whole number has no fraction, whatever its type."""
    if not (isinstance(values, np.ndarray) and values.dtype == object):
        values = arrow.from_numpy(values) if isinstance(values, np.ndarray) else arrow.stored(values)
        if arrow.is_text(values.type) or arrow.is_binary(values.type):
            return arrow.as_strings(values)
        if pa.types.is_integer(values.type) or pa.types.is_boolean(values.type) or pa.types.is_date(values.type):
            return values.cast(pa.large_string())
        if not values.type.num_fields and not pa.types.is_null(values.type):
            # There are few different labels, so each is spelt once.
            coded = (values.cast(pa.float32()) if values.type == pa.float16() else values).dictionary_encode()
            distinct = coded.dictionary
            spelt = arrow.to_numpy(distinct) if pa.types.is_floating(distinct.type) else distinct.to_pylist()
            return arrow.strings([_label(value) for value in spelt]).take(coded.indices)
        values = values.to_pylist()
    for row, value in enumerate(values):
        if isinstance(value, (*COLLECTIONS, Mapping)):
            faults.setdefault(row, f"{excerpt(value)} is not a single value")
    return arrow.strings([_label(value) for value in values])


def _label(value: object) -> str | None:
    if isinstance(value, Numeral):
        value = float(value)
    if is_missing(value) or (isinstance(value, np.floating) and np.isnan(value)):
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating | Decimal) and np.isfinite(float(value)) and value == int(value):
        return str(int(value))
    if isinstance(value, BINARY):
        return bytes(value).decode(errors="backslashreplace")
    return str(value).removesuffix(" 00:00:00") if hasattr(value, "hour") else str(value)


def blocking_keys_of(columns: Sequence[Values], faults: Faults) -> tuple[np.ndarray, np.ndarray]:
    """A uint64 hash of each row's labels, and which rows have a null or a blank among them."""
    import pyarrow.compute as pc

    count = len(columns[0])
    hashes, filled = np.zeros(count, np.uint64), np.ones(count, bool)
    for column in columns:
        texts = labels(column, faults)
        has_label = arrow.present(texts) & (np.diff(arrow.byte_parts(pc.ascii_trim_whitespace(texts))[0]) > 0)
        tokens = hash_sets(arrow.lists(np.arange(count + 1), texts, has_label))
        # The columns' order counts, so that (a, b) is not (b, a).
        hashes = (hashes ^ (hashes >> np.uint64(29))) * _ODD
        hashes[has_label] += tokens.values
        filled &= has_label
    return hashes, ~filled
