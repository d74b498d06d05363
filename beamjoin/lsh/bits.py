"""How buckets, keys, entries and tiles are packed into 64 bits, from the highest bits down.

===========  ==========================================================================
bucket id    12 bits of column, which stands for a level and a repetition; 49 of hash
key          a bucket id, then 3 bits of role
entry        29 bits of bucket within its tile, 3 of role, 32 of point; as in ext/
tile number  31 bits of shard, 32 of tile within the shard
===========  ==========================================================================

So sorting keys or entries groups them by bucket, and then by role.
"""

from __future__ import annotations

import numpy as np

from beamjoin.core import seeds

_HASH_BITS, _ROLE_BITS, _POINT_BITS, _TILE_BITS = 49, 3, 32, 32


def bucket_ids(hashes: np.ndarray, blocking_keys: np.ndarray | None = None) -> np.ndarray:
    """The bucket id of each (point, column) hash. Points of different blocking keys get different ones."""
    if blocking_keys is not None:
        hashes = hashes ^ (seeds.scramble(blocking_keys, 0) >> (64 - _HASH_BITS))[:, None]
    return np.arange(hashes.shape[1], dtype=np.uint64) << _HASH_BITS | hashes


def column_of_bucket(buckets: np.ndarray) -> np.ndarray:
    return (buckets >> _HASH_BITS).astype(np.int32)


def keys_of(buckets: np.ndarray, roles: np.ndarray) -> np.ndarray:
    return buckets << _ROLE_BITS | roles.astype(np.uint8)


def bucket_of_key(keys: np.ndarray) -> np.ndarray:
    return keys >> _ROLE_BITS


def role_of_key(keys: np.ndarray) -> np.ndarray:
    return keys.astype(np.uint8) & ((1 << _ROLE_BITS) - 1)


def entries_of(buckets: np.ndarray | int, roles: np.ndarray | int, points: np.ndarray) -> np.ndarray:
    return keys_of(np.asarray(buckets, np.uint64), np.asarray(roles)) << _POINT_BITS | points.astype(np.uint64)


def bucket_of_entry(entries: np.ndarray) -> np.ndarray:
    return entries >> (_ROLE_BITS + _POINT_BITS)


def role_of_entry(entries: np.ndarray) -> np.ndarray:
    return role_of_key(entries >> _POINT_BITS)


def point_of_entry(entries: np.ndarray) -> np.ndarray:
    return entries.astype(np.int32)


def tile_numbers(shard: int, tiles: np.ndarray) -> np.ndarray:
    return shard << _TILE_BITS | tiles
