"""Vectors and curves as coordinates for SVG."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_WIDTH, _MARGIN = 480, 6
_MOST_STROKES = 240
_MOST_VERTICES = 400


class VectorPlot(NamedTuple):
    """A drawing of two vectors. ``zero``, ``shared`` and ``own`` are SVG paths."""

    width: int
    height: int
    stroke: float
    zero: str
    shared: str
    own: str


class Track(NamedTuple):
    """A drawing of two curves."""

    width: int
    height: int
    own: list[list[float]]
    other: list[list[float]]


def profile(vector: np.ndarray, other: np.ndarray) -> VectorPlot:
    """A vector as one stroke for each coordinate, with the part that reaches beyond the other vector marked.

    Of a long vector, each run of neighbouring coordinates is shown by the one where the two differ most.
    """
    height = 84
    runs = np.array_split(np.arange(len(vector)), min(len(vector), _MOST_STROKES))
    shown = [run[np.abs(vector[run] - other[run]).argmax()] for run in runs]
    own, theirs = vector[shown], other[shown]
    shared = np.where(np.sign(own) == np.sign(theirs), np.sign(own) * np.minimum(np.abs(own), np.abs(theirs)), 0)
    low, high = min(own.min(), theirs.min(), 0), max(own.max(), theirs.max(), 0)
    pitch = _WIDTH / len(shown)

    def y_of(value: float) -> float:
        return _MARGIN + (high - value) / (high - low or 1) * (height - 2 * _MARGIN)

    def strokes(starts: np.ndarray, ends: np.ndarray) -> str:
        spans = enumerate(zip(starts, ends, strict=True))
        return "".join(f"M{(i + 0.5) * pitch:.1f} {y_of(a):.1f}V{y_of(b):.1f}" for i, (a, b) in spans if a != b)

    zero = f"M0 {y_of(0):.1f}H{_WIDTH}"
    return VectorPlot(_WIDTH, height, min(0.8 * pitch, 24), zero, strokes(0 * own, shared), strokes(shared, own))


def track(curve: np.ndarray, other: np.ndarray) -> Track:
    """A curve in its first two dimensions, over the other curve in grey. A series of numbers is drawn against time."""
    height = 150
    planar = [_planar(one) for one in (curve, other)]
    both = np.concatenate(planar)
    low, high = both.min(axis=0), both.max(axis=0)
    room = np.array([_WIDTH, height]) - 2 * _MARGIN
    # The units of the data in one pixel. Both axes of a plane share it, so that shapes stay true.
    unit = (high - low) / room
    if curve.shape[1] > 1:
        unit[:] = unit.max()
    unit[unit == 0] = 1

    pixels = ((vertices - (low + high) / 2) / unit * [1, -1] + [_WIDTH / 2, height / 2] for vertices in planar)
    return Track(_WIDTH, height, *(each.round(1).tolist() for each in pixels))


def _planar(curve: np.ndarray) -> np.ndarray:
    if curve.shape[1] == 1:
        curve = np.column_stack([np.linspace(0, 1, len(curve)), curve])
    return curve[np.linspace(0, len(curve) - 1, min(len(curve), _MOST_VERTICES)).round().astype(int), :2]
