"""Jaccard and Braun-Blanquet similarity of sets and fingerprints, hashed by MinHash (Broder, 1997)."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points, offsets_of
from beamjoin.kernels import checks, hashing
from beamjoin.metrics.base import HashFamily, TextMetric, checked_threshold
from beamjoin.metrics.folds import CountingMetric, cardinalities


class MinHashFamily(HashFamily):
    """MinHash: a hash is the least of a set's tokens under a random order."""

    def __init__(self, least_jaccard: float, mean_size: float) -> None:
        self.p1 = self.collision_probability(least_jaccard)
        self.cost = 2 + mean_size / 5

    @staticmethod
    def collision_probability(jaccard: float) -> float:
        return jaccard

    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        salts = _salts(seed, count)
        if points.offsets is not None:
            return hashing.minhash(points.values, points.offsets, salts)
        offsets = offsets_of(cardinalities(points))
        return hashing.minhash(hashing.bit_tokens(points.values, offsets[-1]), offsets, salts)


@functools.lru_cache(16)
def _salts(seed: int, count: int) -> np.ndarray:
    return seeds.generator(seed, "minhash").integers(1 << 32, size=(2, count), dtype=np.uint32)


class _Overlap(TextMetric, CountingMetric):
    """What Jaccard and Braun-Blanquet share. Each is the size of the intersection over some denominator."""

    kinds = ("text", "set", "bits")
    score_name = "similarity"

    def __init__(
        self, threshold: float, tokens: str = "words:5", *, ignore_accents: bool = False, keep_punctuation: bool = False
    ) -> None:
        super().__init__(checked_threshold(threshold), tokens, ignore_accents, keep_punctuation)

    @abstractmethod
    def _least_jaccard(self) -> float:
        """The least Jaccard similarity of a near pair."""

    @abstractmethod
    def _denominator(self, shared: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray: ...

    def _share_of_sum(self) -> float:
        """A near pair has at least this share of its two sizes' sum in common."""
        return self._least_jaccard() / (1 + self._least_jaccard())

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if points.offsets is None:
            shared, *sizes = (
                checks.bit_overlaps(points.values, *pair) for pair in ((left, right), (left, left), (right, right))
            )
        else:
            shared = checks.set_overlaps(points.values, points.offsets, left, right, self._share_of_sum(), self.bound)
            sizes = [points.offsets[side + 1] - points.offsets[side] for side in (left, right)]
        return shared / self._denominator(shared, *sizes)

    def family(self, sample: Points, seed: int) -> MinHashFamily:
        return MinHashFamily(self._least_jaccard(), float(cardinalities(sample).mean()))

    def is_empty(self, points: Points) -> np.ndarray:
        return cardinalities(points) == 0

    def check_cost(self, sample: Points) -> float:
        return 200 + float(sample.sizes().mean()) / 2

    def radius(self, sizes: np.ndarray) -> np.ndarray:
        return sizes * (1 - 2 * self._share_of_sum())

    def size_scale(self, sizes: np.ndarray) -> tuple[np.ndarray, float]:
        return np.log(np.maximum(sizes, 1)), -math.log(max(self.bound, 1e-30))

    def prefix_shares(self) -> tuple[float, float] | None:
        return (2 * self._share_of_sum(), self.bound) if self.bound > 1e-3 else None


class Jaccard(_Overlap):
    """Sets whose intersection is at least the threshold's share of their union. On fingerprints this is Tanimoto.

    ``tokens`` says how text becomes a set: "words:N", "chars:N" or "split".
    """

    name = "jaccard"

    def _least_jaccard(self) -> float:
        return self.bound

    def _denominator(self, shared: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left + right - shared


class BraunBlanquet(_Overlap):
    """Sets whose intersection is at least the threshold's share of the larger. ``tokens`` is as for Jaccard."""

    name = "braun-blanquet"

    def _least_jaccard(self) -> float:
        return self.bound / (2 - self.bound)  # reached by two sets of one size

    def _denominator(self, shared: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.maximum(left, right)
