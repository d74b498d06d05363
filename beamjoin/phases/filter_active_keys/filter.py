"""The buckets of one shard that are worth joining."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.columns import Columns
from beamjoin.core.runs import run_starts
from beamjoin.lsh import bits, roles

#: Tiles are sized before repeated buckets are dropped. Dropping large ones would leave few tiles, and workers idle.
_MOST_SIGNED = 16


@dataclass(frozen=True, eq=False)
class KeptBuckets:
    """The buckets of one shard that have an active point with a partner, in the order of their ids.

    Attributes:
        counted: The ``keys`` whose roles have someone to meet, ascending, with their ``counts`` and ``sizes`` in the
            block that waits for their tiles, which is their ``sender``.
        signatures: Equal for two small buckets that have the same rows in the same roles.
    """

    shard: int
    counted: Columns
    signatures: np.ndarray


def keep_active(shard: int, counted: Columns) -> tuple[KeptBuckets, np.ndarray]:
    """Of counted keys, drops those with no active point or no partner. Also gives the (buckets, roles) of points."""
    counted = counted.take(_not_alone(counted))
    bucket = buckets_of(counted)
    counts = by_role(counted, bucket, "counts")
    wanted = roles.with_partners(counts)
    counted = counted.take(np.flatnonzero(wanted[bucket, bits.role_of_key(counted["keys"])]))
    counts = (counts * wanted)[wanted.any(axis=1)]
    return KeptBuckets(shard, counted.changed(marks=None), _signatures(counted, counts.sum(axis=1))), counts


def buckets_of(counted: Columns) -> np.ndarray:
    """The bucket of each of these ascending keys, numbered from 0."""
    starts = run_starts(bits.bucket_of_key(counted["keys"]))
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=len(counted)))


def by_role(counted: Columns, bucket: np.ndarray, column: str) -> np.ndarray:
    """(buckets, roles): the sums of a column."""
    cell, cells = bucket * roles.ROLES + bits.role_of_key(counted["keys"]), (bucket.max(initial=-1) + 1) * roles.ROLES
    return np.bincount(cell, counted[column], cells).astype(np.int64).reshape(-1, roles.ROLES)


def _not_alone(counted: Columns) -> np.ndarray:
    """The keys that share their bucket, by ascending key. Most keys of sparse data do not."""
    order = np.argsort(counted["keys"])
    buckets = bits.bucket_of_key(counted["keys"][order])
    same = np.concatenate([[False], buckets[1:] == buckets[:-1], [False]])
    return order[same[1:] | same[:-1] | (counted["counts"][order] > 1)]


def _signatures(counted: Columns, points: np.ndarray) -> np.ndarray:
    starts = run_starts(counted["keys"])
    keys = counted["keys"][starts]
    of_roles = seeds.scramble(np.add.reduceat(counted["marks"], starts) + bits.role_of_key(keys), 0)
    firsts = run_starts(bits.bucket_of_key(keys))
    return np.where(points <= _MOST_SIGNED, np.add.reduceat(of_roles, firsts), seeds.scramble(keys[firsts], 1))
