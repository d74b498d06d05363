"""Exact lower bounds for sets and fingerprints: folded onto fewer bits by XOR, two of them can only differ in fewer."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from beamjoin.core.points import Points
from beamjoin.kernels import Stage, hashing
from beamjoin.metrics.base import Metric, Prefilter, Stages

#: Words in the head and in the rest stage.
_SHAPES = ((1, 0), (2, 0), (4, 0), (1, 4), (2, 16), (4, 16), (4, 64))


def cardinalities(points: Points) -> np.ndarray:
    """The tokens of each set, or the bits that are set in each fingerprint."""
    if points.kind == "set":
        return points.lengths()
    return np.bitwise_count(_words(points.values, 1)).sum(axis=1, dtype=np.int64)


def _words(bits: np.ndarray, multiple: int) -> np.ndarray:
    padded = np.zeros((len(bits), bits.shape[1] + -bits.shape[1] % (8 * multiple)), np.uint8)
    padded[:, : bits.shape[1]] = bits
    return padded.view(np.uint64)


def _fold(points: Points, words: int) -> np.ndarray:
    if points.offsets is not None:
        return hashing.toggle_sketches(points.values, points.offsets, words)
    return _narrowed(_words(points.values, words), words)


def _narrowed(wide: np.ndarray, words: int) -> np.ndarray:
    folded = wide[:, :words].copy()
    for start in range(words, wide.shape[1], words):
        folded ^= wide[:, start : start + words]
    return folded


class CountingMetric(Metric):
    """A metric under which the sizes of two near sets bound the number of tokens that only one of them has."""

    @abstractmethod
    def radius(self, sizes: np.ndarray) -> np.ndarray:
        """Two near sets differ in at most the sum of their radii."""

    @abstractmethod
    def size_scale(self, sizes: np.ndarray) -> tuple[np.ndarray, float]:
        """A position for each size, and how far apart those of two near sets can be."""

    def prefilters(self, sample: Points, seed: int) -> list[Prefilter]:
        size = float(sample.sizes().mean()) / 8
        return [FoldPrefilter(self, head, rest, size) for head, rest in _SHAPES if rest <= 2 * size]


class FoldPrefilter(Prefilter):
    """A prefilter that folds each set into a few words of bits, and counts the bits in which two differ."""

    def __init__(self, metric: CountingMetric, head: int, rest: int, words_per_point: float) -> None:
        self._metric, self._head, self._rest = metric, head, rest
        self.cost = 50 + 8 * (head + rest) + 3 * words_per_point

    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        sizes = cardinalities(points)
        radius = (self._metric.radius(sizes) * (1 + 1e-6)).astype(np.float32)
        positions, furthest = self._metric.size_scale(sizes)
        leeway = (furthest / 2 + 1e-6 * (furthest + positions)).astype(np.float32)
        widest = _fold(points, self._rest or self._head)
        return Stages(
            Stage("bits", _narrowed(widest, self._head), radius),
            Stage("bits", widest, radius) if self._rest else None,
            Stage("max", positions.astype(np.float32)[:, None], leeway),
        )
