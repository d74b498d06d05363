"""Dealing an input's files into splits, which describe rows and so are small to ship.

One worker groups the files into `FileGroup`s without opening any. Any worker cuts a group into `FileSplit`s, and any
worker reads one of those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from beamjoin.errors import InputError
from beamjoin.read import curves
from beamjoin.read.batches import Batch
from beamjoin.read.layout import Layout
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange

#: The weight that a large input's splits aim at. A weight is about the bytes of some rows once they are unpacked.
SPLIT_BYTES = 28 << 20
#: Opening a file takes about as long as reading this much.
BYTES_PER_OPEN = 64 << 10
# A small input has smaller splits, so that all cores get some.
_FEWEST_SPLITS = 16
_LEAST_BYTES = 7 << 19


class Split(Protocol):
    """Some consecutive rows of an input, which one worker reads."""

    def batches(self) -> Iterator[Batch]:
        """The split's rows in order. This reads, decompresses and cuts, but leaves parsing to the batches."""


@dataclass(frozen=True)
class FileSplit:
    """Some whole files, or a file range of one.

    Attributes:
        is_long: It is too much for one thread, but can only be read from its start. Its batches are dealt out instead.
    """

    reader: Reader
    layout: Layout
    file_ranges: tuple[FileRange, ...]
    is_long: bool = False

    @property
    def file_bytes(self) -> int:
        return sum(
            (file_range.file.size if file_range.stop is None else file_range.stop) - file_range.start
            for file_range in self.file_ranges
        )

    def batches(self) -> Iterator[Batch]:
        batches = self.reader.folders.batches(self.reader.batches_of, self.file_ranges, self.layout)
        if self.layout.options.curve_by is not None:
            batches = curves.gathered(batches, self.layout)
        return (Batch(batch, self.layout) for batch in batches)

    def check_unchanged(self) -> None:
        for file_range in self.file_ranges:
            if access.stamp(file_range.file) != file_range.file.stamp:
                raise InputError(f"{file_range.file.shown} changed while the job ran, so its rows cannot be read again")


@dataclass(frozen=True)
class FileGroup:
    """Some consecutive small files, or one large file.

    Attributes:
        total: The weight of the whole input.
        split_bytes: The weight that a large input's splits aim at.
    """

    reader: Reader
    layout: Layout
    files: tuple[File, ...]
    total: int
    split_bytes: int

    @property
    def weight(self) -> int:
        return sum(weight_of(file, self.reader) for file in self.files)

    def splits(self) -> Iterator[FileSplit]:
        file, are_curves = self.files[0], self.layout.options.curve_by is not None
        aim = aim_of(self.total, self.split_bytes)
        if are_curves or not is_large(file, self.reader, aim):
            yield FileSplit(self.reader, self.layout, tuple(map(FileRange, self.files)), is_long=are_curves)
            return
        compression_ratio = self.reader.compression_ratio(file)
        most = max(2 * aim, min(4 * self.split_bytes, self.total // 3))
        for file_range in self.reader.file_ranges(file, max(1, aim // compression_ratio)):
            size = (file.size if file_range.stop is None else file_range.stop) - file_range.start
            yield FileSplit(self.reader, self.layout, (file_range,), is_long=size * compression_ratio > most)


def weight_of(file: File, reader: Reader) -> int:
    return file.size * reader.compression_ratio(file) + BYTES_PER_OPEN


def is_large(file: File, reader: Reader, aim: int) -> bool:
    return file.size * reader.compression_ratio(file) > aim


def file_groups_of(
    files: list[File], reader: Reader, layout: Layout, total: int, split_bytes: int
) -> Iterator[FileGroup]:
    """Every file once and in order."""
    if layout.options.curve_by is not None:
        # A curve may go on anywhere, so one worker has to find where they all end.
        yield FileGroup(reader, layout, tuple(files), total, split_bytes)
        return
    start, weight, aim = 0, 0, aim_of(total, split_bytes)
    for stop, file in enumerate(files, 1):
        weight += weight_of(file, reader)
        if weight >= aim or stop == len(files) or is_large(files[stop], reader, aim):
            yield FileGroup(reader, layout, tuple(files[start:stop]), total, split_bytes)
            start, weight = stop, 0


def aim_of(total: int, split_bytes: int) -> int:
    return min(split_bytes, max(_LEAST_BYTES, total // _FEWEST_SPLITS))
