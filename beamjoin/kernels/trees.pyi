import numpy as np

from beamjoin.kernels import Stage

class BoxTree:
    """A k-d tree over some points' rows in a stage of floats. `leaf_size` is at least 2."""

    points: np.ndarray
    leaves: int
    visits: int  # the work of building it: how often a point was compared with a pivot

    def __init__(self, stage: Stage, points: np.ndarray, leaf_size: int) -> None: ...
    def pair_ranges(self, other: BoxTree, first: int, stop: int) -> np.ndarray:
        """Pair ranges that pair these leaves with the other tree's leaves in range.

        Positions count through this tree's `points`, and then through the other's if that is not this one.
        """

def link(parents: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Connects each pair, and says which were not connected yet. A root is the least point of its tree."""

def connected(parents: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Whether each pair has one root."""

def flatten(parents: np.ndarray) -> None:
    """Makes each point's parent its root."""

def drop_in_order(dropped: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Goes through the pairs, drops the later point where neither is dropped yet, and says which pairs did."""
