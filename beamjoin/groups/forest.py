"""Connected components from links that lie in many shards.

A *record* says that its ``row`` is in this shard, at a ``position`` in its block, and is linked to an ``other`` row.
Each link makes a record at both ends, and all the records of a row stay together. A leader with ``duplicates`` has one
more, which names itself. The rows that a shard can connect are a *part*. A part is a whole component if none of its
links leaves the shard, and else it is *open*.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beamjoin.core.block import take_ids
from beamjoin.core.classes import classes_of, least, one_of, total
from beamjoin.core.columns import Columns
from beamjoin.core.parcels import Parcel
from beamjoin.core.points import offsets_of
from beamjoin.core.runs import run_starts
from beamjoin.errors import InputError
from beamjoin.groups.census import Census
from beamjoin.kernels import trees
from beamjoin.kernels.numbering import Numbering

#: One worker merges the parts that stay open. It holds about 60 bytes for each of them, and each row that ties two.
MOST_IN_THE_REST = 1 << 27


@dataclass(frozen=True, eq=False)
class Rest(Parcel):
    """One shard's open parts, contracted.

    Attributes:
        parts: For each, its least row as ``root``, its ``size``, its ``distinct`` points, its ``first`` row with
            duplicates counted, and the root's id as ``name`` if records have ids.
        ties: Distinct pairs of a root and the lesser end of a link that leaves its part.
    """

    shard: int
    parts: Columns
    ties: np.ndarray


class Parts:
    """The parts that one shard's records make.

    Attributes:
        table: As ``Rest.parts``, for all of them.
    """

    def __init__(self, records: Columns) -> None:
        rows, self._records = records["row"], records
        numbering = Numbering(1, len(rows))
        self._own, others = numbering.add(rows), numbering.find(records["other"])
        self._cut, inner = np.flatnonzero(others < 0), np.flatnonzero(others > self._own)
        parents = np.arange(numbering.count, dtype=np.int32)
        trees.link(parents, self._own[inner], others[inner])
        self._of_row, count = _components(parents)
        self._of_record = part = self._of_row[self._own]

        self.is_open = np.zeros(count, bool)
        self.is_open[part[self._cut]] = True
        roots, distinct, ids = least(part, count, rows), np.bincount(self._of_row), records.get("id")
        self.table = Columns(
            root=roots,
            size=distinct + total(part, count, records["duplicates"]),
            distinct=distinct,
            first=roots if records.get("first") is None else least(part, count, records["first"]),
            name=None if ids is None else take_ids(ids, one_of(part, count, rows == roots[part])),
        )

    def members(self, chosen: np.ndarray) -> Columns:
        """Each ``row`` of the chosen parts that is linked, with its ``position`` and the number of its ``part``.

        If records have scores, a row in a part of two also gets the ``score``, its ``partner`` and ``partner_home``.
        """
        records = self._records
        is_link = chosen[self._of_record] & (records["other"] != records["row"])
        linked = np.zeros(len(self._of_row), bool)
        linked[self._own[is_link]] = True
        at = one_of(self._own, len(linked), is_link)[linked]
        rows, positions, part = records["row"][at], records["position"][at], self._of_record[at]
        members = Columns(row=rows, position=positions, part=part)
        if records.get("score") is None:
            return members
        partners = records["other"][at]
        partner_positions = total(part, len(chosen), positions)[part] - positions
        return members.changed(score=records["score"][at], partner=partners, partner_home=partners - partner_positions)

    def onward(self) -> tuple[Columns, np.ndarray]:
        """The open parts' records, each with the least row on a link that leaves its part. Parts meet at that row."""
        meeting = least(self._of_record[self._cut], len(self.is_open), self._lesser_ends())
        index = np.flatnonzero(self.is_open[self._of_record])
        return self._records.take(index), meeting[self._of_record[index]]

    def rest(self, shard: int) -> Rest:
        ties = np.column_stack([self.table["root"][self._of_record[self._cut]], self._lesser_ends()])
        ties = ties[ties[:, 0] != ties[:, 1]]
        return Rest(shard, self.table.take(np.flatnonzero(self.is_open)), ties[one_of(*classes_of(ties))])

    def _lesser_ends(self) -> np.ndarray:
        return np.minimum(self._records["row"][self._cut], self._records["other"][self._cut])


def labelled(members: Columns, table: Columns) -> Columns:
    """Members with the ``root``, the ``distinct`` points and any ``name`` or ``walk`` of their parts in the table."""
    shown = {name: table.get(name) for name in ("root", "distinct", "name", "walk")}
    own = Columns(**shown).take(members["part"])
    return members.changed(part=None, **{name: own.get(name) for name in shown})


def with_walks(table: Columns, whole: np.ndarray | bool, walk_points: int | None) -> Columns:
    """Packs the whole components of more than two into walks of about so many points, each named for its first root."""
    if walk_points is None:
        return table
    walked, walks = np.flatnonzero(whole & (table["distinct"] > 2)), np.zeros(len(table), np.int64)
    starts = run_starts(offsets_of(table["distinct"][walked])[1:] // walk_points)
    walks[walked] = np.repeat(table["root"][walked[starts]], np.diff(starts, append=len(walked)))
    return table.changed(walk=walks)


def merge(rests: list[Rest], census: Census, walk_points: int | None) -> Iterator[tuple[int, Columns]]:
    """For each shard, a table with the component of each of its open parts."""
    entries = sum(len(rest.parts) + len(rest.ties) for rest in rests)
    numbering = Numbering(1, min(entries, MOST_IN_THE_REST))
    parents = np.arange(min(entries, MOST_IN_THE_REST), dtype=np.int32)
    # The roots come first, so that a part's number is its place in the table.
    table = Columns.concatenate([rest.parts for rest in rests])
    _numbered(numbering, table["root"])
    for rest in rests:
        trees.link(parents, *(_numbered(numbering, ends) for ends in rest.ties.T))
    of_part, count = _components(parents[: len(table)])
    census.count(parts_in_the_rest=len(table))

    roots, distinct = least(of_part, count, table["root"]), total(of_part, count, table["distinct"])
    census.add_components(total(of_part, count, table["size"]), distinct, least(of_part, count, table["first"]))
    names = table.get("name")
    if names is not None:
        names = take_ids(names, one_of(of_part, count, table["root"] == roots[of_part]))
    components, start = with_walks(Columns(root=roots, distinct=distinct, name=names), True, walk_points), 0
    for rest in rests:
        yield rest.shard, components.take(of_part[start : start + len(rest.parts)])
        start += len(rest.parts)


def _numbered(numbering: Numbering, rows: np.ndarray) -> np.ndarray:
    numbers = numbering.add(rows)
    if (numbers < 0).any():
        raise InputError(
            f"more than {MOST_IN_THE_REST:,} distinct rows are linked in large, sprawling clusters, which one worker "
            "must merge; choose a stricter bound, or use join, which has no such limit"
        )
    return numbers


def _components(parents: np.ndarray) -> tuple[np.ndarray, int]:
    """The number of each point's tree, and how many there are."""
    trees.flatten(parents)
    numbers = np.cumsum(parents == np.arange(len(parents)), dtype=np.int32) - 1
    return numbers[parents], int(numbers[-1]) + 1
