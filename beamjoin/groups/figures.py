"""The stats of cluster and dedup, which appear only once every shuffle's counts have been checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import apache_beam as beam

from beamjoin.core.tally import check_counts
from beamjoin.groups.census import Census
from beamjoin.groups.desk import Desk
from beamjoin.groups.duplicates import Collapsed
from beamjoin.groups.ids import Ids
from beamjoin.groups.post import Post, summed


def figures(post: Post, stats: beam.PCollection, collapsed: Collapsed, more: Sequence[str] = ()) -> beam.PCollection:
    """A join's stats as if its duplicates had been live, with the components' and ``more`` of the census."""
    post.step("NameLargest", collapsed.ids, _name_largest, knowing=[*collapsed.known, *post.census("Everything")])
    return stats | "Figures" >> beam.Map(_figures, more, *post.census("Names"))


def _name_largest(desk: Desk, own: Ids) -> None:
    if own.home == desk.known.first_home:
        # One block hands the census on, which halves the paths through the graph.
        desk.census = Census.total([desk.known])
    for _, row in desk.known.largest:
        if 0 <= row - own.home < len(own.ids):
            name = own.ids[row - own.home].as_py()
            desk.census.names[row] = name if isinstance(name, int | str) else str(name)


# Beam 2.77 rejects any annotation on *censuses.
def _figures(stats: dict[str, Any], more: Sequence[str], *censuses) -> dict[str, Any]:  # type: ignore[no-untyped-def]
    census = summed(censuses)
    census.check()
    sums = census.sums
    check_counts("rows", stats["rows"], sums["rows"])
    check_counts("links", stats["pairs"], sums["links"])
    check_counts("duplicates", sums["duplicates"], sums["led_duplicates"])
    check_counts("names of clusters", len(census.largest), len(census.names))
    return stats | {
        "empty_rows": stats["empty_rows"] - sums["duplicates"],
        "point_bytes": stats["point_bytes"] + sums["duplicates_bytes"],
        "pairs": stats["pairs"] + sums["linked_duplicates"],
        "clusters": stats["rows"] - sums["linked_rows"] + sums["components"],
        "largest_clusters": [[census.names[row], -size] for size, row in census.largest],
        **{name: sums[name] for name in more},
        **({} if census.audited is None else census.audited.figures(stats)),
    }
