from collections.abc import Iterator

import numpy as np

def scores(
    tokens: np.ndarray, offsets: np.ndarray, left: np.ndarray, right: np.ndarray, threshold: float
) -> np.ndarray:
    """The share of the smaller set that each pair has in common, where that reaches the threshold; else less."""

def postings(
    tokens: np.ndarray,
    offsets: np.ndarray,
    owners: np.ndarray,
    first: int,
    stop: int,
    counts: np.ndarray,
    lone: int,
    threshold: float,
) -> np.ndarray:
    """For the rarest tokens of ``owners[first:stop]``: a token's top 32 bits, above its set's position in `owners`.

    `counts` are from ``buckets.count_tokens``. No partner may have a token whose count is at most `lone`.
    """

class Postings:
    """An inverted index from tokens to the sets that have them, for containment."""

    def __init__(
        self, tokens: np.ndarray, offsets: np.ndarray, owners: np.ndarray, postings: np.ndarray, threshold: float
    ) -> None:
        """`postings` are those of all the owners, sorted."""

    def candidates(self, points: np.ndarray, smaller: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of pairs of an owner and a point that may contain it. ``points[k]`` meets the first ``smaller[k]``."""
