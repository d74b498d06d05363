"""What steps count. Counts travel in the data, because a retry would inflate Beam's own metrics."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, SupportsInt

import numpy as np

from beamjoin.errors import LostDataError

#: A run's statistics, as ``--stats`` writes them.
Stats = dict[str, Any]


@dataclass
class Counters:
    """Named counts that can be merged in any order and any grouping.

    Attributes:
        sums: Numbers that add up. A name that nobody counted gives 0.
        vectors: Arrays that add up.
        peaks: Numbers that merge by their maximum.
        sent, received: For each channel, the rows that went into its shuffles and those that came out.
        summaries: Small objects of any class that has a static method ``merge(parts)``, such as samples.
    """

    sums: Counter[str] = field(default_factory=Counter)
    vectors: dict[str, np.ndarray] = field(default_factory=dict)
    peaks: Counter[str] = field(default_factory=Counter)
    sent: Counter[str] = field(default_factory=Counter)
    received: Counter[str] = field(default_factory=Counter)
    summaries: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(**sums: SupportsInt) -> Counters:
        return Counters(Counter({name: int(value) for name, value in sums.items()}))

    @staticmethod
    def merge(parts: Iterable[Counters]) -> Counters:
        total, summaries = Counters(), dict[str, list[Any]]()
        for part in parts:
            total.sums.update(part.sums)
            for name, vector in part.vectors.items():
                total.vectors[name] = total.vectors.get(name, 0) + vector
            total.peaks |= part.peaks
            total.sent.update(part.sent)
            total.received.update(part.received)
            for name, summary in part.summaries.items():
                summaries.setdefault(name, []).append(summary)
        total.summaries = {name: own[0].merge(own) for name, own in summaries.items()}
        return total

    def least(self, name: str) -> list[tuple[Any, ...]]:
        """The items of a ``Least`` summary, ascending."""
        return self.summaries[name].items if name in self.summaries else []


@dataclass(frozen=True)
class Least:
    """A summary that keeps the ``limit`` least of all the tuples that it is given."""

    limit: int
    items: list[tuple[Any, ...]]

    @staticmethod
    def merge(parts: Sequence[Least]) -> Least:
        return Least(parts[0].limit, heapq.nsmallest(parts[0].limit, (item for part in parts for item in part.items)))


def check_counts(what: str, sent: int, received: int) -> None:
    if sent != received:
        raise LostDataError(
            f"{sent:,} {what} went into a shuffle and {received:,} came out: "
            "the runner lost or repeated data, so there is no result"
        )
