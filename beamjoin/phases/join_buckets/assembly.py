"""Puts a tile together from the copies that arrive, and says which of its buckets owns a pair."""

from __future__ import annotations

import threading

import numpy as np
import pyarrow as pa

from beamjoin.core.block import take_ids
from beamjoin.core.columns import Columns
from beamjoin.core.points import Points
from beamjoin.core.runs import order_of
from beamjoin.kernels import buckets
from beamjoin.lsh import bits
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.tile.join import Owns


class Tile:
    """A tile's points in the order of their rows, and its buckets as sorted entries."""

    def __init__(self, copies: Columns, plan: Plan) -> None:
        order = order_of(copies["rows"])
        copies = copies.take(order) if isinstance(order, np.ndarray) else copies
        self.rows: np.ndarray = copies["rows"]
        self.points: Points = copies["points"]
        self.blocking_keys = copies.get("blocking_keys")
        # Chance can leave a stripe empty, and so a tile without one of the tables.
        self._ids = copies.get("ids"), copies.get("ids" if plan.self_join else "right_ids")

        memberships = copies["memberships"]
        ids = bits.bucket_of_key(memberships.values)
        ids, bucket = (ids[:1], 0) if ids.min() == ids.max() else np.unique(ids, return_inverse=True)
        members = np.arange(len(memberships), dtype=np.int32)
        if len(memberships.values) > len(memberships):
            members = np.repeat(members, memberships.lengths())
        self.entries = bits.entries_of(bucket, bits.role_of_key(memberships.values), members)
        if (self.entries[1:] < self.entries[:-1]).any():
            self.entries.sort()
        self._columns = bits.column_of_bucket(ids)
        self._plan = plan
        self._level_starts = plan.levels.level_starts
        # Memory that is never written to costs nothing.
        self._hashes = np.empty((len(self.rows), len(self._level_starts)), np.uint32)
        self._is_hashed = np.zeros(len(self.rows), bool)
        self._hashing = threading.Lock()

    @property
    def id_bytes(self) -> int:
        """The mean size of a pair's two ids."""
        return sum(-(-side.nbytes // max(len(side) - side.null_count, 1)) for side in self._ids if side is not None)

    def ids_of(self, left: np.ndarray, right: np.ndarray) -> tuple[pa.Array, pa.Array]:
        return take_ids(self._ids[0], left), take_ids(self._ids[1], right)

    def owns(self, once: bool = True) -> Owns | None:
        """Which pairs their buckets are to report; None for all. Unless ``once``, a pair may come from several."""
        repeats = once and bool((self._columns != self._level_starts[self._columns]).any())
        if not repeats and self.blocking_keys is None:
            return None

        def owned(positions: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
            own = self._collide_first(positions, left, right) if repeats else np.ones(len(left), bool)
            # A bucket id holds only part of the blocking key's hash.
            return own if self.blocking_keys is None else own & (self.blocking_keys[left] == self.blocking_keys[right])

        return owned

    def _collide_first(self, positions: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Whether each pair's bucket is in the first repetition where the pair collides."""
        columns = self._columns[bits.bucket_of_entry(self.entries[positions])]
        later = columns != self._level_starts[columns]
        self._hash(np.concatenate([left[later], right[later]]))
        return buckets.first_in_keys(self._hashes, self._level_starts, columns, left, right)

    def _hash(self, points: np.ndarray) -> None:
        """Hashes are the same on every CPU, so these are the ones that routed the points."""
        new = np.unique(points[~self._is_hashed[points]])
        if len(new):
            hashes = self._plan.hashes_of(self.points.take(new), self._plan.levels, "routing")
            with self._hashing:
                self._hashes[new], self._is_hashed[new] = hashes, True
