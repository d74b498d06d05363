from collections.abc import Iterator

import numpy as np

from beamjoin.kernels import Stage

def scan(
    head: Stage | None,
    rest: Stage | None,
    entries: np.ndarray,
    pair_ranges: np.ndarray,
    parents: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pair ranges' pairs that pass both stages and are not connected in `parents`, as positions in `entries`.

    Each chunk is bounded in size and in work, and may be empty.
    """

def passes(stage: Stage | None, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Whether each pair of points passes the stage."""

def vector_scores(values: np.ndarray, measure: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The "cosine", "l2" or "l1" of each pair, in float64 arithmetic."""

def bit_overlaps(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The bits that are set in both fingerprints."""

def set_overlaps(
    tokens: np.ndarray, offsets: np.ndarray, left: np.ndarray, right: np.ndarray, of_sum: float, of_larger: float
) -> np.ndarray:
    """The shared tokens, where they reach these shares of the two sizes' sum and of the larger; else at most that."""

def frechet(
    vertices: np.ndarray, offsets: np.ndarray, left: np.ndarray, right: np.ndarray, radius: float, continuous: bool
) -> np.ndarray:
    """The Fréchet distance where it is at most the radius, else infinity. No curve may be empty."""
