"""The steps that all formats share: a batch is read into rows, and those become a parsed batch of points."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from beamjoin.core.points import Points, ranges
from beamjoin.errors import InputError
from beamjoin.read.columns import Names
from beamjoin.read.layout import Layout
from beamjoin.read.options import BadRowError
from beamjoin.values import arrow, sparse, to_points
from beamjoin.values.arrow import Faults, Values
from beamjoin.values.convert import good_rows
from beamjoin.values.labels import blocking_keys_of
from beamjoin.values.objects import coerce

if TYPE_CHECKING:
    from beamjoin.metrics import Metric

BAD_ROWS_SCHEMA = pa.schema(
    [("file", pa.large_string()), ("line", pa.int64()), ("reason", pa.large_string()), ("text", pa.large_string())]
)
#: A `Rows.unit` for formats that have no lines.
ROW_FROM_ZERO = ", row {} (counting from 0)"


@dataclass(frozen=True, eq=False)
class ParsedBatch:
    """Consecutive rows of an input. Every array holds the good rows only.

    Attributes:
        ids: None if the rows' numbers are their ids.
        empty: Which rows match nothing.
        lengths: The characters in each text.
        short_rows: How many texts were shorter than one token.
        rows_read: The good rows and the bad.
        positions: Each good row's position among those read, if some were bad.
        bad: The bad rows, in `BAD_ROWS_SCHEMA`.
        blocking_keys: As in a Block.
    """

    ids: pa.Array | None
    points: Points
    empty: np.ndarray
    lengths: np.ndarray | None
    short_rows: int
    rows_read: int
    positions: np.ndarray | None = None
    bad: pa.Table | None = None
    blocking_keys: np.ndarray | None = None


class Members(NamedTuple):
    """The input's own rows, where a run of them makes one row to compare."""

    offsets: np.ndarray
    table: pa.Table
    raw: pa.Array | None

    def positions(self, runs: np.ndarray) -> pa.Array:
        """Of all the rows of these runs."""
        return arrow.from_numpy(ranges(self.offsets[runs], np.diff(self.offsets)[runs]))


@dataclass
class Rows:
    """What a format reads from a batch. Every array has an entry for every row, with anything in a bad row's place.

    Attributes:
        columns: The columns that `Layout.wanted` names.
        locate: A row's file, and its line or its row number there.
        text: A row as the user wrote it.
        unit: How a message words the number that `locate` gives.
        decimal: The decimal mark that the file's first rows show, or "" for none. If None, these rows show it.
        values, blocks, ids: What would else be made of ``columns``, for rows that are curves.
    """

    columns: Sequence[Values]
    locate: Callable[[int], tuple[str, int]]
    text: Callable[[int], bytes | str]
    faults: Faults = field(default_factory=dict)
    table: pa.Table | None = None
    raw: pa.Array | None = None
    unit: str = ", line {}"
    decimal: str | None = None
    values: Values | None = None
    block_on: Sequence[Values] = ()
    ids: pa.Array | None = None
    members: Members | None = None

    def compared(self, layout: Layout) -> Values:
        return layout.combine(self.columns, self.faults, self.decimal) if self.values is None else self.values


class RawBatch(Protocol):
    """Some rows of an input in their own format. A batch can be pickled."""

    def read(self, layout: Layout) -> Rows: ...


@dataclass(frozen=True, eq=False)
class Batch:
    """A few megabytes of whole rows, which any thread or worker can parse."""

    raw: RawBatch
    layout: Layout

    def parse(self, metric: Metric) -> ParsedBatch:
        """Raise InputError for the first bad row, unless the options say to set bad rows aside."""
        layout, options = self.layout, self.layout.options
        rows = self.raw.read(layout)
        ids = layout.ids(rows.columns, rows.faults) if rows.values is None else rows.ids
        values = rows.compared(layout)
        blocking_keys = blank = None
        if layout.block_on:
            blocking_keys, blank = blocking_keys_of(rows.block_on or layout.block_on_values(rows.columns), rows.faults)
        written = rows.text if layout.may_round else None
        points, empty, lengths, short_rows, faults = to_points(
            values, layout.kind, metric, layout.width, rows.faults, written
        )
        if faults and not options.skip_bad:
            shown, number = rows.locate(faults[0][0])
            raise BadRowError(f"{shown}{rows.unit.format(number)}: {faults[0][1]}")

        positions = bad = None
        if faults:
            positions, bad = np.flatnonzero(good_rows(len(values), dict(faults))), _bad_table(rows, faults)
            ids = None if ids is None else ids.take(arrow.from_numpy(positions))
        if blocking_keys is not None and blank is not None:
            good = slice(None) if positions is None else positions
            blocking_keys, empty = blocking_keys[good], empty | blank[good]
        return ParsedBatch(ids, points, empty, lengths, short_rows, len(values), positions, bad, blocking_keys)

    def values(self) -> pa.Array:
        """What is compared in every row that was read, with anything in a bad row's place."""
        return _in_arrow(self.raw.read(self.layout).compared(self.layout), self.layout)


def _in_arrow(values: Values, layout: Layout) -> pa.Array:
    if layout.kind != "text" and sparse.are_sparse(values):
        entries = sparse.entries_of(values, {})
        return entries.sets() if layout.kind == "set" else entries.as_arrow()
    if not isinstance(values, np.ndarray):
        return arrow.stored(values)
    kind = "vector" if layout.kind == "sparse" else layout.kind
    return coerce(values, kind, {}) if values.dtype == object else arrow.from_numpy(values)


def _readable(text: bytes | str) -> str:
    data = text.encode(errors="backslashreplace") if isinstance(text, str) else text
    return data.decode(errors="backslashreplace")


def _bad_table(rows: Rows, faults: list[tuple[int, str]]) -> pa.Table:
    located = [rows.locate(row) for row, _ in faults]
    columns = [
        arrow.strings([_readable(shown) for shown, _ in located]),
        arrow.from_numpy(np.array([number for _, number in located], np.int64)),
        arrow.strings([_readable(cause) for _, cause in faults]),
        arrow.strings([_readable(rows.text(row)) for row, _ in faults]),
    ]
    return pa.Table.from_arrays(columns, schema=BAD_ROWS_SCHEMA)


def conform(table: pa.Table, schema: pa.Schema, shown: str) -> pa.Table:
    """One file's rows under the schema of the whole input: in its order, with nulls for columns that the file lacks."""
    if table.schema.names == schema.names:
        found: list[int | None] = list(range(len(schema)))
    else:
        names = Names(table.schema.names, shown)
        found = [names.find(name) for name in schema.names]
    columns = []
    for index, wanted in zip(found, schema, strict=True):
        column = pa.nulls(len(table), wanted.type) if index is None else table.column(index)
        columns.append(column if column.type == wanted.type else converted(column, wanted, shown))
    return pa.Table.from_arrays(columns, schema=schema)


def converted(column: pa.ChunkedArray | pa.Array, wanted: pa.Field, shown: str, are_ids: bool = False) -> pa.Array:
    """A column in the type that the input's other files give it, if that changes no value, nor an id's spelling."""
    try:
        plain = arrow.plain(column)
        return arrow.cast_as_spelt(plain, wanted.type) if are_ids else plain.cast(wanted.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        raise InputError(
            f"{shown}: the column {wanted.name!r} has the type {column.type}, but {wanted.type} in another file"
        ) from None


def whole_schema(schemas: Sequence[pa.Schema], shown: str) -> pa.Schema:
    """The columns of all these files, in the order in which they first appear."""
    fields = list(schemas[0])
    for schema in schemas[1:]:
        if schema.equals(schemas[0]):
            continue
        names = Names([known.name for known in fields], shown)
        for other in schema:
            if (index := names.find(other.name)) is None:
                fields.append(other)
            elif fields[index].type != other.type:
                fields[index] = _promoted(fields[index], other, shown)
    return pa.schema([each.with_nullable(True) for each in fields])


def _promoted(one: pa.Field, other: pa.Field, shown: str) -> pa.Field:
    try:
        pair = [pa.schema([(one.name, arrow.plain_type(each.type))]) for each in (one, other)]
        return pa.unify_schemas(pair, promote_options="permissive").field(0)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        raise InputError(
            f"{shown}: the column {one.name!r} is {one.type} in one file and {other.type} in another"
        ) from None


@dataclass(frozen=True, eq=False)
class TableBatch:
    """Rows that are in Arrow already. `numbers` has each row's number in its file."""

    table: pa.Table
    shown: str
    numbers: Sequence[int]
    unit: str = ROW_FROM_ZERO

    def read(self, layout: Layout) -> Rows:
        names = Names(self.table.schema.names, self.shown)
        layout.check_names(names.names, self.shown)
        columns = [arrow.plain(self.table.column(names.require(name))) for name in layout.wanted]
        layout.check_fields(columns, self.shown)
        if layout.id_column is not None and columns[-1].type != layout.id_type:
            columns[-1] = converted(columns[-1], pa.field(layout.id_column, layout.id_type), self.shown, are_ids=True)
        table = None if layout.schema is None else conform(self.table, layout.schema, self.shown)
        return Rows(columns, lambda row: (self.shown, self.numbers[row]), self._text, table=table, unit=self.unit)

    def _text(self, row: int) -> str:
        cells = {}
        for name, column in zip(self.table.schema.names, self.table.slice(row, 1).columns, strict=True):
            try:
                cells[name] = column[0].as_py()
            except (ValueError, OverflowError):
                cells[name] = column.to_string()
        return json.dumps(cells, ensure_ascii=False, default=str)
