"""Sends each point once to each tile that needs it.

A *membership* is a key as a tile sees it: a bucket id, and the role that the point acts there. A *copy* is a point
in one tile, with its row number, its id and its memberships. It carries no other keys: the tile works out those that it
needs.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.block import Block, take_ids
from beamjoin.core.classes import classes_of, least
from beamjoin.core.columns import Columns, TakenPoints
from beamjoin.core.points import Points
from beamjoin.core.runs import order_by, run_starts, sums_before
from beamjoin.kernels.numbering import Numbering
from beamjoin.lsh import bits, tiling
from beamjoin.lsh.levels import Levels
from beamjoin.phases.emit_keys.keys import KeyedBlock

#: A block's memberships are worked out so many at a time.
_MEMBERSHIPS_AT_ONCE = 1 << 21


class Shipment(NamedTuple):
    """Some of a block's copies in the order of their tiles, with the tile and the bytes of each."""

    copies: Columns
    tiles: np.ndarray
    sizes: np.ndarray


def routed_keys(keyed: KeyedBlock, table: Columns, levels: Levels, self_join: bool) -> Columns:
    """The block's kept ``keys``, in the order of their ``points``, each with the position of its ``route``."""
    points, keys = keyed.live_keys(levels, self_join)
    # A block has one route for each kept key, so their numbers are their positions.
    numbering = Numbering(1, len(table))
    numbering.add(table["keys"])
    at = numbering.find(keys)
    return Columns(points=points, keys=keys, route=at).take(np.flatnonzero(at >= 0))


def ship(keyed: KeyedBlock, keys: Columns, table: Columns, levels: Levels, seed: int) -> Iterator[Shipment]:
    """The copies for some directed keys, a bounded number at a time."""
    keys = _with_stripes(keyed, _without_repeated_buckets(keys, table, levels), table, seed)
    for batch in _batches(keys, table):
        yield _copies(keyed.block, *_memberships(batch, table))


def _without_repeated_buckets(keys: Columns, table: Columns, levels: Levels) -> Columns:
    """Drops each small bucket that has the very points of an earlier repetition's, and so owns no pair.

    Close points collide in most repetitions. All a bucket's points see the same signatures, so all drop it or none.
    """
    if max(levels.repetitions) == 1:
        return keys
    indexes = levels.level_indexes[bits.column_of_bucket(bits.bucket_of_key(keys["keys"]))]
    met = table["signatures"][keys["route"]] + seeds.scramble(indexes + keys["points"].astype(int) * len(levels), 0)
    return keys.take(least(*classes_of(met), np.arange(len(met))))


def _with_stripes(keyed: KeyedBlock, keys: Columns, table: Columns, seed: int) -> Columns:
    """Adds each key's ``stripe``, which is -1 for a light one."""
    stripe = np.full(len(keys), -1)
    if table.get("stripes") is not None:
        heavy = np.flatnonzero(table["stripes"].any(axis=1)[keys["route"]])
        own = keys.take(heavy)
        count = table["stripes"][own["route"], bits.role_of_key(own["keys"])]
        stripe[heavy] = _drawn_stripes(keyed.block, own, count, seed)
        large = np.flatnonzero(table["spans"][own["route"], 1])
        stripe[heavy[large]] = _stripes_by_bytes(keyed, own.take(large), count[large], table["spans"])
    return keys.changed(stripe=stripe)


def _drawn_stripes(block: Block, keys: Columns, count: np.ndarray, seed: int) -> np.ndarray:
    of_rows = seeds.scramble(keys["points"].astype(np.int64) + block.first_row, seed)
    return (seeds.scramble(of_rows ^ bits.bucket_of_key(keys["keys"]), seed) % count.astype(np.uint64)).astype(np.int64)


def _stripes_by_bytes(keyed: KeyedBlock, keys: Columns, count: np.ndarray, spans: np.ndarray) -> np.ndarray:
    earlier, total = spans[keys["route"]].T
    in_block = sums_before(keys["keys"], np.argsort(keys["keys"], kind="stable"), keyed.sizes()[keys["points"]])
    return (earlier + in_block) // -(-total // count)


def _batches(keys: Columns, table: Columns) -> Iterator[Columns]:
    """Cut between points, so that a point's memberships in one tile stay together."""
    if table.get("stripes") is None:
        yield keys
        return
    memberships = np.cumsum(np.maximum(table["stripes"].sum(axis=1), 1)[keys["route"]])
    firsts = keys["points"][run_starts(memberships // _MEMBERSHIPS_AT_ONCE)]
    cuts = np.unique(np.searchsorted(keys["points"], firsts)).tolist()
    yield from map(keys.slice, cuts, [*cuts[1:], len(keys)])


def _memberships(keys: Columns, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tile, the point and the membership itself, for every membership of these keys, by tile and then by point."""
    tiles, points, memberships = table["tiles"][keys["route"]], keys["points"], keys["keys"]
    light, heavy = keys["stripe"] < 0, np.flatnonzero(keys["stripe"] >= 0)
    if len(heavy):
        own = keys.take(heavy)
        role = bits.role_of_key(own["keys"])
        key, within, acting = tiling.grid_memberships(role, own["stripe"], table["stripes"], own["route"])
        tiles = np.concatenate([tiles[light], tiles[heavy][key] + within])
        points = np.concatenate([points[light], own["points"][key]])
        memberships = np.concatenate([memberships[light], bits.keys_of(bits.bucket_of_key(own["keys"])[key], acting)])
    order = order_by(tiles, points)
    return tiles[order], points[order], memberships[order]


def _copies(block: Block, tiles: np.ndarray, points: np.ndarray, memberships: np.ndarray) -> Shipment:
    starts = np.flatnonzero(np.concatenate([[True], (tiles[1:] != tiles[:-1]) | (points[1:] != points[:-1])]))
    index, offsets = points[starts], np.append(starts, len(memberships))
    copies = Columns(
        rows=index.astype(np.int64) + block.first_row,
        points=TakenPoints(block.points, index),
        memberships=Points("set", memberships, offsets),
        blocking_keys=None if block.blocking_keys is None else block.blocking_keys[index],
        **{"right_ids" if block.is_right else "ids": take_ids(block.ids, index)},
    )
    words = 2 + (block.points.offsets is not None) + (block.blocking_keys is not None) + np.diff(offsets)
    return Shipment(copies, tiles[starts], block.points.sizes()[index] + 8 * words + block.ids.nbytes // len(block))
