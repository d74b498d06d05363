"""The compiled core, built from ext/. Each module's stub says what its functions promise.

Kernels check number types and contiguity, but trust indices: those come from the package, never from a user.

Buckets are sorted arrays of uint64 *entries*: 29 bits of bucket, 3 of role (see ``lsh.roles``) and 32 of point.
A *pair range* is a row (a0, a1, b0, b1) of int32. It stands for the pairs of entries x in [a0, a1), y in [b0, b1) with
x < y.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np


class Stage(NamedTuple):
    """A cheap test. Points i and j pass when ``rows[i]`` and ``rows[j]`` are within ``radius[i] + radius[j]``.

    Under "short-l2" a far pair may pass as well, where its sum of squares outgrows an int32.
    """

    norm: Literal["bits", "l2", "short-l2", "l1", "max"]
    rows: np.ndarray  # (points, width): uint64 for "bits", an even number of int16 for "short-l2", else float32
    radius: np.ndarray  # (points,) of float32; for "bits" also one number for all


class Side(NamedTuple):
    """The rows or the columns of a projection filter, which takes them in runs."""

    points: np.ndarray  # of int32
    terms: np.ndarray  # (points, 3): what ``projection.encode`` gave for each
    bounds: np.ndarray  # (runs, 3) of float32: the least and the greatest length in each run, and its widest radius
