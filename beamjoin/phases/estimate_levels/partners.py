"""Each point's level, from the sizes of its buckets under other hashes than the join uses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from beamjoin.lsh.levels import Levels

#: The sampled estimator averages a point's bucket sizes over so many repetitions at each level.
SAMPLED_REPETITIONS = 8
#: The level index of an empty row, which is dead at every level.
DEAD = -1


def sampled_levels(levels: Levels, repetitions: int = SAMPLED_REPETITIONS) -> Levels:
    return Levels(levels.numbers, tuple(repetitions if level else 1 for level in levels.numbers))


@dataclass(frozen=True, eq=False)
class BucketSizes:
    """The points in some buckets, whose ids ascend."""

    buckets: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(buckets: np.ndarray) -> BucketSizes:
        distinct, counts = np.unique(buckets, return_counts=True)
        return BucketSizes(distinct, counts.astype(np.uint32))

    @staticmethod
    def total(buckets: np.ndarray, counts: np.ndarray) -> BucketSizes:
        distinct, bucket = np.unique(buckets, return_inverse=True)
        return BucketSizes(distinct, np.bincount(bucket, counts, len(distinct)).astype(np.int64))

    @property
    def nbytes(self) -> int:
        return self.buckets.nbytes + self.counts.nbytes

    def look_up(self, buckets: np.ndarray) -> np.ndarray:
        """The count for each bucket id; 0 for an unknown one."""
        if not len(self.buckets):
            return np.zeros(buckets.shape, np.int64)
        at = np.minimum(np.searchsorted(self.buckets, buckets), len(self.buckets) - 1)
        return np.where(self.buckets[at] == buckets, self.counts[at], 0).astype(np.int64)


def mean_partners(partners: np.ndarray, levels: Levels) -> np.ndarray:
    """From (points, columns) of partners to their (points, levels) means."""
    return np.add.reduceat(partners, np.unique(levels.level_starts), axis=1) / levels.repetitions


def best_level_indexes(partners: np.ndarray, levels: Levels) -> np.ndarray:
    """The paper's rule: the level that minimises t_i * (1 + partners), as its position. Ties go to the lower level."""
    return (np.array(levels.repetitions) * (1 + partners)).argmin(axis=1).astype(np.int8)
