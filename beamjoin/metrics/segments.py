"""An exact index for edit distance: two near strings agree on all but ``radius`` of the segments of one of them.

Cut a string into segments, and let each edit spoil its own segment, or the nearest free one if that is spoilt already.
Spoil more until there are ``radius``. Each gap of spoilt segments then holds no more edits than segments, so its length
changes by at most that number. A string has a key for each choice of spoilt segments, made of what is left. Another
asks for that key with each such change of the gaps' lengths.

With ``radius + 1`` segments this is PassJoin (Li, Deng, Wang and Feng, VLDB 2011), and with one for each character it
is an index of deletion variants. More segments mean more keys and fewer false candidates, so each length takes the
number that is cheapest on a sample.
"""

from __future__ import annotations

import functools
import itertools
import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.core.runs import order_of, run_starts
from beamjoin.kernels import edits
from beamjoin.metrics.base import Candidates, Index

#: Beyond this radius a string would ask for hundreds of thousands of keys.
_LARGEST_RADIUS = 48
#: Keys carry a sketch of their string's characters up to this radius. Beyond it, too many strangers' keys would pass.
_SKETCHED_RADIUS = 4
#: More than the fewest segments are taken only within so many keys for a string, and so many in a table.
_MOST_KEYS, _MOST_ENTRIES = 128, 1 << 26
#: A number of segments is tried on so many strings, which takes about so many cycles.
_TRIAL_STRINGS, _TRIAL_COST = 1024, 2e6
_KEYS_AT_ONCE = 1 << 17
#: Cycles to file a key, to ask for one, and for the Python around the strings of two lengths.
_FILE_COST, _ASK_COST, _CALL_COST = 50.0, 40.0, 1e5
_TASK_COST = 5e7


class _Strings(NamedTuple):
    """Strings of one length, with where each starts among the characters."""

    length: int
    members: np.ndarray
    starts: np.ndarray

    def part(self, index: slice | np.ndarray) -> _Strings:
        return _Strings(self.length, self.members[index], self.starts[index])


class _Shapes(NamedTuple):
    """The keys to ask for. Each has some runs of kept segments, padded with empty ones."""

    edges: np.ndarray  # (keys, runs, 2): a run's first segment, and the one after its last
    shifts: np.ndarray  # (keys, runs, 1): how many characters later it stands in the asking string
    factors: np.ndarray
    salts: np.ndarray  # which segments are spoilt


@functools.lru_cache(64)
def _shapes(segments: int, radius: int) -> dict[int, _Shapes]:
    """For each number of characters that the asking string may have more."""
    if segments <= radius:
        nothing = np.zeros((1, 1, 2), np.int64)
        only = _Shapes(nothing, nothing[..., :1], np.zeros((1, 1), np.uint64), np.zeros(1, np.uint64))
        return dict.fromkeys(range(-radius, radius + 1), only)
    width = min(radius + 1, segments - radius)
    found: dict[int, list[list[tuple[int, int, int, int]]]] = {growth: [] for growth in range(-radius, radius + 1)}
    for choice, spoilt in enumerate(itertools.combinations(range(segments), radius)):
        kept = [(a + 1, b) for a, b in itertools.pairwise((-1, *spoilt, segments)) if b > a + 1]
        gaps = [b[0] - a[1] for a, b in itertools.pairwise([(0, 0), *kept, (segments, segments)])]
        padding = [(0, 0, 0, choice)] * (width - len(kept))
        for changes in itertools.product(*(range(-gap, gap + 1) for gap in gaps)):
            *shifts, growth = itertools.accumulate(changes)
            found[growth].append([(*run, shift, choice) for run, shift in zip(kept, shifts, strict=True)] + padding)
    factors = np.array([edits.shift_factor(shift) for shift in range(-radius, radius + 1)], np.uint64)
    return {
        growth: _Shapes(rows[..., :2], rows[..., 2:3], factors[rows[..., 2] + radius], seeds.scramble(rows[:, 0, 3], 1))
        for growth, rows in zip(found, map(np.array, found.values()), strict=True)
    }


@functools.lru_cache(64)
def _own_shapes(segments: int, radius: int) -> _Shapes:
    """The keys under which a string is filed."""
    shapes = _shapes(segments, radius)[0]
    unshifted = ~shapes.shifts.any(axis=(1, 2))
    return _Shapes(*(column[unshifted] for column in shapes))


def setup_cost(points: Points, members: np.ndarray, radius: int) -> float:
    """Cycles to choose the segments, and at least to ask for the keys. Infinite where the radius is too large."""
    if radius > _LARGEST_RADIUS or not len(members):
        return math.inf
    lengths = points.lengths_at(seeds.thin(members, 1 << 14, 0))
    calls = len(np.unique(lengths)) * (radius + 2)
    return calls * _CALL_COST + len(members) * ((radius + 1) ** 3 / 3 * _ASK_COST + 3 * float(lengths.mean()))


class SegmentIndex(Index):
    """The index for Levenshtein: near strings have some of their segments in common, at about the same position."""

    def __init__(
        self, points: Points, left: np.ndarray, right: np.ndarray | None, radius: int, check_cost: float
    ) -> None:
        # Asking takes more keys than being filed, so the smaller side asks.
        filed = _by_length(points, left if right is None or len(left) > len(right) else right)
        asking = filed if right is None else _by_length(points, right if len(left) > len(right) else left)
        self._groups = []
        for length, strings in filed.items():
            lengths = range(length if right is None else length - radius, length + radius + 1)
            if askers := [asking[other] for other in lengths if other in asking]:
                self._groups.append(_LengthGroup(points.values, strings, askers, radius, check_cost))
        self.cost = sum(group.cost for group in self._groups)
        self.pairs_cost = sum(group.pairs_cost for group in self._groups)

    def tasks(self) -> Iterator[Candidates]:
        # A group is one task if it can be, so that no thread waits for another to fill a table.
        stride = max(self.cost / 16, _TASK_COST)
        for group in sorted(self._groups, key=lambda group: -group.cost):
            yield from group.tasks(math.ceil(group.cost / stride))


def _by_length(points: Points, members: np.ndarray) -> dict[int, _Strings]:
    assert points.offsets is not None
    lengths = points.lengths_at(members)
    order = order_of(lengths)
    members, (own, counts) = members[order], np.unique(lengths.astype(np.int32), return_counts=True)
    edges = np.cumsum(counts)[:-1]
    parts = zip(own.tolist(), np.split(members, edges), np.split(points.offsets.take(members), edges), strict=True)
    return {part[0]: _Strings(*part) for part in parts}


class _LengthGroup:
    """The strings of one length, with those that ask for them. Its table exists only while its tasks run."""

    def __init__(
        self, characters: np.ndarray, filed: _Strings, askers: list[_Strings], radius: int, check_cost: float
    ) -> None:
        self._characters, self._filed, self._askers, self._radius = characters, filed, askers, radius
        self._lock = threading.Lock()
        self._table: edits.Table | None = None
        self._unfinished = 0
        self.cost = self.pairs_cost = math.inf
        count, fewest = len(filed.members), radius + 1 if filed.length > radius else 1
        trial = filed.part(seeds.thin(np.arange(count), _TRIAL_STRINGS, 0))
        for segments in range(fewest, filed.length + 1 if filed.length > radius else 2):
            keys = math.comb(segments, radius) or 1
            if segments > fewest and (keys > min(_MOST_KEYS, _MOST_ENTRIES / count) or self.pairs_cost < _TRIAL_COST):
                break
            shapes = _shapes(segments, radius)
            asked = sum(len(own.members) * len(shapes[own.length - filed.length].salts) for own in askers)
            fixed = count * keys * _FILE_COST + asked * _ASK_COST + _CALL_COST * len(askers)
            if fixed >= self.cost:
                break
            # Shifted keys meet about half as often as the strings' own, and the sketch stops most of those that do.
            pairs_cost = asked * count * self._meeting_rate(trial, segments) / 2 * (4 + check_cost / 4)
            if fixed + pairs_cost < self.cost:
                self._segments, self.cost, self.pairs_cost = segments, fixed + pairs_cost, pairs_cost

    def _meeting_rate(self, trial: _Strings, segments: int) -> float:
        """How often two of the strings have the same key for one choice of spoilt segments."""
        keys = self._keys(trial, segments, _own_shapes(segments, self._radius))
        sizes = np.diff(run_starts(np.sort((keys >> 32).astype(np.uint32), axis=None)), append=keys.size)
        return int((sizes * (sizes - 1)).sum()) / max(keys.size * (len(keys) - 1), 1)

    def _keys(self, strings: _Strings, segments: int, shapes: _Shapes) -> np.ndarray:
        runs, sketched = shapes.edges * self._filed.length // segments + shapes.shifts, self._radius <= _SKETCHED_RADIUS
        return edits.segment_keys(
            self._characters, strings.starts, strings.length, runs, shapes.factors, shapes.salts, sketched
        )

    def tasks(self, count: int) -> list[Candidates]:
        self._unfinished += count
        return [self._task(share, count) for share in range(count)]

    def _task(self, share: int, shares: int) -> Candidates:
        with self._lock:
            if self._table is None:
                keys = self._keys(self._filed, self._segments, _own_shapes(self._segments, self._radius))
                self._table = edits.Table(keys, self._filed.members)
                del keys
            table = self._table
            self._unfinished -= 1
            if not self._unfinished:
                self._table = None
        for askers in self._askers:
            count = len(askers.members)
            yield from self._ask(table, askers, count * share // shares, count * (share + 1) // shares)

    def _ask(self, table: edits.Table, askers: _Strings, first: int, end: int) -> Candidates:
        growth = askers.length - self._filed.length
        shapes = _shapes(self._segments, self._radius)[growth]
        # A substitution flips two bits of the sketch, and an insertion or a deletion one.
        flips = 2 * self._radius - abs(growth) if self._radius <= _SKETCHED_RADIUS else 0
        while first < end:
            some = askers.part(slice(first, min(first + _KEYS_AT_ONCE // len(shapes.salts) + 1, end)))
            keys, members = self._keys(some, self._segments, shapes), some.members
            while len(keys):
                before = first if askers is self._filed else len(self._filed.members)
                left, right, done = table.look_up(keys, members, before, flips)
                keys, members, first = keys[done:], members[done:], first + done
                yield left, right
