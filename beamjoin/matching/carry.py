"""Adds the inputs' columns to a result. They are read again at the end, for the rows that are in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, take_ids
from beamjoin.core.columns import Columns
from beamjoin.errors import InputError
from beamjoin.exchange.blocks import BlockIndex
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import check_counts
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.messages import Hold, Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.store import Ref
from beamjoin.matching.matches import NOBODY, Matches, or_null
from beamjoin.matching.names import Naming
from beamjoin.read.columns import listed
from beamjoin.read.second_pass import Selection
from beamjoin.values import arrow

if TYPE_CHECKING:
    from beamjoin.read.source import Source

#: Adds the steps from Selections to (first row, table, note), for an input's number and some of its columns.
Fetch = Callable[[Graph, beam.PCollection, int, Sequence[str]], beam.PCollection]
#: For each input, the channel of the rows that ranges ask for, and that of the answers.
_ASKED, _CELLS = ("wanted left rows", "wanted right rows"), ("carried left rows", "carried right rows")
_ANSWER_BYTES = 32 << 20


@dataclass(frozen=True)
class Carried:
    """The columns that a result shows.

    Attributes:
        schemas: What each input has of them, as far as is known before it is read.
        pair_bytes: About the size of the input that has the left rows, and of that with the right ones.
    """

    names: Sequence[str]
    schemas: Sequence[pa.Schema]
    naming: Naming
    pair_bytes: Sequence[int]

    @staticmethod
    def of(names: Sequence[str], sources: Sequence[Source], in_pairs: bool) -> Carried | None:
        """None if there are no names. Raises InputError for a name that no input has."""
        if not names:
            return None
        order: list[str] = []
        for name in names:
            if not (found := [column for source in sources for column in source.schema_of([name]).names]):
                known = dict.fromkeys(column for source in sources for column in source.schema_of(None).names)
                raise InputError(f"cannot carry {name!r}: no input has such a column; there are {listed(list(known))}")
            order += [column.casefold() for column in found]
        sides = (sources[0], sources[-1]) if in_pairs else sources
        naming = Naming(("left_", "right_") if in_pairs else ("",), tuple(s.id_column for s in sides), tuple(order))
        schemas = [source.schema_of(names) for source in sources]
        return Carried(names, schemas, naming, [source.file_bytes for source in sides])

    def added_to(self, schema: pa.Schema) -> pa.Schema:
        sides = [self.schemas[0], self.schemas[-1]][: len(self.naming.prefixes)]
        return _widened(schema.empty_table(), [_nulls(side, 0) for side in sides], self.naming).schema


@dataclass(frozen=True)
class Carry:
    """The columns to carry, and the way to read them."""

    carried: Carried
    fetch: Fetch

    def to_matches(self, graph: Graph, matches: beam.PCollection, index: Broadcast) -> beam.PCollection:
        """From (range, Matches) to (range, table). A range asks the blocks for each of its rows once."""
        carried = self.carried
        sides = [side for side, schema in enumerate(carried.schemas) if len(schema)]
        stored = graph.plain_step("StoreMatches", matches, _store)
        asked = graph.step("Ask", stored, partial(_ask, sides, len(carried.schemas)), index, outputs=_ASKED)
        streams = [asked.main]
        for side in sides:
            name = _ASKED[side]
            selections = exchange(graph, f"Select{side}", [asked[name]], partial(_select, name), reads=[name]).main
            fetched = self.fetch(graph.scope(f"Fetch{side}"), selections, side, carried.names)
            streams.append(graph.step(f"Answer{side}", fetched, partial(_answer, _CELLS[side])).main)
        add = partial(_with_columns, carried.schemas, carried.naming)
        return exchange(graph, "AddColumns", streams, add, reads=["matches", *_CELLS]).main

    def to_rows(self, graph: Graph, tables: beam.PCollection) -> beam.PCollection:
        """From (block id, table) for whole blocks of the first input, to the same with the carried columns."""
        selections = graph.plain_step("Select", tables, _whole_block)
        fetched = self.fetch(graph.scope("Fetch"), selections, 0, self.carried.names)
        return graph.step("AddColumns", fetched, partial(_side_by_side, self.carried.naming)).main


def _store(context: ExecutionContext, keyed: tuple[int, Matches]) -> Iterator[tuple[Any, ...]]:
    first, matches = keyed
    yield first, *context.store.put_all([Columns(left=matches.left_rows, right=matches.right_rows), matches.table])


def _ask(
    sides: list[int], inputs: int, context: ExecutionContext, stored: tuple[Any, ...], index: BlockIndex
) -> Iterator[Send | Hold]:
    first, rows = stored[0], context.store.get(stored[1])
    partners, counts = np.unique(rows["right"][rows["right"] != NOBODY]), [0, 0]
    for side in sides:
        if side == 0:
            wanted = np.union1d(rows["left"], partners) if inputs == 1 else np.unique(rows["left"])
        else:
            # Only rows show all of an input's columns and types, and a range of nulls needs the same as the others.
            wanted = partners if len(partners) else RIGHT + np.arange(min(index.rows[1], 1))
        counts[side] = len(wanted)
        yield Send(_ASKED[side], Columns(rows=wanted), index.block_of(wanted), first, with_sender=True)
    yield Hold("matches", first, (*stored[1:], counts))


def _select(channel: str, context: ExecutionContext, inbox: Inbox) -> Iterator[Selection]:
    asked = inbox.rows(channel)
    assert asked is not None
    note = context.store.put(asked, once=True)
    yield Selection.put(context.store, inbox.key % RIGHT, np.unique(asked["rows"]) - inbox.key, note)


def _answer(channel: str, context: ExecutionContext, fetched: tuple[int, pa.Table, Ref[Columns]]) -> Iterator[Send]:
    table, asked = fetched[1], context.store.get(fetched[2])
    rows, index = np.unique(asked["rows"], return_inverse=True)
    check_counts("carried rows", len(rows), len(table))
    # Many ranges may want the same long rows, so the copies are made a block's worth at a time.
    cells, order = arrow.structs(table), np.argsort(asked["sender"], kind="stable")
    for own in np.array_split(order, max(table.nbytes * len(order) // len(rows) // _ANSWER_BYTES, 1)):
        yield Send(channel, Columns(rows=asked["rows"][own], cells=take_ids(cells, index[own])), asked["sender"][own])


def _with_columns(
    schemas: Sequence[pa.Schema], naming: Naming, context: ExecutionContext, inbox: Inbox
) -> Iterator[tuple[int, pa.Table]]:
    context.status.advance("adding the carried columns")
    *refs, counts = inbox.value("matches")
    (rows, table), answers = context.store.get_all(refs), [inbox.rows(name) for name in _CELLS[: len(schemas)]]
    for count, answer in zip(counts, answers, strict=False):
        check_counts("carried rows", count, len(answer or ()))
    sides = [_looked_up(rows["left"], answers[0], schemas[0]), _looked_up(rows["right"], answers[-1], schemas[-1])]
    yield inbox.key, _widened(table, sides, naming)


def _looked_up(rows: np.ndarray, answer: Columns | None, schema: pa.Schema) -> pa.Table:
    if answer is None:
        return _nulls(schema, len(rows))
    order = np.argsort(answer["rows"])
    index = np.where(rows == NOBODY, NOBODY, order[np.searchsorted(answer["rows"][order], rows)])
    cells = answer["cells"]
    columns = [or_null(cells.field(position), index) for position in range(cells.type.num_fields)]
    return pa.Table.from_arrays(columns, schema=pa.schema(cells.type))


def _whole_block(context: ExecutionContext, keyed: tuple[int, pa.Table]) -> Iterator[Selection]:
    first_row, table = keyed
    yield Selection.put(context.store, first_row, np.ones(len(table), bool), context.store.put(table, once=True))


def _side_by_side(
    naming: Naming, context: ExecutionContext, fetched: tuple[int, pa.Table, Ref[pa.Table]]
) -> Iterator[tuple[int, pa.Table]]:
    table = context.store.get(fetched[2])
    check_counts("carried rows", len(table), len(fetched[1]))
    yield fetched[0], _widened(table, [fetched[1]], naming)


def _nulls(schema: pa.Schema, rows: int) -> pa.Table:
    return pa.Table.from_arrays([pa.nulls(rows, field.type) for field in schema], schema=schema)


def _widened(table: pa.Table, sides: Sequence[pa.Table], naming: Naming) -> pa.Table:
    added = naming.columns(table.column_names, [side.column_names for side in sides])
    fields = [sides[side].field(position).with_name(name).with_nullable(True) for name, side, position in added]
    columns = [sides[side].column(position) for _, side, position in added]
    return pa.Table.from_arrays([*table.columns, *columns], schema=pa.schema([*table.schema, *fields]))
