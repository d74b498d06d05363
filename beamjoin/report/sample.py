"""A summary of any number of pairs in a few kilobytes, which does not depend on the order in which they arrive."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from beamjoin.report.markup import clip

if TYPE_CHECKING:
    from beamjoin.core.block import PairBlock
    from beamjoin.metrics import Metric

WEAKEST = 12
_BINS = 40
_BANDS = 6
_PER_BAND = 2
_ID_CHARACTERS = 200


@dataclass(frozen=True)
class Scale:
    """The range of a run's scores, cut into equal bins."""

    low: float
    high: float
    bins: int
    is_similarity: bool
    #: For scores that are whole numbers, how many of them a bin holds.
    stride: int = 0

    @staticmethod
    def of(metric: Metric) -> Scale:
        if metric.score_name == "similarity":
            return Scale(metric.bound, 1, _BINS if metric.bound < 1 else 1, True)
        if not 0 < metric.bound < math.inf:
            return Scale(0, metric.bound, 1, False)
        if metric.name not in ("hamming", "levenshtein"):
            return Scale(0, metric.bound, _BINS, False)
        stride = math.ceil((int(metric.bound) + 1) / _BINS)
        bins = int(metric.bound) // stride + 1
        return Scale(0, bins * stride, bins, False, stride)

    def bin_of(self, scores: np.ndarray) -> np.ndarray:
        if self.bins == 1:
            return np.zeros(len(scores), np.int64)
        # The nudge keeps a score such as 0.9, which lies on an edge, from rounding into the bin below.
        position = (scores - self.low) * (self.bins / (self.high - self.low)) + 1e-9
        return position.astype(np.int64).clip(0, self.bins - 1)

    def edge(self, index: float) -> float:
        return self.low + (self.high - self.low) * index / self.bins if index else self.low


class SampledPair(NamedTuple):
    """A pair in the sample. It sorts weakest first, and ties go by ``draw``, a hash of its rows in either order."""

    strength: float
    draw: int
    left_row: int
    right_row: int
    band: int
    left_id: str
    right_id: str
    score: float


@dataclass(frozen=True, eq=False)
class PairSample:
    """The histogram of scores, the weakest pairs, and a few pairs drawn at random from each band of scores.

    A pair that comes again, or in the other direction, is counted again but sampled once.
    """

    counts: np.ndarray
    weakest: list[SampledPair] = field(default_factory=list)
    drawn: list[SampledPair] = field(default_factory=list)
    strongest: list[SampledPair] = field(default_factory=list)

    @staticmethod
    def empty(scale: Scale) -> PairSample:
        return PairSample(np.zeros(scale.bins, np.int64))

    @staticmethod
    def of(pairs: PairBlock, scale: Scale, with_strongest: bool = False) -> PairSample:
        bins = scale.bin_of(pairs.scores)
        bands = bins * _BANDS // scale.bins
        strengths = pairs.scores if scale.is_similarity else -pairs.scores
        low, high = np.minimum(pairs.left_rows, pairs.right_rows), np.maximum(pairs.left_rows, pairs.right_rows)
        draws = _mix(_mix(low.astype(np.uint64)) + high.astype(np.uint64))

        def pair_at(i: int) -> SampledPair:
            rows = int(pairs.left_rows[i]), int(pairs.right_rows[i])
            left, right = (clip(ids[i].as_py(), _ID_CHARACTERS) for ids in (pairs.left_ids, pairs.right_ids))
            score = float(pairs.scores[i])
            return SampledPair(float(strengths[i]), int(draws[i]), *rows, int(bands[i]), left, right, score)

        def least(among: np.ndarray, count: int, first: np.ndarray) -> list[SampledPair]:
            return [*map(pair_at, _least(among, count, first, draws, pairs.left_rows))]

        every = np.arange(len(pairs))
        drawn = [pair for band in range(_BANDS) for pair in least(np.flatnonzero(bands == band), _PER_BAND, bands)]
        strongest = least(every, WEAKEST, -strengths) if with_strongest else []
        return PairSample(np.bincount(bins, minlength=scale.bins), least(every, WEAKEST, strengths), drawn, strongest)

    @staticmethod
    def merge(samples: Iterable[PairSample]) -> PairSample:
        """The sample of all the pairs behind one or more samples."""
        merged, *others = samples
        for other in others:
            by_draw = _distinct(merged.drawn + other.drawn, lambda pair: 0)
            merged = PairSample(
                merged.counts + other.counts,
                _distinct(merged.weakest + other.weakest, lambda pair: pair.strength)[:WEAKEST],
                [pair for band in range(_BANDS) for pair in [p for p in by_draw if p.band == band][:_PER_BAND]],
                _distinct(merged.strongest + other.strongest, lambda pair: -pair.strength)[:WEAKEST],
            )
        return merged

    def shown(self) -> tuple[list[SampledPair], list[SampledPair], list[SampledPair]]:
        """The strongest, the weakest and the other drawn pairs, each pair once. Few pairs are shared out evenly."""
        ends = _distinct(self.weakest + self.strongest, lambda pair: pair.strength)
        cut = len(ends) // 2 if self.strongest else len(ends)
        others = [pair for pair in self.drawn if pair.draw not in {each.draw for each in ends}]
        return ends[cut:][::-1], ends[:cut], sorted(others)

    def rows(self) -> set[int]:
        return {row for pair in self.weakest + self.drawn + self.strongest for row in (pair.left_row, pair.right_row)}


def _distinct(pairs: list[SampledPair], first: Callable[[SampledPair], float]) -> list[SampledPair]:
    distinct: dict[int, SampledPair] = {}
    for pair in sorted(pairs, key=lambda pair: (first(pair), pair.draw, pair.left_row)):
        distinct.setdefault(pair.draw, pair)
    return list(distinct.values())


def _least(among: np.ndarray, count: int, first: np.ndarray, draws: np.ndarray, last: np.ndarray) -> list[int]:
    """The ``count`` positions that sort first by these three keys, in that order, and of equal draws only one."""
    taken = count
    while True:
        few = among
        if len(among) > (taken := 4 * taken):
            keys = first[among]
            edge = np.partition(keys, taken)[taken]
            ties = among[keys == edge]
            if len(ties) > taken:
                ties = ties[draws[ties] <= np.partition(draws[ties], taken)[taken]]
            few = np.concatenate([among[keys < edge], ties])
        few = few[np.lexsort([last[few], draws[few], first[few]])]
        distinct = few[np.sort(np.unique(draws[few], return_index=True)[1])]
        if len(distinct) >= count or len(few) == len(among):
            return distinct[:count].tolist()


def _mix(numbers: np.ndarray) -> np.ndarray:
    """One step of SplitMix64."""
    numbers = numbers + np.uint64(0x9E3779B97F4A7C15)
    numbers = (numbers ^ (numbers >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> np.uint64(31))
