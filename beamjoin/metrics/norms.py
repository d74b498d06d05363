"""L2 and L1 distance, hashed by stable projections on a shifted grid (Datar, Immorlica, Indyk and Mirrokni, 2004)."""

from __future__ import annotations

import functools
import math

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.kernels import checks, hashing
from beamjoin.metrics import features, grids
from beamjoin.metrics.base import HashFamily, Metric, Prefilter, checked_radius
from beamjoin.metrics.features import Ball, Euclidean


def _collision(norm: str, gap: float) -> float:
    """The chance that two points share a cell when their distance is this many cells."""
    if gap < 1e-100:
        return 1.0
    ratio = 1 / min(gap, 1e100)
    if norm == "l1":
        return (2 * math.atan(ratio) - math.log1p(ratio**2) / ratio) / math.pi
    return math.erf(ratio / math.sqrt(2)) + math.sqrt(2 / math.pi) * math.expm1(-(ratio**2) / 2) / ratio


@functools.lru_cache(16)
def _directions(norm: str, seed: int, width: int, count: int) -> np.ndarray:
    random = seeds.generator(seed, "directions")
    draw = random.standard_cauchy if norm == "l1" else random.standard_normal
    return hashing.panels_of(draw((width, count)))


def _folded(points: Points, center: np.ndarray, radius: float) -> Points:
    """Within so many radii of the centre that a projection's rounding stays inside ``grids.MARGIN``."""
    return Points("vector", hashing.fold(points.values, center, min(radius * 2**22 or math.inf, 1e300)))


class StableFamily(HashFamily):
    """Gaussian projections for L2 and Cauchy projections for L1, in float64 and from the data's middle."""

    def __init__(self, norm: str, radius: float, center: np.ndarray, width: float) -> None:
        self.norm, self.radius, self.center, self.width = norm, radius, center, width
        self.p1 = self.collision_probability(radius * grids.MARGIN)
        self.cost = 20 + len(center) / 7

    def collision_probability(self, distance: float) -> float:
        return _collision(self.norm, distance / self.width)

    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        rows = _folded(points, self.center, self.radius).values
        positions = hashing.project(rows, _directions(self.norm, seed, points.width, count))
        return grids.cells(positions[:, :count], self.width, seed)


class _Norm(Metric):
    """What the L1 and the L2 distance share."""

    def __init__(self, radius: float) -> None:
        super().__init__(checked_radius(radius))

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return checks.vector_scores(points.values, self.name, left, right)

    def family(self, sample: Points, seed: int) -> StableFamily:
        center, (left, right) = features.middle_of(sample.values), grids.neighbours_in(len(sample))
        distances = self.scores(_folded(sample.slice(0, len(left) + 1), center, self.bound), left, right)
        width = grids.choose_width(self.bound, distances, functools.partial(_collision, self.name))
        return StableFamily(self.name, self.bound, center, width)

    def check_cost(self, sample: Points) -> float:
        return features.vector_check_cost(sample)


class L2(_Norm, Euclidean):
    """Vectors whose Euclidean distance is at most the radius."""

    name = "l2"

    def prefilters(self, sample: Points, seed: int) -> list[Prefilter]:
        return features.principal_prefilters(sample, self.bound, False, seed)

    def ball(self, sample: Points) -> Ball:
        return Ball.fit(sample, False, self.bound)


class L1(_Norm):
    """Vectors whose sum of absolute differences is at most the radius."""

    name = "l1"

    def prefilters(self, sample: Points, seed: int) -> list[Prefilter]:
        return features.group_sum_prefilters(sample, self.bound)
