"""Connected components from links that lie in many shards.

A *record* says that its ``row`` is in this shard and is linked to an ``other`` row. Each link makes a record at both
ends, and all the records of a row stay together. A leader with ``duplicates`` has one more, which names itself. The
rows that a shard can connect are a *part*. A part is a whole component if none of its links leaves the shard, and
otherwise it is *open*.
"""

from __future__ import annotations

import numpy as np

from beamjoin.core.block import take_ids
from beamjoin.core.classes import classes_of, least, one_of, total
from beamjoin.core.columns import Columns
from beamjoin.core.points import offsets_of
from beamjoin.core.runs import run_starts
from beamjoin.errors import InputError
from beamjoin.kernels import trees
from beamjoin.kernels.numbering import Numbering

#: One worker merges the parts that stay open. It holds about 60 bytes for each of them, and each row that ties two.
MOST_OPEN_PARTS = 1 << 27


class Parts:
    """The parts that one shard's records make.

    Attributes:
        table: For each part, its least row as ``root``, its ``size``, its ``distinct`` points, its ``first`` row with
            duplicates counted, and the root's id as ``name`` if the records have ids.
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
        """Each linked ``row`` of the chosen parts, with the number of its ``part``.

        If the records have scores, it also gets a ``partner`` and their ``score``. A part of two needs no more.
        """
        records = self._records
        is_link = chosen[self._of_record] & (records["other"] != records["row"])
        linked = np.zeros(len(self._of_row), bool)
        linked[self._own[is_link]] = True
        at = one_of(self._own, len(linked), is_link)[linked]
        members = Columns(row=records["row"][at], part=self._of_record[at])
        if records.get("score") is None:
            return members
        return members.changed(score=records["score"][at], partner=records["other"][at])

    def onward(self) -> tuple[Columns, np.ndarray]:
        """The open parts' records, each with the least row on a link that leaves its part. Parts meet at that row."""
        meeting = least(self._of_record[self._cut], len(self.is_open), self._lesser_ends())
        index = np.flatnonzero(self.is_open[self._of_record])
        return self._records.take(index), meeting[self._of_record[index]]

    def ties(self) -> np.ndarray:
        """Distinct pairs of an open part's root and the lesser end of a link that leaves the part."""
        ties = np.column_stack([self.table["root"][self._of_record[self._cut]], self._lesser_ends()])
        ties = ties[ties[:, 0] != ties[:, 1]]
        return ties[one_of(*classes_of(ties))]

    def _lesser_ends(self) -> np.ndarray:
        return np.minimum(self._records["row"][self._cut], self._records["other"][self._cut])


def labelled(members: Columns, table: Columns) -> Columns:
    """Members with the ``root``, the ``distinct`` points and any ``name`` or ``group`` of their parts in the table."""
    own = Columns(**{name: table.get(name) for name in ("root", "distinct", "name", "group")}).take(members["part"])
    return members.changed(part=None, **dict(own.items()))


def grouped(table: Columns, whole: np.ndarray | bool, group_points: int | None) -> Columns:
    """Packs whole components of more than two points into groups of about so many, each named for its first root."""
    if group_points is None:
        return table
    large, groups = np.flatnonzero(whole & (table["distinct"] > 2)), np.zeros(len(table), np.int64)
    starts = run_starts(offsets_of(table["distinct"][large])[1:] // group_points)
    groups[large] = np.repeat(table["root"][large[starts]], np.diff(starts, append=len(large)))
    return table.changed(group=groups)


def merge(parts: Columns, ties: list[np.ndarray]) -> tuple[Columns, np.ndarray]:
    """From all shards' open parts and their ties to a table of components, and the component of each part."""
    entries = min(len(parts) + sum(map(len, ties)), MOST_OPEN_PARTS)
    numbering, parents = Numbering(1, entries), np.arange(entries, dtype=np.int32)
    # The roots come first, so that a part's number is its position in the table.
    _numbered(numbering, parts["root"])
    for own in ties:
        trees.link(parents, *(_numbered(numbering, ends) for ends in own.T))
    of_part, count = _components(parents[: len(parts)])
    roots, names = least(of_part, count, parts["root"]), parts.get("name")
    components = Columns(
        root=roots,
        size=total(of_part, count, parts["size"]),
        distinct=total(of_part, count, parts["distinct"]),
        first=least(of_part, count, parts["first"]),
        name=None if names is None else take_ids(names, one_of(of_part, count, parts["root"] == roots[of_part])),
    )
    return components, of_part


def _numbered(numbering: Numbering, rows: np.ndarray) -> np.ndarray:
    numbers = numbering.add(rows)
    if (numbers < 0).any():
        raise InputError(
            f"more than {MOST_OPEN_PARTS:,} distinct rows are linked in large, sprawling clusters, which one worker "
            "must merge; choose a stricter bound, or use join, which has no such limit"
        )
    return numbers


def _components(parents: np.ndarray) -> tuple[np.ndarray, int]:
    """The number of each point's tree, and how many there are."""
    trees.flatten(parents)
    numbers = np.cumsum(parents == np.arange(len(parents)), dtype=np.int32) - 1
    return numbers[parents], int(numbers[-1]) + 1
