"""The step that gathers the elements of a user's PCollection into columns of ids and points."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin import values
from beamjoin.core.columns import Columns
from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.pickles import SignedPickles
from beamjoin.exchange.step import BundleStep, Results
from beamjoin.metrics import Metric
from beamjoin.read.columns import joined_numbers, joined_text
from beamjoin.transforms import rows
from beamjoin.transforms.shapes import EXPECTED, Fields
from beamjoin.values.arrow import Faults, Values, from_numpy
from beamjoin.values.forms import form_of
from beamjoin.values.labels import blocking_keys_of

#: The column of whole rows that has the elements' pickles, so that they come back as the objects they were.
PICKLED = "beamjoin.element"


class Gathered(NamedTuple):
    """Some elements, in any order.

    Attributes:
        columns: Those of a Block, and the rows' ``sizes``. Rows that are all empty have no ``points``, nor any shape.
        whole: The rows as they came, if they are to be given back.
    """

    columns: Columns
    short_rows: int
    whole: pa.Table | None


@dataclasses.dataclass
class Gather(BundleStep):
    """The step that turns pairs, rows and Arrow data into about a block's worth of rows at a time.

    Attributes:
        declared: The fields in the PCollection's schema, which also name those of its plain tuples.
        keeps: Whether to keep the ``elements`` as they came, or as Arrow ``tables``, or not at all.
        emit: A step on each Gathered, whose results are this one's.
    """

    metric: Metric
    kind: Kind | None
    fields: Fields
    declared: tuple[str, ...] | None
    keeps: Literal["elements", "tables"] | None
    pickles: SignedPickles
    emit: Callable[[ExecutionContext, Gathered], Results]

    def __post_init__(self) -> None:
        self._names: tuple[str, ...] | None = None
        self._cells, self._pickled, self._bytes = list[tuple[Any, ...]](), list[bytes](), 0

    def __call__(self, context: ExecutionContext, element: Any) -> Iterator[Any]:
        block_bytes = context.scaled(rows.BLOCK_BYTES)
        if isinstance(element, pa.Table | pa.RecordBatch):
            table = pa.table(element)
            fields = self.fields.among(table.column_names)
            for start, stop in rows.block_ranges(np.full(len(table), table.nbytes // max(len(table), 1)), block_bytes):
                part = table.slice(start, stop - start)
                used = {name: part[name].combine_chunks() for name in _used(fields)}
                yield from self.emit(context, self._gathered(fields, used, part if self.keeps else None))
            return
        names, cells = _taken_apart(element, self.declared)
        if names != self._names or self._bytes >= block_bytes:
            yield from self.finish(context)
        self._names = names
        self._cells.append(cells)
        if self.keeps == "elements":
            self._pickled.append(self.pickles.dumps(element))
        self._bytes += rows.ROW_BYTES + sum(map(_rough_size, cells))

    def finish(self, context: ExecutionContext) -> Results:
        if not self._cells:
            return ()
        fields = self.fields.among(self._names)
        cells = dict(zip(self._names or ("id", "value"), zip(*self._cells, strict=True), strict=True))
        used = {name: values.from_python(cells[name]) for name in (*fields.columns, *fields.block_on)}
        try:
            used[str(fields.id_column)] = _plain_ids(pa.array(cells[str(fields.id_column)]))
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(f"ids must be all 64-bit integers, all strings or all bytes: {error}") from None
        whole = None
        if self.keeps is not None:
            names = list(cells) if self.keeps == "tables" else [fields.keep] if fields.keep else []
            whole = {name: _as_arrow(name, used.get(name, cells[name])) for name in names}
            whole |= {PICKLED: pa.array(self._pickled, pa.large_binary())} if self._pickled else {}
        self._cells, self._pickled, self._bytes = [], [], 0
        return self.emit(context, self._gathered(fields, used, None if whole is None else pa.table(whole)))

    def _gathered(self, fields: Fields, used: dict[str, Values], whole: pa.Table | None) -> Gathered:
        ids, faults, short_rows = _plain_ids(used[str(fields.id_column)]), Faults(), 0
        parts = [used[name] for name in fields.columns]
        if len(parts) == 1:
            column = parts[0]
        elif self.kind == "text" or (self.kind is None and "text" in map(form_of, parts)):
            column = joined_text(parts, faults)
        else:
            column = joined_numbers(parts, fields.columns, None, faults)
        sizes = np.full(len(ids), rows.ROW_BYTES + (0 if whole is None else whole.nbytes // len(ids)))
        columns = Columns(ids=ids, empty=np.ones(len(ids), bool), sizes=sizes)
        if not (isinstance(column, pa.Array) and column.null_count == len(column)):
            found = values.to_points(column, self.kind or values.guess_kind(column, self.metric.kinds), self.metric)
            faults, short_rows = dict(found.faults) | faults, found.short_rows
            columns = columns.changed(empty=found.empty, lengths=found.lengths)
            if not faults and not found.empty.all():
                columns = columns.changed(points=found.points, sizes=sizes + found.points.sizes())
        if fields.block_on and not faults:
            keys, blank = blocking_keys_of([used[name] for name in fields.block_on], faults)
            columns = columns.changed(empty=columns["empty"] | blank, blocking_keys=keys)
        if faults:
            raise InputError(f"the element with id {ids[min(faults)].as_py()!r}: {faults[min(faults)]}")
        return Gathered(columns, short_rows, whole)


def _used(fields: Fields) -> list[str]:
    return [str(fields.id_column), *fields.columns, *fields.block_on]


def _taken_apart(element: Any, declared: tuple[str, ...] | None) -> tuple[tuple[str, ...] | None, tuple[Any, ...]]:
    """An element's field names, or None if it is a pair, and its values."""
    if type(element) is tuple and len(element) == 2 and declared is None:  # the usual case, without the slower tests
        return None, element
    if isinstance(element, dict | beam.Row):
        named = element if isinstance(element, dict) else element.as_dict()
        return tuple(map(str, named)), tuple(named.values())
    if dataclasses.is_dataclass(element):
        names = tuple(field.name for field in dataclasses.fields(element))
        return names, tuple(getattr(element, name) for name in names)
    own = getattr(element, "_fields", declared)
    cells = tuple(element) if hasattr(element, "__iter__") and not isinstance(element, str | bytes | set) else ()
    if len(cells) != (2 if own is None else len(own)):
        raise InputError(f"{EXPECTED}; got {repr(element)[:80]}")
    return own, cells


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


def _as_arrow(name: str, column: Values | Sequence[Any]) -> pa.Array:
    if isinstance(column, np.ndarray) and column.dtype != object:
        return from_numpy(column)
    try:
        return column if isinstance(column, pa.Array) else pa.array(list(column))
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(f"the field {name!r} must have one type in all elements: {error}") from None
