"""Containment of sets, with an exact index.

If a larger set lacks at most m tokens of a smaller one, it has k of any m + k. So each set's rarest m + k tokens are
indexed, and all tokens of the larger sets stream past them, through a Bloom filter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from beamjoin.core import parallel, seeds
from beamjoin.core.points import Points
from beamjoin.kernels import buckets, inclusions
from beamjoin.metrics.base import Candidates, Index, TextMetric, checked_threshold
from beamjoin.metrics.sets import MinHashFamily

#: A set of at most so many tokens is very short.
SHORT_SET = 5
#: Cycles to index one token, and to stream one.
_INDEX_COST, _STREAM_COST = 20.0, 8.0
_TASK_TOKENS = 1 << 20
_MOST_COUNTED = 1 << 24


class Containment(TextMetric):
    """Sets whose intersection is at least the threshold's share of the smaller. ``tokens`` is as for Jaccard.

    No hash is likely to be equal for a set and a far larger one, so only level 0 opens, and no pair is missed.
    """

    name = "containment"
    kinds = ("text", "set")
    score_name = "similarity"

    def __init__(
        self, threshold: float, tokens: str = "words:5", *, ignore_accents: bool = False, keep_punctuation: bool = False
    ) -> None:
        super().__init__(checked_threshold(threshold), tokens, ignore_accents, keep_punctuation)

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return inclusions.scores(*_arrays(points), left, right, self.bound)

    def family(self, sample: Points, seed: int) -> MinHashFamily:
        return MinHashFamily(0.0, float(sample.lengths().mean()))

    def check_cost(self, sample: Points) -> float:
        return _check_cost(sample.lengths(), self.bound)

    def short_pairs(self, points: Points, left: np.ndarray, right: np.ndarray) -> int:
        sizes = _sizes(points, left), _sizes(points, right)
        smaller, larger = np.minimum(*sizes), np.maximum(*sizes)
        return int(np.count_nonzero((smaller <= SHORT_SET) & (larger >= 2 * smaller)))

    def index_cost(self, points: Points, members: np.ndarray) -> float:
        return 1e5 + _INDEX_COST * float(_sizes(points, members).sum()) if self.bound > 0 else math.inf

    def index(self, points: Points, left: np.ndarray, right: np.ndarray | None, threads: int) -> Index:
        return _Inclusions(points, left, right, self.bound, threads)


class _Inclusions(Index):
    """The index for containment: each set of one bucket looks for the larger sets that may contain it."""

    def __init__(self, points: Points, left: np.ndarray, right: np.ndarray | None, bound: float, threads: int) -> None:
        sides = [(left, left)] if right is None else [(left, right), (right, left)]
        self._streams = [_Stream(points, smaller, larger, bound, threads) for smaller, larger in sides]
        self.pairs_cost = sum(stream.checks_cost() for stream in self._streams)
        self.cost = self.pairs_cost + _STREAM_COST * sum(stream.tokens for stream in self._streams)

    def tasks(self) -> Iterator[Candidates]:
        for stream in self._streams:
            yield from stream.tasks()


class _Stream:
    """The pairs whose smaller set is one of ``smaller``. Of two sets of one size, the earlier point is the smaller."""

    def __init__(self, points: Points, smaller: np.ndarray, larger: np.ndarray, bound: float, threads: int) -> None:
        self._points, self._bound = points, bound
        ours, theirs = _ranks(points, smaller), _ranks(points, larger)
        owners = np.sort(ours[ours < theirs.max(initial=0)])
        before = np.searchsorted(owners, theirs)
        self._larger, self._before = larger[before > 0], before[before > 0]
        self.tokens = int(_sizes(points, self._larger).sum())
        # In a self-join every owner is among the counted, so that a count of 1 stands for itself.
        self._index = self._indexed(owners.astype(np.int32), larger if smaller is larger else None, threads)

    def _indexed(self, owners: np.ndarray, everyone: np.ndarray | None, threads: int) -> inclusions.Postings:
        arrays, sizes = _arrays(self._points), _sizes(self._points, owners)
        counted, lone = (self._larger, 0) if everyone is None else (everyone, 1)
        total, most = int(_sizes(self._points, counted).sum()), min(4 * int(sizes.sum()) + 4096, _MOST_COUNTED)
        if total > most:
            # A sample still tells the common tokens, but not which ones no partner has.
            counted, lone = seeds.thin(counted, len(counted) * most // total, 0), -1
        counts = buckets.count_tokens(*arrays, counted, min(max(min(total, most).bit_length() + 1, 8), 24))

        def of(run: slice) -> np.ndarray:
            return inclusions.postings(*arrays, owners, run.start, run.stop, counts, lone, self._bound)

        postings = np.concatenate(parallel.each(of, _runs(sizes), threads))
        postings.sort()
        return inclusions.Postings(*arrays, owners, postings, self._bound)

    def checks_cost(self) -> float:
        """From the candidates of a few of the larger sets."""
        tried = seeds.thin(np.arange(len(self._larger)), min(len(self._larger) // 32 + 8, 256), 0)
        chunks = self._index.candidates(self._larger[tried], self._before[tried])
        cost = sum(len(own) * _check_cost(_sizes(self._points, own), self._bound) for own, _ in chunks if len(own))
        return cost * len(self._larger) / max(len(tried), 1)

    def tasks(self) -> Iterator[Candidates]:
        for run in _runs(_sizes(self._points, self._larger)):
            yield self._index.candidates(self._larger[run], self._before[run])


def _arrays(points: Points) -> tuple[np.ndarray, np.ndarray]:
    assert points.offsets is not None
    return points.values, points.offsets


def _sizes(points: Points, members: np.ndarray) -> np.ndarray:
    assert points.offsets is not None
    return points.offsets[members + 1] - points.offsets[members]


def _ranks(points: Points, members: np.ndarray) -> np.ndarray:
    """Numbers that order the points by size, and whose low halves are the points."""
    return _sizes(points, members) << 32 | members


def _runs(sizes: np.ndarray) -> list[slice]:
    """Consecutive sets of these sizes, in runs of about one task's tokens."""
    edges = [0, *(np.flatnonzero(np.diff(np.cumsum(sizes) // _TASK_TOKENS)) + 1).tolist(), len(sizes)]
    return list(map(slice, edges, edges[1:]))


def _check_cost(sizes: np.ndarray, bound: float) -> float:
    """A check ends once the smaller set has missed too many tokens."""
    return 100 + 20 * (1.1 - bound) * float(sizes.mean())
