"""Gathering the elements of a user's PCollection into columns of ids and points."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.transforms.window import GlobalWindows

from beamjoin import values
from beamjoin.core import parcels
from beamjoin.core.points import Kind, Points
from beamjoin.errors import InputError
from beamjoin.metrics import Metric
from beamjoin.runtime import steps
from beamjoin.transforms.rows import BLOCK_BYTES, ROW_BYTES, block_ranges
from beamjoin.values.arrow import from_numpy
from beamjoin.values.labels import blocking_keys_of

#: The only column of a table that carries whole elements, so that they come back as the objects they were.
PICKLED = "beamjoin.element"
_EXPECTED = "elements must be (id, value) pairs, or Arrow tables or record batches with the columns id and value"


@dataclass(frozen=True, eq=False)
class Batch(parcels.Parcel):
    """Some rows, in any order. ``points`` is None if all are empty, since such rows do not tell their shape."""

    ids: pa.Array
    points: Points | None
    empty: np.ndarray
    lengths: np.ndarray | None
    short_rows: int
    rows: pa.Table | None
    blocking_keys: np.ndarray | None = None

    def sizes(self) -> np.ndarray:
        """About how many bytes each row takes."""
        extra = ROW_BYTES + (0 if self.rows is None else self.rows.nbytes // len(self.ids))
        return extra + (np.zeros(len(self.ids), np.int64) if self.points is None else self.points.sizes())


class GatherBatches(steps.SitedFn):
    """Turns pairs and Arrow data into batches of about a block's size.

    ``carry`` says what a batch keeps of its rows: None, ``elements`` as they came, or Arrow ``tables``.
    """

    def __init__(self, metric: Metric, kind: Kind | None, carry: str | None, block_on: Sequence[str] = ()) -> None:
        super().__init__()
        self._metric = metric
        self._kind = kind
        self._carry = carry
        self._block_on = block_on

    def start_bundle(self) -> None:
        super().start_bundle()
        self._clear()

    def _clear(self) -> None:
        self._ids: list[Any] = []
        self._values: list[Any] = []
        self._pickles: list[bytes] = []
        self._bytes = 0

    def process(self, element: Any) -> Iterator[Any]:
        if isinstance(element, pa.Table | pa.RecordBatch):
            yield from self._from_table(pa.table(element))
            return
        if self._block_on:
            raise InputError(f"block_on names columns, so elements must be Arrow tables; got {repr(element)[:80]}")
        try:
            row_id, value = () if isinstance(element, str | bytes | dict | set) else element  # type: ignore[misc]
        except (TypeError, ValueError):
            raise InputError(f"{_EXPECTED}; got {repr(element)[:80]}") from None
        self._ids.append(row_id)
        self._values.append(value)
        if self._carry == "elements":
            self._pickles.append(_pickled(element))
        self._bytes += ROW_BYTES + _rough_size(value)
        if self._bytes >= BLOCK_BYTES:
            yield self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        if self._ids:
            yield GlobalWindows.windowed_value(self._flush())
        yield from super().finish_bundle()

    def _flush(self) -> Batch:
        try:
            ids = _plain_ids(pa.array(self._ids))
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(f"ids must be all 64-bit integers, all strings or all bytes: {error}") from None
        column = values.from_python(self._values)
        rows = None
        if self._carry == "elements":
            rows = pa.table({PICKLED: pa.array(self._pickles, pa.large_binary())})
        elif self._carry == "tables":
            rows = pa.table({"id": ids, "value": _as_arrow(column)})
        self._clear()
        return self._batch(ids, column, rows)

    def _from_table(self, table: pa.Table) -> Iterator[Batch]:
        names = ["id", "value"] if {"id", "value"} <= set(table.column_names) else table.column_names
        if len(names) != 2:
            raise InputError(f"{_EXPECTED}; got the columns {', '.join(names)}")
        for start, stop in block_ranges(np.full(len(table), table.nbytes // max(len(table), 1))):
            part = table.take(np.arange(start, stop))
            ids, column = (part[name].combine_chunks() for name in names)
            batch = self._batch(_plain_ids(ids), column, part if self._carry else None)
            yield self._in_blocking_keys(batch, part) if self._block_on else batch

    def _in_blocking_keys(self, batch: Batch, table: pa.Table) -> Batch:
        faults: dict[int, str] = {}
        blocking_keys, blank = blocking_keys_of([column_named(table, name) for name in self._block_on], faults)
        for index, cause in sorted(faults.items())[:1]:
            raise InputError(f"the element with id {batch.ids[index].as_py()!r}: {cause}")
        return replace(batch, empty=batch.empty | blank, blocking_keys=blocking_keys)

    def _batch(self, ids: pa.Array, column: Any, rows: pa.Table | None) -> Batch:
        if isinstance(column, pa.Array) and column.null_count == len(column):
            return Batch(ids, None, np.ones(len(ids), bool), None, 0, rows)
        found = values.to_points(column, self._kind or values.guess_kind(column, self._metric.kinds), self._metric)
        if found.faults:
            index, cause = found.faults[0]
            raise InputError(f"the element with id {ids[index].as_py()!r}: {cause}")
        points = None if found.empty.all() else found.points
        return Batch(ids, points, found.empty, found.lengths, found.short_rows, rows)


def column_named(table: pa.Table, name: str) -> pa.Array:
    if name not in table.column_names:
        found = "(id, value) pairs" if table.column_names == [PICKLED] else f"tables of {', '.join(table.column_names)}"
        raise InputError(f"the elements must be Arrow tables with a column {name!r}, but they are {found}")
    return table[name].combine_chunks()


def unpickled(table: pa.Table) -> Iterator[Any]:
    """The elements that a table of batches' rows stands for. Only this pipeline's own pickles reach here."""
    if table.column_names == [PICKLED]:
        yield from map(pickle.loads, table[PICKLED].to_pylist())
    elif len(table):
        yield table


def _pickled(element: Any) -> bytes:
    try:
        return pickle.dumps(element, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError):
        # Classes made inside a function need Beam's slower pickler.
        return cloudpickle.dumps(element)


def _rough_size(value: Any) -> int:
    return getattr(value, "nbytes", None) or (8 * len(value) if hasattr(value, "__len__") else 8)


def _plain_ids(ids: pa.Array) -> pa.Array:
    """Ids in one type for each sort of id, whichever type their batch had."""
    if pa.types.is_dictionary(ids.type):
        ids = ids.dictionary_decode()
    if ids.null_count:
        raise InputError("an id is None; every element needs an id of its own")
    if pa.types.is_integer(ids.type):
        return ids if ids.type == pa.uint64() else ids.cast(pa.int64())
    if ids.type in (pa.string(), pa.large_string(), pa.string_view()):
        return ids.cast(pa.string())
    if ids.type in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(ids.type):
        return ids.cast(pa.binary())
    raise InputError(f"ids must be integers, strings or bytes, got {ids.type}")


def _as_arrow(column: pa.Array | np.ndarray) -> pa.Array:
    if isinstance(column, pa.Array):
        return column
    return pa.array(column.tolist()) if column.dtype == object else from_numpy(column)


def blank_points(count: int, kind: Kind, width: int) -> Points:
    """Placeholders for empty rows."""
    if kind in ("vector", "bits"):
        return Points(kind, np.zeros((count, width), np.uint8))
    shape, dtype = {
        "curve": ((0, width), "f8"),
        "sparse": ((0, 2), "u8"),
        "string": ((0,), "u4"),
        "set": ((0,), "u8"),
    }[kind]
    return Points(kind, np.zeros(shape, dtype), np.zeros(count + 1, np.int64))
