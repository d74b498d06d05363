"""Keeps each point's best partners, so that what leaves a tile grows with its points and not with its pairs."""

from __future__ import annotations

import numpy as np

from beamjoin.kernels.best import Heaps
from beamjoin.metrics import Metric


def costs_of(scores: np.ndarray, metric: Metric) -> np.ndarray:
    """Numbers that are least for the best scores. Applied to them, it gives the scores back."""
    return np.ascontiguousarray(-scores if metric.score_name == "similarity" else scores, np.float64)


class Best:
    """The ``top`` best pairs so far of each left point. Ties go to the lesser right point.

    With ``both_ways`` each pair also counts for its right point. The order in which pairs come does not matter.
    """

    def __init__(self, points: int, top: int, metric: Metric, both_ways: bool) -> None:
        self._heaps = Heaps(points, max(min(top, points), 1))
        self._metric, self._both_ways = metric, both_ways

    def add(self, left: np.ndarray, right: np.ndarray, scores: np.ndarray) -> None:
        """One thread at a time."""
        left, right = np.ascontiguousarray(left, np.int32), np.ascontiguousarray(right, np.int32)
        costs = costs_of(scores, self._metric)
        self._heaps.add(left, right, costs)
        if self._both_ways:
            self._heaps.add(right, left, costs)

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Takes out the left points, the right points and the scores: by left point, and the best first."""
        left, right, costs = self._heaps.drain()
        return left, right, costs_of(costs, self._metric)
