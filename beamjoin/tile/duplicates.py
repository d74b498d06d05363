"""Equal points with the same buckets and roles are joined as one, and their pairs are multiplied out afterwards."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points, in_slices, ranges

_PAIRS_AT_ONCE = 1 << 18


class Duplicates:
    """The groups of exact duplicates among a tile's points.

    Attributes:
        counts: For the first of some equal points, how many there are. For the others, 0.
        are_several: Where that is more than 1.
    """

    def __init__(self, order: np.ndarray, starts: np.ndarray) -> None:
        self._order, firsts = order, order[starts]
        self.counts, self._starts = np.zeros((2, len(order)), np.int32)
        self.counts[firsts], self._starts[firsts] = np.diff(starts, append=len(order)), starts
        self.are_several = self.counts > 1

    @staticmethod
    def among(points: Points, entries: np.ndarray, labels: np.ndarray, threads: int) -> Duplicates | None:
        """None if there are none. Points with different uint64 ``labels`` are no duplicates."""
        prints = np.concatenate(in_slices(Points.fingerprints, points, threads))
        # Positions are added up, so their order does not matter.
        np.add.at(labels, entries.astype(np.int32), seeds.scramble(entries >> 32, 1))
        prints[:, 0] += labels
        low = np.uint64((1 << len(points).bit_length()) - 1)
        keys = np.sort(prints[:, 0] & ~low | np.arange(len(points), dtype=np.uint64))
        order, same = (keys & low).astype(np.int32), np.append(False, keys[1:] ^ keys[:-1] <= low)
        likely = np.flatnonzero(same)
        same[likely] = (prints[order[likely]] == prints[order[likely - 1]]).all(axis=1)
        return Duplicates(order, np.flatnonzero(~same)) if same.any() else None

    def seconds(self, firsts: np.ndarray) -> np.ndarray:
        return self._order[self._starts[firsts] + 1]

    def others(self, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The later duplicates of these points, and for each the position of its first among them."""
        later = self.counts[firsts] - 1
        return self._order[ranges(self._starts[firsts] + 1, later)], np.repeat(np.arange(len(firsts)), later)

    def pairs_for(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The pairs that each pair of firsts stands for.

        A first paired with itself stands for those of its duplicates.
        """
        ours = self.counts[left].astype(np.int64)
        return np.where(left == right, ours * (ours - 1) // 2, ours * self.counts[right])

    def multiplied(self, left: np.ndarray, right: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Those pairs in bounded chunks, with left < right, and the position of the pair that stood for each."""
        across = self.counts[right]
        ends = np.cumsum(self.counts[left].astype(np.int64) * across)
        starts = np.append(0, ends[:-1])
        for start in range(0, int(ends[-1]) if len(ends) else 0, _PAIRS_AT_ONCE):
            stop = min(start + _PAIRS_AT_ONCE, int(ends[-1]))
            source = np.repeat(np.arange(len(ends)), ends.clip(start, stop) - starts.clip(start, stop))
            row, column = np.divmod(np.arange(start, stop) - starts[source], across[source])
            ours, theirs = (
                self._order[self._starts[left][source] + row],
                self._order[self._starts[right][source] + column],
            )
            once = (left != right)[source] | (row < column)
            yield np.minimum(ours, theirs)[once], np.maximum(ours, theirs)[once], source[once]
