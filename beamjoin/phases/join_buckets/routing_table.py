"""Tells each block to which tiles its kept keys go."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from beamjoin.core.columns import Columns
from beamjoin.core.runs import run_starts, sums_before
from beamjoin.lsh import bits, tiling
from beamjoin.phases.filter_active_keys.filter import KeptBuckets, buckets_of, by_role


def routing_tables(kept: KeptBuckets, side: float, cap: int) -> Iterator[tuple[Columns, np.ndarray]]:
    """The routing tables of the light keys and of the heavy ones, with the block that each row is for.

    ==========  =====================================================================================================
    keys        a kept key of the block
    tiles       its bucket's tile, or the first of its grid
    signatures  its bucket's
    stripes     heavy only: the stripes of each role in the bucket
    spans       heavy only: the key's bytes in earlier blocks and in all, or zeros if its stripes are drawn by hash
    heads       heavy only: true for one key of each bucket
    ==========  =====================================================================================================
    """
    counted, bucket = kept.counted, buckets_of(kept.counted)
    counts, sizes, block_ids = by_role(counted, bucket, "counts"), by_role(counted, bucket, "sizes"), counted["sender"]
    stripes = tiling.stripes_of(counts, sizes, side, cap)
    tiles = bits.tile_numbers(kept.shard, tiling.first_tiles(counts, sizes, stripes, side, cap))
    every = Columns(keys=counted["keys"], tiles=tiles[bucket], signatures=kept.signatures[bucket])
    is_heavy = stripes.sum(axis=1)[bucket] > 0
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    yield every.take(light), block_ids[light]

    heads = np.zeros(len(heavy), bool)
    heads[run_starts(bucket[heavy])] = True
    spans = _spans(counted.take(heavy), sizes[bucket[heavy], bits.role_of_key(counted["keys"][heavy])], cap)
    yield (
        every.take(heavy).changed(stripes=stripes[bucket[heavy]].astype(np.int32), spans=spans, heads=heads),
        block_ids[heavy],
    )


def _spans(heavy: Columns, totals: np.ndarray, cap: int) -> np.ndarray:
    spans, large = np.zeros((len(heavy), 2), np.int64), np.flatnonzero(totals > tiling.STRIPE_SHARE * cap)
    keys, block_ids, sizes = (heavy[name][large] for name in ("keys", "sender", "sizes"))
    spans[large] = np.column_stack([sums_before(keys, np.lexsort((block_ids, keys)), sizes), totals[large]])
    return spans
