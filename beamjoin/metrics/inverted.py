"""An exact index for the cosine of sparse rows: inverted lists of prefixes (Bayardo, Ma and Srikant, WWW 2007).

Order the columns from rare to common. What two unit rows gain from one column onwards is at most the product of their
norms from there, by Cauchy and Schwarz. So the index adds up a pair's products only while that bound is at least a
cutoff, and a near pair's sum is then at least the threshold less the cutoff. At the threshold this is a prefix filter,
and at 0 the whole sparse product. A sample chooses between them.

Each posting carries a sketch of its row's columns. A row has at least the threshold's square of its mass in the columns
that a near row shares, which limits the bits that the other's sketch may lack.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamjoin.core import parallel, seeds
from beamjoin.core.points import Points, offsets_of
from beamjoin.kernels import sparse
from beamjoin.metrics.base import Candidates, Index

#: The cutoffs to try, as shares of the threshold.
_CUTOFFS = (1, 0.8, 0.6, 0.4, 0.2, 0.05)
#: The index works to a threshold lower by this share, which covers all rounding but that of its sums.
_MARGIN = 1e-5
#: Columns whose lists are about as long have one frequency bin, which spares sorting each row.
_FREQUENCY_BINS_PER_DOUBLING = 12
#: Cycles for an entry of a row, for a term of a prefix, to read a posting, to add one up, and for Python's part.
_ENTRY_COST, _TERM_COST, _READ_COST, _ADD_COST, _CALL_COST = 50.0, 200.0, 3.0, 14.0, 1e6
_TASK_COST = 5e7


class _Prefixes(NamedTuple):
    """The terms of some rows that an inverted list holds, with the offsets of each row and its sketch."""

    terms: np.ndarray
    offsets: np.ndarray
    sketches: np.ndarray


def setup_cost(points: Points, members: np.ndarray, threshold: float) -> float:
    """Infinite where rows that share no column may be near."""
    return _CALL_COST + _ENTRY_COST * int(points.lengths_at(members).sum()) if threshold > 1e-30 else math.inf


class InvertedIndex(Index):
    """The index for sparse cosine: inverted lists of each row's rarest columns."""

    def __init__(
        self, points: Points, left: np.ndarray, right: np.ndarray | None, threshold: float, threads: int, check: float
    ) -> None:
        """``check`` is the cycles for an exact score."""
        self._points, self._threshold, self._is_self_join = points, threshold * (1 - _MARGIN), right is None
        # The smaller side is filed, as its lists and sums are likelier to stay in the cache.
        self._filed, self._asking = (left, left) if right is None else sorted((left, right), key=len)
        sides = [left] if right is None else [left, right]
        entries = sum(int(points.lengths_at(side).sum()) for side in sides)
        self._threads = threads if entries > 100_000 else 1
        self._bin_columns(sides, int(np.clip(entries.bit_length() - 2, 12, 24)))
        self._choose_cutoff(check, _ENTRY_COST * entries + _CALL_COST)

    def _bin_columns(self, sides: list[np.ndarray], bits: int) -> None:
        """Columns that share a slot share a list, which can only raise a sum."""
        values, offsets = self._points.values, self._points.offsets
        assert offsets is not None
        parts = np.array_split(sides[0], 2) if self._is_self_join else sides
        ours, theirs = parallel.each(
            lambda part: sparse.count_columns(values, offsets, part, bits), parts, self._threads
        )
        shared = np.flatnonzero(ours + theirs > 1 if self._is_self_join else np.minimum(ours, theirs) > 0)
        ours, theirs = ours[shared].astype(float), theirs[shared].astype(float)
        pairs_per_entry = (ours + theirs) / 2 if self._is_self_join else 2 * ours * theirs / (ours + theirs)
        frequency_bins = np.minimum(1 + _FREQUENCY_BINS_PER_DOUBLING * np.log2(pairs_per_entry), 255).astype(np.uint32)
        self._slots, self._list_count = np.zeros(1 << bits, np.uint32), len(shared)
        self._slots[shared] = np.arange(len(shared), dtype=np.uint32) << 8 | frequency_bins

    def _choose_cutoff(self, check: float, negligible: float) -> None:
        filed = seeds.thin(self._filed, min(len(self._filed) // 4 + 16, 8192), 0)
        asking = seeds.thin(self._asking, min(len(self._asking) // 8 + 16, 1024), 1)
        pairs = len(self._filed) * len(self._asking)
        if self._is_self_join:
            asking = asking[: len(filed) // 2]
            filed, pairs = np.setdiff1d(filed, asking), math.comb(len(self._filed), 2)
        scale, room = pairs / max(len(filed) * len(asking), 1), np.zeros(len(filed), np.float32)
        self.cost = math.inf
        for share in _CUTOFFS:
            cutoff, position, reading, checking = share * self._threshold, 0, 0.0, 0.0
            ours, theirs = self._prefixes(filed, cutoff, 1), self._prefixes(asking, cutoff, 1)
            lists = sparse.Lists(ours, filed, self._list_count, cutoff)
            while position < len(asking):
                found, _, position, read, added = lists.look_up(
                    theirs, asking, position, len(asking), False, self._threshold, room
                )
                reading += scale * (read * _READ_COST + added * _ADD_COST)
                checking += scale * len(found) * check
            fixed = _TERM_COST * len(theirs.terms) * len(self._asking) / max(len(asking), 1)
            if fixed + reading + checking < self.cost:
                self._cutoff, self.cost, self.pairs_cost = cutoff, fixed + reading + checking, reading + checking
            # Lower cutoffs only read more.
            if fixed + reading >= 0.8 * self.cost or self.cost < negligible:
                break

    def _prefixes(self, members: np.ndarray, cutoff: float, threads: int) -> _Prefixes:
        values, offsets = self._points.values, self._points.offsets
        assert offsets is not None

        def of(part: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return sparse.prefixes(values, offsets, part, self._slots, self._threshold, cutoff)

        parts = parallel.each(of, np.array_split(members, 4 * threads - 3), threads)
        terms, lengths, sketches = map(np.concatenate, zip(*parts, strict=True))
        return _Prefixes(terms, offsets_of(lengths), sketches)

    def tasks(self) -> Iterator[Candidates]:
        filed = self._prefixes(self._filed, self._cutoff, self._threads)
        lists = sparse.Lists(filed, self._filed, self._list_count, self._cutoff)
        count = min(int(self.cost / _TASK_COST) + 1, len(self._asking), 64 * self._threads)
        for share in range(count):
            first, end = (len(self._asking) * edge // count for edge in (share, share + 1))
            yield self._task(lists, filed if self._is_self_join else None, first, end)

    def _task(self, lists: sparse.Lists, prefixes: _Prefixes | None, first: int, end: int) -> Candidates:
        asking, room = self._asking, np.zeros(len(self._filed), np.float32)
        if prefixes is None:
            asking, first, end = asking[first:end], 0, end - first
            prefixes = self._prefixes(asking, self._cutoff, 1)
        while first < end:
            left, right, first, _, _ = lists.look_up(
                prefixes, asking, first, end, self._is_self_join, self._threshold, room
            )
            yield left, right
