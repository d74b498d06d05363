"""Finding the columns that a user named, and making one value of several."""

from __future__ import annotations

import fnmatch
import functools
import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from beamjoin.errors import LOG, InputError
from beamjoin.values import arrow, nested
from beamjoin.values.arrow import Faults, Values, blame
from beamjoin.values.convert import texts
from beamjoin.values.forms import form_of, texts_of, written_form
from beamjoin.values.numbers import UnfitError, cast_cells, guess_decimal, is_ambiguous, is_flag
from beamjoin.values.objects import is_missing, number_of

_PANDAS_INDEX = re.compile(r"__index_level_\d+__|Unnamed: \d+|\s*")


def is_index(name: str) -> bool:
    """Whether pandas gave this name to an index that had none."""
    return bool(_PANDAS_INDEX.fullmatch(name))


@functools.lru_cache(maxsize=1 << 14)
def fold(name: str) -> str:
    """A name without its case, and with underscores, hyphens and spaces taken as alike."""
    folded = unicodedata.normalize("NFKC", name).casefold().replace("\ufeff", "")
    return re.sub(r"[\s_-]+", " ", folded.strip())


def listed(names: Sequence[str]) -> str:
    shown = [repr(name[:60]) for name in names[:30]]
    return ", ".join(shown) + (f" and {len(names) - 30:,} more" if len(names) > 30 else "")


class Names:
    """The column names of one file. An exact name wins over one that differs in case or spaces."""

    def __init__(self, names: Sequence[str], shown: str) -> None:
        self.names = names
        self.shown = shown
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            self._exact.setdefault(name, []).append(index)
            self._folded.setdefault(fold(name), []).append(index)

    def find(self, name: str) -> int | None:
        found = self._exact.get(name) or self._folded.get(fold(name), [])
        if len(found) > 1:
            alike = listed([self.names[index] for index in found])
            raise InputError(f"{self.shown} has several columns called {name!r}: {alike}; rename all but one")
        return found[0] if found else None

    def require(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            raise InputError(f"{self.shown} has no column {name!r}; its columns are {listed(self.names)}")
        return index

    def root(self, name: str) -> int:
        """The column of this name, or else the one in which ``a.b`` is a field."""
        return self.require(self._parted(name)[0])

    def below(self, name: str) -> str | None:
        """What the name says beyond its `root`."""
        return self._parted(name)[1]

    def _parted(self, name: str) -> tuple[str, str | None]:
        head = name
        while fold(head) not in self._folded and "." in head:
            head = head.rpartition(".")[0]
        return (head, name[len(head) + 1 :]) if head != name and fold(head) in self._folded else (name, None)

    def is_pattern(self, name: str) -> bool:
        return "*" in name and self.find(name) is None

    def matching(self, pattern: str) -> list[int]:
        compiled = re.compile(fnmatch.translate(fold(pattern)))
        return [index for index, each in enumerate(self.names) if compiled.match(fold(each))]

    def expand(self, name: str, passed: Collection[int] | None = None) -> list[int]:
        """The `root` of a name, or else the columns that match it as a pattern, but for those `passed` over."""
        matches = self.matching(name) if self.is_pattern(name) else []
        found = [index for index in matches if index not in (passed or ()) and not is_index(self.names[index])]
        return found or [self.require(name) if "*" in name else self.root(name)]

    def has(self, name: str, or_root: bool = True) -> bool:
        if "*" in name:
            return any(fnmatch.fnmatchcase(each, fold(name)) for each in self._folded)
        return fold(self._parted(name)[0] if or_root else name) in self._folded


def holds_numbers(values: Values, or_flags: bool = False) -> bool:
    """Whether the column has one number in each row, as a number or as text. A flag is true or false."""
    form = form_of(values)
    if form == "text":
        return written_form(values) == "numbers" or (or_flags and all(map(is_flag, texts_of(values) or [""])))
    if or_flags and form == "values of another type":
        return all(isinstance(value, bool) or value is None for value in values[:20].tolist())
    return form == "numbers"


def decimal_of(columns: Sequence[Values], inherited: str | None = None) -> str | None:
    """The decimal mark that these cells show. Only cells that could not be read alone take another file's comma."""
    cells = [text for column in columns[:50] if form_of(column) == "text" for text in texts_of(column)]
    shown = guess_decimal(cells)
    marks = {mark for cell in cells if is_ambiguous(cell) for mark in ".," if mark in cell} if shown is None else ()
    if inherited == "," and marks == {","}:
        LOG.warning("some rows have only numbers such as 1,234; as in the first rows, the comma marks decimals")
        return inherited
    return shown


def joined_text(columns: Sequence[Values], faults: Faults) -> pa.Array:
    """The columns' text with a space between, leaving out what is null."""
    return nested.joined([arrow.as_strings(texts(column, faults)) for column in columns])


def joined_numbers(columns: Sequence[Values], names: Sequence[str], decimal: str | None, faults: Faults) -> pa.Array:
    """The columns' numbers as one list in each row. A row with no number at all is null."""
    numbers, filled = [], []
    for name, column in zip(names, columns, strict=True):
        unfit: Faults = {}
        parsed = _numbers(column, decimal, unfit)
        for row, cause in unfit.items():
            faults.setdefault(row, f"in column {name!r}, {cause}")
        numbers.append(arrow.to_numpy(parsed))
        filled.append(arrow.present(parsed))
    any_filled = np.logical_or.reduce(filled)
    for name, mask in zip(names, filled, strict=True):
        blame(faults, np.flatnonzero(any_filled & ~mask), f"the number in column {name!r} is missing")
    return arrow.from_numpy(np.stack(numbers, axis=1), any_filled)


def _numbers(column: Values, decimal: str | None, faults: Faults) -> pa.Array:
    """One number for each cell, and null for a blank one. Only irregular cells are read one by one."""
    if not (isinstance(column, np.ndarray) and column.dtype == object):
        column = arrow.from_numpy(column) if isinstance(column, np.ndarray) else arrow.stored(column)
        if arrow.is_number(column.type) or pa.types.is_boolean(column.type):
            return column
        if arrow.is_text(column.type):
            if (regular := cast_cells(column, decimal)) is not None:
                return regular
            column = arrow.valid_text(column, faults)
        column = column.to_pylist()
    numbers, filled = np.zeros(len(column)), np.ones(len(column), bool)
    for row, value in enumerate(column):
        try:
            if is_missing(value) or (isinstance(value, str) and not value.strip()):
                filled[row] = False
            else:
                numbers[row] = number_of(value, decimal)
        except UnfitError as error:
            faults.setdefault(row, str(error))
    return arrow.from_numpy(numbers, filled)
