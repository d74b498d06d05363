import numpy as np

class Heaps:
    """A heap for each of so many points, with its `top` partners of least cost. Ties go to the lesser partner."""

    def __init__(self, points: int, top: int) -> None: ...
    def add(self, left: np.ndarray, right: np.ndarray, costs: np.ndarray) -> None:
        """Offers each right point to its left one. One thread at a time."""

    def drain(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Takes out the left points, the right points and the costs: by left point, and the best first."""

def best_first(left: np.ndarray, right: np.ndarray, costs: np.ndarray, rows: int, top: int) -> np.ndarray:
    """The positions of each left row's `top` best pairs: by left row, the best first. Left rows are below `rows`."""

def greedy_pass(left: np.ndarray, right: np.ndarray, costs: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """From the best pair down, takes both rows of each whose rows are free, and gives the positions of those pairs.

    `taken` has a bit for each row, the lowest first.
    """

def both_free(left: np.ndarray, right: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Whether neither row of each pair is taken."""
