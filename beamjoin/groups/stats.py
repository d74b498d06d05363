"""The stats of cluster and dedup: those of the source of pairs as if it had seen the duplicates, and the clusters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beamjoin.core import seeds
from beamjoin.core.columns import Columns
from beamjoin.exchange.counters import Counters, Least, Stats, check_counts
from beamjoin.phases.join_buckets import audit
from beamjoin.settings import Settings

_LARGEST_SHOWN = 20


class AuditedDuplicates(NamedTuple):
    """A summary with the number of duplicates of each row that the audit samples, in the order in which it does.

    The join's audit sees only distinct points. Their duplicates are true pairs too, and are always found.
    """

    size: int
    priorities: np.ndarray
    duplicates: np.ndarray

    @staticmethod
    def of(rows: np.ndarray, duplicates: np.ndarray, settings: Settings) -> AuditedDuplicates:
        priorities = seeds.scramble(rows, seeds.derive(settings.seed, "audit"))
        return AuditedDuplicates.merge([AuditedDuplicates(settings.audit, priorities, duplicates)])

    @staticmethod
    def merge(parts: Sequence[AuditedDuplicates]) -> AuditedDuplicates:
        priorities, duplicates = map(np.concatenate, zip(*(part[1:] for part in parts), strict=True))
        first = np.argsort(priorities, kind="stable")[: parts[0].size]
        return AuditedDuplicates(parts[0].size, priorities[first], duplicates[first])

    def added_to(self, stats: Stats) -> Stats:
        duplicates, distinct = self.duplicates[: stats["audit_rows"]], stats["audit_pairs"]
        if not distinct:
            # With one distinct point the join samples nothing.
            return stats | audit.summary(*[duplicates if len(duplicates) else self.duplicates] * 2)
        pairs = distinct + int(duplicates.sum())
        shares = stats["audit_recall"], *stats["audit_interval"]
        recall, *interval = (1 - (1 - share) * distinct / pairs for share in shares)
        return stats | {"audit_pairs": pairs, "audit_recall": recall, "audit_interval": interval}


def of_components(table: Columns) -> tuple[Counters, Columns]:
    """The counts of finished components, and the ``first`` row and the ``size`` of those that may be the largest."""
    sizes, duplicates = table["size"], table["size"] - table["distinct"]
    counters = Counters.of(components=len(sizes), linked_rows=sizes.sum(), linked_duplicates=duplicates.sum())
    largest = Columns(first=table["first"], size=sizes)
    if len(sizes) > _LARGEST_SHOWN:
        largest = largest.take(np.flatnonzero(sizes >= np.partition(sizes, -_LARGEST_SHOWN)[-_LARGEST_SHOWN]))
    return counters, largest.take(np.lexsort((largest["first"], -largest["size"]))[:_LARGEST_SHOWN])


def named(largest: Columns | None, first_row: int, ids: pa.Array) -> Counters:
    """Those of the largest components whose first rows lie in a block, with the ids of those rows."""
    items = []
    for row, size in () if largest is None else zip(largest["first"].tolist(), largest["size"].tolist(), strict=True):
        name = ids[row - first_row].as_py()
        items.append((-size, row, name if isinstance(name, int | str) else str(name)))
    return Counters(summaries={"largest": Least(_LARGEST_SHOWN, items)})


def with_clusters(stats: Stats, counters: Counters) -> Stats:
    """These replace the counts of the source of pairs, if it has any, which took the duplicates for empty rows."""
    sums = counters.sums
    check_counts("rows", stats.get("rows", sums["rows"]), sums["rows"])
    check_counts("links", stats.get("pairs", sums["links"]), sums["links"])
    check_counts("duplicates", sums["duplicates"], sums["led_duplicates"])
    if "audited" in counters.summaries and "audit_rows" in stats:
        stats = counters.summaries["audited"].added_to(stats)
    return stats | {
        **{name: sums[name] for name in ("rows", "empty_rows", "point_bytes")},
        "pairs": sums["links"] + sums["linked_duplicates"],
        "clusters": sums["rows"] - sums["linked_rows"] + sums["components"],
        "largest_clusters": [[name, -size] for size, _, name in counters.least("largest")],
    }
