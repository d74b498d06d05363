from collections.abc import Iterator

import numpy as np

from beamjoin.kernels import Side

RUN: int
ANGLE_BINS: int
MOST_ALLOWED: int

def code_width(width: int) -> int:
    """The bytes in the code of a vector of this width."""

def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line. A vector that straddles two lines takes two loads."""

def encode(rows: np.ndarray, radius: np.ndarray, codes: np.ndarray, terms: np.ndarray) -> None:
    """Fills in each float32 row's int8 code and its three terms: scale, squared length, and widened radius."""

def find_top_directions(
    along: np.ndarray, cutoff: float, floor: float, shorts: np.ndarray, top_directions: np.ndarray
) -> None:
    """From (points, directions) projections of int32, fills in `shorts` and `top_directions`.

    Plane d is direction d, and plane `directions` + d its opposite. Bit p of a point's `shorts` says that it lies at
    most `cutoff` along plane p. Its uint16 top directions are the planes along which it lies furthest, in that order,
    each times RUN / 64. `floor` changes only the speed: it is best a little below the last top direction.
    """

def planes_of(shorts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(runs, planes, RUN / 64) of uint64: these points' bits, turned so that each plane has one for each of a run."""

def find_candidates(
    codes: np.ndarray,
    rows: Side,
    columns: Side,
    top_directions: np.ndarray,
    planes: np.ndarray,
    rules: np.ndarray,
    firsts: np.ndarray,
    row_runs: range,
    parents: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """The pairs of these runs' rows that pass their rule and their codes, and are not connected in `parents`.

    A row meets the columns from its `firsts` on, which ascend. `top_directions` is (words, rows) of uint64, four in
    each word. Row g of the int32 `rules` serves cosines from 1 - (g / ANGLE_BINS)² up, and the last row all others. It
    holds the top directions to use and the shortfalls allowed. Top directions come in fours, and in eights if 2 or more
    are allowed; none passes all.

    Each chunk is bounded in size and in work, and comes with the number of codes that were compared one by one.
    """
