"""A column, or a field inside one, as ``--column a.b`` names it."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.columns import Names, fold, listed
from beamjoin.values import nested
from beamjoin.values.arrow import Values


class MissingFieldError(InputError):
    """The error when some rows lack a nested field, which later ones may still have."""


@dataclass(frozen=True)
class Field:
    """Where a value lies in a row.

    Attributes:
        in_list: The path leads through a list.
        is_flattened: It is read as all its strings.
        expected: The type of the column if its rows are like the preview's, for formats that have no types.
    """

    column: str
    path: nested.Path = ()
    in_list: bool = False
    is_flattened: bool = False
    expected: pa.DataType | None = None

    @property
    def name(self) -> str:
        return ".".join((self.column, *self.path))

    def of(self, column: Values, shown: str = "a file") -> Values:
        try:
            values = nested.field_of(column, self.path)
        except KeyError:
            raise InputError(f"{shown} has no field {self.name!r}") from None
        return nested.flattened(values) if self.is_flattened else values


def field_named(name: str, names: Names, index: int, values: Values) -> Field:
    """What a name means in the column at this index, which holds these values."""
    column = names.names[index]
    rest = names.below(name)
    if rest is None:
        return Field(column)
    paths = nested.paths_in(values)
    spelt = {".".join(path): path for path in paths}
    alike = [path for each, path in spelt.items() if fold(each) == fold(rest)]
    if rest not in spelt and len(alike) != 1:
        known = f"its fields are {listed([f'{column}.{each}' for each in spelt])}" if spelt else "it has no fields"
        raise MissingFieldError(f"{names.shown} has no column {name!r}; {column!r} is a column, and {known}")
    path = spelt.get(rest) or alike[0]
    return Field(column, path, paths[path])
