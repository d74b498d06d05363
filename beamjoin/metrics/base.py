"""What a metric gives the join: an exact score, a hash family, and optionally cheap tests.

Costs are rough counts of CPU cycles. They are constants, never timings, so every run makes the same choices.
"""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beamjoin.core.points import Kind, Points
from beamjoin.errors import InputError
from beamjoin.kernels import Stage
from beamjoin.metrics.tokens import parse_spec, tokenize


class HashFamily(ABC):
    """A locality-sensitive family of hash functions.

    Attributes:
        p1: A lower bound on the chance that one hash is equal for two points that meet the metric's bound. The
            recall guarantee rests on it.
        cost: Cycles for one hash of one point.
        bits: 1 if every hash is 0 or 1 and both are about as likely; else 32.
    """

    p1: float
    cost: float = 200.0
    bits: int = 32

    @abstractmethod
    def hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        """A (points, count) array of integers, of which the low 32 bits are used.

        The ``count`` functions are drawn independently, and from the seed alone: every worker must draw the same.
        A point's hashes are the same to the bit on every CPU, and whichever other points are in the call.
        """

    def checked_hashes(self, points: Points, seed: int, count: int) -> np.ndarray:
        """``hashes``, held to its contract, because a user may have written it."""
        hashes = np.asarray(self.hashes(points, seed, count))
        if hashes.shape != (len(points), count) or hashes.dtype.kind not in "biu":
            raise InputError(
                f"{type(self).__name__}.hashes must return integers of shape {(len(points), count)}, "
                f"got {hashes.dtype} of shape {hashes.shape}"
            )
        return hashes


class Stages(NamedTuple):
    """The cheap tests for some points. Any may be missing."""

    head: Stage | None = None  # narrow enough to run on every pair of a bucket
    rest: Stage | None = None  # runs on the pairs that pass the head
    boxes: Stage | None = None  # floats, whose bounding boxes rule out many pairs at once


class Prefilter(ABC):
    """One way to rule out far pairs before the exact check. The planner tries a metric's prefilters on a sample.

    Attributes:
        exact: Whether every pair that meets the bound passes.
        cost: Cycles to prepare one point.
        is_pool: Whether the rest stage's rows are independent 1-bit hashes of the metric's family.
    """

    exact: bool = True
    cost: float
    is_pool: bool = False

    @abstractmethod
    def stages(self, points: Points, seed: int, miss: float) -> Stages:
        """Tests that lose a pair within the bound with probability at most ``miss``."""


#: Bounded chunks of candidate pairs, as two int32 arrays of points.
Candidates = Iterator[tuple[np.ndarray, np.ndarray]]


#: The released name, for users' own metrics.
Sieve = Prefilter


class Index(ABC):
    """A metric's own exact way to propose the candidates of one bucket. The tile takes it where it is the cheapest.

    Attributes:
        cost: Cycles for all that is left to do, the exact scores of its candidates included.
        pairs_cost: The part of that which grows with the pairs and not just with the points, if it is known.
    """

    cost: float
    pairs_cost: float | None = None

    @abstractmethod
    def tasks(self) -> Iterator[Candidates]:
        """Work for threads. Every near pair of the bucket comes exactly once among them all, either way round."""


class Weighting(NamedTuple):
    """A metric's request that its sets become sparse points, with weights that depend on all rows of the join.

    Attributes:
        weights: From the number of rows that have each of some tokens, and of those that have any, to their weights.
        metric: What compares the weighted points.
    """

    weights: Callable[[np.ndarray, int], np.ndarray]
    metric: Metric


class Metric(ABC):
    """A similarity with a threshold, or a distance with a radius. Both are inclusive.

    To add one, set ``kinds`` and ``score_name``, and write ``scores`` and ``family``.

    Attributes:
        kinds: The kinds of value that it compares.
        score_name: "similarity" or "distance".
        bound: The threshold or the radius.
        tokens, ignore_accents, keep_punctuation: How text becomes a set, if ``kinds`` has "text".
    """

    name: str = "custom"
    kinds: tuple[Kind, ...] = ("vector",)
    score_name: str = "distance"
    tokens: str = "words:5"
    ignore_accents: bool = False
    keep_punctuation: bool = False

    def __init__(self, bound: float) -> None:
        self.bound = bound

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.bound!r})"

    @abstractmethod
    def scores(self, points: Points, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The float64 score of ``points[left[k]]`` and ``points[right[k]]`` for each k.

        A pair that misses the bound may get any score that misses it.
        """

    @abstractmethod
    def family(self, sample: Points, seed: int) -> HashFamily:
        """The hash family for data like this sample, which has at least one point."""

    def accepts(self, scores: np.ndarray) -> np.ndarray:
        return scores >= self.bound if self.score_name == "similarity" else scores <= self.bound

    def is_empty(self, points: Points) -> np.ndarray:
        """The points that match nothing."""
        return points.lengths() == 0

    def check_cost(self, sample: Points) -> float:
        """Cycles for one score."""
        return 200 + 2 * float(sample.sizes().mean())

    def prefilters(self, sample: Points, seed: int) -> list[Prefilter]:
        return []

    sieves = prefilters

    def __init_subclass__(cls, **options: Any) -> None:
        """``sieves`` is the released name of ``prefilters``. A class that defines either has both."""
        super().__init_subclass__(**options)
        if own := vars(cls).get("prefilters") or vars(cls).get("sieves"):
            cls.prefilters = cls.sieves = own  # type: ignore[method-assign]

    def points_of_text(self, texts: pa.Array) -> tuple[Points, int]:
        """The point of each text, and how many texts are shorter than one token."""
        return tokenize(texts, self.tokens, self.ignore_accents, self.keep_punctuation)

    def weighting(self) -> Weighting | None:
        """What ``phases.prepare`` is to do before the first phase."""
        return None

    def short_pairs(self, points: Points, left: np.ndarray, right: np.ndarray) -> int:
        """How many of these near pairs are near only because one of their rows is very short."""
        return 0

    def index_cost(self, points: Points, members: np.ndarray) -> float:
        """Cycles to build ``index`` on these of the points. Infinite if there is none."""
        return math.inf

    def index(self, points: Points, left: np.ndarray, right: np.ndarray | None, threads: int) -> Index:
        """For the pairs among ``left`` if there is no ``right``, and else for those between the two."""
        raise NotImplementedError

    def index_rates(self, sample: Points) -> tuple[float, float] | None:
        """The cycles that ``index`` takes for each point and for each pair of a bucket like the sample, if any."""
        members = np.arange(len(sample), dtype=np.int32)
        setup = self.index_cost(sample, members)
        if setup == math.inf or len(sample) < 2:
            return None
        index = self.index(sample, members, None, 1)
        for_pairs = index.cost if index.pairs_cost is None else index.pairs_cost
        return (setup + index.cost - for_pairs) / len(sample), for_pairs / math.comb(len(sample), 2)

    def prefix_shares(self) -> tuple[float, float] | None:
        """For sets: the least shares of the smaller and of the larger set that a near pair has in common."""
        return None


class TextMetric(Metric):
    """A metric that takes text, with the options that say how it is read."""

    def __init__(self, bound: float, tokens: str, ignore_accents: bool = False, keep_punctuation: bool = False) -> None:
        super().__init__(bound)
        parse_spec(tokens)
        for name, value in (("ignore_accents", ignore_accents), ("keep_punctuation", keep_punctuation)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be True or False, got {value!r}")
        self.tokens, self.ignore_accents, self.keep_punctuation = tokens, bool(ignore_accents), bool(keep_punctuation)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.bound!r}, tokens={self.tokens!r}{self._options_shown()})"

    def _options_shown(self) -> str:
        return "".join(f", {name}=True" for name in ("ignore_accents", "keep_punctuation") if getattr(self, name))


def checked_threshold(threshold: float, least: float = 0) -> float:
    if not _is_number(threshold) or not least <= threshold <= 1:
        percent = _is_number(threshold) and 1 < threshold <= 100
        hint = f"; for {threshold:g}% write {threshold / 100:g}" if percent else ""
        raise InputError(f"threshold must be a similarity from {least:g} to 1, got {threshold!r}{hint}")
    return float(threshold)


def checked_radius(radius: float) -> float:
    if not _is_number(radius) or not 0 <= radius < math.inf:
        raise InputError(f"radius must be a finite distance of 0 or more, got {radius!r}")
    return float(radius)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
