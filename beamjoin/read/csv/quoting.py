"""Where the quoted cells of CSV text lie, and so which line ends are the ends of rows.

A cell is quoted if it begins with a quote and its first single quote ends it. Any other quote is a plain character.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beamjoin.forks import cached_property
from beamjoin.read import text
from beamjoin.values import limits
from beamjoin.values.numbers import UnfitError

_QUOTE = ord('"')
_INSIDE = rb'((?:[^"]++|"")*+)'


class Quotes(NamedTuple):
    """The quoted cells of some text.

    Attributes:
        edges: The positions of opening and closing quotes, in turn.
        unclosed: The position of a quote that more text could still close.
        are_standard: Any CSV parser finds the same cells.
    """

    edges: np.ndarray
    unclosed: int | None
    are_standard: bool


class RowOffsets(NamedTuple):
    """Where each row starts and stops, and its first line, counted from 0."""

    starts: np.ndarray
    stops: np.ndarray
    lines: np.ndarray


@dataclass(frozen=True)
class Dialect:
    """How cells are separated. With `is_padded`, spaces after a delimiter belong to it."""

    delimiter: str
    is_padded: bool = False
    has_quotes: bool = True

    @cached_property
    def _patterns(self) -> tuple[re.Pattern[bytes], re.Pattern[bytes]]:
        mark = re.escape(self.delimiter.encode())
        padding = rb" *+" if self.is_padded else b""
        spaces = b"" if self.delimiter == " " else rb" *+"
        # A search is many times faster if its pattern begins with a fixed character.
        start = rb'(?<![^%b\r\n]) *+(")' % mark if self.is_padded else rb'(")(?<![^%b\r\n]")' % mark
        opening = start + rb'%b(?:(")(%b)(?![^%b\r\n]))?' % (_INSIDE, spaces, mark)
        cell = rb'%b(?:"%b"%b(?![^%b])|([^%b]*+))' % (padding, _INSIDE, spaces, mark, mark)
        return re.compile(opening), re.compile(cell)

    def quotes(self, data: bytes) -> Quotes:
        """The quoted cells of text that begins at the start of a row."""
        if not self.has_quotes or b'"' not in data:
            return Quotes(np.zeros(0, np.int64), None, True)
        codes = np.frombuffer(data, np.uint8)
        edges = np.flatnonzero(codes == _QUOTE)
        # If every other quote could open a cell and the rest could close one, counting quotes is enough.
        border = np.zeros(256, bool)
        border[list(b'"\r\n' + self.delimiter.encode())] = True
        opens, closes = edges[::2], edges[1::2]
        if border[codes[opens[opens > 0] - 1]].all() and border[codes[closes[closes < len(data) - 1] + 1]].all():
            if len(edges) % 2 == 0:
                return Quotes(edges, None, True)
            # The last cell is open. Its doubled quotes are not edges if it turns out not to be quoted.
            opening = opens[(opens == 0) | (codes[opens - 1] != _QUOTE)][-1]
            rest = self._search(data, int(opening))
            return Quotes(np.concatenate([edges[edges < opening], rest.edges]), rest.unclosed, False)
        return self._search(data, 0)

    def _search(self, data: bytes, position: int) -> Quotes:
        edges: list[int] = []
        unclosed, are_standard = None, True
        while match := self._patterns[0].search(data, position):
            if match[3]:
                edges += match.start(1), match.start(3)
                are_standard = are_standard and not match[4]
                position = match.end()
            else:
                if match.end() == len(data) and unclosed is None:
                    unclosed = match.start(1)
                are_standard = False
                position = match.start(1) + 1
        return Quotes(np.array(edges, np.int64), unclosed, are_standard)

    def row_end(self, data: bytes, insist: bool) -> int:
        """Where the last row ends that more text cannot change."""
        end = text.last_line_end(data)
        if not self.has_quotes or data.find(b'"', 0, end) < 0:
            return end
        edges, unclosed, _ = self.quotes(data[:end])
        if unclosed is None:
            return end
        before = unclosed
        while end := max(data.rfind(b"\n", 0, before), data.rfind(b"\r", 0, before)) + 1:
            inside = int(np.searchsorted(edges, end - 1))
            if inside % 2 == 0:
                return end
            before = int(edges[inside - 1])
        # The quote is taken never to close, so its row ends with its line.
        return text.first_line_end(data, unclosed) if insist else 0

    def offsets(self, data: bytes, edges: np.ndarray) -> RowOffsets:
        starts, stops = text.line_offsets(data)
        if not len(edges):
            return RowOffsets(starts, stops, np.arange(len(starts)))
        last_lines = np.flatnonzero(np.searchsorted(edges, stops) % 2 == 0)
        lines = np.insert(last_lines[:-1] + 1, 0, 0)
        return RowOffsets(starts[lines], stops[last_lines], lines)

    def cells(self, row: bytes, strict: bool = True) -> list[bytes]:
        """The cells of one row. If `strict`, a quote that opens a cell must be closed, except between tabs."""
        if not self.has_quotes and self.is_padded:
            return re.split(re.escape(self.delimiter.encode()) + b" *", row.lstrip(b" "), maxsplit=limits.COLUMNS)
        if not self.has_quotes or (b'"' not in row and not self.is_padded):
            return row.split(self.delimiter.encode(), limits.COLUMNS)
        cells: list[bytes] = []
        position = 0
        while (
            len(cells) <= limits.COLUMNS and position <= len(row) and (match := self._patterns[1].match(row, position))
        ):
            quoted, plain = match.groups()
            if strict and plain and plain[0] == _QUOTE and plain.count(b'"') % 2 and self.delimiter != "\t":
                raise UnfitError(
                    f"a quote opens a cell, but none closes it (a row's limit is {limits.ROW_BYTES >> 20} MB)"
                )
            cells.append(plain if quoted is None else quoted.replace(b'""', b'"'))
            position = match.end() + 1
        return cells
