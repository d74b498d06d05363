"""Finding the header among the first rows of a table that a person laid out."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from beamjoin.errors import LOG
from beamjoin.read.columns import Names, fold
from beamjoin.read.options import ReadOptions
from beamjoin.values.forms import form_of_text
from beamjoin.values.numbers import looks_like_number

#: A header is looked for among this many rows.
ROWS_SEARCHED = 60
_CELLS_SEEN = 100
_DATA = re.compile(r"(?:0x|\\x)?[0-9a-fA-F]{16,}|(?:[-+]?[\d.]+(?:e[-+]?\d+)? ){3,}[-+\d.e]*")
_ANONYMOUS = {b"beamjoin": b"anonymous"}


class Header(NamedTuple):
    """A table's column names.

    Attributes:
        first_row: The row after the header.
        titles: How many rows above the header are not blank.
        is_anonymous: The table has no header, and its columns are called 0, 1 and so on.
        is_confirmed: It has the names that the user gave.
    """

    names: list[str]
    first_row: int
    titles: int
    is_anonymous: bool
    is_confirmed: bool

    @property
    def schema(self) -> pa.Schema:
        """Columns of text, which remember whether the file named them."""
        mark = _ANONYMOUS if self.is_anonymous else None
        return pa.schema([pa.field(name, pa.string(), metadata=mark) for name in self.names])


def has_names(schema: pa.Schema) -> bool:
    """False for the rows of a table that had no header. Written above them, 0, 1 and 2 would pass for one more row."""
    return any(field.metadata != _ANONYMOUS for field in schema)


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions) -> Header | None:
    """The first row that has the user's columns, or else the first below any titles. None if all are blank."""
    filled = [index for index, row in enumerate(rows) if _filled(row)]
    if not filled:
        return None
    if options.no_header:
        width = Counter(len(rows[index]) for index in filled).most_common(1)[0][0]
        return Header(list(map(str, range(width))), filled[0], 0, True, False)
    likeliest = _below_titles(rows, filled)
    wanted = [name for name in options.columns if name != "*"] or ([options.id_column] if options.id_column else [])
    is_data = _is_data(rows[likeliest:])
    are_positions = set(wanted) <= set(map(str, range(len(rows[likeliest]))))
    if wanted and not (is_data and are_positions):
        fullest_above = list(itertools.accumulate(map(_filled, rows), max, initial=0))
        others = [index for index in filled if _filled(rows[index]) > fullest_above[index]]
        # A row below an equally full one is data, whatever it spells, unless it is all words and has rows below.
        lower = [index for index in filled[:-1] if not any(map(looks_like_number, rows[index][:_CELLS_SEEN]))]
        # The likeliest row goes first, since a title may be the very word that names the column.
        for index in [likeliest, *others, *([] if "id" in map(fold, rows[likeliest]) else lower)]:
            names = Names(rows[index], "")
            if all(names.has(name, or_root=False) for name in wanted):
                return Header(list(rows[index]), index + 1, filled.index(index), False, True)
    cells, titles = list(rows[likeliest]), filled.index(likeliest)
    if is_data:
        return Header(list(map(str, range(len(cells)))), likeliest, titles, True, False)
    return Header(cells, likeliest + 1, titles, False, False)


def _is_data(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first of these rows holds numbers where a header would have names."""
    first = [cell.strip() for cell in rows[0] if cell.strip()]
    if "id" in map(fold, first[:1] + first[-1:]):
        return False
    forms = Counter(form_of_text(cell[:400], bracketed=True) for cell in first[:_CELLS_SEEN])
    # Nobody names a column with a row of numbers, or with a hash.
    if forms.keys() - {"text", "numbers"} or any(_DATA.fullmatch(cell[:200]) for cell in first[:_CELLS_SEEN]):
        return True
    if forms["text"]:
        fractions = [cell for cell in first[:_CELLS_SEEN] if looks_like_number(cell) and not _is_whole(cell)]
        return len(fractions) > forms["text"]
    below = [cell.strip() for row in rows[1:6] for cell in row[:_CELLS_SEEN] if cell.strip()]
    # pandas calls columns that have no names 0, 1, 2 and so on.
    if first == list(map(str, range(len(first)))):
        return bool(rows[0][0]) and len(first) <= 3 and all(map(_is_whole, below))
    return True


def _is_whole(cell: str) -> bool:
    return cell.lstrip("+-").isdecimal()


def _below_titles(rows: Sequence[Sequence[str]], filled: list[int]) -> int:
    width = Counter(len(rows[index]) for index in reversed(filled)).most_common(1)[0][0]
    has_several = any(_filled(rows[index]) > 1 for index in filled)
    first_full = next(index for index in filled if len(rows[index]) == width)
    for index in filled:
        row = rows[index]
        is_comment = row[0].startswith("#") and (len(row) != width or (_filled(row) == 1 and " " in row[0].strip()))
        # pandas leaves the name of its index empty.
        is_title = _filled(row) == 1 and width > 1 and has_several and not (len(row) == 2 and not row[0])
        is_note = len(row) < width and not all(map(_filled, rows[index:first_full]))
        if not (is_comment or is_title or is_note):
            return index
    return filled[0]


def announce_titles(header: Header, shown: str) -> None:
    if header.titles:
        rows = "one row" if header.titles == 1 else f"{header.titles} rows"
        LOG.warning(f"{shown}: skipped {rows} above the table")
