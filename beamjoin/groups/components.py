"""From links to each linked row's component, in a fixed number of shuffles.

Records first meet in shards of consecutive rows. Each open part then moves to the least row on a link that leaves it,
as in Borůvka's algorithm. One such move completes every pair, clique and star round its first row, and a second nearly
all other small components. One worker merges what is still open, contracted. A small input has only one shard.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core import progress
from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.core.columns import Columns
from beamjoin.core.parcels import Parcel
from beamjoin.core.runs import shards_of
from beamjoin.core.tally import check_counts
from beamjoin.groups import forest
from beamjoin.groups.desk import Desk
from beamjoin.groups.duplicates import Collapsed, send_records
from beamjoin.groups.post import Post
from beamjoin.values.arrow import to_numpy

_MOVES = 2


@dataclass(frozen=True, eq=False)
class _Held(Parcel):
    rows: Columns


@dataclass(frozen=True)
class Components:
    """Attributes:
    walk_bytes: For dedup, the size of a walk.
    ranked: Whether a leader may come after its duplicates.
    only_against: Whether new rows are like old ones, whose duplicates are linked only through the other input.
    """

    walk_bytes: float | None = None
    ranked: bool = False
    only_against: bool = False

    def labels(self, post: Post, links: list[beam.PCollection], collapsed: Collapsed) -> beam.PCollection:
        """Lots for the homes of the linked leaders, as ``forest.labelled`` gives them. Links may repeat."""
        step = partial(post.step, knowing=collapsed.known)
        dealt = [step(f"Deal{k}", own, self._deal, sends=["records"])["records"] for k, own in enumerate(links)]
        inputs = [collapsed.records, *dealt]
        if not post.is_large:
            return step("Settle", inputs, self._settle_all, sends=["labels"])["labels"]
        for move in range(_MOVES):
            inputs = [step(f"Settle{move}", inputs, self._move, sends=["records"], rides=["components"])["records"]]
        rest = step("Contract", inputs, self._contract, rides=["rests", "components", "open parts"])["rests"]
        merged = step("MergeRest", [rest], self._merge, rides=["answers", "components", "open parts"])["answers"]
        return step("Label", [merged], _label, sends=["labels"])["labels"]

    def _deal(self, desk: Desk, links: PairBlock) -> None:
        """Cluster needs the ids, and dedup the scores."""
        rows = np.concatenate([links.left_rows, links.right_rows])
        ends = pa.concat_arrays([links.left_ids, links.right_ids])
        named = pa.types.is_struct(ends.type)
        records = Columns(
            row=rows,
            other=np.concatenate([links.right_rows, links.left_rows]),
            position=to_numpy(ends.field("position") if named else ends),
            duplicates=np.zeros(len(rows), np.int64),
            first=rows if self.ranked else None,
            id=ends.field("id") if named else None,
            score=None if named else np.tile(links.scores, 2),
        )
        send_records(desk, records)
        desk.census.count(links=len(links))

    def _walk_points(self, desk: Desk) -> int | None:
        return None if self.walk_bytes is None else int(self.walk_bytes / desk.known.mean_bytes) + 1

    def _settle(self, desk: Desk, records: Columns) -> tuple[forest.Parts, Columns]:
        """A shard's parts, and the labels of those that are whole components."""
        progress.report("connecting rows")
        parts = forest.Parts(records)
        table, whole = parts.table, ~parts.is_open
        counted = whole & ((table["distinct"] > 1) | ((table["root"] < RIGHT) & (not self.only_against)))
        desk.census.add_components(*(table[name][counted] for name in ("size", "distinct", "first")))
        return parts, forest.labelled(parts.members(whole), forest.with_walks(table, whole, self._walk_points(desk)))

    def _settle_all(self, desk: Desk, _shard: int) -> None:
        if (records := desk.open("records")) is not None:
            parts, labels = self._settle(desk, records)
            check_counts("parts of components", len(parts.is_open), int((~parts.is_open).sum()))
            _send_home(desk, labels)

    def _move(self, desk: Desk, shard: int) -> None:
        desk.pass_on("components", shard)
        if (records := desk.open("records")) is not None:
            parts, labels = self._settle(desk, records)
            desk.leave("components", shard, _Held(labels))
            records, meeting = parts.onward()
            desk.send("records", records, shards_of(meeting, desk.addresses.shards))

    def _contract(self, desk: Desk, shard: int) -> None:
        desk.pass_on("components", shard)
        if (records := desk.open("records")) is not None:
            parts, labels = self._settle(desk, records)
            desk.leave("components", shard, _Held(labels))
            if parts.is_open.any():
                members, among_open = parts.members(parts.is_open), np.cumsum(parts.is_open, dtype=np.int32) - 1
                desk.leave("open parts", shard, _Held(members.changed(part=among_open[members["part"]])))
                desk.leave("rests", 0, parts.rest(shard))

    def _merge(self, desk: Desk, shard: int) -> None:
        desk.pass_on("components", shard)
        desk.pass_on("open parts", shard)
        if rests := desk.fetch("rests"):
            for own, table in forest.merge(rests, desk.census, self._walk_points(desk)):
                desk.leave("answers", own, _Held(table))


def _label(desk: Desk, _shard: int) -> None:
    labels = [held.rows for held in desk.fetch("components")]
    answers, waiting = desk.fetch("answers"), desk.fetch("open parts")
    check_counts("shards with open parts", len(waiting), len(answers))
    labels += [forest.labelled(members.rows, table.rows) for members, table in zip(waiting, answers, strict=True)]
    _send_home(desk, Columns.concatenate(labels))


def _send_home(desk: Desk, labels: Columns) -> None:
    desk.send_home("labels", labels.changed(row=None), labels["row"] - labels["position"])
