"""The join's audit sees only distinct points. This adds the duplicates of its sampled rows, which are always found."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.phases.join_buckets import audit
from beamjoin.settings import Settings


class AuditedDuplicates(NamedTuple):
    """The duplicates of at most ``size`` live rows, in the order in which the audit samples them."""

    size: int
    priorities: np.ndarray
    duplicates: np.ndarray

    @staticmethod
    def of(rows: np.ndarray, duplicates: np.ndarray, settings: Settings) -> AuditedDuplicates:
        priorities = seeds.scramble(rows, seeds.derive(settings.seed, "audit"))
        return AuditedDuplicates(settings.audit, priorities, duplicates).merged(None)

    def merged(self, other: AuditedDuplicates | None) -> AuditedDuplicates:
        priorities, duplicates = (
            self[1:] if other is None else map(np.concatenate, zip(self[1:], other[1:], strict=True))
        )
        first = np.argsort(priorities, kind="stable")[: self.size]
        return AuditedDuplicates(self.size, priorities[first], duplicates[first])

    def figures(self, stats: dict[str, Any]) -> dict[str, Any]:
        duplicates, distinct = self.duplicates[: stats["audit_rows"]], stats["audit_pairs"]
        if not distinct:
            # With one distinct point the join samples nothing.
            return audit.summary(*[duplicates if len(duplicates) else self.duplicates] * 2)
        pairs = distinct + int(duplicates.sum())
        recall, *interval = (
            1 - (1 - own) * distinct / pairs for own in (stats["audit_recall"], *stats["audit_interval"])
        )
        return {"audit_pairs": pairs, "audit_recall": recall, "audit_interval": interval}
