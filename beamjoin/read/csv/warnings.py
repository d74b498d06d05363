"""Rows that parse, but probably not as their writer meant."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from beamjoin.read.csv.quoting import Dialect, RowOffsets

_ROWS_SEEN = 100
_BYTES_SEEN = 4096


def swallowing_row(data: bytes, offsets: RowOffsets, dialect: Dialect, width: int) -> int | None:
    """A row whose lines would each be a whole row, were it not for a quote."""
    if width < 2 or not len(offsets.lines) or not dialect.has_quotes:
        return None
    mark = dialect.delimiter.encode()
    # Only the distance to the next row tells that a row may have several lines, so the last is always tried.
    for row in [*np.flatnonzero(np.diff(offsets.lines) > 1)[:_ROWS_SEEN].tolist(), len(offsets.lines) - 1]:
        start, stop = offsets.starts[row], offsets.stops[row]
        lines = data[start : min(stop, start + _BYTES_SEEN)].splitlines()[: None if stop - start <= _BYTES_SEEN else -1]
        # In an address or a sentence, a space follows the comma.
        is_prose = not dialect.is_padded and mark != b"\t" and any(mark + b" " in line for line in lines[1:])
        if len(lines) > 1 and not is_prose and all(line.count(mark) == width - 1 for line in lines):
            return row
    return None


def overfull_row(counts: Sequence[int]) -> int | None:
    """Of rows whose further cells are blank, one that has more cells than most."""
    usual = max(sorted(Counter(filter(None, counts)).items()), key=lambda each: each[1], default=(0, 0))[0]
    return next((row for row, count in enumerate(counts) if count > usual), None)
