"""What the steps of cluster and dedup count. However many there are, their sum stays small."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from beamjoin.core.tally import check_counts
from beamjoin.groups.audited import AuditedDuplicates

_LARGEST_SHOWN = 20


@dataclass
class Census:
    """Attributes:
    sent, received: What went into each shuffle, and what came out.
    largest: Minus the size, and the first row, of the largest components, ascending.
    names: The ids of those first rows.
    id_types: The types of the inputs' ids.
    first_home: The least home of a block.
    example: Something for a message to show, after a number. The least number wins.
    """

    sums: Counter[str] = field(default_factory=Counter)
    sent: Counter[str] = field(default_factory=Counter)
    received: Counter[str] = field(default_factory=Counter)
    largest: list[tuple[int, int]] = field(default_factory=list)
    names: dict[int, Any] = field(default_factory=dict)
    id_types: set[str] = field(default_factory=set)
    audited: AuditedDuplicates | None = None
    first_home: int = np.iinfo(np.int64).max
    example: tuple[int, str] | None = None

    @staticmethod
    def total(parts: Iterable[Census]) -> Census:
        total = Census()
        for part in parts:
            total.sums.update(part.sums)
            total.sent.update(part.sent)
            total.received.update(part.received)
            total.largest = sorted(total.largest + part.largest)[:_LARGEST_SHOWN]
            total.names |= part.names
            total.id_types |= part.id_types
            total.audited = total.audited if part.audited is None else part.audited.merged(total.audited)
            total.first_home = min(total.first_home, part.first_home)
            total.example = min(filter(None, (total.example, part.example)), default=None)
        return total

    def count(self, **amounts: Any) -> None:
        self.sums.update({name: int(amount) for name, amount in amounts.items()})

    def add_components(self, sizes: np.ndarray, distinct: np.ndarray, firsts: np.ndarray) -> None:
        """Note finished components, by their rows, their distinct points and their first rows."""
        self.count(
            components=len(sizes),
            linked_rows=sizes.sum(),
            linked_duplicates=(sizes - distinct).sum(),
        )
        if len(sizes) > _LARGEST_SHOWN:
            large = sizes >= np.partition(sizes, -_LARGEST_SHOWN)[-_LARGEST_SHOWN]
            sizes, firsts = sizes[large], firsts[large]
        best = np.lexsort((firsts, -sizes))[:_LARGEST_SHOWN]
        found = zip((-sizes[best]).tolist(), firsts[best].tolist(), strict=True)
        self.largest = sorted([*self.largest, *found])[:_LARGEST_SHOWN]

    @property
    def mean_bytes(self) -> float:
        """What a distinct point takes in a walk."""
        return self.sums["distinct_bytes"] / max(self.sums["distinct_points"], 1) + 32

    def check(self) -> None:
        for what in sorted(self.sent | self.received):
            check_counts(what, self.sent[what], self.received[what])
