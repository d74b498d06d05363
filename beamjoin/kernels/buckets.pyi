import numpy as np

def pair_ranges_of(entries: np.ndarray) -> np.ndarray:
    """Pair ranges for the pairs that share a bucket and whose roles meet. Each row of `entries` is sorted by itself."""

def add_partners(entries: np.ndarray, partners: np.ndarray) -> None:
    """Adds to each point's float32 count the other points of its bucket, or those of the other side."""

def pool_entries(pool: np.ndarray, bits: int, subsets: np.ndarray, points: np.ndarray, roles: np.ndarray) -> np.ndarray:
    """(repetitions, points) unsorted entries, keyed by each repetition's subsets from a pool of 1- or 8-bit hashes."""

def first_in_pool(
    pool: np.ndarray, masks: np.ndarray, repetitions: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Whether each pair's repetition is the first under whose mask the two points' pools agree."""

def first_in_keys(
    keys: np.ndarray, level_starts: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Whether each pair's keys differ in every column from level_starts[column] up to its own."""

def count_tokens(tokens: np.ndarray, offsets: np.ndarray, points: np.ndarray, bits: int) -> np.ndarray:
    """How often these points' tokens occur, by their top `bits` (at most 29) bits, up to 65,535."""

def prefix_entries(
    tokens: np.ndarray,
    offsets: np.ndarray,
    points: np.ndarray,
    roles: np.ndarray,
    counts: np.ndarray,
    active_share: float,
    passive_share: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries for each set's rarest size - ceil(share * size) + 1 tokens, the prefixes, and their lengths.

    A prefix is a run of uint32: its ascending buckets, each above a bit that is 1 if passive.
    """

def first_in_prefixes(
    prefixes: np.ndarray, starts: np.ndarray, entries: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Whether each pair of entries is in the lowest bucket where their two points meet."""

def pack(weights: np.ndarray) -> np.ndarray:
    """A bin for each weight, in order. A new bin starts where the current one would pass 1."""

def copy_runs(values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> None:
    """Lays these runs of values end to end in `out`. Both are flat, with items of one size."""

def fingerprints(data: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(runs, 2) of uint64: a 128-bit hash of each run ``data[edges[k]:edges[k + 1]]`` of bytes. Not cryptographic."""
