"""Numbers written as text, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from beamjoin.values import arrow

_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
# One mark before three digits may be a decimal mark or may group thousands.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,'\u00a0\u202f]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.'\u00a0\u202f]\d{3})+(?:,\d*)?"),
}
# The typographic minus, and the full-width forms of East Asian keyboards.
_TO_ASCII = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_TRUTHS = {"true": 1.0, "false": 0.0}

CUT_SHORT = (
    'the list was printed with "..." in place of most of its numbers, which are gone; save it again in full, as Parquet'
)


class UnfitError(ValueError):
    """The error when one value cannot be used. The message is the cause, without the file or the row."""


def excerpt(value: object) -> str:
    """A value as a message shows it: quoted, on one line and short."""
    text = repr(value[:60] if isinstance(value, str | bytes | list | tuple) else value)
    return text if len(text) <= 50 else text[:47] + "..."


def _read(text: str, decimal: str) -> float | None:
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def _tidy(text: str) -> str:
    return text.strip() if text.isascii() else text.strip().translate(_TO_ASCII)


def looks_like_number(text: str) -> bool:
    text = _tidy(text[:400])
    return _read(text, ".") is not None or _read(text, ",") is not None


def parse_number(text: str, decimal: str | None = None) -> float:
    """Read a number. With no decimal mark known, 1.234 has a point, 1,5 has a comma and 1,234 is refused."""
    tidy = _tidy(text)
    if decimal is None and "," in tidy and _AMBIGUOUS.fullmatch(tidy):
        raise UnfitError(
            f"the comma in {excerpt(text)} may mark decimals or thousands: pass --decimal , or --decimal ."
        )
    for mark in decimal or ".,":
        if (number := _read(tidy, mark)) is not None:
            return number
    if tidy.lower() in _TRUTHS:
        return _TRUTHS[tidy.lower()]
    if decimal and looks_like_number(tidy):
        raise UnfitError(f"{excerpt(text)} is not a number with the decimal mark {decimal!r}, which --decimal sets")
    raise UnfitError(f"{excerpt(text)} is not a number")


def is_flag(text: str) -> bool:
    return text.lower() in _TRUTHS


def is_ambiguous(text: str) -> bool:
    """Whether the number's one mark may stand before decimals or between thousands."""
    return bool(_AMBIGUOUS.fullmatch(_tidy(text)))


def guess_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of these cells show beyond doubt, if any does."""
    lead = 0
    for cell in map(_tidy, cells):
        lead += (_read(cell, ",") is not None) - (_read(cell, ".") is not None)
    return "," if lead > 0 else "." if lead < 0 else None


def cast_numbers(cells: pa.Array) -> pa.Array | None:
    """Plain numbers as float64, at Arrow's speed. None if any cell holds something else."""
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def cast_cells(cells: pa.Array, decimal: str | None) -> pa.Array | None:
    """`cast_numbers` for a column with this decimal mark, in which cells may be padded. An empty cell is null."""
    import pyarrow.compute as pc

    offsets, data = arrow.byte_parts(cells)
    filled = arrow.present(cells) & (np.diff(offsets) > 0)
    tidy = pc.ascii_trim_whitespace(arrow.binaries(offsets, data, filled).view(pa.large_string()))
    if decimal != ",":
        return cast_numbers(tidy)
    return None if (data == ord(".")).any() else cast_numbers(pc.replace_substring(tidy, ",", "."))
