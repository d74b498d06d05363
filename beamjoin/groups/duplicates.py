"""Collapses equal points before the join, so that duplicates cost nothing in keys, tiles or walks.

Within a block, each class of equal points has a *head*: its row that is first to stay. Heads meet by their 128-bit
fingerprints, and the first to stay among them is the class's *leader*, whom the others *follow*. So a flood takes one
entry for each block. Only leaders are live in the join, and the other rows share their leader's fate at the end.

The two inputs of a dedup are collapsed apart: an old row always stays, and so cannot stand for a new one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core import progress
from beamjoin.core.block import RIGHT, Block, arrow_of, take_ids
from beamjoin.core.classes import classes_of, least, one_of, total
from beamjoin.core.columns import Columns
from beamjoin.core.parcels import Parcel
from beamjoin.core.runs import shards_of
from beamjoin.core.tally import check_counts
from beamjoin.groups.audited import AuditedDuplicates
from beamjoin.groups.desk import Desk
from beamjoin.groups.ids import Ids
from beamjoin.groups.keep import Keep, RankColumn
from beamjoin.groups.post import Post
from beamjoin.kernels import buckets
from beamjoin.metrics import Metric
from beamjoin.settings import Settings

SIDES = ("new", "old")


@dataclass(frozen=True, eq=False)
class Home(Parcel):
    """A block, with what is known of its duplicates.

    Attributes:
        key: Its first row, with the bit RIGHT if it is old.
        block: None once its points are no longer needed.
        heads: The position of each row's head, which is its own if it has no equal here.
        followers: The ``row`` and the ``home`` of each head that follows a ``leader`` here, which is a position.
        led: The ``position`` of each head that has or is an equal, ascending, and its ``score`` against itself.
    """

    key: int
    ids: pa.Array
    block: Block | None
    ranks: pa.Array | None
    heads: np.ndarray
    followers: Columns | None = None
    led: Columns | None = None

    def without_points(self) -> Home:
        return replace(self, block=None)

    @property
    def duplicates(self) -> np.ndarray:
        """The positions of the rows that are not heads."""
        return np.flatnonzero(self.heads != np.arange(len(self.heads)))

    def own_scores(self, positions: np.ndarray) -> np.ndarray:
        """The score of each of these heads against its duplicates."""
        scores = np.empty(len(self.heads))
        if self.led is not None:
            scores[self.led["position"]] = self.led["score"]
        return scores[positions]


class Collapsed(NamedTuple):
    """Attributes:
    live: For each input, its Blocks with the duplicates marked empty. In place of ids they have the rows' positions, so
        that a link tells the homes of its ends.
    records: Those of the leaders that have duplicates, as ``forest`` describes them.
    homes: The Homes, which wait as "blocks".
    ids: Each block's Ids.
    known: The census so far, by which later steps address their mail.
    """

    live: list[beam.PCollection]
    records: beam.PCollection
    homes: beam.PCollection
    ids: beam.PCollection
    known: list[Any]


def collapse(
    post: Post,
    metric: Metric,
    settings: Settings,
    sides: list[beam.PCollection],
    keep: Keep,
    column: Any = None,
    named: bool = False,
) -> Collapsed:
    """``column`` has (first row, table) for the ranks of ``keep``. If ``named``, positions and ids make a struct."""
    inputs: Any = sides[0]
    known, names = [], SIDES[: len(sides)]
    if post.is_large or len(sides) > 1 or column is not None:
        inputs = [
            post.step(f"Count{name.title()}", blocks, partial(_count, side), leaves=["input blocks"])["input blocks"]
            for name, side, blocks in zip(names, (0, RIGHT), sides, strict=False)
        ]
        if column is not None:
            inputs += post.step("ReadRanks", column, partial(_read_ranks, keep), leaves=["ranks"]).values()
        known = post.census("Totals")

    step = partial(post.step, knowing=known)
    sent = step("Fingerprint", inputs, partial(_fingerprint, keep), sends=["fingerprints"], leaves=["blocks"])
    met = step("Meet", [sent["fingerprints"]], partial(_meet, keep), sends=["duplicates"])
    mark = partial(_mark, metric, keep, named, settings if settings.audit and len(sides) == 1 else None)
    marked = step(
        "MarkDuplicates",
        [sent["blocks"], met["duplicates"]],
        mark,
        sends=["records"],
        leaves=["blocks"],
        gives=[*names, "ids"],
    )
    known = [*known, *post.census("Duplicates")]
    return Collapsed([marked[name] for name in names], marked["records"], marked["blocks"], marked["ids"], known)


def send_records(desk: Desk, records: Columns) -> None:
    """Sends records to their first shards, which are of consecutive rows."""
    rows, shard_rows = records["row"], desk.addresses.shard_rows
    desk.send("records", records, rows // shard_rows if shard_rows else np.zeros(len(rows), np.int64))


def _count(side: int, desk: Desk, block: Block) -> None:
    desk.census.count(blocks=1, rows_to_come=len(block))
    desk.census.id_types.add(str(block.ids.type))
    desk.leave("input blocks", block.first_row | side, block)


def _read_ranks(keep: Keep, desk: Desk, placed: tuple[int, pa.Table]) -> None:
    cells = RankColumn.of(placed[1].column(0), str(keep.column))
    desk.census.count(text_ranks=cells.numbers is None, filled=cells.filled, like_numbers=cells.like_numbers)
    desk.leave("ranks", int(placed[0]), cells)


def _ranks(keep: Keep, desk: Desk, block: Block) -> pa.Array | None:
    if keep.column is None:
        return keep.ranks_of(block)
    cells, sums = desk.fetch_one("ranks"), desk.known.sums
    check_counts("ranks", len(block), len(cells.text))
    if not sums["text_ranks"]:
        return cells.numbers
    if block.first_row == 0 and 2 * sums["like_numbers"] > sums["filled"]:
        progress.warn(
            f"not all values of {keep.column!r} are plain numbers such as 1234.5, so keep orders them as text, "
            "where 9 is more than 10"
        )
    return cells.text


def _fingerprints(block: Block, side: int) -> np.ndarray:
    points = block.points
    edges = np.arange(len(points) + 1) if points.offsets is None else points.offsets
    keys = buckets.fingerprints(
        points.values.reshape(-1).view(np.uint8), edges * (points.values.itemsize * max(points.width, 1))
    )
    if block.blocking_keys is not None:
        keys[:, 0] ^= block.blocking_keys
    if side:
        keys[:, 1] = ~keys[:, 1]
    return keys


def _first_to_stay(keep: Keep, classes: np.ndarray, count: int, rows: np.ndarray, ranks: pa.Array | None) -> np.ndarray:
    """For each class, the position of that row."""
    places = rows
    if ranks is not None:
        shared = np.flatnonzero(np.bincount(classes)[classes] > 1)
        places = np.zeros(len(rows), np.int64)
        places[shared[keep.order(take_ids(ranks, shared), rows[shared])]] = np.arange(len(shared))
    return one_of(classes, count, places == least(classes, count, places)[classes])


def _fingerprint(keep: Keep, desk: Desk, given: Block | int) -> None:
    key, block = (given.first_row, given) if isinstance(given, Block) else (given, desk.fetch_one("input blocks"))
    if rows_to_come := desk.known.sums["rows_to_come"]:
        progress.advance("finding duplicates", len(block), rows_to_come)
    desk.census.count(rows=len(block))
    ranks = None if key >= RIGHT else _ranks(keep, desk, block)

    live = np.flatnonzero(~block.empty)
    keys = _fingerprints(block, key & RIGHT).take(live, axis=0) if len(live) else np.empty((0, 2), np.uint64)
    classes, count = classes_of(keys)
    chosen = _first_to_stay(keep, classes, count, live, None if ranks is None else take_ids(ranks, live))
    positions, heads = live[chosen], np.arange(len(block), dtype=np.int32)
    heads[live] = positions[classes]
    rows = Columns(
        key=keys.take(chosen, axis=0),
        row=key + positions,
        position=positions.astype(np.int32),
        size=np.bincount(classes).astype(np.int32),
        first=None if keep.rule == "first" else key + least(classes, count, live),
        rank=None if ranks is None else take_ids(ranks, positions),
    )
    desk.send("fingerprints", rows, shards_of(rows["key"][:, 0], desk.addresses.shards))
    desk.leave_home(key, Home(key, block.ids, block, ranks, heads))


def _meet(keep: Keep, desk: Desk, _shard: int) -> None:
    """Tells each leader of its followers, and each follower that it is one, by a record that names itself."""
    heads = desk.open("fingerprints")
    assert heads is not None
    classes, count = classes_of(heads["key"])
    rows, homes = heads["row"], heads["row"] - heads["position"]
    leaders = _first_to_stay(keep, classes, count, rows, heads.get("rank"))[classes]
    followers = np.flatnonzero(leaders != np.arange(len(rows)))
    told, about = np.concatenate([leaders[followers], followers]), np.tile(followers, 2)
    news = heads.changed(key=None, rank=None).take(about).changed(told=heads["position"][told])
    desk.send_home("duplicates", news, homes[told])


def _mark(metric: Metric, keep: Keep, named: bool, auditing: Settings | None, desk: Desk, key: int) -> None:
    home, news = desk.fetch_one("blocks"), desk.open("duplicates")
    assert home.block is not None
    block, heads, own = home.block, home.heads, np.arange(len(home.heads), dtype=np.int32)
    duplicates, firsts = np.bincount(heads, minlength=len(own)) - 1, least(heads, len(own), own) + key
    follows, followers = np.zeros(len(own), bool), None
    if news is not None:
        is_own = news["row"] == news["told"].astype(np.int64) + key
        follows[news["told"][is_own]] = True
        followers = news.take(np.flatnonzero(~is_own))
        duplicates += total(followers["told"], len(own), followers["size"])
        if followers.get("first") is not None:
            firsts = np.minimum(firsts, least(followers["told"], len(own), followers["first"]))

    # A user's metric may find a point far from itself. Its duplicates then all stay live.
    led = own[follows | (duplicates > 0)]
    scores = np.asarray(metric.scores(block.points, led, led), np.float64) if len(led) else np.empty(0)
    collapses = np.zeros(len(own), bool)
    collapses[led] = metric.accepts(scores)
    dead = collapses[heads] & (follows | (heads != own))
    if followers is not None:
        followers = followers.take(np.flatnonzero(collapses[followers["told"]]))
        row = followers["row"]
        followers = Columns(leader=followers["told"], row=row, home=row - followers["position"])
    heads = np.where(collapses[heads], heads, own)
    desk.leave_home(key, Home(key, block.ids, block, home.ranks, heads, followers, Columns(position=led, score=scores)))

    leaders = own[collapses & ~follows]
    rows = leaders.astype(np.int64) + key
    records = Columns(
        row=rows,
        other=rows,
        position=leaders,
        duplicates=duplicates[leaders],
        first=None if keep.rule == "first" else firsts[leaders],
        id=take_ids(block.ids, leaders) if named else None,
        score=None if named else np.zeros(len(rows)),
    )
    send_records(desk, records)
    ids = pa.StructArray.from_arrays([arrow_of(own), block.ids], ["position", "id"]) if named else arrow_of(own)
    desk.give(SIDES[key >= RIGHT], replace(block, ids=ids, empty=block.empty | dead))
    desk.give("ids", Ids(key, block.ids))
    desk.census.first_home = key
    sizes, live = block.points.sizes(), ~(block.empty | dead)
    desk.census.count(
        duplicates=dead.sum(), led_duplicates=records["duplicates"].sum(), duplicates_bytes=sizes.sum(where=dead)
    )
    desk.census.count(distinct_points=live.sum(), distinct_bytes=sizes.sum(where=live))
    if auditing is not None:
        desk.census.audited = AuditedDuplicates.of(block.rows[live], (duplicates * collapses)[live], auditing)
