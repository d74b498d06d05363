"""Sparse rows. They are ``values`` with int64 ``offsets``, as in Points, and ``points`` are int32 positions."""

from typing import Any

import numpy as np

def weighed(tokens: np.ndarray, known: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Values with each token's weight, and how many tokens are not among the known ones. No weight may be 0."""

def cosines(values: np.ndarray, offsets: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The float64 cosine of each pair, at any magnitude and the same either way round. An empty row gives 0."""

def signs(values: np.ndarray, offsets: np.ndarray, salts: np.ndarray) -> np.ndarray:
    """(points, salts) of uint64: the signs of 64 projections for each salt, whose Gaussians come from the columns."""

def count_columns(values: np.ndarray, offsets: np.ndarray, points: np.ndarray, bits: int) -> np.ndarray:
    """The uint32 number of entries in each of 2**bits slots, to which columns are hashed."""

def prefixes(
    values: np.ndarray, offsets: np.ndarray, points: np.ndarray, slots: np.ndarray, threshold: float, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms of the points' prefixes, how many each point has, and its sketch.

    Each of the uint32 ``slots`` is ``list << 8 | frequency_bin``, with a frequency bin from 1, or 0 if no two rows that
    meet share it. A term has its list, its absolute weight in the unit row, and the norm of the row's entries of its
    frequency bin and above. Only terms whose norm reaches the cutoff are kept, and none of a row that cannot reach the
    threshold.
    """

class Lists:
    """Inverted lists of some members' prefixes, which have ``terms``, ``offsets`` into those, and ``sketches``."""

    def __init__(self, prefixes: Any, members: np.ndarray, lists: int, cutoff: float) -> None: ...
    def look_up(
        self,
        prefixes: Any,
        askers: np.ndarray,
        asker: int,
        end: int,
        only_earlier: bool,
        threshold: float,
        room: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, int, int, int]:
        """A bounded number of (asker, member) candidates, each once, for the askers from one position towards an end.

        Also gives the position to go on from, and how many postings were read and how many added up. ``room`` has a
        float32 zero for each member, and is left so.
        """
