"""What every batch of an input is read with, and the preview from which that is decided."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.read.columns import Names, decimal_of, fold, is_index, joined_numbers, joined_text, listed
from beamjoin.read.fields import Field
from beamjoin.read.options import ReadOptions
from beamjoin.values import arrow, bits
from beamjoin.values.arrow import Faults, Values
from beamjoin.values.labels import labels

#: No more rows than this are looked at in one preview.
PREVIEW_ROWS = 1000


@dataclass(frozen=True)
class Preview:
    """Some rows of one file, with all their columns.

    Attributes:
        schema: Of whole rows.
        is_free_text: The one column is a line or a document, in which "1,5" is two numbers.
        aside: Columns that lie outside the cells, as in a folder's name. They are compared only if they are named.
        has_header: The columns' names were taken from a row of cells.
    """

    shown: str
    schema: pa.Schema
    columns: Sequence[Values]
    is_free_text: bool = False
    aside: frozenset[str] = frozenset()
    has_header: bool = False


@dataclass(frozen=True)
class Layout:
    """What every batch of an input is read with.

    Attributes:
        id_column: None if the ids are row numbers, or lie in a nested field.
        ids_may_widen: ``id_type`` is that of some JSON rows, and a batch may give its ids another.
        joins_numbers: The compared columns hold one number each.
        decimal: The mark that the preview's file showed. Another file may have another.
        width: What `Points.width` must be, for vectors, bits and curves; the columns of sparse vectors.
        bit_count: The bits of a fingerprint, which may not fill its last byte.
        may_round: The numbers may be integers with more digits than float64 holds.
        patterns: Those that chose the compared columns. They must choose the same in every file.
        passed: The folded names of the columns that no pattern chooses.
        header: The names that were taken from a row of cells, if the user named none of them.
        schema: Of whole rows; None unless they are wanted.
        shows_no_value: No row that was looked at held a value, so ``kind`` is only a default.
        warnings: What suggests that the input may have been misread.
        sample: The preview's compared values. They stay in the process that looked at them.
    """

    options: ReadOptions
    compared: tuple[Field, ...]
    id_column: str | None
    id_type: pa.DataType
    kind: Kind
    block_on: tuple[Field, ...] = ()
    nested_id: Field | None = None
    ids_may_widen: bool = False
    joins_numbers: bool = False
    decimal: str | None = None
    notation: bits.Notation = "packed"
    width: int | None = None
    bit_count: int | None = None
    may_round: bool = False
    patterns: tuple[str, ...] = ()
    passed: frozenset[str] = frozenset()
    header: tuple[str, ...] = ()
    schema: pa.Schema | None = None
    shows_no_value: bool = False
    warnings: tuple[str, ...] = ()
    sample: Values | None = field(default=None, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"sample": None}

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of what is compared."""
        return tuple(each.name for each in self.compared)

    @property
    def has_ids(self) -> bool:
        return self.id_column is not None or self.nested_id is not None

    @property
    def _fields(self) -> list[Field]:
        return [*self.compared, *self.block_on, *filter(None, [self.nested_id])]

    @property
    def wanted(self) -> list[str]:
        """The columns that a format must read: the compared ones, those of the blocks, and last the id's."""
        return [*(each.column for each in self._fields), *([] if self.id_column is None else [self.id_column])]

    @property
    def expected(self) -> list[pa.DataType | None]:
        """The likely type of each wanted column, for formats that have none. None if no one type will do."""
        return [*(each.expected for each in self._fields), *([] if self.id_column is None else [self.id_type])]

    def without(self, names: Collection[str]) -> Layout:
        """For reading only: the same, but that these columns are not wanted."""
        return replace(
            self,
            compared=tuple(each for each in self.compared if each.column not in names),
            block_on=tuple(each for each in self.block_on if each.column not in names),
            id_column=None if self.id_column in names else self.id_column,
        )

    def check_names(self, names: Sequence[str], shown: str) -> None:
        """Refuse a file in which a pattern would choose a column that it did not choose in the first."""
        if not self.patterns:
            return
        known = self.passed | {fold(each.column) for each in self.compared}
        others = Names([name for name in names if fold(name) not in known and not is_index(name)], shown)
        if extra := [others.names[index] for pattern in self.patterns for index in others.matching(pattern)]:
            raise InputError(
                f"{shown} also has the column {listed(extra)}, which the first file lacks; "
                "name the columns that all files have with --column"
            )

    def check_fields(self, columns: Sequence[Values], shown: str) -> None:
        """Refuse a file whose types lack a nested field."""
        for each, column in zip(self._fields, columns, strict=False):
            if each.path:
                each.of(column[:0], shown)

    def combine(self, columns: Sequence[Values], faults: Faults, decimal: str | None = None) -> Values:
        """One value for each row, from the wanted columns.

        Args:
            decimal: The mark of the rows' file, or "" if it has none. By default the rows show it.
        """
        parts = [each.of(column) for each, column in zip(self.compared, columns, strict=False)]
        if self.joins_numbers:
            if decimal is None:
                decimal = self.options.decimal or decimal_of(parts, self.decimal)
            values = joined_numbers(parts, self.columns, decimal or None, faults)
        else:
            values = parts[0] if len(parts) == 1 else joined_text(parts, faults)
        return bits.rewritten(values, self.notation, faults)

    def block_on_values(self, columns: Sequence[Values]) -> list[Values]:
        return [each.of(column) for each, column in zip(self.block_on, columns[len(self.compared) :], strict=False)]

    def ids(self, columns: Sequence[Values], faults: Faults) -> pa.Array | None:
        """The id of each row, from the wanted columns. None if the rows' numbers are their ids."""
        if not self.has_ids:
            return None
        ids = columns[-1] if self.nested_id is None else self.nested_id.of(columns[-1])
        if isinstance(ids, np.ndarray) or (self.nested_id is not None and ids.type != self.id_type):
            ids = _typed(labels(ids, faults), self.id_type, faults)
        ids = arrow.plain(ids)
        if arrow.is_text(ids.type):
            ids = arrow.valid_text(ids, faults, "the id is not valid Unicode")
        name = self.id_column if self.nested_id is None else self.nested_id.name
        arrow.blame(faults, np.flatnonzero(~arrow.present(ids)), f"the row has no id in {name!r}")
        return ids if ids.type == self.id_type or self.ids_may_widen else ids.cast(self.id_type)


def _typed(ids: pa.Array, kind: pa.DataType, faults: Faults) -> pa.Array:
    """Ids that are text in the type of the first rows' ids, with null for each that does not fit it."""
    if arrow.is_text(kind):
        return ids
    try:
        return arrow.cast_as_spelt(ids, kind)
    except pa.ArrowInvalid:
        if len(ids) == 1:
            faults.setdefault(0, f"the id {ids[0].as_py()!r} is not of the type {kind}, as those of the first rows are")
            return pa.nulls(1, kind)
    middle, later = len(ids) // 2, Faults()
    halves = [_typed(ids[:middle], kind, faults), _typed(ids[middle:], kind, later)]
    for row, cause in later.items():
        faults.setdefault(middle + row, cause)
    return pa.concat_arrays(halves)
