"""What tells lists of tokens from vectors, counts and bits, when all are written as whole numbers."""

from __future__ import annotations

import itertools
from collections import Counter

import numpy as np

from beamjoin.forks import cached_property
from beamjoin.values.arrow import Faults, Values
from beamjoin.values.convert import good_rows, number_lists

_MOST_NUMBERS = 1 << 20
_ROWS_COMPARED = 64


class Traits:
    """What some lists of numbers look like, in any container. Nulls and bad rows are left out.

    Attributes:
        length: That of most lists.
        is_even: There are several lists, and nearly all have that length.
    """

    def __init__(self, values: Values) -> None:
        if isinstance(values, np.ndarray) and values.ndim > 1:
            values = values[: 1 + _MOST_NUMBERS // max(values[:1].size, 1)]
        faults: Faults = {}
        offsets, items, filled = number_lists(values, "vector", faults)
        usable = np.flatnonzero(filled & good_rows(len(filled), faults) & (np.diff(offsets) > 0))
        self._rows = [items[offsets[row] : offsets[row + 1]] for row in usable]
        self._numbers = np.concatenate([*self._rows, items[:0]])
        self.dtype = items.dtype
        self.least: float = self._numbers.min().item() if self._rows else 0
        self.most: float = self._numbers.max().item() if self._rows else 0
        self.length, alike = Counter(map(len, self._rows)).most_common(1)[0] if self._rows else (0, 0)
        self.count = len(self._rows)
        self.is_even = self.count > 1 and alike >= 0.9 * self.count

    @property
    def is_binary(self) -> bool:
        return self.count > 0 and self.least >= 0 and self.most <= 1 and not (self._numbers % 1).any()

    @property
    def are_bits(self) -> bool:
        """Only zeros and ones, and more of them than a set could hold."""
        return self.is_binary and (self.length > 2 or (self.is_even and self.repeating > 0))

    @property
    def is_narrow(self) -> bool:
        """The numbers are many, and yet all too small to be bytes of packed bits."""
        return self.least >= 0 and 1 < self.most < 32 and int(np.count_nonzero(self._numbers)) >= 32

    @cached_property
    def _sets(self) -> list[tuple[int, set[float]]]:
        """The length and the different numbers of some lists. Zeros that pad large numbers count once."""
        rows = self._rows[:_ROWS_COMPARED]
        if self.most > 255:
            rows = [row[: np.flatnonzero(row != row[-1]).max(initial=-1) + 2] for row in rows]
        return [(len(row), set(row.tolist())) for row in rows]

    @property
    def repeating(self) -> float:
        """The share of lists in which a number comes twice."""
        return sum(len(different) < length for length, different in self._sets) / max(len(self._sets), 1)

    @property
    def _is_small(self) -> bool:
        """Tokens are numbered in thousands, or hashed. Coordinates fit a byte or two, or are mostly zeros."""
        if self.least < 0:
            return max(-self.least, self.most) <= 1 << 15
        return self.most < 256 or all(
            2 * len(different) < length and 0 in different for length, different in self._sets
        )

    @property
    def may_be_vectors(self) -> bool:
        return self.is_even and (self.least < 0 or self.repeating >= 0.25)

    @property
    def are_likely_vectors(self) -> bool:
        return self.may_be_vectors and self._is_small

    @property
    def are_counts(self) -> bool:
        """As sets, they would lose most of their numbers, or unrelated rows would be alike. Packed bytes count too."""
        if not self.are_likely_vectors or self.least < 0:
            return False
        kept = sum(len(different) for _, different in self._sets) / sum(length for length, _ in self._sets)
        shared = [len(one & other) / len(one | other) for (_, one), (_, other) in itertools.pairwise(self._sets)]
        are_bytes = 240 <= self.most < 256 and self.length >= 32
        return kept <= 0.6 or sum(shared) >= len(shared) / 2 or are_bytes
