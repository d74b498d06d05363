import numpy as np

class Numbering:
    """A hash table that numbers up to `most` distinct keys from 0, as they come. A key is `width` words of 64 bits."""

    count: int

    def __init__(self, width: int, most: int) -> None: ...
    def add(self, keys: np.ndarray) -> np.ndarray:
        """Each key's number, as int32. A new key gets the next one, or -1 if there is no room left."""

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Each key's number, or -1 if it has none."""
