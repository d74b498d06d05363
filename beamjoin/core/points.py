"""Points in columnar form: a matrix with one point per row, or offsets into a run of values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from beamjoin.core import parallel
from beamjoin.errors import InputError
from beamjoin.kernels import buckets

T = TypeVar("T")

#: What a user's value or a point is. Only values are text, which a metric turns into sets or into strings.
Kind = Literal["text", "set", "vector", "sparse", "bits", "curve", "string"]


@dataclass(frozen=True, eq=False)
class Points:
    """Points of one kind, in C-contiguous arrays.

    ========  ==========================================================  =====================
    kind      values                                                      offsets
    ========  ==========================================================  =====================
    vector    (points, width) of uint8, float32 or float64, all finite    None
    bits      (points, width) of uint8, eight bits in each                None
    set       (tokens,) of uint64 hashes, ascending within each point     (points + 1,) of int64
    curve     (vertices, width) of float64, all finite                    (points + 1,) of int64
    sparse    (entries, 2) of uint64: a column, and a float64's bits      (points + 1,) of int64
    string    (characters,) of uint32 code points                         (points + 1,) of int64
    ========  ==========================================================  =====================

    Where there are offsets, point ``i`` is ``values[offsets[i]:offsets[i + 1]]``, and ``offsets[0]`` is 0. The columns
    of a sparse point ascend without repeats, and its numbers are finite and not zero.
    """

    kind: Kind
    values: np.ndarray
    offsets: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values) if self.offsets is None else len(self.offsets) - 1

    @property
    def width(self) -> int:
        """The length of a vector, the bytes of a fingerprint or the dimensions of a vertex; else fixed by the kind."""
        return self.values.shape[1] if self.values.ndim == 2 else 0

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.offsets is None else self.offsets.nbytes)

    def lengths(self) -> np.ndarray:
        """The tokens, vertices, entries or characters in each point; 1 for each row of a matrix."""
        return np.ones(len(self), np.int64) if self.offsets is None else np.diff(self.offsets)

    def lengths_at(self, index: np.ndarray) -> np.ndarray:
        """``lengths()[index]``, without a pass over the other points."""
        return np.ones(len(index), np.int64) if self.offsets is None else self._runs(index)[1]

    def sizes(self) -> np.ndarray:
        """The bytes in each point."""
        return self.lengths() * (self.values.itemsize * max(self.width, 1))

    def fingerprints(self) -> np.ndarray:
        """(points, 2) of uint64: a 128-bit hash of each point's bytes."""
        edges = np.arange(len(self) + 1) if self.offsets is None else self.offsets
        data = self.values.reshape(-1).view(np.uint8)
        return buckets.fingerprints(data, edges * (self.values.itemsize * max(self.width, 1)))

    def slice(self, start: int, stop: int) -> Points:
        """A view of consecutive points."""
        if self.offsets is None:
            return Points(self.kind, self.values[start:stop])
        offsets = self.offsets[start : stop + 1]
        return Points(self.kind, self.values[offsets[0] : offsets[-1]], offsets - offsets[0])

    def take(self, index: np.ndarray) -> Points:
        """The points at these positions."""
        return Points.gather([(self, index)])

    @staticmethod
    def concatenate(parts: Sequence[Points]) -> Points:
        """One or more parts end to end, in the widest of their number types."""
        if len(parts) == 1:
            return parts[0]
        return Points.gather([(part, np.arange(len(part))) for part in parts])

    @staticmethod
    def gather(parts: Sequence[tuple[Points, np.ndarray]], threads: int = 1) -> Points:
        """The points at some positions of each part, end to end, copied once."""
        parts = [(points, index) for points, index in parts if len(index)] or parts[:1]
        first = parts[0][0]
        for points, _ in parts:
            check_alike((first.kind, first.width), (points.kind, points.width))
        edges = offsets_of(np.array([len(index) for _, index in parts]))
        offsets = None
        if first.offsets is not None:
            offsets = offsets_of(
                np.concatenate(parallel.each(lambda part: part[0].lengths_at(part[1]), parts, threads))
            )
            edges = offsets[edges]
        dtype = np.result_type(*{points.values.dtype for points, _ in parts})
        values = np.empty((edges[-1], *first.values.shape[1:]), dtype)
        parallel.each(
            lambda k: parts[k][0]._copy(parts[k][1], values[edges[k] : edges[k + 1]]), range(len(parts)), threads
        )
        return Points(first.kind, values, offsets)

    def _runs(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.offsets is not None
        starts = self.offsets[:-1].take(index)
        return starts, self.offsets[1:].take(index) - starts

    def _copy(self, index: np.ndarray, out: np.ndarray) -> None:
        if self.offsets is not None:
            starts, lengths = self._runs(index)
            width, word = max(self.width, 1), f"u{out.itemsize}"
            buckets.copy_runs(self.values.ravel().view(word), starts * width, lengths * width, out.ravel().view(word))
        elif self.values.dtype == out.dtype:
            self.values.take(index, axis=0, out=out, mode="wrap")  # the default mode would copy twice
        else:
            out[:] = self.values[index]


def sparse_points(columns: np.ndarray, numbers: np.ndarray, offsets: np.ndarray) -> Points:
    """Sparse points from the three arrays of a CSR matrix, which must already be as ``Points`` asks."""
    values = np.empty((len(columns), 2), np.uint64)
    values[:, 0], values.view(np.float64)[:, 1] = columns, numbers
    return Points("sparse", values, offsets.astype(np.int64, copy=False))


def check_alike(one: tuple[Kind, int], other: tuple[Kind, int]) -> None:
    """Refuse two (kind, width) shapes that cannot be compared."""
    if one != other:
        raise InputError(f"cannot compare {_describe(*one)} with {_describe(*other)}: all rows need one kind and width")


def _describe(kind: Kind, width: int) -> str:
    names = {
        "vector": f"vectors of {width} numbers",
        "bits": f"fingerprints of {8 * width} bits",
        "curve": f"curves in {width} dimensions",
        "sparse": "sparse vectors",
        "string": "strings",
    }
    return names.get(kind, "sets")


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of these runs starts when they lie end to end, and where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """``arange(start, start + length)`` for each pair, end to end."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def in_slices(
    function: Callable[[Points], T], points: Points, threads: int, most: int = 1 << 15, index: np.ndarray | None = None
) -> list[T]:
    """The function on consecutive slices of at most so many points, whose temporaries stay in the cache.

    With an ``index``, they are slices of ``points.take(index)``.
    """
    count = len(points if index is None else index)
    stride = int(np.clip((1 << 20) * len(points) // max(points.nbytes, 1), min(96, most), most))

    def on_slice(start: int) -> T:
        stop = min(start + stride, count)
        return function(points.slice(start, stop) if index is None else points.take(index[start:stop]))

    return parallel.each(on_slice, range(0, max(count, 1), stride), threads)
