"""Levenshtein distance, hashed by a shifted grid on how many of a string's characters are in a random set."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.kernels import Stage, edits
from beamjoin.metrics import grids, segments
from beamjoin.metrics.base import HashFamily, Index, Prefilter, Stages, TextMetric, checked_radius
from beamjoin.metrics.tokens import characters


def _subset_counts(points: Points, seed: int, count: int) -> np.ndarray:
    assert points.offsets is not None
    salts = seeds.generator(seed, "subsets").integers(1 << 64, size=-(-count // 64), dtype=np.uint64)
    return edits.subset_counts(points.values, points.offsets, salts)[:, :count]


class CountFamily(HashFamily):
    """Hashes of how many characters lie in a random half of the alphabet. An edit moves that by 1 half the time."""

    def __init__(self, radius: int, sample: Points, seed: int) -> None:
        left, right = grids.neighbours_in(len(sample))
        counts = _subset_counts(sample.slice(0, len(left) + 1), seed, 4)
        # Counts are whole, so a narrower cell tells no more apart. Equal counts collide as those just off do.
        gaps = np.maximum(np.abs(counts[left] - counts[right]).ravel(), 0.01)
        self.width = max(grids.choose_width(radius / 2, gaps, lambda gap: max(1 - gap, 0)), 1)
        self.p1 = self.collision_probability(radius * grids.MARGIN)
        self.cost = 15 + float(sample.lengths().mean()) / 4

    def collision_probability(self, distance: float) -> float:
        """A lower bound, which is reached by a string and itself with characters added."""
        return max(0.0, 1 - distance / (2 * self.width))

    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        return grids.cells(_subset_counts(points, seed, count), self.width, seed)


def _lengths(points: Points, radius: int) -> Stage:
    lengths = points.lengths().astype(np.float32)
    return Stage("max", lengths[:, None], _radius(radius / 2, lengths))


def _radius(radius: float, lengths: np.ndarray) -> np.ndarray:
    """Widened by what float32 may lose of a long string's counts."""
    return np.float32(radius) + np.float32(1e-5) * (lengths + np.float32(radius))


@dataclass
class GramPrefilter(Prefilter):
    """A prefilter in which each n-gram flips a bit of a sketch. An edit removes and adds at most ``gram`` of them."""

    radius: int
    gram: int
    words: int
    cost: float

    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        assert points.offsets is not None
        sketches = edits.gram_sketches(points.values, points.offsets, self.gram, self.words)
        head = Stage("bits", sketches, np.full(len(points), self.radius * self.gram, np.float32))
        return Stages(head, None, _lengths(points, self.radius))


@dataclass
class CountPrefilter(Prefilter):
    """A prefilter on the number of characters in parts of the alphabet, and in all. An edit moves two of them by 1."""

    radius: int
    cost: float

    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        assert points.offsets is not None
        counts = edits.group_counts(points.values, points.offsets).astype(np.float32)
        return Stages(Stage("l1", counts, _radius(self.radius, counts[:, -1])), None, _lengths(points, self.radius))


class Levenshtein(TextMetric):
    """Texts that at most ``radius`` insertions, deletions and substitutions of characters turn into each other.

    The texts are first prepared as for ``chars:N`` tokens. One with nothing left matches nothing.
    """

    name = "levenshtein"
    kinds = ("text",)

    def __init__(self, radius: float, *, ignore_accents: bool = False, keep_punctuation: bool = False) -> None:
        super().__init__(checked_radius(radius), "chars:1", ignore_accents, keep_punctuation)
        self._edits = math.floor(min(self.bound, 1 << 40))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.bound!r}{self._options_shown()})"

    def points_of_text(self, texts: pa.Array) -> tuple[Points, int]:
        return characters(texts, self.ignore_accents, self.keep_punctuation), 0

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        assert points.offsets is not None
        return edits.distances(points.values, points.offsets, left, right, self._edits)

    def family(self, sample: Points, seed: int) -> CountFamily:
        return CountFamily(self._edits, sample, seed)

    def check_cost(self, sample: Points) -> float:
        lengths = sample.lengths()
        band = np.minimum(lengths, self._edits + 1).astype(float)
        if_long = np.minimum(6 * band**2, (64 + band) ** 2 / 4) + lengths / 2
        return 60 + float(np.where(lengths <= 64, 6 * lengths, if_long).mean())

    def prefilters(self, sample: Points, seed: int) -> list[Prefilter]:
        length, radius = float(sample.lengths().mean()), self._edits
        return [
            GramPrefilter(radius, 1, 1, 50 + 3 * length),
            GramPrefilter(radius, 2, 4, 80 + 6 * length),
            CountPrefilter(radius, 150 + 4 * length),
        ]

    def index_cost(self, points: Points, members: np.ndarray) -> float:
        return segments.setup_cost(points, members, self._edits)

    def index(self, points: Points, left: np.ndarray, right: np.ndarray | None, threads: int) -> Index:
        return segments.SegmentIndex(points, left, right, self._edits, self.check_cost(points.take(left[:256])))
