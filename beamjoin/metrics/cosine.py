"""Cosine similarity, hashed by the signs of Gaussian projections (Charikar, STOC 2002)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from beamjoin.core import probability
from beamjoin.core.points import Points
from beamjoin.kernels import Stage, checks, hashing
from beamjoin.metrics import features
from beamjoin.metrics.base import HashFamily, Index, Prefilter, Stages, checked_threshold
from beamjoin.metrics.features import Ball, Euclidean
from beamjoin.metrics.sparse import SparseCosine


class SignFamily(HashFamily):
    """Random hyperplanes (Charikar's SimHash): a hash is the side on which a vector lies."""

    bits = 1

    def __init__(self, threshold: float, width: int) -> None:
        # Rounding turns each of two vectors by at most half the first angle. The second covers the hyperplanes.
        rounding = 1.1 * math.sqrt(width) / hashing.QUANTUM + 2 / features.GAUSSIAN_SPREAD
        self.p1 = max(0.0, self.collision_probability(threshold) - rounding / math.pi)
        self.cost = 2 + width / 14

    @staticmethod
    def collision_probability(similarity: float) -> float:
        return 1 - math.acos(similarity) / math.pi

    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        rows = hashing.quantize(*hashing.standardize(points.values, True, np.zeros(points.width), 1))
        return hashing.project(rows, features.gaussian_panels(seed, points.width, count))[:, :count] > 0


@dataclass
class SignPrefilter(Prefilter):
    """A prefilter that counts the signs in which two points disagree: first in a few words, then among all 512."""

    family: SignFamily
    head_words: int
    exact = False
    is_pool = True

    def __post_init__(self) -> None:
        self.cost = 512 * self.family.cost

    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        signs = np.packbits(self.family.hashes(points, seed, 512), axis=1, bitorder="little").view(np.uint64)

        def stage(words: int, share: float) -> Stage:
            most = probability.most_disagreements(64 * words, self.family.p1, share * miss)
            return Stage("bits", np.ascontiguousarray(signs[:, :words]), np.full(len(points), most / 2, np.float32))

        return Stages(stage(self.head_words, 0.8), stage(8, 0.2))


class Cosine(Euclidean):
    """Vectors whose cosine is at least the threshold. A zero vector matches nothing."""

    name = "cosine"
    kinds = ("vector", "sparse")
    score_name = "similarity"

    def __init__(self, threshold: float) -> None:
        super().__init__(checked_threshold(threshold, least=-1))

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if points.kind == "sparse":
            return SparseCosine(self.bound).scores(points, left, right)
        return checks.vector_scores(points.values, "cosine", left, right)

    def family(self, sample: Points, seed: int) -> HashFamily:
        if sample.kind == "sparse":
            return SparseCosine(self.bound).family(sample, seed)
        return SignFamily(self.bound, sample.width)

    def is_empty(self, points: Points) -> np.ndarray:
        if points.kind == "sparse":
            return super().is_empty(points)
        # One coordinate clears most rows of dense vectors, which spares a pass over them.
        middle = points.width // 2
        empty = np.count_nonzero(points.values[:, middle : middle + 1], axis=1) == 0
        empty[empty] = ~points.values[empty].any(axis=1)
        return empty

    def check_cost(self, sample: Points) -> float:
        return (
            SparseCosine(self.bound).check_cost(sample)
            if sample.kind == "sparse"
            else features.vector_check_cost(sample)
        )

    def index_cost(self, points: Points, members: np.ndarray) -> float:
        return SparseCosine(self.bound).index_cost(points, members) if points.kind == "sparse" else math.inf

    def index(self, points: Points, left: np.ndarray, right: np.ndarray | None, threads: int) -> Index:
        return SparseCosine(self.bound).index(points, left, right, threads)

    def prefilters(self, sample: Points, seed: int) -> list[Prefilter]:
        if sample.kind == "sparse":
            return []
        signs = [SignPrefilter(SignFamily(self.bound, sample.width), words) for words in (2, 4)]
        return [*signs, *features.principal_prefilters(sample, self._chord, True, seed)]

    def ball(self, sample: Points) -> Ball:
        return Ball.fit(sample, True, self._chord)

    @property
    def _chord(self) -> float:
        """The distance between unit vectors on the threshold."""
        return math.sqrt(2 - 2 * self.bound + 1e-12)
