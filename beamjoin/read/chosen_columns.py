"""Some columns of whole rows, or fields inside them, as ``--carry`` and ``--keep`` name them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from beamjoin.read.columns import Names
from beamjoin.read.fields import Field, MissingFieldError, field_named
from beamjoin.values import arrow


@dataclass(frozen=True)
class ChosenColumns:
    """The columns and nested fields that are wanted of rows that are read again.

    Attributes:
        read: The columns that must be read.
        schema: What is made of them.
        fields: Where each of those lies. None for whole rows, which stay as they are and keep their metadata.
    """

    read: pa.Schema
    schema: pa.Schema
    fields: tuple[Field, ...] | None = None

    @staticmethod
    def of(schema: pa.Schema, columns: Sequence[str] | None = None) -> ChosenColumns:
        """Whatever these names and patterns name in the schema, each once. None names whole rows."""
        if columns is None:
            return ChosenColumns(schema, schema)
        names = Names(schema.names, "the input")
        fields = tuple(dict.fromkeys(each for name in columns for each in _fields(name, names, schema)))
        read = pa.schema([schema.field(names.require(name)) for name in dict.fromkeys(each.column for each in fields)])
        empty = pa.Table.from_arrays([pa.nulls(0, kind) for kind in read.types], schema=read)
        return ChosenColumns(read, _table_of(fields, empty).schema, fields)

    def applied(self, table: pa.Table) -> pa.Table:
        if self.fields is None:
            return table.replace_schema_metadata(self.schema.metadata)
        return _table_of(self.fields, table)


def _table_of(fields: Sequence[Field], table: pa.Table) -> pa.Table:
    columns = [each.of(arrow.plain(table[each.column])) for each in fields]
    return pa.Table.from_arrays(columns, [each.name for each in fields])


def _fields(name: str, names: Names, schema: pa.Schema) -> Iterator[Field]:
    if names.is_pattern(name):
        yield from (Field(names.names[index]) for index in names.matching(name))
    elif names.has(name):
        index = names.root(name)
        try:
            yield field_named(name, names, index, pa.nulls(0, schema.field(index).type))
        except MissingFieldError:
            return
