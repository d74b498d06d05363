"""The cosine of sparse rows, hashed by the signs of projections whose Gaussians come from a hash of the column."""

from __future__ import annotations

import math

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Kind, Points
from beamjoin.kernels import sparse
from beamjoin.metrics import inverted
from beamjoin.metrics.base import HashFamily, Index, Metric


class SparseSignFamily(HashFamily):
    """Random hyperplanes for sparse vectors, whose coordinates are made from the hashes of the columns."""

    bits = 1

    def __init__(self, threshold: float, mean_entries: float) -> None:
        # The margin covers the rounding of the Gaussians to float32.
        self.p1 = max(0.0, self.collision_probability(threshold) - 1e-6)
        self.cost = 3 + 3 * mean_entries

    @staticmethod
    def collision_probability(similarity: float) -> float:
        return 1 - math.acos(similarity) / math.pi

    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        assert points.offsets is not None
        salts = seeds.generator(seed, "columns").integers(1 << 64, size=-(-count // 64), dtype=np.uint64)
        signs = sparse.signs(points.values, points.offsets, salts)
        return np.unpackbits(signs.view(np.uint8), axis=1, count=count, bitorder="little")


class SparseCosine(Metric):
    """What ``Cosine`` does with sparse rows, and ``TfIdf`` with its weighted sets."""

    name = "cosine"
    kinds: tuple[Kind, ...] = ("sparse",)
    score_name = "similarity"

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        assert points.offsets is not None
        if points.kind != "sparse":
            raise TypeError(f"{self.name} scores sparse points, which phases.prepare makes of sets; got {points.kind}")
        return sparse.cosines(points.values, points.offsets, left, right)

    def family(self, sample: Points, seed: int) -> SparseSignFamily:
        return SparseSignFamily(self.bound, float(sample.lengths().mean()))

    def check_cost(self, sample: Points) -> float:
        return 150 + 20 * float(sample.lengths().mean())

    def index_cost(self, points: Points, members: np.ndarray) -> float:
        return inverted.setup_cost(points, members, self.bound)

    def index(self, points: Points, left: np.ndarray, right: np.ndarray | None, threads: int) -> Index:
        check = self.check_cost(points.take(seeds.thin(left, 64, 0)))
        return inverted.InvertedIndex(points, left, right, self.bound, threads, check)
