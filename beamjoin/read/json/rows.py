"""Parsing lines of JSON: all at once where they are regular, and else one by one."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.json

from beamjoin.forks import cached_property
from beamjoin.kernels.scanning import json_columns
from beamjoin.read import text
from beamjoin.read.encoding import NOT_UNICODE
from beamjoin.read.json import syntax
from beamjoin.read.text import TextBatch
from beamjoin.values import arrow, limits
from beamjoin.values.arrow import Faults
from beamjoin.values.numbers import UnfitError, excerpt
from beamjoin.values.objects import Numeral, json_text

#: The column of a file whose rows are not objects.
BARE = "value"

# Our scanner sets aside a whole text batch's room for each column of strings, and looks keys up one by one.
_MOST_SCANNED_KEYS = 12

_DECODER = json.JSONDecoder(parse_float=Numeral)
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")
_SPACE = np.isin(np.arange(256), list(b" \t"))


class _JsonOffsets(NamedTuple):
    """Where each row lies without its outer spaces, and its line in the text batch.

    ``raw`` is what is kept of it: a line as it stands, but an element without its indentation.
    """

    starts: np.ndarray
    stops: np.ndarray
    lines: np.ndarray
    raw: tuple[np.ndarray, np.ndarray]


class JsonRows:
    """The rows of a text batch of JSON Lines or of an array's elements. Blank lines are no rows."""

    def __init__(self, text_batch: TextBatch, in_array: bool, announce: bool = False) -> None:
        self._text_batch = text_batch
        self.data, self._is_valid = text_batch.utf8(announce)
        self._element_lines = None
        if in_array:
            self.data, self._element_lines = syntax.elements_as_lines(self.data)

    @cached_property
    def _offsets(self) -> _JsonOffsets:
        starts, stops = text.line_offsets(self.data)
        trimmed = _trimmed(self.data, starts, stops)
        filled = np.flatnonzero((trimmed[1] > trimmed[0]) | (self._text_batch.refusal is not None))
        if self._element_lines is None:
            return _JsonOffsets(trimmed[0][filled], trimmed[1][filled], filled, (starts[filled], stops[filled]))
        starts, stops = trimmed[0][filled], trimmed[1][filled]
        return _JsonOffsets(starts, stops, self._element_lines[filled], (starts, stops))

    def __len__(self) -> int:
        return len(self._offsets.starts)

    def locate(self, row: int) -> tuple[str, int]:
        return self._text_batch.locate(self._offsets.lines[row])

    def text(self, row: int) -> bytes:
        return self.data[self._offsets.starts[row] : self._offsets.stops[row]]

    def raw(self, feeds: bool = False) -> pa.Array:
        return text.lines_of(self.data, *self._offsets.raw, feeds)

    def regular(self, schema: pa.Schema, others: str = "ignore") -> pa.Table | None:
        """The columns of the schema. None unless every row is an object that fits it.

        Args:
            others: "error" if a row with another key does not fit.
        """
        if not self._is_valid or self._text_batch.refusal:
            return None
        are_strings = [arrow.is_text(kind) for kind in schema.types]
        is_plain = sum(are_strings) + schema.types.count(pa.int64()) == len(schema) <= _MOST_SCANNED_KEYS
        # For other types the scan only checks the rows, since Arrow crashes on some and knows none of our limits.
        keys = [name.encode(errors="surrogatepass") for name in schema.names] if is_plain else []
        takes_others = others == "ignore" or not is_plain
        found = json_columns(
            self.data, keys, are_strings[: len(keys)], takes_others, limits.JSON_DEPTH, limits.JSON_VALUES
        )
        if found is None or not found[0]:
            return None
        if keys:
            return pa.Table.from_arrays(list(map(_column, found[1], schema.types)), schema=schema)
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(self.data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(self.data) + 1),
                pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others),
            )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        return table if len(table) == found[0] else None

    def objects(self, is_bare: bool, faults: Faults) -> Iterator[dict[str, Any]]:
        """Each row as an object, and an empty one for each bad row.

        Args:
            is_bare: Whether rows are plain values, each of which is put under the key `BARE`.
        """
        for row in range(len(self)):
            try:
                value = self._value(row)
                if is_bare:
                    value = {BARE: value}
                elif not isinstance(value, dict):
                    raise UnfitError(f"the row is {excerpt(json_text(value))[1:-1]}, where other rows are JSON objects")
            except UnfitError as error:
                faults.setdefault(row, str(error))
                value = {}
            yield value

    def _value(self, row: int) -> Any:
        if self._text_batch.refusal:
            raise UnfitError(self._text_batch.refusal)
        line = self.text(row)
        if line.count(b"[") + line.count(b"{") > limits.JSON_DEPTH and syntax.is_too_deep(line):
            raise UnfitError(limits.TOO_DEEP)
        if syntax.has_too_many_values(line):
            raise UnfitError(limits.TOO_MANY_VALUES)
        try:
            value = _DECODER.decode(line.decode().removeprefix("\ufeff"))
            if _SURROGATE.search(line):
                json_text(value).encode()
        except UnicodeDecodeError:
            raise UnfitError(NOT_UNICODE) from None
        except UnicodeEncodeError:
            raise UnfitError("the text is not valid Unicode: it has half of a surrogate pair") from None
        except json.JSONDecodeError as error:
            cause = error.msg.removesuffix(" at").removesuffix(" starting")
            raise UnfitError(f"not valid JSON: {cause[0].lower()}{cause[1:]} at character {error.pos + 1}") from None
        except ValueError:
            raise UnfitError("an integer has thousands of digits") from None
        return value


def _column(scanned: tuple[np.ndarray, np.ndarray, np.ndarray | None], kind: pa.DataType) -> pa.Array:
    numbers, present, characters = scanned
    if characters is None:
        return arrow.from_numpy(numbers, present)
    strings = arrow.binaries(numbers, characters, present)
    validity, offsets, data = strings.buffers()
    # A cast would import pyarrow.compute, which takes longer than most inputs do.
    offsets = pa.py_buffer(numbers.astype(np.int32)) if kind == pa.string() else offsets
    return pa.Array.from_buffers(kind, len(present), [validity, offsets, data])


def _trimmed(data: bytes, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These ranges of the data without the spaces at their ends."""
    codes = np.frombuffer(data, np.uint8)
    filled = np.flatnonzero(stops > starts)
    if not (_SPACE[codes[starts[filled]]] | _SPACE[codes[stops[filled] - 1]]).any():
        return starts, stops
    # Each run of spaces, as the position where it starts and the one where it has ended.
    runs = np.flatnonzero(np.diff(_SPACE[codes], prepend=False, append=False))
    starts, stops = starts.copy(), stops.copy()
    leading = filled[_SPACE[codes[starts[filled]]]]
    trailing = filled[_SPACE[codes[stops[filled] - 1]]]
    starts[leading] = runs[np.searchsorted(runs, starts[leading]) + 1]
    stops[trailing] = runs[np.searchsorted(runs, stops[trailing]) - 1]
    return starts, np.maximum(starts, stops)
