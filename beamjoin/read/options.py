"""What a user may say about how an input is read."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.settings import check_choice

FORMATS = ("csv", "tsv", "jsonl", "json", "parquet", "arrow", "npy", "npz", "lines", "documents", "xlsx")
KINDS = ("text", "set", "vector", "sparse", "bits", "curve")

_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}


class BadRowError(InputError):
    """A row that cannot be used, and that ``skip_bad`` would have set aside."""


@dataclass(frozen=True)
class ReadOptions:
    """How to read an input. Whatever is left out is detected.

    Attributes:
        columns: What to compare. A name that matches no column may be a pattern with ``*``.
        decimal: The decimal mark of numbers in cells: "." or ",".
        skip_bad: Put bad rows in ``ParsedBatch.bad`` instead of raising.
        whole_rows: All columns will be read again, so their schema is needed.
        raw_only: JSON rows will be written as their own text, so no key's type need be found.
        block_on: The columns whose values fill ``ParsedBatch.blocking_keys``.
        curve_by: The column whose runs of one value make a curve of rows that are points.
        means_text: The user said how to cut text into tokens, so a string is text whatever it spells.
        keeps_bytes: Zeros and ones are bytes, as the numbers of the other input are.
    """

    columns: tuple[str, ...] = ()
    id_column: str | None = None
    kind: Kind | None = None
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    skip_bad: bool = False
    whole_rows: bool = False
    raw_only: bool = False
    decimal: str | None = None
    block_on: tuple[str, ...] = ()
    curve_by: str | None = None
    row_ids: bool = False
    no_header: bool = False
    no_quotes: bool = False
    means_text: bool = False
    keeps_bytes: bool = False

    #: What users may set, as the functions' keywords and as the commands' flags.
    KEYWORDS: ClassVar[tuple[str, ...]] = (
        "column",
        "id_column",
        "kind",
        "format",
        "encoding",
        "delimiter",
        "decimal",
        "block_on",
        "curve_by",
        "row_ids",
        "no_header",
        "no_quotes",
    )

    @staticmethod
    def of(said: Mapping[str, Any], **needed: Any) -> ReadOptions:
        """From a user's keywords, among which may be others, and what the command needs."""
        given = {name: said[name] for name in ReadOptions.KEYWORDS if said.get(name) is not None}
        return ReadOptions(columns=names_of(given.pop("column", None)), **given, **needed)

    @property
    def named(self) -> list[str]:
        """Every name and pattern that the user gave."""
        return [*self.columns, *self.block_on, *filter(None, [self.curve_by, self.id_column])]

    def __post_init__(self) -> None:
        for name in ("columns", "block_on"):
            object.__setattr__(self, name, names_of(getattr(self, name)))
        for name in ("id_column", "curve_by"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        if self.id_column is not None and self.row_ids:
            raise InputError("--row-ids and --id-column both say what the ids are; give one of them")
        if self.curve_by is not None and self.id_column not in (None, self.curve_by):
            raise InputError("a curve's id is its value of --curve-by, so leave out --id-column")
        for name, choices in (("kind", KINDS), ("format", FORMATS), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _codec_name(self.encoding))
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(f"delimiter must be one ASCII character, or the word tab; got {self.delimiter!r}")
            object.__setattr__(self, "delimiter", delimiter)


def names_of(columns: str | int | Sequence[str] | None) -> tuple[str, ...]:
    return tuple(map(str, [columns] if isinstance(columns, str | int) else () if columns is None else columns))


def _codec_name(encoding: str) -> str:
    try:
        # This also refuses the codecs that do not make text, such as zip.
        "a".encode(encoding).decode(encoding, "replace")
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, utf-16, cp1252 or latin-1") from None
