"""Exact lower bounds for vectors: a few linear features that are never further apart than the vectors themselves."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.forks import NO_FORK
from beamjoin.kernels import Stage, hashing
from beamjoin.metrics.base import Metric, Prefilter, Stages

#: A random direction's coordinates are Gaussians of this spread, rounded to int16. Projections then fit an int32.
GAUSSIAN_SPREAD = 4096
HEAD_WIDTHS = (16, 32, 64)
REST_WIDTH = 128
#: Coordinates are grouped by how they vary together up to this width, and by their position beyond it.
WIDEST_CLUSTERED = 2048
#: The difference of two int16 features fits an int16. They are used where the radius spans enough of their steps.
_SHORT_RANGE, _LEAST_SHORT_RADIUS = 16383, 500
_BOX_WIDTH = 16
_FLOAT32_ERROR = 2.0**-24


def vector_check_cost(sample: Points) -> float:
    return 250 + float(sample.sizes()[0]) / 3  # mostly waiting for memory


def middle_of(rows: np.ndarray) -> np.ndarray:
    """A point amid these, which outliers do not move."""
    return np.sort(rows[:101].astype(np.float64), axis=0)[min(len(rows), 101) // 2]


@functools.lru_cache(16)
def gaussian_panels(seed: int, width: int, count: int) -> np.ndarray:
    """So many random directions, for ``hashing.project``."""
    normals = seeds.generator(seed, "hyperplanes").standard_normal((width, count), np.float32)
    return hashing.panels_of(np.rint(normals * GAUSSIAN_SPREAD).clip(-32767, 32767).astype(np.int16))


@dataclass(frozen=True)
class Frame:
    """A shift and a scale that move vectors near the origin, where float32 holds their differences best.

    Unless they are brought to length 1, each coordinate is folded to within ±1. So a marker for missing values, or a
    group of rows far from the rest, lands among the others and keeps the differences within it.
    """

    unit: bool
    center: np.ndarray
    scale: float

    @staticmethod
    def fit(sample: Points, unit: bool, radius: float) -> Frame:
        rows = sample.values[:101]
        if unit:
            return Frame(True, middle_of(hashing.standardize(rows, True, np.zeros(sample.width), 1)[0]), 1.0)
        # Folded rows must have room to differ by the radius, and float32 resolves no more radii than the second bound.
        least, most = radius * 2 ** min(40 / sample.width, 22), radius * 2**22 or math.inf
        limit = min(max(2 * _extent(rows), least), most, 1e300)
        return Frame(False, middle_of(rows), 1 / max(limit, 1e-300))

    def apply(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        return hashing.standardize(points.values, self.unit, self.center, self.scale)

    def half(self, radius: float) -> float:
        """The radius of a point that no rounding has moved."""
        return min(radius * self.scale * (0.5 + 1e-4), 1e18) + 1e-13


def _extent(rows: np.ndarray) -> float:
    """About how wide the widest column would be without its few large gaps."""
    gaps = np.sort(np.diff(np.sort(rows.astype(np.float64) / 1024, axis=0), axis=0), axis=0)
    counts = np.count_nonzero(gaps, axis=0)
    if not counts.any():
        return 0.0
    extents = counts * gaps[len(gaps) - 1 - counts // 4, np.arange(len(counts))]
    # Among few values, a large gap cannot be told from the usual one. The other columns must say.
    usual = float(np.median(extents[counts > 0]))
    return 1024 * float(np.where(counts < 16, np.minimum(extents, 8 * usual), extents).max())


class Ball(NamedTuple):
    """The L2 radius that near points are within, once the frame has been applied but for its scale."""

    frame: Frame
    radius: float

    @staticmethod
    def fit(sample: Points, unit: bool, radius: float) -> Ball:
        """From the sample's mean, where far pairs are closest to right angles."""
        frame = Frame.fit(sample, unit, radius)
        mean = frame.apply(sample)[0].mean(axis=0, dtype=np.float64) / frame.scale
        with np.errstate(over="ignore"):
            return Ball(Frame(unit, np.nan_to_num(frame.center + mean), frame.scale), radius)

    def apply(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, their lengths, and their radii, which allow for rounding a row to int16."""
        rows, lengths = self.frame.apply(points)
        rounding = 0.55 * math.sqrt(points.width) / hashing.QUANTUM
        return rows, lengths, (self.frame.half(self.radius) + rounding * lengths).astype(np.float32)


class Euclidean(Metric):
    """A metric under which near vectors are near in L2, so that the projection filter applies."""

    @abstractmethod
    def ball(self, sample: Points) -> Ball: ...


class Weights(NamedTuple):
    """Whole-number weights, laid out for the kernel, and the most by which they stretch a distance."""

    panels: np.ndarray
    gain: float


class FeaturePrefilter(Prefilter):
    """A prefilter that compares ``vectors @ weights``, or the vectors themselves where there are no weights.

    Under L2 the weights' columns are about orthogonal; under L1 each coordinate adds to one feature. A point's radius
    grows by the most that rounding can have moved its features, so no near pair is lost.
    """

    def __init__(
        self, norm: Literal["l2", "l1"], radius: float, frame: Frame, weights: Weights | None, head: int, rest: slice
    ) -> None:
        self._norm, self._frame, self._weights, self._head, self._rest = norm, frame, weights, head, rest
        self._half_radius = frame.half(radius)
        width = len(frame.center)
        # The most that one coordinate is off by, as a share of the vector's length.
        error = 4 * _FLOAT32_ERROR if weights is None else 0.52 / hashing.QUANTUM
        self._rounding = error * (width if norm == "l1" else math.sqrt(width))
        self.cost = 300 + width * (2 + (0 if weights is None else rest.stop) / 14)

    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        rows, lengths = self._frame.apply(points)
        if self._weights is not None:
            sums = hashing.project(hashing.quantize(rows, lengths), self._weights.panels)
            rows = sums.astype(np.float32) * (lengths / np.float32(hashing.QUANTUM * self._weights.gain))[:, None]
        radius = (self._half_radius + self._rounding * lengths).astype(np.float32)
        head = Stage(self._norm, np.ascontiguousarray(rows[:, : self._head]), radius)
        rest = np.ascontiguousarray(rows[:, self._rest])
        return Stages(head, Stage(self._norm, rest, radius) if rest.shape[1] > self._head else None, head)


class ShortPrefilter(Prefilter):
    """An L2 prefilter with its features rounded to int16, of which a vector register holds twice as many."""

    def __init__(self, floats: FeaturePrefilter, scale: float) -> None:
        self._floats, self._scale, self.cost = floats, np.float32(scale), floats.cost

    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        head, rest = (stage and self._rounded(stage) for stage in self._floats.stages(points, seed, miss)[:2])
        assert head is not None
        return Stages(head, rest, Stage("l2", head.rows[:, :_BOX_WIDTH].astype(np.float32), head.radius))

    def _rounded(self, stage: Stage) -> Stage:
        count, width = stage.rows.shape
        rows = np.zeros((count, width + width % 2), np.int16)
        # Clipping brings no two rows further apart.
        rows[:, :width] = np.rint((stage.rows * self._scale).clip(-_SHORT_RANGE, _SHORT_RANGE))
        return Stage("short-l2", rows, stage.radius * self._scale + np.float32(0.51 * math.sqrt(width)))


def _centered(frame: Frame, sample: Points) -> np.ndarray:
    rows, lengths = frame.apply(sample.slice(0, min(len(sample), 1024)))
    rows *= (1 / np.maximum(lengths / (4 * np.sort(lengths)[len(rows) // 2] + 1e-30), 1))[:, None]  # tames outliers
    return rows - rows.mean(axis=0)


def principal_prefilters(sample: Points, radius: float, unit: bool, seed: int) -> list[Prefilter]:
    """Bounds on the L2 distance from the sample's leading principal components."""
    frame = Frame.fit(sample, unit, radius)
    if sample.width <= HEAD_WIDTHS[0]:
        return [FeaturePrefilter("l2", radius, frame, None, sample.width, slice(0))]
    rows, features = _centered(frame, sample), min(sample.width, REST_WIDTH)
    # Subspace iteration. A rough basis only makes the bound looser: it holds for any orthonormal one.
    basis = seeds.generator(seed, "components").standard_normal((sample.width, features), np.float32)
    with NO_FORK:
        for _ in range(2):
            basis = np.linalg.qr(rows.T @ (rows @ basis)).Q
        along = (rows @ basis).astype(np.float64)
        basis = np.rint(basis @ np.linalg.eigh(along.T @ along).eigenvectors[:, ::-1] * hashing.QUANTUM)
        weights = Weights(hashing.panels_of(basis.astype(np.int16)), math.sqrt(np.linalg.eigvalsh(basis.T @ basis)[-1]))
    heads = sorted({min(head, features) for head in HEAD_WIDTHS})
    prefilters = [FeaturePrefilter("l2", radius, frame, weights, head, slice(features)) for head in heads]
    lengths = frame.apply(sample.slice(0, min(len(sample), 256)))[1]
    scale = _SHORT_RANGE / max(float(np.sort(lengths)[len(lengths) * 98 // 100]), 1e-9)
    coarse = radius * frame.scale * scale < _LEAST_SHORT_RADIUS
    return [prefilter if coarse else ShortPrefilter(prefilter, scale) for prefilter in prefilters]


def group_sum_prefilters(sample: Points, radius: float) -> list[Prefilter]:
    """Bounds on the L1 distance from sums over groups of coordinates, which are tight where a group varies together."""
    frame = Frame.fit(sample, False, radius)
    heads = [head for head in HEAD_WIDTHS if head < sample.width]
    prefilters: list[Prefilter] = []
    if sample.width <= HEAD_WIDTHS[-1]:
        prefilters.append(FeaturePrefilter("l1", radius, frame, None, sample.width, slice(0)))
    if heads:
        rest = min(sample.width, REST_WIDTH)
        groups = _groupings(_centered(frame, sample), [*heads, rest])
        for head in heads:
            members = np.hstack([np.eye(count, dtype=np.int16)[groups[count]] for count in (head, rest)])
            weights = Weights(hashing.panels_of(members), 1)
            prefilters.append(FeaturePrefilter("l1", radius, frame, weights, head, slice(head, head + rest)))
    return prefilters


def _groupings(rows: np.ndarray, counts: list[int]) -> dict[int, np.ndarray]:
    """For each count, every coordinate's group. Merges the two groups whose sum loses the least spread, repeatedly."""
    width = rows.shape[1]
    if width > WIDEST_CLUSTERED:
        return {count: np.arange(width) * count // width for count in counts}
    with NO_FORK:
        covariance = (rows.T @ rows).astype(np.float64)
    spread = np.sqrt(np.diag(covariance))
    group, merged = np.arange(width), np.zeros(width)

    def losses(one: int | slice) -> np.ndarray:
        own = spread[one, None]
        return own + spread - np.sqrt(np.maximum(own**2 + spread**2 + 2 * covariance[one], 0)) + merged

    loss = losses(slice(None))
    np.fill_diagonal(loss, np.inf)
    partner = loss.argmin(axis=1)
    found = {width: group.copy()}
    for left in range(width - 1, min(counts) - 1, -1):
        one = int(loss[np.arange(width), partner].argmin())
        other = partner[one]
        covariance[one] += covariance[other]
        covariance[:, one] += covariance[:, other]
        spread[one], merged[other] = math.sqrt(max(covariance[one, one], 0)), np.inf
        group[group == other] = one
        loss[one] = loss[:, one] = losses(one)
        loss[other] = loss[:, other] = loss[one, one] = np.inf
        stale = np.flatnonzero(((partner == one) | (partner == other) | (group == one)) & (merged == 0))
        partner[stale] = loss[stale].argmin(axis=1)
        if left in counts:
            found[left] = np.unique(group, return_inverse=True)[1]
    return found
