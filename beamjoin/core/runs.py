"""Runs of equal labels in arrays."""

from __future__ import annotations

import numpy as np

from beamjoin.core import parallel, seeds

_WORTH_SPLITTING = 1 << 19


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts."""
    return np.flatnonzero(np.concatenate([[len(values) > 0], values[1:] != values[:-1]]))


def sort(values: np.ndarray, threads: int) -> None:
    """In place."""
    if threads == 1 or len(values) < _WORTH_SPLITTING:
        return values.sort()
    middle = len(values) * (threads // 2) // threads
    values.partition(middle)
    parallel.each(lambda half: sort(*half), [(values[:middle], threads // 2), (values[middle:], -(-threads // 2))], 2)


def order_of(labels: np.ndarray) -> np.ndarray | slice:
    """What sorts these int64 labels stably. It is a slice if they are sorted already."""
    if (labels[1:] >= labels[:-1]).all():
        return slice(None)
    spread, bits = labels - labels.min(), len(labels).bit_length()
    if spread.max() < 1 << 16:
        return np.argsort(spread.astype(np.uint16), kind="stable")
    if spread.max() < 1 << (63 - bits):
        # One sort of packed numbers is several times faster than a stable argsort.
        return np.sort(spread << bits | np.arange(len(labels))) & ((1 << bits) - 1)
    return np.argsort(labels, kind="stable")


def order_by(first: np.ndarray, second: np.ndarray) -> np.ndarray | slice:
    """What sorts by the first labels and then by the second, which are not negative and often sorted already."""
    inner = order_of(second.astype(np.int64))
    outer = order_of(first[inner])
    return inner if isinstance(outer, slice) else outer if isinstance(inner, slice) else inner[outer]


def shards_of(values: np.ndarray, shards: int) -> np.ndarray:
    """A shard for each value, by its hash."""
    return (seeds.scramble(values, 0) % shards).astype(np.int64)


def sums_before(labels: np.ndarray, order: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value, the sum of those with its label that come earlier in ``order``, which sorts the labels."""
    running = np.cumsum(values[order], dtype=np.int64) - values[order]
    starts = run_starts(labels[order])
    before = np.empty(len(order), np.int64)
    before[order] = running - np.repeat(running[starts], np.diff(starts, append=len(order)))
    return before
