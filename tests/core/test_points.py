"""Points end to end."""

import numpy as np

from beamjoin.core.points import Points


def test_parts_of_different_types_are_converted():
    parts = [Points("vector", np.full((1, 2), 0.5, np.float32)), Points("vector", np.full((1, 2), 7, np.uint8))]
    assert Points.concatenate(parts).values.tolist() == [[0.5, 0.5], [7, 7]]
