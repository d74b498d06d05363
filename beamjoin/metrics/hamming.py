"""Hamming distance, hashed by sampling bits (Indyk and Motwani, STOC 1998)."""

from __future__ import annotations

import math

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.kernels import checks, hashing
from beamjoin.metrics.base import HashFamily, checked_radius
from beamjoin.metrics.folds import CountingMetric


class BitSamplingFamily(HashFamily):
    """Bit sampling. It leaves ``bits`` at 32, as in sparse fingerprints nearly all its hashes are 0."""

    cost = 8.0

    def __init__(self, radius: float, length: int) -> None:
        self.length = length
        self.p1 = self.collision_probability(math.floor(radius))

    def collision_probability(self, distance: float) -> float:
        return max(0.0, 1 - distance / self.length)

    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        positions = seeds.generator(seed, "positions").integers(self.length, size=count, dtype=np.int32)
        return hashing.sample_bits(points.values, positions)


class Hamming(CountingMetric):
    """Fingerprints that differ in at most ``radius`` bits."""

    name = "hamming"
    kinds = ("bits",)

    def __init__(self, radius: float) -> None:
        super().__init__(checked_radius(radius))

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        shared, of_left, of_right = (
            checks.bit_overlaps(points.values, *pair) for pair in ((left, right), (left, left), (right, right))
        )
        return (of_left + of_right - 2 * shared).astype(np.float64)

    def family(self, sample: Points, seed: int) -> BitSamplingFamily:
        return BitSamplingFamily(self.bound, 8 * sample.width)

    def check_cost(self, sample: Points) -> float:
        return 200 + sample.width / 2

    def radius(self, sizes: np.ndarray) -> np.ndarray:
        return np.full(len(sizes), min(self.bound, 1e30) / 2)

    def size_scale(self, sizes: np.ndarray) -> tuple[np.ndarray, float]:
        return sizes, min(self.bound, 1e30)
