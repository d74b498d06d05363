"""Levels, their repetitions, and the keys that they give a point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from beamjoin.core import probability
from beamjoin.core.points import Points, in_slices
from beamjoin.kernels import hashing
from beamjoin.metrics.base import HashFamily

#: Kappa stops short of a level with more repetitions than this, or with more hashes for each point.
MOST_REPETITIONS = 256
MOST_HASHES = 4096
_DEEPEST = 256
#: Of more levels than this, only those at which the repetitions double are kept.
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Levels:
    """Ascending levels with their repetitions. A point has one key, in a column of its own, for each repetition."""

    numbers: tuple[int, ...] = (0,)
    repetitions: tuple[int, ...] = (1,)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def level_indexes(self) -> np.ndarray:
        """For each column, the index of its level."""
        return np.repeat(np.arange(len(self)), self.repetitions)

    @property
    def level_starts(self) -> np.ndarray:
        """For each column, the first column of its level."""
        return np.searchsorted(self.level_indexes, self.level_indexes).astype(np.int32)

    def only(self, level_indexes: tuple[int, ...]) -> Levels:
        return Levels(
            tuple(self.numbers[level_index] for level_index in level_indexes),
            tuple(self.repetitions[level_index] for level_index in level_indexes),
        )

    def worst_miss(self, p1: float) -> float:
        """The chance that a near pair shares no bucket at the level where that is likeliest."""
        return max((1 - p1**level) ** count for level, count in zip(self.numbers, self.repetitions, strict=True))

    def hashes(self, family: HashFamily, points: Points, seed: int) -> np.ndarray:
        """(points, columns) of uint32, each a concatenation. A pair belongs to one level only, so levels share some."""
        levels, repetitions = np.array(self.numbers, np.int32), np.array(self.repetitions, np.int32)
        count = self.numbers[-1] * max(self.repetitions)
        if not count:
            return np.zeros((len(points), 1), np.uint32)

        def of(part: Points) -> np.ndarray:
            return hashing.concatenate(_as_words(family.checked_hashes(part, seed, count)), levels, repetitions)

        return np.concatenate(in_slices(of, points, 1, most=(1 << 19) // count))


def _as_words(hashes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(hashes, np.uint32)


def mean_collision(family: HashFamily, samples: list[Points], seed: int) -> float:
    """p2: how often one hash is equal for a sampled pair, kept strictly between 0 and 1."""
    count = 128
    hashes = [
        _as_words(family.checked_hashes(points.slice(0, min(len(points), 1024)), seed, count)) for points in samples
    ]
    keys = [np.sort((np.arange(count, dtype=np.uint64) << 32 | side).ravel()) for side in hashes]
    equal = int((np.searchsorted(keys[-1], keys[0], "right") - np.searchsorted(keys[-1], keys[0])).sum())
    pairs = len(keys[0]) * len(hashes[-1])
    if len(samples) == 1:
        equal, pairs = equal - len(keys[0]), pairs - len(keys[0])
    return min(max(equal / max(pairs, 1), 1e-9), 1 - 1e-3)


def full_levels(p1: float, p2: float, partitions: int, miss: float) -> Levels:
    """The paper's levels from 0 to kappa, each with enough repetitions to miss a near pair with at most this chance."""
    kappa = math.ceil(math.log(partitions) / -math.log(p1 * p2)) if p1 > 0 and miss > 0 else 0
    needed = {}
    for level in range(1, min(kappa, _DEEPEST) + 1):
        count = probability.repetitions(p1**level, miss)
        if count > MOST_REPETITIONS or count * level > MOST_HASHES:
            break
        needed[level] = int(count)
    if len(needed) > _MOST_LEVELS:
        needed = probability.spaced(needed, 2)
    return Levels((0, *needed), (1, *needed.values()))
