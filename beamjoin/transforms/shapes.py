"""Which fields of a user's elements are used, and the checks that their type allows while the pipeline is built."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, ForwardRef, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import typehints
from apache_beam.typehints.row_type import RowTypeConstraint

from beamjoin.core.block import Block
from beamjoin.errors import LOG, InputError
from beamjoin.read.columns import Names, fold, listed

EXPECTED = "elements must be (id, value) pairs, rows with named fields, or Arrow tables or record batches"
_LIKE_AN_ID = re.compile(r"\b(id|key|sku|uuid|guid|pk)$")
_NO_IDS = (float, np.float32, np.float64, bool)


@dataclasses.dataclass(frozen=True)
class Fields:
    """The names of the fields that a transform uses: first as the user gave them, and after `among` exactly.

    Attributes:
        columns: What is compared.
        keep: The column of Deduplicate's max or min.
    """

    columns: tuple[str, ...] = ()
    id_column: str | None = None
    block_on: tuple[str, ...] = ()
    keep: str | None = None

    def among(self, fields: Sequence[str] | None) -> Fields:
        """These fields in an element that has those, or in an (id, value) pair if None."""
        if fields is None:
            for name in filter(None, [*self.columns, self.id_column, *self.block_on, self.keep]):
                raise InputError(
                    f"the elements must be rows or Arrow tables with a column {name!r}, but they are (id, value) pairs"
                )
            return Fields(("value",), "id")
        names = Names(fields, "an element")

        def exact(name: str | None) -> str | None:
            return None if name is None else fields[names.require(name)]

        id_column = exact(self.id_column or ("id" if names.has("id") else None))
        found = Fields((), id_column, tuple(fields[names.require(name)] for name in self.block_on), exact(self.keep))
        used = [fields.index(name) for name in (id_column, *found.block_on) if name]
        wanted = self.columns or (["value"] if names.has("value") and id_column != exact("value") else [])
        expanded = (names.expand(name, used) if "*" in name else [names.require(name)] for name in wanted)
        columns = [fields[index] for each in expanded for index in each]
        others = [name for index, name in enumerate(fields) if index not in used and name not in columns]
        others = [name for name in others if name != found.keep] or others
        if len(others) == 1 and bool(id_column) != bool(columns):
            id_column, columns = id_column or others[0], columns or others
        elif len(fields) == len(others) == 2:
            id_column, columns = _by_position(*fields)
        if not id_column or not columns:
            missing = " and ".join(["column"] * (not columns) + ["id_column"] * (not id_column))
            raise InputError(f"the elements have the fields {listed(fields)}; say which to use with {missing}")
        return dataclasses.replace(found, columns=tuple(columns), id_column=id_column)


def _by_position(first: str, second: str) -> tuple[str, list[str]]:
    """Two fields of which none was named are an (id, value) pair, unless their names say the opposite."""
    if not _LIKE_AN_ID.search(fold(first)):
        if _LIKE_AN_ID.search(fold(second)):
            raise InputError(
                f"the elements have the fields {first!r} and {second!r}; say which is which, as in "
                f"column={first!r}, id_column={second!r}"
            )
        LOG.warning(f"taking {first!r} as the id and comparing {second!r}; name them with id_column and column")
    return first, [second]


def _typed_fields(elements: beam.PCollection) -> dict[str, Any] | None:
    """The type of each field, if the PCollection has a schema."""
    hint = elements.element_type
    if isinstance(hint, RowTypeConstraint):
        return dict(hint._fields)
    if dataclasses.is_dataclass(hint) and hint is not Block:
        return {field.name: field.type for field in dataclasses.fields(hint)}
    if isinstance(hint, type) and issubclass(hint, tuple) and hasattr(hint, "_fields"):
        return {name: getattr(hint, "__annotations__", {}).get(name, Any) for name in hint._fields}
    return None


class CheckedInput(NamedTuple):
    """A PCollection with what its type hint tells.

    Attributes:
        fields: Those to use. They are exact if the PCollection has a schema, whose fields are then ``declared``.
        id_type: int, str, bytes or Any.
    """

    elements: beam.PCollection
    fields: Fields
    declared: tuple[str, ...] | None
    id_type: Any


def checked(elements: beam.PCollection, fields: Fields) -> CheckedInput:
    """Raises InputError if the PCollection's windows or its type hint show a wrong shape."""
    _check_whole_batch(elements)
    hint, typed, id_hint = typehints.normalize(elements.element_type or Any), _typed_fields(elements), Any
    if typed is not None:
        fields = fields.among(list(typed))
        id_hint = typed[str(fields.id_column)]
    elif isinstance(hint, typehints.TupleConstraint):
        if len(hint.tuple_types) != 2:
            raise InputError(f"{EXPECTED}, but these are tuples of {len(hint.tuple_types)}")
        fields.among(None)
        id_hint = hint.tuple_types[0]
    elif hint in (str, bytes, int, float):
        raise InputError(f"{EXPECTED}, but these are {hint.__name__}")
    return CheckedInput(elements, fields, None if typed is None else tuple(typed), _checked_id_type(id_hint))


def _checked_id_type(hint: Any) -> Any:
    found = Any if isinstance(hint, str | ForwardRef) else typehints.normalize(hint)
    # An id is never None, but a schema's fields are often optional all the same.
    found = typehints.get_concrete_type_from_nullable(found) if typehints.is_nullable(found) else found
    if found in _NO_IDS or isinstance(found, typehints.IndexableTypeConstraint) or found is np.ndarray:
        raise InputError(f"ids must be integers, strings or bytes, got {getattr(found, '__name__', found)}")
    # A schema names its integers by NumPy's types.
    return int if found in (np.int8, np.int16, np.int32, np.int64) else found if found in (int, str, bytes) else Any


def _check_whole_batch(elements: beam.PCollection) -> None:
    """Refuse a PCollection that would not arrive as one whole, since pairs across its parts would be missed."""
    if not isinstance(elements, beam.PCollection):
        raise InputError(f"expected a PCollection, or a tuple of two, got {type(elements).__name__}")
    if not elements.is_bounded:
        raise InputError("beamjoin compares whole data sets, but this PCollection is unbounded")
    if not elements.windowing.is_default():
        windows = elements.windowing.windowfn
        found = "a trigger" if isinstance(windows, GlobalWindows) else type(windows).__name__
        raise InputError(
            f"beamjoin compares whole data sets in the global window, but this PCollection has {found}; "
            "apply beam.WindowInto(beam.window.GlobalWindows()) first to join across windows"
        )
