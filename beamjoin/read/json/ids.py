"""The ids of JSON rows: 64-bit integers if all are, and otherwise text.

Where a sample scan saw only some of them, each batch takes the type that its own ids need. The batches' partial schemas
are merged, and all ids are cast to the type of the result. An integer then becomes the text that it would have been
read as.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from beamjoin.read.json import types
from beamjoin.read.layout import Layout
from beamjoin.values import arrow
from beamjoin.values.arrow import Faults
from beamjoin.values.numbers import excerpt
from beamjoin.values.objects import json_text


def id_type_of(partial_schema: pa.DataType) -> pa.DataType:
    return types.finish(partial_schema) if pa.types.is_integer(partial_schema) else pa.string()


def partial_type_of(ids: pa.Array) -> pa.DataType:
    return ids.type if arrow.is_text(ids.type) else types.widened(ids.type, ids) if len(ids) else pa.null()


def typed_by(layout: Layout, scanned: pa.Schema, is_sure: bool) -> Layout:
    """The layout with the type that a sample scan found for its ids."""
    if layout.id_column is None or layout.id_column not in scanned.names:
        return layout
    kind = id_type_of(scanned.field(layout.id_column).type)
    # Curves are told apart by their ids before all batches have been read.
    may_widen = not is_sure and kind != pa.string() and layout.options.curve_by is None
    return replace(layout, id_type=kind, ids_may_widen=may_widen)


def column_of(values: np.ndarray, layout: Layout, faults: Faults) -> pa.Array:
    """Parsed values as ids."""
    for row, value in enumerate(values):
        if isinstance(value, list | dict):
            faults.setdefault(row, f"the id {excerpt(json_text(value))} is not a string or a number")
    kind = layout.id_type
    if layout.ids_may_widen and not pa.types.is_null(partial_schema := types.type_of(values)):
        kind = id_type_of(partial_schema)
    if kind == pa.string():
        return arrow.strings([types.as_type(value, kind) for value in values])
    numbers = np.zeros(len(values), np.int64 if kind == pa.int64() else np.uint64)
    bounds = np.iinfo(numbers.dtype)
    for row, value in enumerate(values):
        if type(value) is int and bounds.min <= value <= bounds.max:
            numbers[row] = value
        elif value is not None:
            faults.setdefault(
                row,
                f"the id {excerpt(value)} is not a 64-bit integer as those of the first rows are; "
                "to read all ids as text, put the first one in quotes",
            )
    return arrow.from_numpy(numbers, np.array([value is not None for value in values], bool))
