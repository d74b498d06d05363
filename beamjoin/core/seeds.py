"""All randomness. It comes from the seed alone, so that a retried bundle does the same thing again."""

from __future__ import annotations

import hashlib

import numpy as np


def derive(seed: int, *purpose: object) -> int:
    """A 64-bit seed for one purpose, independent of those for all others. Rewording a purpose changes results."""
    words = "/".join(map(str, (seed, *purpose)))
    return int.from_bytes(hashlib.blake2b(words.encode(), digest_size=8).digest(), "little")


def generator(seed: int, *purpose: object) -> np.random.Generator:
    return np.random.default_rng(derive(seed, *purpose))


def scramble(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A uint64 hash of each number. Different numbers get different hashes."""
    hashes = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        hashes ^= hashes >> np.uint64(shift)
        hashes *= np.uint64(factor)
    return hashes ^ (hashes >> np.uint64(31))


def thin(members: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most this many of the members, in their order."""
    if len(members) <= most:
        return members
    return members[np.sort(generator(seed, "thin").choice(len(members), most, replace=False))]
