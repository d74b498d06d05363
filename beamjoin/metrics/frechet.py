"""Fréchet distance, hashed by a shifted grid on features that move no further than the curves do.

Project two curves on a unit direction. Their first vertices, their last vertices and their largest values each differ
by at most the continuous Fréchet distance, which is at most the discrete one.
"""

from __future__ import annotations

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.kernels import Stage, checks, hashing
from beamjoin.metrics import grids
from beamjoin.metrics.base import HashFamily, Metric, Prefilter, Stages, checked_radius
from beamjoin.metrics.features import middle_of

FIRST, LAST, LARGEST = range(3)


def _features(points: Points, directions: np.ndarray, parts: np.ndarray) -> np.ndarray:
    assert points.offsets is not None
    units = directions / np.sqrt(np.square(directions).sum(axis=1, keepdims=True))
    return hashing.curve_features(points.values, points.offsets, units, parts.astype(np.uint8))


def _random_features(points: Points, seed: int, count: int) -> np.ndarray:
    random = seeds.generator(seed, "features")
    return _features(points, random.standard_normal((count, points.width)), random.integers(3, size=count))


def _collision(gap: float) -> float:
    return max(0.0, 1 - gap)


class CurveGridFamily(HashFamily):
    """Shifted grids: a hash is the cell in which one feature of a curve lies."""

    def __init__(self, radius: float, width: float, cost: float) -> None:
        self.width, self.cost = width, cost
        self.p1 = self.collision_probability(radius * grids.MARGIN)

    def collision_probability(self, distance: float) -> float:
        """A lower bound, which a curve on a line and a shifted copy of it reach."""
        return _collision(distance / self.width)

    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        return grids.cells(_random_features(points, seed, count), self.width, seed)


class CurvePrefilter(Prefilter):
    """A prefilter on the end points and the extent along the axes, and in the plane also along the diagonals."""

    def __init__(self, radius: float, sample: Points) -> None:
        axes = np.eye(8, sample.width)[: sample.width]
        if sample.width == 2:
            axes = np.vstack([axes, [[1, 1], [1, -1]]])
        self._directions = np.vstack([axes, axes, axes, -axes])
        self._parts = np.repeat([FIRST, LAST, LARGEST, LARGEST], len(axes))
        self._radius, self._center = radius, middle_of(sample.values)
        self.cost = 100 + float(sample.sizes().mean()) * len(axes) / 2

    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        # Scaled down, nothing overflows; and clipping brings no two features further apart.
        moved = Points("curve", points.values / 8 - self._center / 8, points.offsets)
        rows = _features(moved, self._directions, self._parts).clip(-1e30, 1e30)
        # The second term covers rounding to float32.
        radius = min(self._radius / 8, 1e35) * (0.5 + 1e-6) + 1e-6 * np.abs(rows).max(axis=1) + 1e-30
        stage = Stage("max", rows.astype(np.float32), radius.astype(np.float32))
        return Stages(stage, None, stage)


class Frechet(Metric):
    """Curves whose continuous Fréchet distance is at most the radius."""

    name = "frechet"
    kinds = ("curve",)
    _continuous = True

    def __init__(self, radius: float) -> None:
        super().__init__(checked_radius(radius))

    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        assert points.offsets is not None
        return checks.frechet(points.values, points.offsets, left, right, self.bound, self._continuous)

    def family(self, sample: Points, seed: int) -> CurveGridFamily:
        left, right = grids.neighbours_in(len(sample))
        features = _random_features(sample.slice(0, len(left) + 1), seed, 4)
        with np.errstate(over="ignore", invalid="ignore"):
            width = grids.choose_width(self.bound, np.abs(features[left] - features[right]).ravel(), _collision)
        return CurveGridFamily(self.bound, width, 30 + float(sample.sizes().mean()) / 12)

    def check_cost(self, sample: Points) -> float:
        return 300 + float(sample.lengths().mean()) ** 2 * sample.width * (10 if self._continuous else 1)

    def prefilters(self, sample: Points, seed: int) -> list[Prefilter]:
        return [CurvePrefilter(self.bound, sample)]


class DiscreteFrechet(Frechet):
    """Curves whose discrete Fréchet distance, which pairs only vertices, is at most the radius."""

    name = "discrete-frechet"
    _continuous = False
