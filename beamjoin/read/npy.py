"""NumPy's .npy files, in which each row of the array is a row of the input. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.batches import ROW_FROM_ZERO, RawBatch, Rows, conform
from beamjoin.read.layout import PREVIEW_ROWS, Layout, Preview
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow, limits

# A mapped file is never copied, but counts as the process's memory for as long as any of its rows is held.
_MAPPED_BYTES = 1 << 30
_HEADER_BYTES = 10_000


@dataclass(frozen=True)
class NpyHeader:
    """The header of a .npy file: its array's shape, order and type, and where its data begins."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    offset: int

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def view(self, data: bytes | pa.Buffer) -> np.ndarray:
        return np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:], order="F" if self.is_fortran else "C")


class NpyReader(Reader):
    """The reader of .npy files."""

    def can_split(self, file: File) -> bool:
        if access.is_compressed(file):
            return False
        with access.opened(file) as stream:
            return file.is_local or not read_header(stream, file.shown).is_fortran

    def previews(self, file: File) -> Iterator[Preview]:
        for _, rows in _slices(FileRange(file), access.BATCH_BYTES // 16):
            yield _preview(rows[:PREVIEW_ROWS], file.shown)

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        # A mapped split is one batch, so that its block is a view of the file and not a copy of several batches.
        is_mapped = file_range.file.is_local and file_range.file.size <= _MAPPED_BYTES
        for first_row, rows in _slices(file_range, access.BATCH_BYTES * (8 if is_mapped else 1)):
            if len(rows):
                yield ArrayBatch(rows, file_range.file.shown, first_row)


def _preview(array: np.ndarray, shown: str) -> Preview:
    return Preview(shown, pa.schema([("value", arrow.from_numpy(array[:0]).type)]), [array], is_free_text=True)


def check_array(dtype: np.dtype, shape: tuple[int, ...], shown: str) -> None:
    """Refuse an array whose rows cannot be compared."""
    if dtype.kind not in "biufUST" or (dtype.kind == "f" and dtype.itemsize > 8) or not dtype.itemsize:
        raise InputError(f"{shown} holds {dtype} values; it needs real numbers, booleans or strings")
    if not shape or len(shape) > 8 or (dtype.kind in "UST" and len(shape) > 1) or (shape[0] and 0 in shape):
        raise InputError(f"{shown} has the shape {shape}; it needs one row for each record, as in (1000, 384)")
    if math.prod(shape[1:]) * dtype.itemsize > limits.ROW_BYTES:
        raise InputError(f"{shown} has the shape {shape}, so {limits.ROW_TOO_LARGE}")


@dataclass(frozen=True, eq=False)
class ArrayBatch:
    """Rows of a NumPy array."""

    array: np.ndarray
    shown: str
    first_row: int

    def read(self, layout: Layout) -> Rows:
        table = None
        if layout.schema is not None:
            table = conform(pa.Table.from_arrays([arrow.from_numpy(self.array)], ["value"]), layout.schema, self.shown)
        columns = [self.array] * len(layout.wanted)
        if layout.id_column is not None:
            columns[-1] = arrow.from_numpy(self.array)
        return Rows(
            columns,
            lambda row: (self.shown, self.first_row + row),
            lambda row: str(np.asarray(self.array[row]).tolist()),
            table=table,
            unit=ROW_FROM_ZERO,
        )


def read_header(stream: BinaryIO, shown: str) -> NpyHeader:
    start = stream.read(8)
    if len(start) < 8 or not start.startswith(b"\x93NUMPY"):
        raise InputError(f"{shown} is not a .npy file; numpy.save writes one")
    length = stream.read(2 if start[6] == 1 else 4)
    size = int.from_bytes(length, "little")
    parse = np.lib.format.read_array_header_1_0 if start[6] == 1 else np.lib.format.read_array_header_2_0
    try:
        shape, is_fortran, dtype = parse(io.BytesIO(length + stream.read(min(size, _HEADER_BYTES))))
        if min(shape, default=0) < 0 or max(shape, default=0) >= 1 << 62:
            raise ValueError(f"the shape is {shape}")
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{shown} has a damaged .npy header: {error}") from None
    if dtype.hasobject:
        raise InputError(f"{shown} holds pickled Python objects, which are never loaded; save a numeric array")
    check_array(dtype, shape, shown)
    return NpyHeader(shape, is_fortran, dtype, len(start) + len(length) + size)


def _slices(file_range: FileRange, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """The file range's rows, about `size` bytes at a time, each time with the number of the first."""
    file = file_range.file
    if not file.size:
        return
    is_stored_plainly = not access.is_compressed(file)
    with access.unpacked(file) as stream:
        header = read_header(stream, file.shown)
        count, row_bytes = header.shape[0], header.row_bytes
        if not count:
            yield 0, np.zeros(header.shape, header.dtype)
            return
        if is_stored_plainly and header.offset + count * row_bytes > file.size:
            raise _cut_short(file.shown, header)
        first = count * file_range.start // file.size
        last = count if file_range.stop is None else count * file_range.stop // file.size
        stride = max(1, size // row_bytes)

        if is_stored_plainly and file.is_local and (file.size <= _MAPPED_BYTES or header.is_fortran):
            with pa.memory_map(file.path.encode(errors="surrogateescape")) as mapped:
                mapped.seek(header.offset)
                whole = header.view(mapped.read_buffer(count * row_bytes))
            yield from ((start, whole[start : min(start + stride, last)]) for start in range(first, last, stride))
            return
        if first:
            stream.seek(header.offset + first * row_bytes)
        yield from zip(
            range(first, last, stride), streamed(stream, header, stride, file.shown, last - first), strict=False
        )


def streamed(
    stream: BinaryIO, header: NpyHeader, stride: int, shown: str, count: int | None = None
) -> Iterator[np.ndarray]:
    """The next so many rows, or all, a stride at a time. An array with no rows comes once."""
    count = header.shape[0] if count is None else count
    if not count:
        yield np.zeros((0, *header.shape[1:]), header.dtype)
    elif header.is_fortran:
        whole = header.view(_read_exactly(stream, count * header.row_bytes, shown, header))
        yield from (whole[start : start + stride] for start in range(0, count, stride))
    else:
        for start in range(0, count, stride):
            yield header.view(_read_exactly(stream, min(stride, count - start) * header.row_bytes, shown, header))


def _read_exactly(stream: BinaryIO, size: int, shown: str, header: NpyHeader) -> bytes:
    # In steps, so that a header which promises terabytes costs nothing.
    blocks = []
    while size:
        blocks.append(stream.read(min(size, 64 << 20)))
        if not blocks[-1]:
            raise _cut_short(shown, header)
        size -= len(blocks[-1])
    return b"".join(blocks)


def _cut_short(shown: str, header: NpyHeader) -> InputError:
    return InputError(f"{shown} is cut short: it ends before the {header.shape[0]:,} rows that its header promises")
